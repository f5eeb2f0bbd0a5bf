"""One run, event by event."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polling_env.actions import IDLE, SERVE, action_for, decode_action
from polling_env.errors import InputError, check_number
from polling_env.evaluation.run_loop import STEP
from polling_env.evaluation.simulator import Reader, Simulator, Steps
from polling_env.files.loading import SystemLike, load_system
from polling_env.files.tables_out import PathLike, write_csv
from polling_env.model.scales import mean_services, relaxation_time
from polling_env.model.system import PollingSystem
from polling_env.policies.adapt import as_policy
from polling_env.policies.base import Policy, seeded_chance
from polling_env.simulation.start import Start, read_start
from polling_env.simulation.streams import keys_for_seed

_MAX_CELLS = 3_000_000  # actions or arrivals × queues


class Event(NamedTuple):
    time: float
    event: str  # "arrival", "departure", or the start of an "idle", "serve" or "setup"
    queue: int
    duration: float  # of the action that starts; 0 for an arrival or a departure
    lengths: tuple[int, ...]  # just after the event


@dataclass(frozen=True)
class Trace:
    """The events of one run of a policy on `system`, in order, up to `horizon`."""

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
    first = read_start(start, system.num_queues)
    rate = sum(system.arrival_rates) or 1 / float(mean_services(system).max())
    if horizon is None:
        horizon = min(max(60 / rate, 3 * relaxation_time(system)), 300 / rate)
    horizon = check_number(horizon, "the horizon", positive=True)
    key, policy = keys_for_seed(seed, 1)[0], as_policy(policy, system)
    with seeded_chance(int(key)):
        actions = _actions(system, policy, key, first, horizon)
    # Arrivals ignore the policy, and each ends a step of a server that only idles.
    end = actions[-1].end if actions else 0.0
    waits = _actions(system, lambda _: action_for(first.place, IDLE), key, first, end)
    arrivals = deque(wait for wait in waits if wait.arrived >= 0 and wait.end <= end)

    events: list[Event] = []
    lengths = first.lengths.tolist()
    for began, ended, action, _ in actions:
        queue, kind = decode_action(action)
        events.append(Event(began, kind.name.lower(), queue, ended - began, tuple(lengths)))
        while arrivals and arrivals[0].end <= ended:
            arrival = arrivals.popleft()
            lengths[arrival.arrived] += 1
            events.append(Event(arrival.end, "arrival", arrival.arrived, 0.0, tuple(lengths)))
        if kind == SERVE:
            lengths[queue] -= 1
            events.append(Event(ended, "departure", queue, 0.0, tuple(lengths)))
    return Trace(system, events, horizon)


class _Action(NamedTuple):
    start: float
    end: float
    action: int
    arrived: int  # the queue that grew most meanwhile; −1 if none grew


def _actions(
    system: PollingSystem, policy: Policy, key: np.uint64, start: Start, horizon: float
) -> list[_Action]:
    """The actions of one run that start before `horizon`."""
    records, lengths = [np.empty(0, STEP)], []

    def read(_: int, steps: Steps) -> None:
        records.append(steps.records.copy())
        lengths.append(steps.lengths.copy())
        if (count := sum(map(len, records))) * system.num_queues > _MAX_CELLS:
            raise InputError(f"the trace passes {count:,} events: choose a shorter horizon")

    simulator = Simulator(system, policy, reader=Reader(read, needs_lengths=True))
    simulator.restart(key, start)
    simulator.run(time=horizon)
    steps, state = np.concatenate(records), simulator.state
    times = np.append(steps["time"], state.server["time"]).tolist()
    growth = np.diff(np.concatenate([*lengths, state.lengths]), axis=0)
    arrived = np.where(growth.max(axis=1) > 0, growth.argmax(axis=1), -1)
    return list(map(_Action, times, times[1:], steps["action"].tolist(), arrived.tolist()))
