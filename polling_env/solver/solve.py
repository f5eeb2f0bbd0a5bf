"""`solve`: grow the caps until the bracket on the optimum is tight or the budget is spent."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from polling_env.errors import InputError, check_count, check_number
from polling_env.evaluation.replications import read_threads
from polling_env.files.loading import SystemLike, load_system
from polling_env.model.system import PollingSystem
from polling_env.policies.table import TablePolicy
from polling_env.simulation.streams import derive_seed
from polling_env.solver import sizing
from polling_env.solver.capped import Box, build_box, from_grid, to_grid
from polling_env.solver.iteration import Iterate, Sweeper, iterate
from polling_env.solver.process import Process, build_process
from polling_env.solver.solution import Solution, relative_width
from polling_env.solver.upper import compile_runs, measure_excess
from polling_env.theory.priority import cost_without_setups

_PILOT_JOBS, _MOST_JOBS, _JOBS_PER_SECOND = 3e5, 1e8, 8e6


def solve(
    system: SystemLike,
    *,
    discount_rate: float = 0.0,
    tolerance: float = 0.001,
    max_seconds: float = 60.0,
    max_gigabytes: float = 2.0,
    assume_theorem: bool = True,
    seed: int = 0,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Solution:
    """Find the optimal policy, and bounds on its cost.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        discount_rate: α; 0 minimises the long-run average cost.
        tolerance: The relative width at which the bracket is tight.
        max_seconds: The time budget. The last simulation may run a little past it.
        max_gigabytes: The memory budget.
        assume_theorem: Skip the actions that the paper's Theorem 1 rules out.
        seed: For the upper bound's simulation, which shares no stream with `evaluate`.
        threads: By default one per core.
        progress: Called now and then with a line on the state of the work.
    """
    system = load_system(system)
    rate = check_number(discount_rate, "the discount rate")
    if not np.dot(system.arrival_rates, system.holding_costs):
        raise InputError(
            f"no job with a holding cost ever arrives at {system.name}, so the optimal cost is 0 "
            "and there is nothing to solve"
        )
    if 0 < rate * _MOST_JOBS / 100 < sum(system.arrival_rates):
        raise InputError(f"a discount rate of {rate:g} is as good as none: use the average cost")
    search = _Search(
        system,
        rate,
        tolerance=check_number(tolerance, "the tolerance", positive=True),
        seconds=check_number(max_seconds, "the time budget", positive=True),
        memory=1e9 * check_number(max_gigabytes, "the memory budget", positive=True),
        seed=check_count(seed, "the seed"),
        threads=read_threads(threads),
        progress=progress or (lambda _: None),
    )
    return search.run(assume_theorem)


@dataclass
class _Round:
    """One box, solved, and its policy's cost. Costs here are rates."""

    box: Box
    solved: Iterate
    policy: TablePolicy
    upper: float = math.inf
    allowance: float = 0.0  # the part of `upper` that stands for excursions no run met
    blame: np.ndarray = field(default_factory=lambda: np.empty(0))  # each queue's part of the gap


@dataclass
class _Search:
    system: PollingSystem
    rate: float
    tolerance: float
    seconds: float
    memory: float
    seed: int
    threads: int
    progress: Callable[[str], None]

    def run(self, assume_theorem: bool) -> Solution:
        system, caps = self.system, sizing.first_caps(self.system)
        floor = cost_without_setups(system, self.rate)
        if sizing.bytes_needed(caps) > self.memory:
            size = Decimal(sizing.bytes_needed(caps)) / 10**9
            return self._too_large(floor, caps, f"{size:.3g} GB, of {self.memory / 1e9:g} allowed")
        process = build_process(system, self.rate, assume_theorem)
        if (needed := sizing.least_seconds(process, caps)) > self.seconds:
            return self._too_large(floor, caps, f"over {needed:.2g} s, of {self.seconds:g} allowed")
        with ThreadPoolExecutor(self.threads) as pool:
            return self._grow(process, caps, floor * (self.rate or 1), pool)

    def _grow(self, process: Process, caps: np.ndarray, lower: float, pool: Executor) -> Solution:
        self._compile(process, caps, pool)
        deadline = time.monotonic() + self.seconds
        grid = np.zeros((len(caps), *(caps + 1)))
        best, gap, note = None, 1.0, ""
        while True:
            began, precision = time.monotonic(), max(self.tolerance / 4, min(gap / 100, 0.01))
            latest = self._solve_box(process, caps, grid, precision, deadline, pool)
            spent = time.monotonic() - began
            lower = max(lower, latest.solved.low)
            self._bound_above(process, latest, "pilot", pool)
            # The pilot only steers. What is reported comes from fresh, longer runs.
            if latest.upper <= lower * (1 + 0.75 * self.tolerance):
                self._bound_above(process, latest, "final", pool)
                tight = latest.upper <= lower * (1 + self.tolerance)
                if tight or latest.upper - latest.allowance <= lower * (1 + self.tolerance / 2):
                    best, note = latest, "a tighter upper bound needs more time to simulate"
                    break
            best = latest if best is None or latest.upper < best.upper else best
            gap = min(gap / 2, relative_width(lower, latest.upper))
            grown = self._next_caps(latest, precision)
            ratio = sizing.count_states(grown) / sizing.count_states(caps)
            if sizing.bytes_needed(grown) > self.memory:
                note = f"larger caps need more than {self.memory / 1e9:g} GB"
            elif time.monotonic() + spent * ratio / 2 > deadline:
                note = f"a tighter bracket needs more than {self.seconds:g} s"
            if note:
                best = self._trim(process, best, pool)
                self._bound_above(process, best, "last", pool)
                break
            caps, grid = (
                grown,
                sizing.extend_values(to_grid(latest.box, latest.solved.values), grown),
            )

        upper = max(best.upper, lower)
        tight = relative_width(lower, upper) <= self.tolerance
        return Solution(
            self.system,
            self.rate,
            lower=float(lower / (self.rate or 1)),
            upper=float(upper / (self.rate or 1)),
            status="tight" if tight else "budget spent",
            note="" if tight else note,
            caps=tuple(map(int, best.box.caps)),
            policy=best.policy,
        )

    def _compile(self, process: Process, caps: np.ndarray, pool: Executor) -> None:
        """Touch every kernel on a tiny box, so that compiling spends none of the budget."""
        caps = np.minimum(caps, 1)
        tiny = self._solve_box(process, caps, np.zeros((len(caps), *(caps + 1))), 1.0, 0.0, pool)
        compile_runs(process, tiny.box, tiny.solved, tiny.policy.table)

    def _solve_box(
        self,
        process: Process,
        caps: np.ndarray,
        grid: np.ndarray,
        precision: float,
        deadline: float,
        pool: Executor,
    ) -> _Round:
        box, scale = build_box(process, caps), self.rate or 1

        def report(now: Iterate) -> None:
            size = f"caps {caps.tolist()}, {sizing.count_states(caps):,} states"
            self.progress(f"{size}: {now.low / scale:.5g} to {now.high / scale:.5g}")

        sweeper = Sweeper(box, pool, self.threads)
        solved = iterate(sweeper, from_grid(box, grid), precision, deadline, report)
        return _Round(box, solved, self._extract(box, solved, sizing.table_edges(caps)))

    def _extract(self, box: Box, solved: Iterate, edges: np.ndarray) -> TablePolicy:
        trusted = (slice(None), *(slice(edge + 1) for edge in edges))
        return TablePolicy(self.system, to_grid(box, solved.actions)[trusted])

    def _trim(self, process: Process, round_: _Round, pool: Executor) -> _Round:
        """Caps that are too small distort a wide margin, so a smaller table may cost less."""
        options = [round_]
        for share in (0.5, 0.35, 0.2):
            edges = sizing.table_edges(round_.box.caps, share)
            options.append(replace(round_, policy=self._extract(round_.box, round_.solved, edges)))
        for option in options:
            self._bound_above(process, option, "trial", pool)
        return min(options, key=lambda option: option.upper)

    def _bound_above(self, process: Process, round_: _Round, stage: str, pool: Executor) -> None:
        """Simulate the round's policy. A reported bound allows for excursions that no run met."""
        box, solved = round_.box, round_.solved
        unseen = 0.0 if stage in ("pilot", "trial") else 3 * _excursion_cost(round_)
        arrivals = sum(self.system.arrival_rates)
        wanted = arrivals * unseen / (0.3 * self.tolerance * abs(solved.rate))
        affordable = min(_MOST_JOBS, 0.2 * self.seconds * _JOBS_PER_SECOND)
        jobs = max(_PILOT_JOBS, 4 * sizing.count_states(box.caps), min(wanted, affordable))
        self.progress(f"caps {box.caps.tolist()}: simulating {jobs:,.0f} jobs")
        seed = derive_seed(self.seed, f"solver {stage} {box.caps.tolist()}")
        table = round_.policy.table
        excess = measure_excess(process, box, solved, table, jobs / arrivals, seed, pool)
        round_.allowance = unseen / excess.time
        round_.upper = solved.rate + excess.total.high + round_.allowance
        round_.blame = np.abs(excess.by_queue)

    def _next_caps(self, latest: _Round, precision: float) -> np.ndarray:
        """Grow the caps most to blame. If none is, first solve the same box more precisely."""
        caps, blame = latest.box.caps, latest.blame
        if (
            blame.sum() <= precision * abs(latest.solved.rate) / 2
            and precision > self.tolerance / 4
        ):
            return caps
        chosen = blame >= blame.max() / 4
        return np.where(chosen, np.ceil(sizing.GROWTH * caps), caps).astype(np.int64)

    def _too_large(self, floor: float, caps: np.ndarray, need: str) -> Solution:
        states = Decimal(sizing.count_states(caps))
        note = (
            f"too large to solve: the smallest useful caps give {states:.2g} states and need {need}"
        )
        return Solution(self.system, self.rate, floor, None, "too large", note)


def _excursion_cost(round_: _Round) -> float:
    """The most that the value rises from the table's edge to the cap, along any one queue."""
    grid, caps = to_grid(round_.box, round_.solved.values)[0], round_.box.caps
    axes = np.eye(len(caps), dtype=np.int64)
    edges = sizing.table_edges(caps)
    return max(abs(grid[tuple(axis * caps)] - grid[tuple(axis * edges)]) for axis in axes)
