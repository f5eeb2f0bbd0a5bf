import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polling_env as pe

GOOD = {"arrival_rates": [0.2, 0.3], "holding_costs": [1, 2], "service_times": [1, 1]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rates": [math.nan, 0.1]}, "arrival rate of 'queue 0' must be a finite"),
        ({"holding_costs": [1, -2]}, "holding cost of 'queue 1' must not be negative"),
        ({"holding_costs": [1, "2"]}, "must be a number"),
        ({"service_times": [1]}, "1 given for 2 queues"),
        ({"service_times": [1, 0]}, "must be above 0"),
        ({"setup_times": [[0, 1], [1]]}, "from 'queue 1': 1 given"),
        ({"setup_times": [[0, 1], 1]}, "must be a list"),
        ({"setup_times": [[0, None], [1, 0]]}, "'queue 0' → 'queue 1' must be a number"),
        ({"setup_costs": [[1, 1], [1, 0]]}, "must be 0"),
        ({"setup_times": 1e9}, "same unit"),
        ({"arrival_rates": [0.7, 0.3]}, "load is 1.*'queue 0' 0.7, 'queue 1' 0.3"),
        ({"arrival_rates": []}, "1 to 1,000 queues"),
        ({"queue_names": ["a", "a"]}, "duplicate queue name 'a'"),
    ],
)
def test_an_impossible_system_is_refused(change, message):
    with pytest.raises(pe.InputError, match=message):
        pe.PollingSystem(**GOOD | change)


def test_a_system_is_an_immutable_value(mixed):
    with pytest.raises(dataclasses.FrozenInstanceError):
        mixed.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        mixed.mean_setup_matrix[0, 1] = 5
    assert pickle.loads(pickle.dumps(mixed)) == pe.PollingSystem(**mixed.to_dict()) == mixed
    assert hash(mixed.replace(name="other")) == hash(mixed)


def test_rows_are_from_and_columns_are_to(mixed):
    assert mixed.setup_time(1, 0) == pe.Deterministic(1)
    assert mixed.setup_cost_matrix[1, 0] == 3
    by_matrix = pe.PollingSystem(**GOOD, setup_times=np.array([[0, 4], [1, 0]]))
    assert by_matrix == pe.PollingSystem(**GOOD, setup_times=[1, 4])


def test_the_named_systems():
    assert pe.system_names("paper") == [f"paper-{n}" for n in range(1, 65)]
    assert pe.load_system("paper-14") == pe.PollingSystem([0.3, 0.4], [5, 1], [0.5, 2], 0.2)
    assert pe.load_system("paper-48").mean_setup_matrix[0].tolist() == [0, 2, 0.1]
    extended = [pe.load_system(name) for name in pe.system_names("extended")]
    assert len(extended) == 12
    assert {5, 10, 20} <= {system.num_queues for system in extended}


@given(st.integers(1, 30), st.floats(0.01, 0.99), st.integers(0, 1000), st.booleans())
def test_random_systems_have_the_size_and_load_asked_for(count, load, seed, dependent):
    system = pe.random_system(count, load, seed=seed, sequence_dependent=dependent)
    assert (system.num_queues, system.load) == (count, pytest.approx(load))
    assert system == pe.random_system(count, load, seed=seed, sequence_dependent=dependent)


def test_the_unit_and_the_families_are_only_labels():
    plain = pe.PollingSystem([0.1, 0.2], [1, 1], [1, 1], 1, queue_names=["a", "b"])
    labelled = plain.replace(time_unit="h", families=["light", None])
    assert (labelled, hash(labelled), labelled.to_dict()) == (plain, hash(plain), plain.to_dict())
    copy = pickle.loads(pickle.dumps(labelled)).replace(queue_names=["b", "a"])
    assert (copy.time_unit, copy.families) == ("h", (None, "light"))
    assert labelled.replace(**pe.PollingSystem([0.1], [1], [1]).to_dict()).families is None


def test_a_time_past_floating_point_range_is_forbidden():
    times = [[0, 1, 1], [1, 0, 1], [1e99, 1, 0]]
    assert pe.PollingSystem([0.1] * 3, [1] * 3, [1] * 3, times).mean_setup_matrix[2, 0] == float(
        "inf"
    )
