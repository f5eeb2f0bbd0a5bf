import math

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import polling_env as pe
from polling_env.model.distributions import distribution_to_dict, make_distribution

HALF_NORMAL = pe.Normal(math.sqrt(2 / math.pi), math.pi / 2 - 1)
TAIL, BULK = stats.truncnorm(1.5, np.inf, -1.5), stats.truncnorm(-2, np.inf, 2)
CASES = [
    (pe.Exponential(2), stats.expon(scale=2)),
    (pe.Uniform(2), stats.uniform(0, 4)),
    (make_distribution("uniform", low=1, high=2), stats.uniform(1, 1)),
    (HALF_NORMAL, stats.halfnorm()),
    (pe.Normal(TAIL.mean(), TAIL.var() / TAIL.mean() ** 2), TAIL),
    (pe.Normal(BULK.mean(), BULK.var() / BULK.mean() ** 2), BULK),
    (pe.Gamma(2, 0.25), stats.gamma(4, scale=0.5)),
    (pe.Gamma(2, 4), stats.gamma(0.25, scale=8)),
    (pe.Lognormal(math.exp(0.5), math.e - 1), stats.lognorm(1)),
]


def draws(time, count=200_000):
    system = pe.PollingSystem([0], [1], [time])
    env = gymnasium.make_vec("Polling-v0", 1000, system=system, horizon=1e12)
    env.reset(seed=1, options={"queues": [10**6]})
    return np.concatenate([env.step([1] * 1000)[4]["duration"] for _ in range(count // 1000)])


@pytest.mark.parametrize(("time", "truth"), CASES)
def test_draws_follow_the_stated_law(time, truth):
    assert time.mean == pytest.approx(truth.mean())
    assert time.variance == pytest.approx(truth.var())
    assert stats.kstest(draws(time), truth.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("time", "truth"), CASES)
def test_transforms_match_numerical_integration(time, truth):
    laplace = truth.expect(lambda t: np.exp(-0.3 * t))
    assert time.laplace(0.3) == pytest.approx(laplace, rel=1e-7)
    assert time.discounted_mean(0.3) == pytest.approx((1 - laplace) / 0.3, rel=1e-6)


def test_the_exponential_tail_is_right():
    sample = draws(pe.Exponential(1), 3_000_000)
    for cut in (5, 7.7, 9):
        assert stats.binomtest(int((sample > cut).sum()), len(sample), math.exp(-cut)).pvalue > 1e-3


def test_fixed_and_measured_times():
    assert set(draws(pe.Deterministic(0.7), 1000)) == {0.7}
    values, counts = np.unique(draws(pe.Empirical([1, 2, 2, 7])), return_counts=True)
    assert values.tolist() == [1, 2, 7]
    assert stats.chisquare(counts, [50_000, 100_000, 50_000]).pvalue > 1e-3
    assert pe.Empirical([1, 2, 2, 7]).second_moment == pytest.approx(14.5)


@given(
    st.sampled_from([pe.Uniform, pe.Normal, pe.Gamma, pe.Lognormal]),
    st.floats(1e-3, 1e3),
    st.floats(1e-4, 0.33),
)
def test_the_stated_mean_is_the_mean(family, mean, scv):
    time = family(mean, scv)
    assert time.discounted_mean(1e-9 / mean) == pytest.approx(mean, rel=1e-7)
    assert make_distribution(**distribution_to_dict(time)) == time


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distribution": "gama", "mean": 1}, "did you mean 'gamma'"),
        ({"distribution": "gamma", "mean": 1}, "needs scv or std"),
        ({"distribution": "uniform", "mean": 1, "scv": 0.5}, "at most 0.3333"),
        ({"distribution": "exponential", "mean": 1, "scv": 2}, "no parameter 'scv'"),
        ({"distribution": "empirical", "values": []}, "one or more"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(pe.InputError, match=message):
        make_distribution(**arguments)
