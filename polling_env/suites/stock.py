"""The suite `stock`: products made to stock, and convex holding costs.

Results are published under these names, so a system here never changes. That is why each states
its `max_stocks`.
"""

from functools import cache

from polling_env.model.distributions import Deterministic
from polling_env.model.system import PollingSystem
from polling_env.suites.extended import Entry

# The ten products of Bomberger (1966), with time in days, and our limit on each one's stock.
_BOMBERGER = (
    # demand, production rate, set-up time, set-up cost, stock cost of 10⁵ pieces, max_stock in lots
    (400, 30000, 0.125, 15, 0.2708, 350),
    (400, 8000, 0.125, 20, 7.396, 120),
    (800, 9500, 0.25, 30, 5.313, 120),
    (1600, 7500, 0.125, 10, 4.167, 120),
    (80, 2000, 0.5, 110, 116, 150),
    (80, 6000, 0.25, 50, 11.15, 250),
    (24, 2400, 1, 310, 62.5, 400),
    (340, 1300, 0.5, 130, 245.8, 120),
    (340, 2000, 0.75, 200, 37.5, 150),
    (400, 15000, 0.125, 5, 1.667, 120),
)
_BACKORDER_OVER_STOCK_COST = 9  # as in `stock-1` and `stock-2`


@cache
def stock_systems() -> dict[str, Entry]:
    """Each system by name, with one line on what it shows. Bare times are exponential."""
    stocked = PollingSystem.make_to_stock
    entries = [
        Entry(
            "One product with backorders and no set-ups: a base stock of 10 is optimal",
            stocked([0.8], [1], [1], backorder_costs=9, max_stocks=25, name="stock-1"),
        ),
        Entry(
            "Two like products with backorders: when to stop depends on the other's stock",
            stocked(
                [0.35, 0.35], [1, 1], [1, 1], 2, backorder_costs=9, max_stocks=25, name="stock-2"
            ),
        ),
        Entry(
            "A cheap, fast product and a dear, slow one, with backorders and set-up costs",
            stocked(
                [0.5, 0.15],
                [0.5, 2],
                [0.5, 2],
                [0.5, 1],
                [30, 10],
                backorder_costs=[10, 12],
                max_stocks=[30, 10],
                name="stock-costs-2",
            ),
        ),
        Entry(
            "Two products at a load of 0.9, whose customers do not wait",
            stocked(
                [0.4, 0.5],
                [1, 1],
                [1, 1],
                1,
                lost_sale_costs=[60, 80],
                max_stocks=25,
                name="lost-sales-2",
            ),
        ),
        Entry(
            "Three products with lost sales, and set-ups that depend on the sequence",
            stocked(
                [0.3, 0.25, 0.2],
                [1, 1, 1],
                [1, 0.5, 2],
                [[0, 0.5, 2], [1, 0, 1], [2, 1.5, 0]],
                5,
                lost_sale_costs=[40, 25, 70],
                max_stocks=[13, 14, 8],
                name="lost-sales-3",
            ),
        ),
        Entry(
            "Each queue costs the square of its length, so neither may grow long",
            PollingSystem([0.3, 0.3], [2, 1], [1, 1], 1, cost_exponents=2, name="convex-2"),
        ),
        Entry(
            "A product made to stock shares the machine with one made to order",
            PollingSystem(
                [0.5, 0.2],
                [None, 4],
                [1, 1],
                1,
                stock_costs=[1, None],
                backorder_costs=[9, None],
                max_stocks=[25, None],
                queue_names=["standard", "special"],
                name="stock-order-2",
            ),
        ),
        Entry(
            "Bomberger's ten products, to which we add random demand and backorders", _bomberger()
        ),
    ]
    return {entry.system.name: entry for entry in entries}


def _bomberger() -> PollingSystem:
    """Bomberger's problem has steady demand and no shortages. All that follows is our addition.

    A job is a lot of one day's mean demand, and lots are demanded as a Poisson process. A lot that
    is owed costs nine times as much as one in stock. Production and set-up times stay fixed.
    """
    demands, speeds, setup_times, setup_costs, costs, limits = zip(*_BOMBERGER, strict=True)
    stock_costs = [cost * lot / 1e5 for cost, lot in zip(costs, demands, strict=True)]
    return PollingSystem.make_to_stock(
        [1] * len(demands),
        [Deterministic(lot / speed) for lot, speed in zip(demands, speeds, strict=True)],
        stock_costs,
        list(map(Deterministic, setup_times)),
        setup_costs,
        backorder_costs=[_BACKORDER_OVER_STOCK_COST * cost for cost in stock_costs],
        max_stocks=limits,
        lot_sizes=demands,
        queue_names=[f"product {number}" for number in range(1, len(demands) + 1)],
        time_unit="day",
        name="bomberger-10",
    )
