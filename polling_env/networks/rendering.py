"""Frames of a network's env: for each server, its queues and what it is doing."""

from typing import Any

import numpy as np

from polling_env.envs.rendering import FRAME_WIDTH, MAX_BAR, Display, new_display
from polling_env.model.network import PollingNetwork
from polling_env.model.system import PollingSystem
from polling_env.networks.layout import FREE, State

_DOING = ("idling", "serving", "setting up", "free")
_UNDER_WAY = 0.5  # how far a picture shows an action to be


class NetworkDisplay(Display):
    """A network's state says what each server is doing, so only the cost need be kept."""

    def before_step(self, state: Any) -> None:
        """There is nothing to note."""

    def after_step(self, state: Any, costs: Any, chose_to_idle: Any) -> None:
        """Add a step's costs."""
        self._costs += costs

    def text(self, run: int, system: Any, state: Any) -> str:
        """One run's frame as lines of text. A server's own queue is marked with >."""
        lengths, servers, clock = _one_run(state, run)
        lines, width = [f"time {clock['time']:.2f}"], max(map(len, system.queue_names))
        for index, (server, now) in enumerate(zip(system.servers, servers, strict=True)):
            doing = "is asked" if index == clock["asked"] else _DOING[now["activity"]]
            lines.append(f"{server.name}: {doing}")
            for j in server.queues:
                mark, bar = ">" if j == now["place"] else " ", "#" * min(lengths[j], MAX_BAR)
                lines.append(f"{mark} {system.queue_names[j]:<{width}} {lengths[j]:>4} {bar}")
        return "\n".join(map(str.rstrip, lines)) + "\n"

    def pixels(self, run: int, system: Any, state: Any) -> np.ndarray:
        """One run's frame as uint8 [row, column, RGB], with a panel for each server."""
        from polling_env.plots.scene import Scene, Snapshot, natural_height

        lengths, servers, clock = _one_run(state, run)
        panels = []
        for index, (server, now) in enumerate(zip(system.servers, servers, strict=True)):
            if index not in self._scenes:
                size = FRAME_WIDTH, natural_height(len(server.queues))
                self._scenes[index] = Scene(_station(system, index), server.name, size)
            snapshot = Snapshot(
                time=float(clock["time"]),
                cost=float(self._costs[run]),
                lengths=lengths[list(server.queues)].tolist(),
                place=server.queues.index(now["place"]),
                kind=None if now["activity"] == FREE else int(now["activity"]),
                origin=server.queues.index(now["origin"]),
                progress=_UNDER_WAY,
            )
            panels.append(np.array(self._scenes[index].draw(snapshot)))
        return np.vstack(panels)


def _one_run(state: State, run: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """Its lengths, its servers and its own record, from a batch or from a single run."""
    lengths, _, servers, runs = (np.atleast_2d(array)[run] for array in state)
    return lengths, servers, runs[0]


def _station(network: PollingNetwork, index: int) -> PollingSystem:
    """One server's queues, as the system that its panel shows."""
    server = network.servers[index]
    return PollingSystem(
        [0] * len(server.queues),
        [network.holding_costs[j] for j in server.queues],
        server.service_times,
        queue_names=[network.queue_names[j] for j in server.queues],
        time_unit=network.time_unit,
    )


new_display.register(PollingNetwork, lambda _, count: NetworkDisplay(count))
