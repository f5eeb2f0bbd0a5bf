"""Independent runs of one policy, and the totals that each one yields."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from polling_env.errors import check_count
from polling_env.model.system import PollingSystem
from polling_env.policy import Policy
from polling_env.simulation.simulator import Simulator, Stop, is_compiled
from polling_env.simulation.start import Start

_T = TypeVar("_T")
# A discounted run ends when e^(−αt) = e^−20: even a linearly growing cost has 4e-8 of it left.
DISCOUNTED_LIFETIMES = 20.0


class Totals(NamedTuple):
    """Sums over a stretch of one run."""

    time: float
    setup_time: float
    setup_cost: float
    area: np.ndarray  # per queue, as are the two below
    service_time: np.ndarray
    completions: np.ndarray

    def since(self, earlier: "Totals") -> "Totals":
        return Totals(*(now - then for now, then in zip(self, earlier, strict=True)))  # type: ignore[operator]


class Replication(NamedTuple):
    first_half: Totals
    second_half: Totals
    whole: Totals


class RunFailedError(Exception):
    """A run was stopped short."""

    def __init__(self, stop: Stop, simulator: Simulator) -> None:
        self.stop = stop
        self.lengths = simulator.state.lengths.copy()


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

    def long_runs(
        self, keys: np.ndarray, warmup: int, jobs: int, max_backlog: int
    ) -> list[Replication]:
        """For each key, a run of `jobs` completions after `warmup` of them."""

        def replicate(simulator: Simulator) -> Replication:
            marks = []
            for completions in (warmup, warmup + jobs // 2, warmup + jobs):
                _require(simulator.run(completions, backlog=max_backlog), simulator)
                marks.append(_totals(simulator))
            begin, middle, end = marks
            return Replication(middle.since(begin), end.since(middle), end.since(begin))

        return self._map(replicate, keys, 0.0)

    def discounted_costs(self, keys: np.ndarray, rate: float) -> list[float]:
        """For each key, the discounted cost of a run from the start state."""

        def replicate(simulator: Simulator) -> float:
            _require(simulator.run(time=DISCOUNTED_LIFETIMES / rate), simulator)
            return float(simulator.state.server["discounted_cost"][0])

        return self._map(replicate, keys, rate)

    def check_clears(self, key: np.ndarray, time: float) -> None:
        """Raise `RunFailedError` unless a system with no arrivals is empty by `time`."""

        def replicate(simulator: Simulator) -> None:
            _require(simulator.run(time=time), simulator)
            if simulator.state.lengths.any():
                raise RunFailedError(Stop.RUNAWAY, simulator)

        self._map(replicate, key, 0.0)

    def _map(self, replicate: Callable[[Simulator], _T], keys: np.ndarray, rate: float) -> list[_T]:
        def run_share(share: np.ndarray) -> list[_T]:
            simulator, results = Simulator(self.system, self.policy, rate), []
            for key in share:
                simulator.restart(key, self.start)
                results.append(replicate(simulator))
            return results

        threads = min(self.threads, len(keys)) if is_compiled(self.policy) else 1
        if threads == 1:
            return run_share(keys)
        # Threads made for this call leave nothing behind that a forked child could trip on.
        shares = np.array_split(keys, min(len(keys), 16 * threads))
        with ThreadPoolExecutor(threads) as pool:
            return [result for results in pool.map(run_share, shares) for result in results]


def _require(stop: Stop, simulator: Simulator) -> None:
    if stop is not Stop.REACHED:
        raise RunFailedError(stop, simulator)


def _totals(simulator: Simulator) -> Totals:
    server, queues = simulator.state.server[0], simulator.state.queues
    return Totals(
        time=float(server["time"]),
        setup_time=float(server["setup_time"]),
        setup_cost=float(server["setup_cost"]),
        area=queues["area"].copy(),
        service_time=queues["service_time"].copy(),
        completions=queues["completions"].copy(),
    )
