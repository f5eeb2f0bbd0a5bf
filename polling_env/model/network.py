"""A network: queues that feed each other, and several servers that must set up between them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from polling_env.errors import InputError
from polling_env.model.arguments import is_list, per_queue, read_amount
from polling_env.model.distributions import Distribution, Exponential
from polling_env.model.network_arguments import Server, read_routes, read_servers
from polling_env.model.system import FULL_LOAD, UNNAMED, PollingSystem
from polling_env.model.traffic import balanced_flows, traffic_rates

MAX_QUEUES = 100


@dataclass(frozen=True, init=False)
class PollingNetwork:
    """An immutable, checked description of a network of queues with set-ups.

    A job that has been served joins another queue or leaves. Each server works on some of the
    queues, one at a time. A network has at most 100 queues and 30 servers.

    Args:
        arrival_rates: Each queue's Poisson arrivals from outside, per unit of time.
        holding_costs: Cost per job and unit of time, paid in service too.
        service_times: A distribution per queue. A bare number is an exponential time's mean.
        setup_times: One time for all, one per queue entered, or a from→to matrix.
        setup_costs: A lump cost per set-up, in the same three forms.
        routes: Where each queue's jobs go next: None if they leave, a queue, or a dict from queues
            to chances, of which the rest leave. A row of N chances will do too. Here and in
            `servers`, a queue is given by its name or its index.
        servers: For each server, a list of its queues, of which it starts at the first. Or a dict
            with "queues", and optionally a "name" and a "service", which is a dict from queues to
            this server's own times. Servers may share queues. By default one server has them all.
        preemptive: Whether a serving server is asked again at each event. It needs exponential
            services, so that an interrupted job loses nothing.
        queue_names: Distinct labels; by default "queue 0", "queue 1" and so on.
        name: A label for tables. Equality ignores it.
        time_unit: The unit that all times and rates are in, for results to show.
        warnings: About the file that the network was read from.

    Raises:
        InputError: If a queue has no server, a route never ends, or no policy could keep up.

    Example:
        >>> line = PollingNetwork([0.5, 0], [1, 2], [1, 0.5], routes=[1, None], servers=[[0], [1]])
        >>> line.server_loads
        (0.5, 0.25)
    """

    arrival_rates: tuple[float, ...]
    holding_costs: tuple[float, ...]
    service_times: tuple[Distribution, ...]
    setup_times: tuple[Any, ...]
    setup_costs: tuple[Any, ...]
    routes: tuple[tuple[float, ...], ...]
    servers: tuple[Server, ...]
    preemptive: bool
    queue_names: tuple[str, ...]
    name: str = field(compare=False)
    time_unit: str | None = field(compare=False, repr=False)
    warnings: tuple[str, ...] = field(compare=False, repr=False)

    def __init__(
        self,
        arrival_rates: Sequence[float] | np.ndarray,
        holding_costs: Sequence[float] | np.ndarray,
        service_times: Sequence[Distribution | float] | np.ndarray,
        setup_times: Any = 0.0,
        setup_costs: Any = 0.0,
        *,
        routes: Any = None,
        servers: Any = None,
        preemptive: bool = False,
        queue_names: Sequence[str] | None = None,
        name: str = UNNAMED,
        time_unit: str | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        if not is_list(arrival_rates):
            raise InputError(f"arrival_rates must list a rate per queue, not {arrival_rates!r}")
        if not 1 <= (count := len(arrival_rates)) <= MAX_QUEUES:
            raise InputError(f"a network has 1 to {MAX_QUEUES} queues, not {count:,}")
        if not isinstance(preemptive, bool | np.bool_):
            raise InputError(f"preemptive must be True or False, not {preemptive!r}")
        labels: Any = {"queue_names": queue_names, "name": name, "time_unit": time_unit}
        times: Any = service_times, setup_times, setup_costs
        queues = PollingSystem([0] * count, holding_costs, *times, **labels, warnings=warnings)
        names = queues.queue_names
        shared = ("holding_costs", "service_times", "setup_times", "setup_costs", "warnings")
        vars(self).update({key: getattr(queues, key) for key in (*shared, *labels)})
        vars(self).update(
            arrival_rates=per_queue(arrival_rates, names, "arrival rate", read_amount),
            routes=read_routes(routes, names),
            servers=read_servers(servers, names, queues.service_times),
            preemptive=bool(preemptive),
            without_arrivals=queues,
        )
        self._check()

    @cached_property
    def without_arrivals(self) -> PollingSystem:
        """The same queues, costs and set-ups, with one server and no jobs."""
        return vars(self.replace())["without_arrivals"]

    @property
    def num_queues(self) -> int:
        """N, the number of queues."""
        return len(self.arrival_rates)

    @property
    def num_servers(self) -> int:
        """M, the number of servers."""
        return len(self.servers)

    @cached_property
    def mean_services(self) -> np.ndarray:
        """The mean time of a service as [server, queue]; infinite if the queue is not its own."""
        means = np.full((self.num_servers, self.num_queues), math.inf)
        for row, server in zip(means, self.servers, strict=True):
            row[list(server.queues)] = [time.mean for time in server.service_times]
        return means

    @cached_property
    def flow_rates(self) -> tuple[float, ...]:
        """The jobs that enter each queue per unit of time, from outside and from other queues."""
        rates = traffic_rates(self.arrival_rates, np.array(self.routes), self.queue_names)
        return tuple(rates.tolist())

    @cached_property
    def server_flows(self) -> np.ndarray:
        """`flow_rates` as [server, queue], shared out so that the highest load is least."""
        return balanced_flows(np.array(self.flow_rates), self.mean_services)

    @cached_property
    def server_loads(self) -> tuple[float, ...]:
        """The share of each server's time that its `server_flows` need."""
        means = np.where(np.isfinite(self.mean_services), self.mean_services, 0.0)
        return tuple((self.server_flows * means).sum(axis=1).tolist())

    @property
    def load(self) -> float:
        """The load of the busiest server."""
        return max(self.server_loads)

    @property
    def mean_setup_matrix(self) -> np.ndarray:
        """Mean set-up times, from (row) → to (column)."""
        return self.without_arrivals.mean_setup_matrix

    @property
    def setup_cost_matrix(self) -> np.ndarray:
        """Set-up costs, from (row) → to (column)."""
        return self.without_arrivals.setup_cost_matrix

    @property
    def has_setup_costs(self) -> bool:
        """Whether any set-up that a server can make has a cost above 0."""
        return any(self.setup_cost_matrix[server.pairs].any() for server in self.servers)

    @cached_property
    def servers_with_setups(self) -> tuple[bool, ...]:
        """For each server, whether any change of queue takes it time or costs anything."""
        prices = self.mean_setup_matrix + self.setup_cost_matrix
        return tuple(bool(prices[server.pairs].any()) for server in self.servers)

    def same_dynamics(self, other: Any) -> bool:
        """Whether `other` has the same numbers, whatever its queues and servers are called."""
        return isinstance(other, PollingNetwork) and _numbers(self) == _numbers(other)

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""
        changes.setdefault("servers", self._server_arguments())
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """JSON-ready arguments: `PollingNetwork(**network.to_dict()) == network`."""
        return self.without_arrivals.to_dict() | {
            "arrival_rates": list(self.arrival_rates),
            "routes": [list(row) for row in self.routes],
            "servers": [s.to_dict(self.queue_names, self.service_times) for s in self.servers],
            "preemptive": self.preemptive,
        }

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    def _server_arguments(self) -> list[dict[str, Any]]:
        """With indices, which outlast a change of names, and only the times that are its own."""
        return [
            {"name": s.name, "queues": s.queues, "service": s.own_times(self.service_times)}
            for s in self.servers
        ]

    def _check(self) -> None:
        if not any(self.arrival_rates):
            raise InputError("no job ever arrives from outside: give a queue an arrival rate")
        if np.isinf(self.mean_setup_matrix).any():
            raise InputError("a network cannot have forbidden changeovers")
        for server in self.servers if self.preemptive else ():
            for queue, time in zip(server.queues, server.service_times, strict=True):
                if not isinstance(time, Exponential):
                    raise InputError(
                        f"a preemptive network needs exponential services, and that of "
                        f"{self.queue_names[queue]!r} is {time.family}"
                    )
        pairs = zip(self.servers, self.server_loads, strict=True)
        if over := [f"{server.name!r} {load:.4g}" for server, load in pairs if load >= FULL_LOAD]:
            raise InputError(
                "no policy keeps up unless every server's load is below 1. However the work is "
                f"shared out, the busiest have these loads: {', '.join(over)}"
            )


def _numbers(network: PollingNetwork) -> tuple:
    servers = [server._replace(name="") for server in network.servers]
    queues = network.arrival_rates, network.holding_costs, network.routes
    return queues, network.setup_times, network.setup_costs, servers, network.preemptive


def system_from_dict(arguments: Mapping[str, Any]) -> Any:
    """The `PollingSystem` or `PollingNetwork` whose `to_dict` this is."""
    is_network = arguments.keys() & {"servers", "routes", "preemptive"}
    return (PollingNetwork if is_network else PollingSystem)(**arguments)


def refuse_network(system: object, method: str) -> None:
    """Say that `method` is for a single server, if `system` is a network."""
    if isinstance(system, PollingNetwork):
        raise InputError(f"{method} does not cover networks, and {system.name} is one")
