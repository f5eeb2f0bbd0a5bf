"""One run, event by event."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from polling_env.actions import decode_action
from polling_env.errors import InputError, check_number
from polling_env.files.loading import SystemLike, load_system
from polling_env.files.tables_out import PathLike, write_csv
from polling_env.model.scales import mean_services, relaxation_time
from polling_env.model.system import PollingSystem
from polling_env.policy import as_policy
from polling_env.simulation.dynamics import schedule_arrival
from polling_env.simulation.layout import SERVE
from polling_env.simulation.simulator import Simulator, Stop
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed

_MAX_CELLS = 3_000_000  # events × queues


class Event(NamedTuple):
    time: float
    event: str  # "arrival", "departure", or the start of an "idle", "serve" or "setup"
    queue: int
    duration: float  # of the action that starts; 0 for an arrival or a departure
    lengths: tuple[int, ...]  # just after the event


@dataclass(frozen=True)
class Trace:
    system: PollingSystem
    events: list[Event]
    horizon: float

    def to_csv(self, path: PathLike) -> None:
        names = self.system.queue_names
        header = ["time", "event", "queue", "duration", *(f"length of {name}" for name in names)]
        rows = [[e.time, e.event, names[e.queue], e.duration, *e.lengths] for e in self.events]
        write_csv(path, header, rows)


def trace(
    system: SystemLike,
    policy: Any,
    *,
    horizon: float | None = None,
    seed: int = 0,
    start: Mapping[str, Any] | None = None,
) -> Trace:
    """The events of every action that starts before `horizon`, in order.

    The run is the one that the environment gives with the same seed. By default it is long enough
    for some 60 arrivals, or a few rounds of the queues.
    """
    system = load_system(system)
    count, first = system.num_queues, read_start(start, system.num_queues)
    rate = sum(system.arrival_rates) or 1 / float(mean_services(system).max())
    if horizon is None:
        horizon = min(max(60 / rate, 3 * relaxation_time(system)), 300 / rate)
    horizon = check_number(horizon, "the horizon", positive=True)
    run, arrivals = (Simulator(system, as_policy(policy, system)) for _ in range(2))
    for simulator in (arrivals, run):  # arrivals ignore the policy, so a twin can list them
        simulator.restart(keys_for_seed(seed, 1)[0], first)

    events: list[Event] = []
    lengths, upcoming = first.lengths.tolist(), arrivals.state.queues["next_arrival"]
    server, stop = run.state.server[0], Stop.RUNNING
    while stop is Stop.RUNNING:
        began = float(server["time"])
        action, stop = run.step(horizon)
        ended, (queue, kind) = float(server["time"]), decode_action(action)
        events.append(Event(began, kind.name.lower(), queue, ended - began, tuple(lengths)))
        while upcoming[j := int(upcoming.argmin())] <= ended:
            lengths[j] += 1
            events.append(Event(float(upcoming[j]), "arrival", j, 0.0, tuple(lengths)))
            schedule_arrival(arrivals.model, arrivals.state, j)
        if kind == SERVE:
            lengths[queue] -= 1
            events.append(Event(ended, "departure", queue, 0.0, tuple(lengths)))
        if len(events) * count > _MAX_CELLS:
            raise InputError(f"the trace passes {len(events):,} events: choose a shorter horizon")
    return Trace(system, events, horizon)
