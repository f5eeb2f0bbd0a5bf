"""Checking a network's routes and servers, and putting them in their stored form."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from polling_env.errors import InputError, check_count, check_number, located, suggest
from polling_env.model.arguments import is_list, per_queue, read_label, read_service_time
from polling_env.model.distributions import Distribution, distribution_to_dict

MAX_SERVERS = 30
_SERVER_KEYS = ("name", "queues", "service")
_ROUNDING = 1e-9  # by which a route's chances may add up to more than 1


class Server(NamedTuple):
    """One server of a network. It starts at the first of its queues."""

    name: str
    queues: tuple[int, ...]
    service_times: tuple[Distribution, ...]  # at each of its queues

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The index of its own part of a from→to matrix."""
        return np.ix_(self.queues, self.queues)

    def own_times(self, usual: Sequence[Distribution]) -> dict[int, Distribution]:
        """By queue, the service times that differ from the `usual` ones."""
        pairs = zip(self.queues, self.service_times, strict=True)
        return {queue: time for queue, time in pairs if time != usual[queue]}

    def to_dict(self, names: Sequence[str], usual: Sequence[Distribution]) -> dict[str, Any]:
        """The JSON-ready argument that gives this server."""
        own = {names[j]: distribution_to_dict(time) for j, time in self.own_times(usual).items()}
        queues = [names[queue] for queue in self.queues]
        return {"name": self.name, "queues": queues} | ({"service": own} if own else {})


def _read_queue(value: object, names: Sequence[str]) -> int:
    """The index of a queue that is given by its name or its index."""
    if isinstance(value, str):
        if value not in names:
            raise InputError(f"there is no queue {value!r}{suggest(value, names)}")
        return names.index(value)
    if (index := check_count(value, "a queue, unless it is a name,")) >= len(names):
        raise InputError(f"a queue's index must be from 0 to {len(names) - 1}, not {index}")
    return index


def read_routes(routes: Any, names: Sequence[str]) -> tuple[tuple[float, ...], ...]:
    """The chance that a job goes from each queue (row) to each other (column)."""

    def read(route: Any, what: str) -> tuple[float, ...]:
        with located(what):
            return _read_route(route, names)

    return per_queue([None] * len(names) if routes is None else routes, names, "route", read)


def _read_route(route: Any, names: Sequence[str]) -> tuple[float, ...]:
    if is_list(route):
        if len(route) != len(names) or any(isinstance(entry, str) for entry in route):
            raise InputError(
                f"give one queue, a table of queues and chances, or {len(names)} chances, "
                f"not {route!r:.60}"
            )
        route = dict(enumerate(route))
    elif not isinstance(route, Mapping):
        route = {} if route is None else {_read_queue(route, names): 1.0}
    row = [0.0] * len(names)
    for target, chance in route.items():
        queue = _read_queue(target, names)
        row[queue] += check_number(chance, f"the chance of going to {names[queue]!r}")
    if (total := math.fsum(row)) > 1 + _ROUNDING:
        raise InputError(f"its chances add up to {total:.10g}, which is more than 1")
    return tuple(row)


def read_servers(
    servers: Any, names: Sequence[str], usual: Sequence[Distribution]
) -> tuple[Server, ...]:
    """Servers with distinct names, who between them have every queue."""
    servers = [range(len(names))] if servers is None else servers
    if not is_list(servers) or not 1 <= len(servers) <= MAX_SERVERS:
        raise InputError(f"servers must be a list of 1 to {MAX_SERVERS}, not {servers!r:.60}")
    read = tuple(_read_server(one, index, names, usual) for index, one in enumerate(servers))
    name, uses = Counter(server.name for server in read).most_common(1)[0]
    if uses > 1:
        raise InputError(f"duplicate server name {name!r}")
    for queue, name in enumerate(names):
        if not any(queue in server.queues for server in read):
            raise InputError(f"{name!r} has no server: add it to some server's queues")
    return read


def _read_server(
    given: Any, index: int, names: Sequence[str], usual: Sequence[Distribution]
) -> Server:
    if isinstance(given, Server):
        given = {"name": given.name, "queues": given.queues, "service": given.own_times(usual)}
    entry = given if isinstance(given, Mapping) else {"queues": given}
    name = read_label(entry.get("name"), "a server's name") or f"server {index}"
    with located(repr(name)):
        for key in entry.keys() - _SERVER_KEYS:
            raise InputError(f"unknown key {key!r}{suggest(str(key), _SERVER_KEYS)}")
        listed, own = entry.get("queues"), entry.get("service") or {}
        if not (is_list(listed) and len(listed)):  # type: ignore[arg-type]
            raise InputError(f"its queues must be a list that is not empty, not {listed!r}")
        queues = tuple(_read_queue(queue, names) for queue in listed)  # type: ignore[union-attr]
        if len(set(queues)) < len(queues):
            raise InputError(f"it lists {names[Counter(queues).most_common(1)[0][0]]!r} twice")
        if not isinstance(own, Mapping):
            raise InputError(f"its service must give a time by each queue's name, not {own!r}")
        times = {queue: usual[queue] for queue in queues}
        for key, time in own.items():
            if (queue := _read_queue(key, names)) not in times:
                raise InputError(f"it has a service time for {names[queue]!r}, but not that queue")
            times[queue] = read_service_time(time, f"its service time of {names[queue]!r}")
    return Server(name, queues, tuple(times.values()))
