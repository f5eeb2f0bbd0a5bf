import pickle
from typing import ClassVar

import numpy as np
import pytest

import polling_env as pe
from baselines import KLimited, Parameter, Rule, go_to, idle, serve, set_up, tune
from baselines.rules import tuning
from polling_env.simulation.streams import keys_for_seed

TWO = pe.PollingSystem([0.2, 0.2], [1, 1], [0.1, 0.1], 0, 2000)
STEP = 1


def other_than(place):
    return (place + STEP) % 2


class Batches(Rule):
    """Wait for a batch."""

    parameters: ClassVar = {"size": 3.0, "peek": Parameter(0, 0, 9, whole=True)}
    memory: ClassVar = {"switches": 0}
    queue_memory: ClassVar = {"found": np.int64(-1)}

    def decide(context, lengths, place):
        other = other_than(place)
        if lengths[int(context.parameters.peek)] < 0 or lengths[place] > 0:
            return serve(context, place)
        if lengths[other] < context.parameters.size:
            return idle(place)
        context.memory.switches += 0.5
        context.queue_memory[other].found = lengths[other]
        return go_to(context, lengths, place, other)


class Smooth(Batches):
    parameters: ClassVar = {"size": 3.0, "peek": Parameter(0, 0, 0, whole=True)}


def test_parameters_come_in_order_by_name_or_by_default(observation):
    assert Batches(TWO).values == {"size": 3, "peek": 0}
    assert Batches(TWO, 2.5).values == Batches(TWO, size=2.5).values == {"size": 2.5, "peek": 0}
    rule = Batches(TWO, 2.5, peek=1)
    assert rule.describe() == "Wait for a batch (size 2.5, peek 1)"
    assert [rule(observation([0, jobs], 0)) for jobs in (2, 3)] == [0, 5]
    assert rule.with_values(4)(observation([0, 3], 0)) == 0
    assert rule.with_values(4).values == {"size": 4, "peek": 1}


def test_memory_starts_afresh_and_makes_a_rule_non_stationary():
    rule = pickle.loads(pickle.dumps(Batches(TWO)))
    context = rule.new_memory(np.uint64(0))
    rule.decide(context, np.array([0, 7]), 0)
    assert (context.memory["switches"], context.queue_memory["found"].tolist()) == (0.5, [-1, 7])
    assert rule.new_memory(np.uint64(0)).memory["switches"] == 0
    assert rule.stationary_view() is None


def test_a_rule_pickled_in_an_episode_goes_on_from_there(observation):

    rule = KLimited("paper-26", 2)
    assert rule(observation([5, 1, 0], 0)) == 1
    copy = pickle.loads(pickle.dumps(rule))
    assert [copy(observation([4, 1, 0], 0)) for _ in range(2)] == [1, 5]


def test_a_new_instance_sees_a_changed_global(observation, monkeypatch):
    assert Batches(TWO)(observation([0, 9], 0)) == 5
    monkeypatch.setitem(globals(), "STEP", 0)
    assert Batches(TWO)(observation([0, 9], 0)) == 0


def test_tuning_finds_the_economic_batch_on_streams_of_its_own(monkeypatch):
    """Switching for y jobs costs about 2000 × 0.2 / y + y / 2, which is least at y = 28."""
    seeds, score = set(), tuning.search_cost
    monkeypatch.setattr(
        tuning, "search_cost", lambda *a, **k: seeds.add(k["seed"]) or score(*a, **k)
    )
    tuned = tune(Smooth, TWO, budget=500_000)
    assert tuned.values["size"] == pytest.approx(28, abs=5)
    assert tune(Smooth(TWO), budget=500_000).values == tuned.values
    evaluated = {key for seed in range(10) for key in keys_for_seed(seed, 100)}
    assert seeds
    assert not evaluated & {keys_for_seed(seed, 1)[0] for seed in seeds}


def test_an_index_out_of_bounds_is_refused():
    with pytest.raises(pe.InputError, match=r"Batches\.decide failed.*out of bounds"):
        pe.evaluate(TWO, Batches(TWO, peek=2), jobs=100)


def _sometimes(context, lengths, place):
    if lengths[place]:
        return 1


def _writes(context, lengths, place):
    lengths[place] = 0
    return 0


@pytest.mark.parametrize(
    ("decide", "message"),
    [
        (None, "needs a function"),
        (lambda self, context, lengths, place: 0, "no self"),
        (_sometimes, "nothing on some path"),
        (_writes, r"read-only.*test_own_rule.py, line \d+"),
        (lambda c, x, i: 0.5, "returns a float"),
        (lambda c, x, i: c.parameters.size, "'size', and there is no such field"),
        (lambda c, x, i: c.now, "has no 'now', but .*time"),
        (lambda c, x, i: time, "write context.time"),  # noqa: F821
        (lambda c, x, i: x[0.5], "an index is a float"),
        (lambda c, x, i: set_up(i), "missing a required argument"),
    ],
)
def test_a_rule_that_does_not_compile_is_explained(decide, message):
    with pytest.raises(pe.InputError, match=message):
        type("Mine", (Rule,), {"decide": decide})(TWO)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Batches(TWO, 1, 1, 1), "takes the parameters size, peek"),
        (lambda: Batches(TWO, sise=1), "did you mean 'size'"),
        (lambda: Batches(TWO, 1, size=1), "twice"),
        (lambda: Batches(TWO, "1"), "size must be a number"),
        (lambda: Batches(TWO, peek=0.5), "whole number"),
        (lambda: Batches(TWO, peek=10), "from 0 to 9"),
        (lambda: type("Mine", (Batches,), {"memory": {"seen": [0]}})(TWO), "one number"),
        (lambda: tune(Batches), "a class and a system"),
        (lambda: tune(lambda observation: 0, TWO), "subclass of Rule"),
        (lambda: tune(Smooth(TWO, 1e30), budget=1), "run away"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(pe.InputError, match=message):
        build()
