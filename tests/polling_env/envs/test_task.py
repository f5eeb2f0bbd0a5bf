import numpy as np
import pytest

import polling_env as pe
from baselines import make_policy
from polling_env.envs.task_steps import Episodes, _shaped_cost, build_task
from polling_env.policies.encoding import build_encoding
from polling_env.sb3.training_env import TrainingEnv
from polling_env.simulation.layout import build_model, new_state

EPISODES = Episodes(100.0, 0.0)


def shaped_cost(system, lengths, place, action):
    model, state = build_model(system), new_state(system.num_queues)
    state.lengths[:], state.server["place"] = lengths, place
    return _shaped_cost(model, build_task(system, model, 0.01, True, EPISODES), state, action)


def test_shaped_costs_by_hand():
    """On paper-13 k = 1 and ρ = 0.6. A time of mean 1/2 has E[T²]/2 = 1/4."""
    system = pe.load_system("paper-13")
    areas = np.array([2, 3]) * 0.5 + 0.4 * 0.25
    holding, work = areas @ [2, 1], areas @ [0.5, 1]
    assert shaped_cost(system, [2, 3], 0, 1) == pytest.approx(holding - work)
    assert shaped_cost(system, [2, 3], 0, 5) == pytest.approx(holding - work + work / 0.4)


def test_shaping_moves_every_average_cost_by_the_same_constant(mixed, assert_near):
    model, state = build_model(mixed), new_state(3)
    task = build_task(mixed, model, 0.01, True, EPISODES)

    def shift(name, seed):
        env, rule = pe.PollingEnv(mixed, horizon=1e9), make_policy(name, mixed)
        observation, total = env.reset(seed=seed)[0], 0.0
        for _ in range(4000):
            action = rule(observation)
            state.lengths[:], state.server["place"] = observation[:3], observation[3:].argmax()
            observation, *_, info = env.step(action)
            total += _shaped_cost(model, task, state, action) - info["cost"]
        return total / info["time"]

    shifts = [shift("gated", seed) - shift("heuristic", seed) for seed in range(12)]
    difference = pe.Estimate.from_samples(shifts)
    assert_near(difference, 0)
    assert difference.standard_error < 0.15


def test_lopsided_starts_take_every_queue_past_the_reach():
    """A third of them go to each queue, and a fifth of those are past it."""
    system, count = pe.load_system("paper-54"), 20_000
    encoding = build_encoding(system, 0, False, 4)
    shares = []
    for lopsided in (0.0, 1.0):
        env = TrainingEnv(count, system, encoding, 0.01, True, Episodes(100.0, lopsided))
        env.seed(0)
        env.reset()
        shares.append((env.batch.lengths * encoding.reach_per_job > 1).mean(axis=0))
    assert shares[0][1:].max() < 0.01
    assert shares[1].min() > 1 / 15 - 4 * (1 / 15 / count) ** 0.5 - 0.01  # lengths round down
