"""The systems that the generalist is trained on: `sample_system`'s, with more of the hard ones."""

import numpy as np

from baselines.learning.generalist.tuned import HARD
from polling_env import PollingSystem, sample_system
from polling_env.model.scales import mean_services
from polling_env.theory.fluid.lot_schedule import find_lot_schedule


def draw_system(random: np.random.Generator, queues: tuple[int, int], hard: float) -> PollingSystem:
    """With a chance of `hard`, a busy one with unequal cμ and short visits.

    Only there is it often right to leave a queue early, and costly to do so at the wrong length.
    """
    if random.random() >= hard:
        return sample_system(random, queues)
    while True:
        system = sample_system(random, queues, HARD.loads)
        cmu = system.holding_costs / mean_services(system)
        unequal = cmu.max() >= HARD.least_cmu_ratio * cmu.min()
        if unequal and find_lot_schedule(system).batches.mean() <= HARD.largest_mean_batch:
            return system
