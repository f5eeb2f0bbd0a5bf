import json
import math
import pickle

import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy, rule_names
from polling_env import theory
from polling_env.model import scales
from polling_env.model.coverage import COVERED, covers

BASE = pe.load_system("paper-13")
CHANGES = {
    "convex holding costs": {"cost_exponents": 2},
    "finite capacities": {"capacities": [4, None]},
    "orders of several jobs": {"order_sizes": [[1, 2], None]},
    "rates that vary with time": {"rate_profiles": pe.RateProfile(24, [0, 2, 1])},
}
CALLS = {
    "the generalist": lambda system: make_policy("generalist", system),
    "cyclic_waits": lambda system: theory.cyclic_waits(system, "gated"),
    "cmu_waits": theory.cmu_waits,
    "cost_without_setups": theory.cost_without_setups,
    "lower_bound": pe.lower_bound,
    "reward_rate": lambda system: theory.reward_rate(system, 0, 0.1),
    "Theorem 1": theory.top_priority_queues,
    "the solver": pe.solve,
    "the shaped reward": lambda system: pe.TaskEnv(system, reward="shaped"),
    "the completion reward": lambda system: pe.PollingEnv(
        system, discount_rate=0.1, reward="completion"
    ),
    "the informed task": lambda system: pe.TaskEnv(system, aids="informed"),
}


def test_defaults_leave_a_system_as_it_was():
    same = BASE.replace(
        capacities=[None, math.inf],
        rejection_costs=0,
        order_sizes=[[1, 1], None],
        rate_profiles={"period": 3, "factors": [2, 2]},
    )
    assert (same, hash(same), repr(same)) == (BASE, hash(BASE), repr(BASE))
    assert len(same.to_dict()) == 7


@pytest.mark.parametrize("words", CHANGES)
def test_a_changed_system_inherits_nothing(words):
    system = BASE.replace(**CHANGES[words])
    assert not system.same_dynamics(BASE)
    assert pe.known_optimum(system) is None
    with pytest.raises(pe.InputError, match="only for the named systems"):
        make_policy("pretrained", system)
    for method in (method for method in CALLS if not covers(method, system)):
        with pytest.raises(pe.InputError, match=f"{method} does not cover {words}"):
            CALLS[method](system)
    assert "exhaustive" in rule_names(system)
    assert CALLS.keys() >= COVERED.keys()


@pytest.mark.parametrize("name", pe.system_names("varied"))
def test_a_system_survives_storage(name):
    system = pe.load_system(name)
    assert pe.PollingSystem(**json.loads(json.dumps(system.to_dict()))) == system
    assert pickle.loads(pickle.dumps(system)) == system


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacities": 0}, "capacity of 'queue 0' must be at least 1"),
        ({"capacities": [1.5, 2]}, "whole number"),
        ({"capacities": [3]}, "1 given for 2 queues"),
        ({"rejection_costs": -1}, "negative"),
        ({"order_sizes": [1, 4]}, r"a list such as \[1, 1, 4\]"),
        ({"order_sizes": [[0], [1]]}, "at least 1"),
        ({"rate_profiles": {"period": 1, "factors": [0, 0]}}, "above 0"),
        ({"rate_profiles": {"period": 1}}, "a period and factors"),
        ({"rate_profiles": [pe.RateProfile(p, [1, 2]) for p in (1, math.pi)]}, "common multiple"),
        ({"rate_profiles": pe.RateProfile(1e9, [1, 2])}, "in one period"),
        ({"arrival_rates": [9, 9], "capacities": [5, None]}, "queues with no capacity"),
    ],
)
def test_bad_values_are_named(changes, message):
    with pytest.raises(pe.InputError, match=message):
        BASE.replace(**changes)


def test_periods_and_units():
    profiles = [pe.RateProfile(24, [1, 2]), pe.RateProfile(36, [1, 2])]
    system = BASE.replace(rate_profiles=profiles)
    assert system.period == 72
    minutes = {"arrival_rates": np.divide(system.arrival_rates, 60)}
    with pytest.raises(pe.InputError, match="period is a time"):
        system.map_times(lambda time: time.scaled(60), **minutes)
    minutes["rate_profiles"] = [profile.scaled(60) for profile in profiles]
    other = system.map_times(lambda time: time.scaled(60), **minutes)
    assert scales.relaxation_time(other) == pytest.approx(60 * scales.relaxation_time(system))


@pytest.mark.parametrize("load", [0.5, 1 - 1e-9, 1, 1 + 1e-9, 3, 100])
def test_scales_stay_within_the_room(load):
    system = pe.PollingSystem([load / 2] * 2, [1, 1], [1, 1], 2, capacities=[6, 10])
    assert (scales.typical_lengths(system) > 0).all()
    assert (scales.typical_lengths(system) <= [6, 10]).all()
    assert 4 <= scales.relaxation_time(system) < 16**2  # a random walk's time to cross the room
