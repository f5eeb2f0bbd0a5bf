"""Run lengths, on systems far from the paper's. The truths are closed forms."""

import math
import re

import numpy as np
import pytest

import polling_env as pe
from baselines import CMu, CyclicExhaustive, CyclicGated, Exhaustive, Heuristic
from polling_env import theory
from polling_env.evaluation.scoring import search_cost, search_jobs
from polling_env.evaluation.settings import EvaluationSettings
from polling_env.evaluation.study import evaluate_together


def volume(rate, holding=0.01, setup_cost=0):
    """Two products at load 0.9, and set-ups of an hour."""
    return pe.PollingSystem(
        [rate] * 2, [holding] * 2, [0.45 / rate] * 2, pe.Deterministic(1), setup_cost
    )


def cyclic_cost(system, discipline):
    jobs = theory.cyclic_waits(system, discipline) * system.arrival_rates + system.loads
    order = np.arange(system.num_queues)
    lap = order, np.roll(order, -1)
    cycle = system.mean_setup_matrix[lap].sum() / (1 - system.load)
    return jobs @ system.holding_costs + system.setup_cost_matrix[lap].sum() / cycle


def advised(note):
    jobs, warmup = re.search(r"jobs=(\d+) after warmup=(\d+)", note).groups()
    return {"jobs": int(jobs), "warmup": int(warmup)}


@pytest.mark.slow
def test_set_ups_of_hundreds_of_services(assert_near):
    result = pe.evaluate(volume(200), CyclicExhaustive(volume(200)), replications=10)
    assert result.stable
    assert_near(result.cost, 22.09)


@pytest.mark.parametrize("system", [volume(200), volume(2000), volume(2000, 0.0001, 200)])
def test_given_jobs_are_kept_and_found_too_short(system):
    result = pe.evaluate(system, CyclicExhaustive(system), jobs=100_000, replications=4)
    assert (result.verdict, result.jobs, result.warmup) == ("undecided", 100_000, 10_000)
    assert advised(result.note)["warmup"] > 10 * 20 * sum(system.arrival_rates)  # ten cycles


@pytest.mark.slow
def test_a_sample_of_unseen_systems():
    """benchmarks/intervals.py does this at length."""
    random, misses = np.random.default_rng(0), []
    for seed in range(12):
        plain = pe.random_system(
            int(random.integers(2, 7)),
            random.uniform(0.5, 0.85),
            seed=seed,
            mean_setup=10 ** random.uniform(-1, 1.7),
            mean_setup_cost=10.0 * (seed % 2),
        )
        rule, discipline = [(CyclicExhaustive, "exhaustive"), (CyclicGated, "gated")][seed % 3 > 0]
        result = pe.evaluate(plain, rule(plain), precision=0.2, seed=seed)
        assert result.stable, (seed, result.note)
        error = result.cost.mean - cyclic_cost(plain, discipline)
        misses.append(abs(error) / result.cost.half_width)
    assert max(misses) < 2
    assert sum(miss > 1 for miss in misses) <= 2  # three or more have a chance of 2%


def test_a_cost_below_a_proven_bound_is_withheld():
    system = pe.PollingSystem([0.4995] * 2, [2, 1], [1, 1], 0.5)
    result = pe.evaluate(system, Heuristic(system), replications=3, jobs=100_000)
    assert (result.verdict, result.cost) == ("undecided", None)
    assert "less than 1000.5" in result.note
    assert advised(result.note)["jobs"] > 10**7


def test_scales_beyond_the_budget_give_no_cost():
    result = pe.evaluate(volume(200_000), CyclicExhaustive(volume(200_000)), replications=2)
    assert (result.verdict, result.cost) == ("undecided", None)
    assert advised(result.note)["warmup"] > 10**7


def test_a_heavy_tail_is_marked_or_covered():
    system = pe.PollingSystem([0.6], [1], [pe.Lognormal(1, 100)])
    for seed in range(3):
        result = pe.evaluate(system, Exhaustive(system), seed=seed)
        assert result.verdict == "undecided"
        assert "very long times" in result.note
    milder = system.replace(service_times=[pe.Lognormal(1, 4)])
    result = pe.evaluate(milder, Exhaustive(milder), jobs=50_000)
    assert result.stable
    assert result.cost.mean == pytest.approx(0.6 + 0.36 * 5 / 0.8, rel=0.05)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("paper-2", {"warmup": 20_000, "jobs": 1000}),
        ("paper-14", {"start": {"queues": [0, 5000]}, "jobs": 2000}),
    ],
)
def test_a_level_stretch_does_not_hide_instability(name, settings):
    assert pe.evaluate(name, CMu(name), **settings).verdict == "unstable"


def test_a_large_start_is_worked_off_first(assert_near):
    rule, start = Exhaustive("paper-13"), {"queues": [5000, 5000]}
    assert_near(pe.evaluate("paper-13", rule, start=start).cost, 3.525, slack=0.005)
    short = pe.evaluate("paper-13", rule, start=start, jobs=100_000)
    assert (short.verdict, "falling" in short.note) == ("undecided", True)
    assert_near(
        pe.evaluate("paper-13", rule, start=start, **advised(short.note)).cost, 3.525, 0.005
    )


@pytest.mark.slow
def test_compared_policies_share_one_length_that_repeats_when_given():
    system = pe.load_system("paper-13")
    rules = {"heuristic": Heuristic(system), "exhaustive": Exhaustive(system)}
    first, second = evaluate_together(system, rules, EvaluationSettings(precision=0.006)).values()
    assert (first.jobs, first.warmup) == (second.jobs, second.warmup)
    assert all(r.cost.half_width <= 0.006 * r.cost.mean for r in (first, second))
    assert first == pe.evaluate(system, rules["heuristic"], jobs=first.jobs, warmup=first.warmup)


@pytest.mark.slow
def test_a_precision_for_the_discounted_cost():
    settings = {"discount_rate": 0.002, "replications": 2, "precision": 0.007}
    result = pe.evaluate("paper-3", Exhaustive("paper-3"), **settings)
    assert result.cost.half_width <= 0.007 * result.cost.mean
    assert len(result.cost.samples) > 50


def test_a_search_scores_past_the_filling_of_the_queues():
    system = volume(200)
    jobs = search_jobs(system, 30_000, 10**7)
    assert search_cost(system, CyclicExhaustive(system), jobs=jobs, seed=0) == pytest.approx(
        22.09, 0.04
    )


def test_a_changed_system_has_scales_of_its_own():
    system = volume(200)
    assert search_jobs(system, 0, 10**9) > 10 * search_jobs(system.replace(setup_times=0), 0, 10**9)


@pytest.mark.parametrize("load", [0.03, 0.5, 0.8])
def test_the_95th_percentile_wait_of_an_mm1_queue(load, assert_near):
    """P(wait > t) = ρ·e^(−(μ − λ)t)."""
    system = pe.PollingSystem([load], [1], [1])
    (wait,) = pe.evaluate(system, Exhaustive(system), jobs=50_000, start={"queues": [9]}).p95_wait
    assert_near(wait, max(0, math.log(20 * load)) / (1 - load))
    assert wait.half_width <= 0.1 * wait.mean


def test_waits_are_those_of_the_trace(mixed):
    run = pe.trace(mixed, Heuristic(mixed), horizon=4000, seed=0)
    result = pe.evaluate(mixed, Heuristic(mixed), jobs=2000, warmup=0, replications=2)
    come, begun = ([e.time for e in run.events if e[1:3] == (k, 0)] for k in ("arrival", "serve"))
    waits = np.subtract(begun, come[: len(begun)])
    assert result.p95_wait[0].samples[0] == pytest.approx(np.quantile(waits, 0.95), rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"jobs": 1000, "precision": 0.1}, "not both"),
        ({"precision": 5}, "0.01 for 1%"),
        ({"precision": 0}, "above 0"),
        ({"replications": 10**9}, "at most 100,000"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(pe.InputError, match=message):
        pe.evaluate("paper-13", Exhaustive("paper-13"), **settings)
