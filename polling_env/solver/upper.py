"""An upper bound on what a table costs on the uncapped system, by simulating its residuals.

Inside the table they are almost zero, so all depends on the excursions beyond it. These may be
too rare or too slow for a run to meet. So a probe first starts beyond each queue's edge, to learn
what an excursion costs and whether the policy ends it. The runs' lengths, and an allowance for the
excursions that they miss, follow from that.
"""

import math
from typing import NamedTuple

import numpy as np

from polling_env.compile.jit import kernel
from polling_env.evaluation.estimate import Estimate
from polling_env.evaluation.lengths import relaxation_jobs
from polling_env.evaluation.replications import (
    DISCOUNTED_LIFETIMES,
    Experiment,
    Replication,
    StepSums,
)
from polling_env.evaluation.run_loop import NEVER
from polling_env.evaluation.simulator import Steps
from polling_env.model.scales import companions, mean_services, relaxation_time, spare_share
from polling_env.simulation.start import Start
from polling_env.simulation.streams import derive_seed, keys_for_seed
from polling_env.solver.boxes import SolvedBox

RUNS, _PROBES = 16, 4
_UNSEEN = 3  # with 95% confidence, an event that no run met is expected fewer times than this
_MEASURED_WARMUPS = 4
_WARMUP_ORDERS = 3  # or a run could end before its first large order came
_ROUNDING = 1e-7  # of the cost, for quadrature and the cut-off counts of arrivals too
_JOBS_PER_RESTART = 2000  # a discounted run takes as long to set up as these do to simulate


class Upper(NamedTuple):
    """A bound on a policy's cost: infinite if the runs that it needs are too long."""

    cost: float
    allowance: float  # the part that stands for excursions which no run met
    blame: np.ndarray  # the residuals' size, by the queue that first reached its edge


@kernel
def _share_out(
    residuals: np.ndarray, lengths: np.ndarray, edges: np.ndarray, sums: np.ndarray
) -> None:
    """Add each residual to the queue that began the excursion, which lasts until all queues are
    well inside the table again. Between excursions, it goes to the queue nearest to its edge."""
    culprit, away = 0, False
    for k in range(len(residuals)):
        nearest, fullest = 0, 0.0
        for j in range(len(edges)):
            if lengths[k, j] > fullest * (edges[j] + 1e-9):
                nearest, fullest = j, lengths[k, j] / (edges[j] + 1e-9)
        culprit = culprit if away else nearest
        away = fullest > (0.75 if away else 0.999)
        sums[culprit] += residuals[k]


class TableRuns:
    """The simulations of a box's policy, cut off at `edges`. `most_jobs` limits each."""

    def __init__(
        self, box: SolvedBox, edges: np.ndarray, seed: int, threads: int, most_jobs: float
    ) -> None:
        self.policy, self.h, self._slack = box.policy(edges), box.value_function(edges), box.slack
        self._seed, self._threads, self._most_jobs = seed, threads, most_jobs
        system, self._edges = self.h.system, edges
        self._arrivals, self._unbounded = np.array(system.arrival_rates), box.process.unbounded
        drain = (self._edges + 1) @ mean_services(system) / spare_share(system)
        forgetting = (
            3 * relaxation_jobs(system) + (relaxation_time(system) + drain) * self._arrivals.sum()
        )
        self._settling = max(forgetting, _WARMUP_ORDERS * companions(system).max())
        self._excursions, self._depths = np.zeros((2, len(self._edges)))
        if self._least_jobs(self._settling) <= most_jobs:
            for queue in np.flatnonzero(self._unbounded).tolist():
                self._probe(queue)

    @property
    def overlooked(self) -> np.ndarray:
        """The queues that the policy lets grow beyond its table, too slowly to be simulated."""
        return np.array([self._least_jobs(w) > self._most_jobs for w in self._warmups()])

    def jobs_for(self, allowance: float) -> float:
        """The jobs that bring the allowance down to this."""
        per_unit = self._run_jobs if self.h.rate else self._arrivals.sum()
        likely = self._excursions * self._most_often() > allowance / (2 * len(self._edges))
        return per_unit * _UNSEEN * self._excursions[likely].sum() / allowance

    def bound(self, jobs: float, purpose: str) -> Upper:
        """The bound from about `jobs` jobs, or as many more as the slow scales need."""
        if self.overlooked.any():
            return Upper(math.inf, 0.0, 1.0 * (self.overlooked & self._unbounded))
        seed = derive_seed(self._seed, f"solver {purpose} {self._edges.tolist()}")
        runs, unseen = self._simulate(min(jobs, self._most_jobs), seed)
        allowance = float(self._excursions @ np.minimum(unseen, self._most_often()))
        estimate = Estimate.from_samples(self.h.cost(run.metered) for run in runs)
        sums = np.sum([run.metered for run in runs], axis=0)
        blame = np.abs(sums[2:]) * self._unbounded / (len(runs) if self.h.rate else sums[1])
        # A slow queue keeps the runs from much of the table, where residuals are small but not 0.
        unvisited = max(self._slack, 0) * np.isinf(unseen[self._arrivals > 0]).any()
        return Upper(estimate.high * (1 + _ROUNDING) + unvisited + allowance, allowance, blame)

    def _simulate(self, jobs: float, seed: int) -> tuple[list[Replication], np.ndarray]:
        """The runs, and how often each queue may pass its edge without their seeing it."""
        experiment = self._experiment(np.zeros_like(self._edges), self._meter, self._threads)
        if self.h.rate:
            count = max(_PROBES, int(jobs / self._run_jobs))
            runs = experiment.discounted_runs(keys_for_seed(seed, count), self.h.rate)
            return runs, np.full(len(self._edges), _UNSEEN / count)
        warmup = math.ceil(self._warmups().max())
        measured = math.ceil(max(_MEASURED_WARMUPS * warmup, jobs / RUNS))
        runs = experiment.long_runs(keys_for_seed(seed, RUNS), warmup, measured, NEVER)
        time = sum(run.whole.time for run in runs)
        reached = self._arrivals * time / RUNS > _MEASURED_WARMUPS * (self._edges + 1)
        return runs, np.where(reached, _UNSEEN / time, np.inf)

    def _meter(self, steps: Steps) -> np.ndarray:
        residuals, spans = self.h.residuals(steps)
        by_queue = np.zeros(len(self._edges))
        edges = np.where(self._unbounded, self._edges, NEVER)
        _share_out(residuals, steps.lengths, edges, by_queue)
        return np.array([residuals.sum(), spans.sum(), *by_queue])

    def _probe(self, queue: int) -> None:
        """Find an excursion's residuals, and how far below the edge the queue is then brought."""
        lengths, edge = np.zeros_like(self._edges), self._edges[queue]
        lengths[queue] = least = math.floor(1.25 * edge) + 1

        def meter(steps: Steps) -> np.ndarray:
            nonlocal least
            least = min(least, steps.lengths[:, queue].min())
            return self.h(steps)

        experiment = self._experiment(lengths, meter, threads=1)
        keys = keys_for_seed(derive_seed(self._seed, f"solver probe {queue}"), _PROBES)
        if self.h.rate:
            runs = experiment.discounted_runs(keys[:1], self.h.rate)
        else:
            runs = experiment.long_runs(keys, 0, math.ceil(self._settling), NEVER)
        self._excursions[queue] = np.mean([abs(run.metered[0]) for run in runs])
        self._depths[queue] = max(edge + 1 - least, 0)

    def _warmups(self) -> np.ndarray:
        """By queue, in jobs. One that is not brought back grows until the policy must drain it."""
        left = (self._depths == 0) & self._unbounded
        shares = np.where(left, self._arrivals / self._arrivals.sum(), np.inf)
        return self._settling + 2 * (self.policy.table.drain.far + 1) / shares

    def _most_often(self) -> np.ndarray:
        """A ceiling on each queue's excursions: per unit of time, or discounted per run."""
        refill = np.maximum(self._depths, 1)
        if not self.h.rate:
            return self._arrivals / refill
        each = self._arrivals / (self._arrivals + self.h.rate)
        largest = [max(sizes) for sizes in self.h.system.order_sizes or [[1]]]
        return each ** ((self._edges + 1) / largest) / (1 - each ** (refill / largest))

    def _least_jobs(self, warmup: float) -> float:
        if self.h.rate:
            return _PROBES * self._run_jobs
        return RUNS * (1 + _MEASURED_WARMUPS) * warmup

    @property
    def _run_jobs(self) -> float:
        return _JOBS_PER_RESTART + self._arrivals.sum() * DISCOUNTED_LIFETIMES / self.h.rate

    def _experiment(self, lengths: np.ndarray, meter: StepSums, threads: int) -> Experiment:
        return Experiment(self.h.system, self.policy, Start(lengths, 0), threads, meter)
