"""An evaluation's figures and the widths of their intervals, worked by hand."""

import math

import numpy as np
import pytest

import polling_env as pe
from baselines import Exhaustive
from polling_env.evaluation.marks import place_marks


def replayed(system, log, replications):
    return pe.evaluate(system, Exhaustive(system), replay=log, replications=replications, threads=1)


def test_the_interval_of_two_samples():
    """Their variance is 2. Student's law with one degree of freedom is Cauchy's."""
    estimate, quantile = pe.Estimate.from_samples([1, 3]), math.tan(0.475 * math.pi)
    assert estimate.standard_error == pytest.approx(1)
    assert (estimate.low, estimate.high) == pytest.approx((2 - quantile, 2 + quantile))


def test_a_difference_is_this_cost_less_the_others_run_by_run():
    ours, theirs = (
        pe.Evaluation(pe.load_system("paper-13"), 0, 0.0, "stable", average_cost=cost)
        for cost in map(pe.Estimate.from_samples, ([5, 9], [4, 6]))
    )
    assert ours.difference(theirs).samples == (1, 3)


def test_every_figure_of_two_queues():
    """Two jobs come to queue 0 at time 1, and are served from 1 to 3 and from 3 to 5.

    Two come to queue 1 at time 2. After a set-up from 5 to 8, they leave at 9 and 10.
    """
    one, two, three = map(pe.Deterministic, (1, 2, 3))
    system = pe.PollingSystem([0.1, 0.1], [5, 1], [two, one], three, [4, 7])
    result = replayed(system, pe.OrderLog([1, 2], [0, 1], [2, 2], duration=20), 2)
    assert [jobs.mean for jobs in result.mean_jobs] == pytest.approx([(2 + 4) / 20, (7 + 8) / 20])
    assert [wait.mean for wait in result.mean_wait] == pytest.approx([(0 + 2) / 2, (6 + 7) / 2])
    assert result.average_cost.mean == pytest.approx((5 * 6 + 1 * 15 + 7) / 20)
    assert result.time_shares == pytest.approx({"serving": 0.3, "setting_up": 0.15, "idling": 0.55})


def test_the_rejected_share_varies_as_the_runs_own_shares_do():
    """Every run is offered 40 jobs in a time of 50, and its only cost is 1 for each rejection."""
    system = pe.PollingSystem([0.8], [0], [1], capacities=1, rejection_costs=1)
    result = replayed(system, pe.OrderLog(range(1, 41), [0] * 40, [1] * 40, duration=50), 5)
    shares = np.array(result.average_cost.samples) * 50 / 40
    assert shares.std() > 0.01
    assert result.rejected_share[0].samples == pytest.approx(shares)


def test_the_95th_percentile_has_the_spread_of_a_sample_quantile(assert_near):
    """Jobs come in pairs, far apart. The second waits for one service, so P(wait > t) = e⁻ᵗ/2.

    That is 0.05 at t = ln 10, where the density is 0.05 too. Of n pairs, a binomial number with the
    chance 0.1 wait longer. So a run's percentile deviates by √(0.09n) / 2n / 0.05 = 3/√n.
    """
    pairs, runs = 400, 150
    log = pe.OrderLog(np.arange(pairs) * 50 + 1, [0] * pairs, [2] * pairs, duration=50 * pairs)
    (wait,) = replayed(pe.PollingSystem([0.04], [1], [1]), log, runs).p95_wait
    assert_near(wait, math.log(10))
    assert np.std(wait.samples, ddof=1) == pytest.approx(3 / pairs**0.5, rel=4 / (2 * runs) ** 0.5)


def test_the_warm_up_is_left_out(assert_near):
    """An M/D/1 queue holds ρ + ρ² / 2(1 − ρ) = 0.75 jobs. Clearing 200 takes about 400 services."""
    system = pe.PollingSystem([0.5], [1], [pe.Deterministic(1)])
    settings = {"start": {"queues": [200]}, "warmup": 3000, "jobs": 5000, "replications": 10}
    cost = pe.evaluate(system, Exhaustive(system), threads=1, **settings).average_cost
    assert cost.standard_error < 0.02
    assert_near(cost, 0.75)


def test_under_a_profile_the_warm_up_and_the_run_round_up_to_whole_periods():
    """At a rate of 2, a warm-up of 30 jobs takes 15. Then 20 more take 10, and 70 take 35."""
    system = pe.PollingSystem([2], [1], [0.1], rate_profiles=[pe.RateProfile(10, [1, 3])])
    assert place_marks(system, None, [30, 50, 100]).tolist() == [20, 20 + 10, 20 + 40]
