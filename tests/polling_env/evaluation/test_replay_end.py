"""A replay is measured up to the log's end, and over one set of jobs."""

import numpy as np
import pytest

import polling_env as pe
from baselines import Exhaustive

FIXED = pe.Deterministic


def replayed(system, times, queues, sizes, duration, **options):
    log = pe.OrderLog(times, queues, sizes, duration)
    return pe.evaluate(system, Exhaustive(system), replay=log, replications=2, **options)


@pytest.mark.parametrize("setup_cost", [0, 5])
def test_a_set_up_is_not_charged_past_the_end(setup_cost):
    """One job stays from 0 to 1. The other waits from 19 to 20, while a set-up has begun."""
    system = pe.PollingSystem([0.05] * 2, [1, 1], [FIXED(1)] * 2, FIXED(8), setup_cost)
    result = replayed(system, [0, 19], [0, 1], [1, 1], 20)
    assert result.cost.mean == pytest.approx(0.1 + setup_cost / 20)
    assert [jobs.mean for jobs in result.mean_jobs] == pytest.approx([0.05, 0.05])
    assert list(result.time_shares.values()) == pytest.approx([0.05, 0.05, 0.9])
    assert result.mean_wait[1] is result.p95_wait[1] is None


def test_a_service_is_not_charged_past_the_end():
    """Three jobs come at 4. One leaves at 8, one is in service at 10, and one still waits."""
    result = replayed(pe.PollingSystem([0.1], [2], [FIXED(4)]), [4], [0], [3], 10)
    assert result.cost.mean == pytest.approx(2 * (4 + 6 + 6) / 10)
    assert result.time_shares["serving"] == pytest.approx(0.6)
    assert result.mean_wait[0].mean == pytest.approx((0 + 4) / 2)


def test_the_mean_wait_leaves_out_the_jobs_that_the_percentile_leaves_out():
    """Of 30 jobs at time 0, ten begin their service, at 0 to 9."""
    result = replayed(pe.PollingSystem([0.1], [1], [FIXED(1)]), [0], [0], [30], 9.5)
    assert result.mean_wait[0].mean == pytest.approx(4.5)
    assert result.p95_wait[0].mean == pytest.approx(9, rel=0.03)


def test_jobs_from_the_start_state_count_as_left_over():
    system = pe.PollingSystem([0.1], [1], [FIXED(1)])
    result = replayed(system, [1], [0], [1], 10, start={"queues": [100]})
    assert result.note.startswith("it left 91 jobs")


def test_a_long_replay_follows_lindley_s_recursion():
    times, service, end = np.sort(np.random.default_rng(0).uniform(0, 100, 150)), 0.9, 100
    starts = np.array(times)
    for job in range(1, len(times)):
        starts[job] = max(times[job], starts[job - 1] + service)
    system = pe.PollingSystem([0.1], [1], [FIXED(service)])
    result = replayed(system, times, [0] * 150, [1] * 150, end)
    stays = np.minimum(starts + service, end) - times
    assert result.cost.mean == pytest.approx(stays.sum() / end)
    assert result.mean_wait[0].mean == pytest.approx((starts - times)[starts < end].mean())


@pytest.mark.parametrize("capacity", [None, 1000])
def test_short_ordinary_runs_have_neither_fault(capacity, assert_near):
    """M/D/1 at load 0.5 has a mean wait of 0.5 and holds 0.75 jobs. A capacity times the runs."""
    system = pe.PollingSystem([0.5], [1], [FIXED(1)], capacities=capacity)
    result = pe.evaluate(system, Exhaustive(system), jobs=400, warmup=100, replications=300)
    assert_near(result.cost, 0.75)
    assert_near(result.mean_wait[0], 0.5)
