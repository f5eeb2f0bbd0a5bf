import json
import math

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polling_env as pe
from polling_env.model.scales import relaxation_time
from polling_env.wrappers import CompactActions


def dairy(never=math.inf):
    """Nut cannot be followed by plain, so the way there is through milk."""
    times = [[0, 0.5, 0.5], [0.25, 0, 0.5], [never, 0.5, 0]]
    costs = [[0, 1, 1], [2, 0, 1], [0, 4, 0]]
    return pe.PollingSystem([0.2, 0.15, 0.1], [3, 2, 1], [1] * 3, times, costs)


@pytest.mark.parametrize("never", [math.inf, "forbidden", 999, 1e9])
def test_the_way_round_by_hand(never):
    routes = dairy(never).routes
    assert np.argwhere(routes.avoided).tolist() == [[2, 0]]
    assert (routes.times[2, 0], routes.costs[2, 0], routes.first_stop[2, 0]) == (0.75, 6, 1)
    assert relaxation_time(dairy(never)) == relaxation_time(dairy())


def test_a_time_that_is_merely_long_is_kept():
    assert not dairy(5).routes.avoided.any()
    assert dairy(999).mean_setup_matrix[2, 0] == 999
    assert dairy(1e9) == dairy()


def test_a_forbidden_changeover_survives_json_and_a_change_of_unit():
    stored = json.loads(json.dumps(dairy().to_dict(), allow_nan=False))
    assert pe.PollingSystem(**stored) == dairy()
    halved = dairy().map_times(lambda time: pe.Deterministic(time.mean / 2))
    assert halved.mean_setup_matrix[2].tolist() == [math.inf, 0.25, 0]


@pytest.mark.parametrize("times", [[[0, 1], [math.inf, 0]], [1, math.inf]])
def test_a_queue_that_cannot_be_reached_or_left_is_refused(times):
    with pytest.raises(pe.InputError, match="no allowed changeovers lead from 'queue"):
        pe.PollingSystem([0.1, 0.1], [1, 1], [1, 1], times)


def test_the_env_masks_a_forbidden_set_up_and_goes_round():
    env = gymnasium.make("Polling-v0", system=dairy())
    _, info = env.reset(seed=0, options={"server": 2})
    assert info["action_mask"].tolist() == [0, 0, 0, 0, 0, 1, 1, 0, 0]
    observation, *_, info = env.step(2)
    assert (observation[3:].tolist(), info["infeasible"]) == ([0, 1, 0], True)
    _, info = CompactActions(env).reset(options={"server": 2})
    assert info["action_mask"].tolist() == [0, 1, 1, 1]


@given(st.integers(0, 10**6))
def test_no_action_ever_makes_a_forbidden_move(seed):
    random = np.random.default_rng(seed)
    times = np.where(random.random((5, 5)) < 0.6, math.inf, random.integers(0, 3, (5, 5)))
    times[np.arange(5), np.arange(1, 6) % 5] = 1
    np.fill_diagonal(times, 0)
    system = pe.PollingSystem([0.1] * 5, [1] * 5, [1] * 5, times)
    envs = gymnasium.make_vec("Polling-v0", 8, system=system, horizon=1e9)
    observations, info = envs.reset(seed=seed)
    for actions in random.integers(15, size=(30, 8)):
        before, masks = observations[:, 5:].argmax(axis=1), info["action_mask"]
        observations, *_, info = envs.step(actions)
        assert np.isfinite(times[before, observations[:, 5:].argmax(axis=1)]).all()
        assert (info["infeasible"] == (masks[np.arange(8), actions] == 0)).all()
