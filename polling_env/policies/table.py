"""A policy held as a table, which stays stable beyond the table's edge."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from polling_env.actions import SERVE, SETUP, action_for, count_actions
from polling_env.errors import InputError
from polling_env.files.loading import SystemLike
from polling_env.model.scales import mean_services
from polling_env.model.system import PollingSystem
from polling_env.policies.stored import StoredPolicy
from polling_env.simulation.jit import kernel

_NO_LIMIT = 2**60  # `far` for a queue with a capacity, which draining leaves alone


class ActionTable(NamedTuple):
    actions: np.ndarray  # flat
    edges: np.ndarray  # the greatest length of each queue that the table holds
    far: np.ndarray  # beyond these lengths the policy drains
    next_stops: np.ndarray  # [from, to]: round any changeover that is never made


@kernel
def look_up(table: ActionTable, lengths: np.ndarray, place: int) -> int:
    index, worst, worst_share = place, place, 0.0
    for j in range(len(lengths)):
        index = index * (table.edges[j] + 1) + min(lengths[j], table.edges[j])
        if lengths[j] > table.far[j] and lengths[j] / (table.far[j] + 1) > worst_share:
            worst, worst_share = j, lengths[j] / (table.far[j] + 1)
    if worst_share == 0:
        return table.actions[index]
    if lengths[place] > 0 and table.far[place] < _NO_LIMIT:
        return action_for(place, SERVE)
    return action_for(table.next_stops[place, worst], SETUP)


class TablePolicy(StoredPolicy):
    """`actions[place, x₀, x₁, …]`, with longer queues read as if at the table's edge.

    Far beyond the edge it empties its queue and goes to the most overgrown one, never idling.
    Each set-up there is followed by so much work that the backlog shrinks on average.
    """

    kind = "table"
    decide = staticmethod(look_up)

    def __init__(self, system: SystemLike, actions: np.ndarray) -> None:
        super().__init__(system)
        count = self.system.num_queues
        if actions.ndim != count + 1 or len(actions) != count or actions.size == 0:
            raise InputError(f"a table of shape {actions.shape} does not fit {count} queues")
        if (
            actions.dtype.kind not in "iu"
            or actions.min() < 0
            or actions.max() >= count_actions(count)
        ):
            raise InputError(
                f"a table's actions must be whole numbers from 0 to {count_actions(count) - 1}"
            )
        self._actions = np.array(actions, np.int16, order="C")
        edges = np.array(actions.shape[1:], np.int64) - 1
        routes, far = self.system.routes, _far_lengths(self.system, edges)
        stops = np.where(routes.avoided, routes.first_stop, np.arange(count))
        self.table = ActionTable(
            self._actions.ravel(), edges, far, stops.astype(np.int64, order="C")
        )

    def new_memory(self, key: np.uint64) -> ActionTable:
        return self.table

    def arrays(self) -> dict[str, np.ndarray]:
        return {"actions": self._actions}

    @classmethod
    def from_arrays(cls, system: PollingSystem, arrays: dict[str, Any]) -> Self:
        return cls(system, arrays["actions"])


def _far_lengths(system: PollingSystem, edges: np.ndarray) -> np.ndarray:
    """Three times the edge, and twice the jobs whose service makes up for the set-up before."""
    unbounded = np.isinf(system.room)
    load = math.fsum(np.compress(unbounded, system.loads))
    arriving = load * system.routes.times.max(axis=0)
    services = mean_services(system)
    far = np.maximum(3 * edges, np.ceil(2 * arriving / (1 - load) / services))
    far = np.where(edges > 0, np.minimum(far, _NO_LIMIT // 2), 0)
    return np.where(unbounded, far, _NO_LIMIT).astype(np.int64)
