"""The suite `varied`: small systems with finite room, orders of several jobs, and busy hours.

Results are published under these names, so a system here never changes.
"""

from functools import cache

from polling_env.model.arrivals import RateProfile
from polling_env.model.system import PollingSystem
from polling_env.suites.extended import Entry


@cache
def varied_systems() -> dict[str, Entry]:
    """Each system by name, with one line on what it shows. All times are exponential."""
    entries = [
        Entry(
            "More work than the server can do, and little room: which jobs to lose",
            PollingSystem(
                [0.6, 1],
                [2, 1],
                [1, 0.5],
                [[0, 0.5], [1, 0]],
                capacities=[6, 10],
                rejection_costs=[40, 15],
                name="buffers-2",
            ),
        ),
        Entry(
            "The queue of lowest cμ has the least room and the dearest rejections",
            PollingSystem(
                [0.3, 0.25, 0.2],
                [3, 2, 1],
                [1, 1, 1.25],
                [1, 1.5, 1],
                capacities=[10, 8, 4],
                rejection_costs=[10, 20, 80],
                name="buffers-3",
            ),
        ),
        Entry(
            "Single jobs at one queue, and now and then a large order at the other",
            PollingSystem(
                [0.3, 0.6],
                [3, 1],
                [1, 0.5],
                [1, 2],
                order_sizes=[[1], [1, 1, 2, 8]],
                name="orders-2",
            ),
        ),
        Entry(
            "Two queues that peak in turn, so it pays to set up before the rush",
            PollingSystem(
                [0.3, 0.3],
                [2, 1],
                [1, 1],
                [5, 5],
                rate_profiles=[RateProfile(80, [12, 6, 1, 1]), RateProfile(80, [1, 1, 12, 6])],
                name="peaks-2",
            ),
        ),
        Entry(
            "A daily rush, bulk orders by night, and a queue with little room",
            PollingSystem(
                [0.5, 0.6, 0.3],
                [3, 1, 2],
                [0.5, 0.4, 0.6],
                [1, 1.5, 1],
                capacities=[None, None, 4],
                rejection_costs=[0, 0, 30],
                order_sizes=[[1], [2, 4, 6], [1]],
                rate_profiles=[RateProfile(48, [0, 3, 1]), RateProfile(48, [4, 1, 1]), None],
                name="shop-3",
            ),
        ),
    ]
    return {entry.system.name: entry for entry in entries}
