"""Independent runs of one policy, and the totals that each one yields."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polling_env.actions import SERVE, SETUP, kind_of
from polling_env.errors import check_count
from polling_env.evaluation.batch_boundaries import is_timed
from polling_env.evaluation.run_loop import NEVER, Stop
from polling_env.evaluation.simulator import LogReader, Simulator, Steps
from polling_env.evaluation.waits import OrderWaitCounter, WaitCounter, jobs_to_count
from polling_env.model.arrivals import OrderLog
from polling_env.model.scales import batch_times, cycle_time
from polling_env.model.system import PollingSystem
from polling_env.policies.base import Policy, seeded_chance
from polling_env.policies.batched import BatchPolicy
from polling_env.policies.compiled import is_compiled
from polling_env.simulation.start import Start

# A discounted run ends when e^(−αt) = e^−20: even a linearly growing cost has 4e-8 of it left.
DISCOUNTED_LIFETIMES = 20.0
# The shares of a long run's measured jobs at which its totals are taken.
SHARES = (0, 1 / 16, 1 / 4, 1 / 2, 1)
_LONG_CYCLE, _LONG_WARMUP = 200, 50_000  # jobs
_MOST_IN_BATCH = 1024

# Sums of anything over a stretch of a run's measured steps. Threads may call it at once.
StepSums = Callable[[Steps], np.ndarray]


class RegretEstimator(NamedTuple):
    """A way to estimate the cost with less noise."""

    meter: StepSums
    cost: Callable[[np.ndarray], float]  # a sample of it, from one run's sums


class Totals(NamedTuple):
    """Sums over a stretch of one run."""

    time: float
    cost: float
    setups: float
    setup_time: float
    area: np.ndarray  # per queue, as are those below
    service_time: np.ndarray
    completions: np.ndarray
    offered: np.ndarray  # counted only at a queue that is not plain
    rejections: np.ndarray

    def since(self, earlier: "Totals") -> "Totals":
        return Totals(*(now - then for now, then in zip(self, earlier, strict=True)))  # type: ignore[operator]

    @property
    def cost_rate(self) -> float:
        return self.cost / (self.time or 1.0)

    @property
    def mean_lengths(self) -> np.ndarray:
        return self.area / (self.time or 1.0)


class Replication(NamedTuple):
    """One run. A discounted run has no `marks`."""

    marks: list[Totals]  # from the start to each of SHARES
    discounted_cost: float
    steps: int
    infeasible: int
    metered: Any  # the sum of the experiment's meter, if it has one
    waits: Any  # `WaitCounter.counts`, if the experiment counts them
    total_waits: Any = None  # in a replay, the sum of those waits at each queue

    def between(self, first: float, last: float) -> Totals:
        """The totals between two of SHARES."""
        return self.marks[SHARES.index(last)].since(self.marks[SHARES.index(first)])

    @property
    def whole(self) -> Totals:
        return self.between(0, 1)


class RunFailedError(Exception):
    """A run was stopped short."""

    def __init__(self, stop: Stop, simulator: Simulator) -> None:
        tallies = simulator.books.tallies
        self.stop = stop
        self.lengths = simulator.state.lengths[tallies["stop"].argmax()].copy()
        self.infeasible_share = float(tallies["infeasible"].sum() / max(tallies["steps"].sum(), 1))


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def read_threads(threads: int | None) -> int:
    return available_cores() if threads is None else check_count(threads, "threads", least=1)


@dataclass(frozen=True)
class Experiment:
    """A policy on a system. Results never depend on the number of `threads`."""

    system: PollingSystem
    policy: Policy
    start: Start
    threads: int
    meter: StepSums | None = None
    count_waits: bool = False
    progress: Callable[[int, int], None] = lambda done, total: None
    replay: OrderLog | None = None

    def long_runs(
        self, keys: np.ndarray, warmup: int, jobs: int, max_backlog: int
    ) -> list[Replication]:
        """For each key, a run of `jobs` jobs after `warmup` of them, as `marks.py` counts them.

        Long cycles keep their phase, so runs that began to measure together would share one error.
        Where the system or the warm-up suggests them, each warm-up is longer by up to a half.
        """
        cycle = cycle_time(self.system) + batch_times(self.system).max()
        slow = cycle * sum(self.system.arrival_rates) >= _LONG_CYCLE or warmup > _LONG_WARMUP
        spread = warmup / 2 if slow else 0
        first = warmup + (keys / 2.0**64 * spread).astype(np.int64)
        marks = first[:, None] + [int(share * jobs) for share in SHARES]
        return self._replicate(keys, marks, 0.0, {"backlog": max_backlog})

    def replayed_runs(self, keys: np.ndarray) -> list[Replication]:
        """For each key, one pass through the recorded arrivals, measured up to the log's end."""
        assert self.replay
        marks = np.tile(np.multiply(SHARES, self.replay.jobs), (len(keys), 1))
        return self._replicate(keys, marks, 0.0, {})

    def discounted_runs(self, keys: np.ndarray, rate: float) -> list[Replication]:
        """For each key, a run from the start state until the discount leaves nothing."""
        marks = np.broadcast_to([0, NEVER], (len(keys), 2))
        return self._replicate(keys, marks, rate, {"time": DISCOUNTED_LIFETIMES / rate})

    def check_clears(self, key: np.ndarray, time: float) -> None:
        """Raise `RunFailedError` unless a system with no arrivals is empty by `time`."""
        simulator = Simulator(self.system, self.policy)
        simulator.restart(key, self.start)
        if (stop := simulator.run(time=time)) is not Stop.REACHED:
            raise RunFailedError(stop, simulator)
        if simulator.state.lengths.any():
            raise RunFailedError(Stop.RUNAWAY, simulator)

    def _replicate(
        self, keys: np.ndarray, marks: np.ndarray, rate: float, limits: dict[str, Any]
    ) -> list[Replication]:
        compiled = is_compiled(self.policy)
        batch = _MOST_IN_BATCH if isinstance(self.policy, BatchPolicy) else 1
        threads = min(self.threads, len(keys)) if compiled else 1
        size = max(batch, len(keys) // (16 * threads))
        counted = self.count_waits and not rate
        waits = jobs_to_count(int(marks[0, -1] - marks[0, 0])) if counted else 0
        waits = NEVER if self.replay else waits
        abandon, done = threading.Event(), [0]

        def run_share(first: int) -> list[Replication]:
            runner, runs = _Runner(self, rate, waits, abandon), []
            for row in range(first, min(first + size, len(keys)), batch):
                runs += runner.run(keys[row : row + batch], marks[row : row + batch], limits)
            done[0] += len(runs)
            self.progress(done[0], len(keys))
            return runs

        firsts = range(0, len(keys), size)
        if not compiled:
            with seeded_chance(int(keys[0])):
                return [run for first in firsts for run in run_share(first)]
        if threads == 1:
            return [run for first in firsts for run in run_share(first)]
        # Threads made for this call leave nothing behind that a forked child could trip on.
        with ThreadPoolExecutor(threads) as pool:
            try:
                return [run for runs in pool.map(run_share, firsts) for run in runs]
            finally:  # after a failure or Ctrl-C, the other runs are of no use
                abandon.set()


class _Runner:
    """One thread's simulator, with what reads its steps."""

    def __init__(
        self, experiment: Experiment, rate: float, waits: int, abandon: threading.Event
    ) -> None:
        self._experiment, self._long = experiment, rate == 0
        self._wait_jobs = waits
        system, replay = experiment.system, experiment.replay
        self._timed = is_timed(system, replay)
        reader = LogReader(self._read, self._timed, waits) if waits else None
        if experiment.meter is not None:
            reader = LogReader(self._read, True)
        self.simulator = Simulator(system, experiment.policy, rate, reader, abandon, replay)

    def run(self, keys: np.ndarray, marks: np.ndarray, limits: dict[str, Any]) -> list[Replication]:
        simulator, start = self.simulator, self._experiment.start
        self._metered: list[Any] = [0.0] * len(keys)
        self._waits: list[Any] = [self._new_counter(key) for key in keys if self._wait_jobs]
        self._last_actions = [0] * len(keys)
        simulator.restart(keys, start, marks)
        if (stop := simulator.run(**limits)) is not Stop.REACHED:
            raise RunFailedError(stop, simulator)
        return [self._result(row) for row in range(len(keys))]

    def _new_counter(self, key: np.uint64) -> WaitCounter | OrderWaitCounter:
        if self._timed:
            return OrderWaitCounter(self.simulator.model, key)
        return WaitCounter(self.simulator.model, key, self._experiment.start, self._wait_jobs)

    def _read(self, row: int, steps: Steps) -> None:
        self._last_actions[row] = int(steps.records["action"][-1])
        if self._waits:
            self._waits[row].read(steps)
        if self._experiment.meter is not None:
            self._metered[row] = self._metered[row] + self._experiment.meter(steps)

    def _result(self, row: int) -> Replication:
        books, sources = self.simulator.books, self.simulator.model.queues
        marked = zip(books.marked_server[row], books.marked_queues[row], strict=True)
        marks = [_totals(*mark, sources) for mark in marked] if self._long else []
        if replay := self._experiment.replay:
            marks[-1] = self._cut_off(row, marks[-1], replay.duration)
        return Replication(
            marks=marks,
            discounted_cost=float(self.simulator.state.server["discounted_cost"][row, 0]),
            steps=int(books.tallies["steps"][row]),
            infeasible=int(books.tallies["infeasible"][row]),
            metered=self._metered[row],
            waits=self._waits[row].counts if self._waits else None,
            total_waits=self._waits[row].totals if replay else None,
        )

    def _cut_off(self, row: int, totals: Totals, end: float) -> Totals:
        """A replay's totals as they stood at the log's `end`, which its last action may outlast.

        No job arrives after the end, so the queues keep their lengths until that action is over.
        A set-up's lump cost stays, as it is paid at the start.
        """
        state, overrun = self.simulator.state, totals.time - end
        if overrun <= 0:
            return totals
        kind = kind_of(self._last_actions[row])
        in_service = np.zeros_like(totals.completions)
        in_service[state.server["place"][row, 0]] = kind == SERVE
        area = (state.lengths[row] + in_service) * overrun
        return totals._replace(
            time=end,
            cost=totals.cost - float(area @ self.simulator.model.queues["holding_cost"]),
            setup_time=totals.setup_time - overrun * (kind == SETUP),
            area=totals.area - area,
            service_time=totals.service_time - overrun * in_service,
            completions=totals.completions - in_service,
        )


def _totals(server: np.void, queues: np.ndarray, sources: np.ndarray) -> Totals:
    area, rejections = queues["area"].copy(), queues["rejections"].copy()
    lumps = server["setup_cost"] + rejections @ sources["rejection_cost"]
    return Totals(
        time=float(server["time"]),
        cost=float(area @ sources["holding_cost"] + lumps),
        setups=float(server["setups"]),
        setup_time=float(server["setup_time"]),
        area=area,
        service_time=queues["service_time"].copy(),
        completions=queues["completions"].copy(),
        offered=queues["offered"].copy(),
        rejections=rejections,
    )
