import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polling_env as pe
from baselines import make_policy
from polling_env import theory

LINE = pe.PollingSystem([0.6, 0.2], [1, 1], [1, 1], 1)


def pseudo_conservation(system, gated):
    """Σρᵢ·Wᵢ, by Boxma and Groenendijk (1987)."""
    count, rho, loads = system.num_queues, system.load, np.array(system.loads)
    setups = [system.setup_time(i, (i + 1) % count) for i in range(count)]
    total, variance = sum(t.mean for t in setups), sum(t.variance for t in setups)
    moments = np.dot(system.arrival_rates, [t.second_moment for t in system.service_times])
    return (
        rho * moments / (2 * (1 - rho))
        + rho * (variance + total**2) / (2 * total)
        + total * (rho**2 - loads @ loads) / (2 * (1 - rho))
        + gated * total * (loads @ loads) / (1 - rho)
    )


def test_cyclic_waits_equal_the_line_solvers():
    assert theory.cyclic_waits(LINE, "exhaustive") == pytest.approx([5.5, 11.5])
    assert theory.cyclic_waits(LINE, "gated") == pytest.approx([12.770053, 9.689840])


@given(st.integers(2, 15), st.floats(0.05, 0.97), st.integers(0, 99), st.booleans())
def test_cyclic_waits_obey_pseudo_conservation(count, load, seed, gated):
    system = pe.random_system(count, load, seed=seed, sequence_dependent=True)
    system = system.map_times(lambda time: pe.Gamma(time.mean, 0.2 + time.mean))
    waits = theory.cyclic_waits(system, "gated" if gated else "exhaustive")
    assert waits @ system.loads == pytest.approx(pseudo_conservation(system, gated))


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_simulation_agrees_with_the_cyclic_waits(discipline, mixed, assert_near):
    free = mixed.replace(setup_times=0, setup_costs=0)
    for system in (LINE, mixed, free, pe.load_system("mixed-5"), pe.load_system("paint-4")):
        result = pe.evaluate(system, make_policy(f"cyclic-{discipline}", system), jobs=40_000)
        waits = theory.cyclic_waits(system, discipline)
        for estimate, truth in zip(result.mean_wait, waits, strict=True):
            assert_near(estimate, truth)


def test_cmu_follows_cobham(assert_near):
    system = pe.PollingSystem([0.4, 0.25], [1, 4], [pe.Deterministic(1), pe.Gamma(1, 2)])
    residual = (0.4 * 1 + 0.25 * 3) / 2
    by_hand = [residual / (0.75 * 0.35), residual / 0.75]
    assert theory.cmu_waits(system) == pytest.approx(by_hand)
    result = pe.evaluate(system, make_policy("cmu", system))
    for estimate, truth in zip(result.mean_wait, by_hand, strict=True):
        assert_near(estimate, truth)
    assert_near(result.average_cost, theory.cost_without_setups(system))


@pytest.mark.parametrize(
    "service", [pe.Lognormal(1, 2), pe.Normal(1, 0.3), pe.Empirical([0.2, 0.3, 2.5])]
)
def test_one_queue_follows_pollaczek_khinchine(service, assert_near):
    system = pe.PollingSystem([0.6], [1], [service])
    result = pe.evaluate(system, make_policy("exhaustive", system), jobs=50_000)
    assert_near(result.mean_wait[0], 0.6 * service.second_moment / 0.8)
    assert result.time_shares["serving"] == pytest.approx(0.6, abs=0.005)


def test_reward_rates_by_hand():
    system = pe.PollingSystem([0.1, 0.1], [3, 2], [0.5, pe.Deterministic(1)], [1, 2])
    assert theory.reward_rate(system, 0, 0.1) == pytest.approx(3 * 2 / 0.1)
    s, d = math.exp(-0.1), 1 / 1.2
    h = 2 * s / (1 - s)
    assert theory.reward_rate(system, 1, 0.1) == pytest.approx(h)
    expected = h * (1 - s**4) * d / (1 - s**4 * d)
    assert theory.reward_rate(system, 1, 0.1, jobs=4, origin=0) == pytest.approx(expected)


def test_discounting_can_change_the_top_priority_queue():
    system = pe.PollingSystem([0.1, 0.1], [1.05, 1], [pe.Deterministic(1), 1])
    assert theory.top_priority_queues(system) == [0]
    assert theory.top_priority_queues(system, 0.5) == [1]
    assert theory.top_priority_queues("paper-2", 0.3) == [0, 1]
