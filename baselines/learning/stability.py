"""The checks that a policy for the average cost must pass before it is handed over."""

from collections.abc import Iterator

import numpy as np

from baselines.learning.tuned import SELECTION, STABILITY
from polling_env import Policy, PollingSystem
from polling_env.evaluation.polling.experiment import PollingExperiment
from polling_env.evaluation.polling.run_loop import Stop
from polling_env.evaluation.polling.simulator import Simulator
from polling_env.evaluation.scoring import search_jobs
from polling_env.evaluation.stability import stays_bounded
from polling_env.model.scales import (
    backlog_shares,
    mean_services,
    relaxation_time,
    spare_share,
    typical_lengths,
)
from polling_env.simulation.start import Start
from polling_env.simulation.streams import derive_seed, keys_for_seed


def scaled_jobs(system: PollingSystem, jobs: int) -> int:
    """`jobs`, or up to ten times as many if they would span too few relaxation times."""
    return search_jobs(system, jobs, SELECTION.most_growth * jobs)


def is_stable(system: PollingSystem, policy: Policy, jobs: int, seed: int) -> bool:
    """Whether `policy` stays stable for `jobs` jobs, and works off a surge at any queue.

    Long runs alone would pass a policy that abandons a queue only once it is unusually long.
    """
    typical = typical_lengths(system)
    start = Start(
        np.minimum(np.ceil(STABILITY.start_backlog * typical), system.room).astype(np.int64), 0
    )
    keys = keys_for_seed(derive_seed(seed, "stability check"), STABILITY.long_runs)
    experiment = PollingExperiment(system, policy, start, threads=1)
    lengths = stays_bounded(experiment, keys, scaled_jobs(system, jobs // STABILITY.long_runs))
    if lengths is None:
        return False
    typical = np.maximum(typical + 1, lengths)
    return works_off_surges(system, policy, typical, derive_seed(seed, "surges"))


def works_off_surges(system: PollingSystem, policy: Policy, typical: np.ndarray, seed: int) -> bool:
    """From ten times the `typical` backlog, the policy must get back to twice it in good time."""
    shares = backlog_shares(system).max(axis=0)
    shares /= typical @ shares
    services = mean_services(system)
    simulator, starts = Simulator(system, policy), list(_surges(system, shares))
    for start, key in zip(starts, keys_for_seed(seed, len(starts)), strict=True):
        simulator.restart(key, start)
        need = start.lengths @ services / spare_share(system) + relaxation_time(system)
        for time in np.linspace(0, STABILITY.patience * need, STABILITY.looks + 1)[1:]:
            stop = simulator.run(time=time, backlog=int(STABILITY.overrun_backlog / shares.min()))
            if stop is not Stop.REACHED:
                return False
            if simulator.state.lengths[0] @ shares <= STABILITY.worked_off_backlog:
                break
        else:
            return False
    return True


def _surges(system: PollingSystem, shares: np.ndarray) -> Iterator[Start]:
    """At each unbounded queue alone, or each group if they are many, and then at all of them."""
    fed = np.flatnonzero(np.isinf(system.room) & (np.array(system.arrival_rates) > 0))
    if not len(fed):
        return
    for group in (*np.array_split(fed, min(len(fed), STABILITY.most_groups)), fed):
        lengths = np.zeros(system.num_queues, np.int64)
        lengths[group] = np.ceil(STABILITY.surge_backlog / len(group) / shares[group])
        for offset in (0, 1, -1):  # the server starts at the surge, and on either side of it
            yield Start(lengths, int(group[0] + offset) % system.num_queues)
