"""Rules that pick the next queue by a simple index."""

import numpy as np

from baselines.rule import Memory, Rule, go_to, serve
from polling_env.simulation.jit import kernel


@kernel
def _cmu(memory: Memory, lengths: np.ndarray, place: int) -> int:
    target, best_rank = place, len(lengths)
    for j in range(len(lengths)):
        if lengths[j] > 0 and memory.model.queues[j].rank < best_rank:
            target, best_rank = j, memory.model.queues[j].rank
    return go_to(memory, lengths, place, target)


@kernel
def _longest_queue(memory: Memory, lengths: np.ndarray, place: int) -> int:
    if lengths[place] > 0:
        return serve(memory, place)
    target = place
    for j in range(len(lengths)):
        if lengths[j] > lengths[target]:
            target = j
    return go_to(memory, lengths, place, target)


class CMu(Rule):
    """Strict priority by cμ, decided afresh after every service and set-up."""

    decide = staticmethod(_cmu)


class LongestQueue(Rule):
    """Empty this queue, then go to the longest."""

    decide = staticmethod(_longest_queue)
