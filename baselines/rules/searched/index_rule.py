"""What the rules share that weigh prices and have their parameters searched for."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from baselines.rules.parameters import as_parameters
from baselines.rules.rule import Rule
from baselines.rules.tuning import can_be_scored, search
from polling_env.files.loading import SystemLike
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.prices import Prices, find_prices

_SMALLEST_BATCH = 200  # of lots: then a system is as good as a fluid still


class IndexRule(Rule):
    """A rule that ranks the queues. It takes the cheapest route, and may change its mind on it.

    With no values given they are searched for, on streams that `seed` decides and that no
    evaluation shares. The result does not depend on the order of the queues.
    """

    starts: ClassVar[Sequence[Mapping[str, float]]] = ()  # for the search, beside the defaults
    _reconsiders = True

    def __init__(self, system: SystemLike, *values: float, seed: int = 0, **named: float) -> None:
        super().__init__(system, *values, seed=seed, **named)
        self._prices = find_prices(self.system)
        if not values and not named:
            self.values = dict(_searched(type(self), standard_form(self.system), seed))
            self.searched = True

    def _routes(self) -> np.ndarray:
        return self._prices.routes


@lru_cache(maxsize=64)
def _searched(kind: type[IndexRule], system: PollingSystem, seed: int) -> dict[str, float]:
    system = in_lots(system)[0]
    rule = kind(system, *(p.default for p in as_parameters(kind.parameters).values()))
    if not can_be_scored(system):
        return rule.values
    return search(rule, kind.starts, seed, search_budget(system))[0].values


def search_budget(system: PollingSystem) -> int:
    """Jobs to simulate. Two queues leave little to choose, and with many each job is slow."""
    count = system.num_queues
    return int(1e6 * {2: 0.2, 3: 2.5, 4: 6}.get(count, min(8, 160 / count)))


def standard_form(system: PollingSystem) -> PollingSystem:
    """The system that searches run on: the queues in `Prices.order`, and none of them free."""
    prices = find_prices(system)
    order = prices.order.tolist()
    names = ("capacities", "rejection_costs", "rate_profiles", "order_sizes")
    used = {name: values for name in names if (values := getattr(system, name))}
    optional: dict[str, Any] = {name: [values[i] for i in order] for name, values in used.items()}
    return PollingSystem(
        [system.arrival_rates[i] for i in order],
        prices.floored_costs[order],
        [system.service_times[i] for i in order],
        *(
            [[setups[i][j] for j in order] for i in order]
            if isinstance(setups[0], tuple)
            else [setups[i] for i in order]
            for setups in (system.setup_times, system.setup_costs)
        ),
        **optional,
    )


def in_lots(system: PollingSystem) -> tuple[PollingSystem, int]:
    """Where every batch is of many hundreds, the same flows in lots of jobs; and a lot's size.

    A search can then afford runs of many rounds.
    """
    lot = int(find_prices(system).batches.min() / _SMALLEST_BATCH)
    if lot < 2 or system.capacities or system.order_sizes:
        return system, 1
    lots = system.replace(
        arrival_rates=np.divide(system.arrival_rates, lot),
        holding_costs=np.multiply(system.holding_costs, lot),
        service_times=[time.scaled(lot) for time in system.service_times],
    )
    return lots, lot


def find_homes(prices: Prices, homing: float) -> np.ndarray:
    """For each queue, a neighbour at which it is better to wait, or else the queue itself.

    A move pays if it cuts the mean price of reaching the next job, weighted by holding costs, by
    more than a share 1 − `homing` of its own price.
    """
    urgency = prices.holding_costs * prices.arrival_rates
    distance = prices.changeovers @ urgency / urgency.sum()
    gains = (distance[:, None] - distance) / (prices.changeovers + np.eye(len(distance)))
    gains[prices.routes["indirect"]] = 0
    best = prices.order[gains[:, prices.order].argmax(axis=1)]
    return np.where(gains.max(axis=1) > 1 - homing + 1e-3, best, np.arange(len(best)))
