"""A system as evaluation sees it: its names, and the few scales from which run lengths follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Protocol, Self

import numpy as np


class System(Protocol):
    """What evaluations, comparisons and sweeps read from a system of any model.

    Each member means what it does in `PollingSystem`.
    """

    @property
    def name(self) -> str: ...
    @property
    def queue_names(self) -> tuple[str, ...]: ...
    @property
    def time_unit(self) -> str | None: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def has_setup_costs(self) -> bool: ...
    def same_dynamics(self, other: Any) -> bool: ...
    def replace(self, **changes: Any) -> Self: ...
    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Scales:
    """A system's rough sizes, under a reasonable policy. Sequences have an entry for each queue.

    Attributes:
        arrival_rates: The rate at which jobs enter the queue, from outside or from other queues.
        order_rates: The same for orders, where jobs come several at once.
        holding_costs: The cost of one job per unit of time, or what stands in for it.
        mean_services: The mean time that one job takes.
        capacities: The most jobs that the queue holds, which may be infinite.
        typical_lengths: The jobs that a server finds there.
        spare_share: 1 − ρ, where ρ is the load of the busiest server. It must be above 0.
        residual_work: Σλᵢ·E[Sᵢ²] / 2 at that server, for arrival rates λᵢ and service times Sᵢ.
        cycle_time: The mean time of a round of the queues, as set-up times dictate it.
        batch_time: The longest time between two visits to a queue that set-up costs call for.
        filling_time: How long an overloaded system takes to fill its finite queues.
        burst: The jobs that can pile up by chance, in one very long time or one large order.
        period: The time after which the arrival rates repeat, if they vary.
        max_stock: The sum of the limits on stock. Shortfalls this large are no sign of trouble.
        cost_exponent: The highest power of a queue's length in the cost.
    """

    arrival_rates: Sequence[float]
    order_rates: Sequence[float]
    holding_costs: Sequence[float]
    mean_services: np.ndarray
    capacities: np.ndarray
    typical_lengths: np.ndarray
    spare_share: float
    residual_work: float
    cycle_time: float = 0.0
    batch_time: float = 0.0
    filling_time: float = 0.0
    burst: float = 0.0
    period: float | None = None
    max_stock: int = 0
    cost_exponent: float = 1.0

    @property
    def total_rate(self) -> float:
        """Jobs per unit of time. It turns a time into a number of jobs, the unit of run lengths."""
        return sum(self.arrival_rates)

    @property
    def finite_queues(self) -> np.ndarray:
        """Whether each queue has a capacity."""
        return np.isfinite(self.capacities)

    @property
    def cycle_relaxation(self) -> float:
        """The relaxation time of a cycle's length, in jobs.

        Under gated service, each cycle passes on at most ρ of the last one's deviation.
        """
        return self.total_rate * self.cycle_time / self.spare_share

    @property
    def workload_relaxation(self) -> float:
        """The relaxation time of the workload, in jobs.

        The workload is close to a reflected Brownian motion, whose time scale is its variance over
        its squared drift. The p-th power of a length owes its mean to peaks that are p times as
        high, and so last p times as long.
        """
        return self.total_rate * 2 * self.residual_work / self.spare_share**2 * self.cost_exponent

    @property
    def relaxation_jobs(self) -> float:
        """The relaxation time, in jobs: roughly how long the system takes to forget its state."""
        filling = self.total_rate * self.filling_time
        return self.cycle_relaxation + self.workload_relaxation + filling

    @property
    def batch_jobs(self) -> float:
        """`batch_time`, in jobs."""
        return self.total_rate * self.batch_time


@singledispatch
def scales_of(system: System) -> Scales:
    """The scales of `system`. Each model registers its own function, which is called often."""
    raise TypeError(f"no scales are registered for {type(system).__name__}")


def is_system(candidate: object) -> bool:
    """Whether `candidate` is a system of a registered model, and not a name or a path."""
    return scales_of.dispatch(type(candidate)) is not scales_of.dispatch(object)
