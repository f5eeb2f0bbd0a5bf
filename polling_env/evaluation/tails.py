"""Heavy tails: the part of the cost that comes from times too rare for the runs to have met.

A time T that occurs f times per unit of time adds f·E[T²] / (2(1 − ρ)) to the mean wait. Runs that
draw it n times meet nothing beyond its 1 − 1/n quantile, and their spread does not show it.
"""

from functools import lru_cache

import numpy as np

from polling_env.evaluation.replications import Replication
from polling_env.model.distributions import Distribution
from polling_env.model.scales import setup_laws, spare_share
from polling_env.model.system import PollingSystem

_HEAVY_SCV = 1.5
_UNSEEN = 0.03  # of a job's mean stay. Beyond it, 95% intervals cover well under 90%.


def growth_for_tails(system: PollingSystem, runs: list[Replication]) -> float:
    """How many times longer the runs must be for little of the cost to go unseen."""
    time = sum(run.whole.time for run in runs)
    setups = sum(run.whole.setups for run in runs) / (time or 1.0)
    heavy = [
        (law.scaled(1 / law.mean), frequency, moment)
        for law, frequency, moment in _times(system, setups)
        if law.scv > _HEAVY_SCV and frequency > 0
    ]
    stay = sum(run.whole.area.sum() for run in runs) / (time * sum(system.arrival_rates) or 1.0)

    def unseen(growth: float) -> float:
        parts = (f * moment * _share_beyond(shape, growth * f * time) for shape, f, moment in heavy)
        return sum(parts) / (2 * spare_share(system))

    if unseen(1) <= _UNSEEN * stay:
        return 1.0
    return next((2.0**k for k in range(1, 40) if unseen(2.0**k) <= 0.8 * _UNSEEN * stay), 2.0**40)


def _times(system: PollingSystem, setups: float) -> list[tuple[Distribution, float, float]]:
    """Each time with its frequency and second moment. All set-ups count as the most variable."""
    pairs = zip(system.service_times, system.arrival_rates, strict=True)
    wildest = max(setup_laws(system), key=lambda law: law.scv)
    moment = (1 + wildest.scv) * float(np.mean(system.routes.times**2))
    return [*((law, rate, law.second_moment) for law, rate in pairs), (wildest, setups, moment)]


def _share_beyond(shape: Distribution, draws: float) -> float:
    """The share of E[T²] that lies in the top 1 / `draws` of the distribution."""
    return float(np.interp(1 / max(draws, 1), *_upper_tail(shape)))


@lru_cache(maxsize=64)
def _upper_tail(shape: Distribution) -> tuple[np.ndarray, np.ndarray]:
    times, weights = (array[::-1] for array in shape.quadrature())
    moments = np.cumsum([0, *(weights * times**2)])
    return np.cumsum([0, *weights]), moments / moments[-1]
