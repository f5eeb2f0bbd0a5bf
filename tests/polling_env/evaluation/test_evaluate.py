import math

import numpy as np
import pytest
from scipy import stats

import polling_env as pe
from baselines import CMu, CyclicExhaustive, Exhaustive, Heuristic, make_policy
from polling_env import theory
from polling_env.simulation.streams import derive_seed, keys_for_seed

SHORT = {"jobs": 2000, "replications": 4}


def exhaustive(observation):
    place = int(observation[3])
    if observation[place]:
        return 3 * place + 1
    return 3 * (1 - place) + 2 if observation[1 - place] else 3 * place


def test_a_python_function_scores_as_its_compiled_twin():
    ours, theirs = (
        pe.evaluate("paper-13", p, **SHORT) for p in (exhaustive, Exhaustive("paper-13"))
    )
    assert ours == theirs
    assert ours.stable


def test_a_python_override_of_a_rule_is_honoured():
    class Idle(Exhaustive):
        def __call__(self, observation):
            return 0

    assert pe.evaluate("paper-13", Idle("paper-13")).verdict == "unstable"


def test_threads_do_not_change_results(mixed):
    one, three = (pe.evaluate(mixed, Heuristic(mixed), threads=n, **SHORT) for n in (1, 3))
    assert one == three


def test_pairing_narrows_the_interval():
    first, second = (pe.evaluate("paper-13", rule("paper-13")) for rule in (Exhaustive, Heuristic))
    difference = first.difference(second)
    assert difference.mean == pytest.approx(first.cost.mean - second.cost.mean)
    assert difference.half_width < 0.6 * math.hypot(first.cost.half_width, second.cost.half_width)
    with pytest.raises(pe.InputError, match="same seed"):
        first.difference(pe.evaluate("paper-13", Heuristic("paper-13"), seed=1, jobs=1000))


def test_students_interval_by_hand():
    assert str(pe.Estimate.from_samples([1, 2, 3, 4])) == "2.5 ± 2.1"  # 3.182 × 1.291 / 2


def test_set_up_costs_are_charged_per_unit_of_time(assert_near):
    """A cycle lasts R / (1 − ρ) = 5 on average, and pays 3 + 7."""
    system = pe.PollingSystem([0.3, 0.3], [0, 0], [1, 1], 1, [3, 7])
    result = pe.evaluate(system, CyclicExhaustive(system), jobs=20_000)
    assert_near(result.average_cost, 2.0)
    assert result.time_shares == pytest.approx(
        {"serving": 0.6, "setting_up": 0.4, "idling": 0}, abs=0.005
    )


def test_the_discounted_cost_of_an_mm1_queue(assert_near):
    """From empty it is z / (α(1 − z)), where z is the smaller root of μz² − (λ + μ + α)z + λ."""
    system, rate = pe.PollingSystem([0.5], [1], [1]), 0.1
    z = min(np.roots([1, -1.6, 0.5]))
    result = pe.evaluate(system, Exhaustive(system), discount_rate=rate)
    assert_near(result.cost, z / (rate * (1 - z)))
    assert theory.cost_without_setups(system, rate) == pytest.approx(z / (rate * (1 - z)))


def test_clearing_a_backlog_with_no_arrivals():
    system = pe.PollingSystem([0], [1], [pe.Deterministic(1)])
    settings = {"discount_rate": 0.1, "start": {"queues": [2]}, **SHORT}
    result = pe.evaluate(system, Exhaustive(system), **settings)
    assert result.cost.mean == pytest.approx((2 - math.exp(-0.1) - math.exp(-0.2)) / 0.1)
    assert pe.evaluate(system, lambda _: 0, **settings).verdict == "unstable"


@pytest.mark.parametrize(("load", "jobs"), [(0.6, 2000), (0.85, 10_000)])
@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100(load, jobs):
    system = pe.PollingSystem([load / 3, 2 * load / 3], [2, 1], [1, 1], 0.5)
    waits = theory.cyclic_waits(system, "exhaustive")
    truth = (waits + 1) * system.arrival_rates @ system.holding_costs
    seeds, rule = 200, CyclicExhaustive(system)
    costs = [
        pe.evaluate(system, rule, jobs=jobs, replications=6, seed=s).cost for s in range(seeds)
    ]
    covered = sum(cost.low <= truth <= cost.high for cost in costs)
    assert stats.binomtest(covered, seeds, 0.95).pvalue > 0.005, covered


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "rule", "verdict"),
    [
        (2, "cmu", "unstable"),
        (14, "cmu", "unstable"),
        (5, "cmu", "stable"),
        (30, "cmu", "stable"),
        (57, "cmu", "stable"),
        (14, "exhaustive", "stable"),
    ],
)
def test_verdicts_on_the_papers_hard_cases(example, rule, verdict):
    result = pe.evaluate(f"paper-{example}", make_policy(rule, f"paper-{example}"))
    assert result.verdict == verdict
    assert (result.average_cost is None) == (verdict == "unstable")


@pytest.mark.parametrize("jobs", [10, 500, 5000])
def test_short_runs_do_not_hide_instability(jobs):
    assert pe.evaluate("paper-14", CMu("paper-14"), jobs=jobs, replications=3).verdict == "unstable"


def test_policies_that_get_nowhere_are_unstable():
    free = pe.PollingSystem([0.3, 0.001], [1, 1], [1, 1])
    assert "reached" in pe.evaluate(free, lambda o: 0 if o[2] else 3).note
    assert "switches for ever" in pe.evaluate(free, lambda o: 5 if o[2] else 2).note
    only_first = pe.BatchPolicy(lambda _, masks: masks[:, 1].astype(int), stationary=True)
    neglect = pe.evaluate(free, only_first, **SHORT)
    assert (neglect.verdict, neglect.note) == ("unstable", "queue 1 grows steadily")


@pytest.mark.slow
def test_a_queue_on_the_edge_is_undecided():
    """Each job takes 1 + 1 + 2 of the server's time, and one comes every 4."""
    system = pe.PollingSystem([0.25, 0], [1, 1], [1, 1], [1, 2])

    class OneJobPerRound:
        def reset(self):
            self.served = False

        def __call__(self, observation):
            if observation[3]:
                return 2
            if self.served:
                self.served = False
                return 5
            self.served = observation[0] > 0
            return int(self.served)

    result = pe.evaluate(system, OneJobPerRound(), **SHORT)
    assert (result.verdict, result.stable) == ("undecided", False)
    assert "cannot tell" in result.note


def test_derived_seeds_share_no_streams_with_plain_ones():
    keys = [keys_for_seed(s, 100) for s in (0, 1, derive_seed(0, "a"), derive_seed(0, "b"))]
    assert len(np.unique(keys)) == 400


@pytest.mark.parametrize(
    ("policy", "settings", "message"),
    [
        (lambda _: 17, {}, "from 0 to 5"),
        (lambda _: None, {}, "whole number"),
        ("heuristic", {}, "make_policy"),
        (Heuristic("paper-26"), {}, "with 3 queues"),
        (exhaustive, {"replications": 1}, "at least 2"),
        (exhaustive, {"discount_rate": -1}, "negative"),
    ],
)
def test_mistakes_are_named(policy, settings, message):
    with pytest.raises(pe.InputError, match=message):
        pe.evaluate("paper-13", policy, **settings)


def test_an_estimate_is_a_number_that_formats():
    estimate = pe.Estimate.from_samples([1, 2, 3, 4])
    assert float(estimate) == 2.5
    assert f"{estimate:.3f}|{estimate:+}|{estimate:<11}|{estimate:12.0%}|{estimate}" == (
        "2.500 ± 2.054|+2.5 ± 2.1|2.5 ± 2.1  | 250% ± 205%|2.5 ± 2.1"
    )


def test_costs_of_two_systems_are_not_subtracted():
    first, second = (pe.evaluate(n, Exhaustive(n), **SHORT) for n in ("paper-13", "paper-9"))
    with pytest.raises(pe.InputError, match="paper-13 and paper-9 differ"):
        first.difference(second)


def test_a_policy_for_another_system_is_noted():
    with pytest.warns(UserWarning, match="made for paper-9") as caught:
        result = pe.evaluate("paper-13", Heuristic("paper-9"), **SHORT)
    assert "made for paper-9" in result.note
    assert caught[0].filename == __file__


def test_actions_in_another_numbering_are_pointed_out():
    """As `CompactActions` numbers them, 1 is "work on queue 1". Here it serves queue 0."""
    with pytest.warns(UserWarning, match="% of its actions were infeasible"):
        result = pe.evaluate("paper-13", lambda observation: 1 + int(observation[3]), **SHORT)
    assert result.verdict == "unstable"
    assert result.infeasible_share > 0.3
    assert "infeasible" in result.note
    assert pe.evaluate("paper-13", exhaustive, **SHORT).infeasible_share == 0
