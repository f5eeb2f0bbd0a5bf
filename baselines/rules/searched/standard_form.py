"""The form of a system on which rules are searched, and the budget that a search gets.

A search should give the same rule however the queues are numbered, and should be affordable however
large the batches are. So it runs on a copy with the queues sorted, and with jobs grouped if needed.
"""

from typing import Any

import numpy as np

from baselines.rules.settings import BUDGETS
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.prices import find_prices


def search_budget(system: PollingSystem) -> int:
    """Jobs to simulate. Two queues leave little to choose, and with many each job is slow."""
    count = system.num_queues
    millions = min(BUDGETS.many_queues, BUDGETS.jobs_times_queues / count)
    return int(1e6 * dict(BUDGETS.few_queues).get(count, millions))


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
    lot = int(find_prices(system).batches.min() / BUDGETS.lots_per_batch)
    if lot < 2 or system.capacities or system.order_sizes:
        return system, 1
    lots = system.replace(
        arrival_rates=np.divide(system.arrival_rates, lot),
        holding_costs=np.multiply(system.holding_costs, lot),
        service_times=[time.scaled(lot) for time in system.service_times],
    )
    return lots, lot
