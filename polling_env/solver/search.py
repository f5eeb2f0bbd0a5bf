"""Growing the caps until the bracket on the optimum is tight or the budget is spent."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polling_env.solver import sizing
from polling_env.solver.boxes import Goal, SolvedBox, solve_box, solve_cautiously
from polling_env.solver.iteration import Iterate, Workshop
from polling_env.solver.penalties import grow_caps
from polling_env.solver.process import Process
from polling_env.solver.upper import TableRuns, Upper

_PILOT_JOBS = 1.5e5
_UNPRICED_STATES = 30_000
_GROWTHS = (1.5, 1.3, 1.15)
_TRIMS = (1, 0.85, 0.7)
_SETTLED = 6  # tolerances: the lower bound rises by less, so it is worth refining the policy
_CAUTIOUS_SHARE = 0.2  # of the time, kept for that


class ContradictionError(ArithmeticError):
    """An upper bound lay below a lower one, in fresh runs too. That is a fault of the solver."""


class SearchBudget(NamedTuple):
    seconds: float
    memory: float  # bytes
    jobs: float  # in one simulation


class Candidate(NamedTuple):
    """A table with its simulated cost."""

    caps: np.ndarray
    runs: TableRuns
    upper: Upper
    confirmed: bool  # by runs that had no part in choosing it


@dataclass
class Search:
    """One search. `lower` is the best bound so far, and `note` says why the search gave up.

    `hurried` turns true once the clock has changed the search's course.
    """

    process: Process
    lower: float
    tolerance: float
    budget: SearchBudget
    seed: int
    workshop: Workshop
    progress: Callable[[str], None]
    note: str = ""
    hurried: bool = False
    _gap: float = field(default=0.3, init=False)  # the bracket's relative width, as far as is known

    def run(self, caps: np.ndarray) -> Candidate:
        """The best table found. Pilots only steer: what is reported comes from fresh runs."""
        box, best = None, None
        while True:
            began, before = time.monotonic(), self.lower if box is None else self._cost(box.low)
            box = self._solve(caps, box)
            scout = self._pilot(box, sizing.table_edges(self.process, caps))
            rise = abs(self._cost(box.low) - before) / self._scale
            grown, late = self._next_caps(box, scout.upper.blame, time.monotonic() - began)
            best = _cheapest(scout, best or scout)
            self.hurried |= late and not self._looks_tight(best)
            if not self._looks_tight(best) and (grown is None or rise < _SETTLED * self.tolerance):
                best = _cheapest(best, self._cautious(box))
            if self._looks_tight(best):
                best = self._confirm(best)
                if self._is_within(best.upper.cost, 1) or self._needs_only_runs(best):
                    return best
            self.hurried |= late
            if grown is None:
                return self._confirm(best)
            known = max(best.upper.cost / self._scale - 1, 0)
            caps, self._gap = grown, min(known, max(self._gap / 2, min(rise, 0.3)))

    def warm_up(self) -> None:
        """Use each kernel once."""
        caps = np.full(self.process.system.num_queues, 2)
        box = self._solve(caps, None)
        TableRuns(box, caps, 0, 1, math.inf)

    def reporter(self, caps: np.ndarray) -> Callable[[Iterate], None]:
        size = f"caps {caps.tolist()}, {sizing.describe_states(caps)}"
        return lambda now: self.progress(
            f"{size}: {self._cost(now.low):.5g} to {self._cost(now.high):.5g}"
        )

    def _solve(self, caps: np.ndarray, start: SolvedBox | None) -> SolvedBox:
        width = self._rate * max(self.tolerance / 5, self._gap / 40)
        # Prices take longer to find than a small box takes to solve, unless it is shedding work.
        shedding = start is not None and (start.prices.any() or start.low < 0.99 * self._rate)
        priced = self.lower and (shedding or sizing.count_states(caps) > _UNPRICED_STATES)
        goal = Goal(self._rate * (1.03 + self._gap) if priced else None, width)
        workshop = self.workshop._replace(deadline=self._growing_ends)
        box = solve_box(self.process, caps, start, goal, workshop, self.reporter(caps))
        self.lower = max(self.lower, self._cost(box.low))
        self.hurried |= not workshop.has_time()
        return box

    def _cautious(self, box: SolvedBox) -> Candidate:
        """The best of some tables from the box with fines."""
        self.progress(f"caps {box.caps.tolist()}: refining the policy")
        width = self._rate * max(self.tolerance / 2, self._gap / 10)
        box = solve_cautiously(box, width, self.workshop)
        late = not self.workshop.has_time()
        self.hurried |= late
        trims = _TRIMS[1:2] if late else _TRIMS
        edges = (sizing.table_edges(self.process, box.caps, share) for share in trims)
        return _cheapest(*(self._pilot(box, each) for each in edges))

    def _pilot(self, box: SolvedBox, edges: np.ndarray) -> Candidate:
        self.progress(f"caps {box.caps.tolist()}: simulating the policy")
        runs = TableRuns(box, edges, self.seed, self.workshop.threads, self.budget.jobs)
        jobs = max(_PILOT_JOBS, sizing.count_states(box.caps))
        return Candidate(box.caps, runs, runs.bound(jobs, "pilot"), confirmed=False)

    def _confirm(self, candidate: Candidate) -> Candidate:
        """A bound from fresh runs. By chance it may fall below `lower`, but not twice."""
        if candidate.confirmed and candidate.upper.cost >= self.lower:
            return candidate
        runs, wide = candidate.runs, min(_likely(candidate) - self.lower, self._scale)
        jobs = max(2 * _PILOT_JOBS, 4 * sizing.count_states(candidate.caps))
        jobs = max(jobs, runs.jobs_for(max(0.2 * self.tolerance * self._scale, 0.05 * wide)))
        for purpose, length in (("final", jobs), ("check", 8 * jobs)):
            self.progress(f"caps {candidate.caps.tolist()}: bounding the policy's cost")
            upper = runs.bound(length, purpose)
            if upper.cost == math.inf:
                self.note = "the policy settles too slowly to be simulated in the time allowed"
            if upper.cost >= self.lower:
                return Candidate(candidate.caps, runs, upper, confirmed=True)
        raise ContradictionError(
            f"the solver's policy costs at most {upper.cost:.9g}, below its lower bound of "
            f"{self.lower:.9g}. One of the two is wrong: please report this, with the system"
        )

    def _next_caps(
        self, box: SolvedBox, blame: np.ndarray, spent: float
    ) -> tuple[np.ndarray | None, bool]:
        """Grow the caps most to blame as the budget allows, and say if time held them back."""
        caps, late = box.caps, False
        chosen = (blame >= blame.max() / 4) & self.process.unbounded
        for growth in _GROWTHS:
            grown = grow_caps(self.process, caps, box.prices, chosen, growth)
            ratio = sizing.count_states(grown) / sizing.count_states(caps)
            if sizing.bytes_needed(grown) > self.budget.memory:
                self.note = f"larger caps need more than {self.budget.memory / 1e9:g} GB"
            elif time.monotonic() + spent * ratio > self._growing_ends:
                self.note = f"a tighter bracket needs more than {self.budget.seconds:g} s"
                late = True
            else:
                return grown, late
        return None, late

    def _needs_only_runs(self, candidate: Candidate) -> bool:
        """Whether all that is left is an allowance, which the longest runs did not shrink."""
        wanted = candidate.runs.jobs_for(0.5 * self.tolerance * self._scale)
        seen = candidate.upper.cost - candidate.upper.allowance
        if wanted <= self.budget.jobs or not self._is_within(seen, 0.2):
            return False
        self.note = "a tighter upper bound needs more time to simulate"
        return True

    def _looks_tight(self, candidate: Candidate) -> bool:
        return self._is_within(_likely(candidate), 0.9)

    def _is_within(self, cost: float, share: float) -> bool:
        return cost <= self.lower * (1 + share * self.tolerance)

    def _cost(self, rate: float) -> float:
        return rate / (self.process.rate or 1)

    @property
    def _scale(self) -> float:
        """The size of the optimum: `lower`, or a guess while no bound above 0 is known."""
        system = self.process.system
        fees = np.dot(system.arrival_rates, system.rejection_costs or np.zeros(system.num_queues))
        return self.lower or self._cost(np.dot(system.loads, system.holding_costs) + fees / 100)

    @property
    def _rate(self) -> float:
        return self._scale * (self.process.rate or 1)

    @property
    def _growing_ends(self) -> float:
        return self.workshop.deadline - _CAUTIOUS_SHARE * self.budget.seconds


def _likely(candidate: Candidate) -> float:
    """What the bound would be after runs so long that little of its allowance were left."""
    return candidate.upper.cost - 0.9 * (not candidate.confirmed) * candidate.upper.allowance


def _cheapest(*candidates: Candidate) -> Candidate:
    return min(candidates, key=_likely)
