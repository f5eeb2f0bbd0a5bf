"""How long the runs of a search are."""

import numpy as np

from baselines.rules.settings import RUNS
from polling_env.evaluation.scales import System
from polling_env.evaluation.scoring import search_jobs
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.prices import find_prices


def run_length(system: System, least: int, budget: int) -> int:
    """The jobs in one run of a search: at least `least`, and enough to visit each queue often.

    In a shorter run, never serving a slow or cheap queue would look like a saving.
    """
    most = max(least, RUNS.longest, budget // RUNS.fewest_in_budget)
    if not isinstance(system, PollingSystem):
        return search_jobs(system, least, most)
    prices, rates = find_prices(system), np.array(system.arrival_rates)
    longest_absence = (prices.batches / prices.arrival_rates)[rates > 0].max()
    jobs_meanwhile = longest_absence * rates.sum()
    return search_jobs(system, max(least, int(RUNS.absences * jobs_meanwhile)), most)
