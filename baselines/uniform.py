"""The floor for any agent: chance."""

import numpy as np

from baselines.rule import Memory, Rule, idle, serve, set_up
from polling_env.simulation.jit import kernel
from polling_env.simulation.streams import uniform


@kernel
def _random(memory: Memory, lengths: np.ndarray, place: int) -> int:
    u, memory.visit[0].stream = uniform(memory.visit[0].stream)
    choice = int(u * (len(lengths) + (lengths[place] > 0)))
    if choice == len(lengths):
        return serve(memory, place)
    return idle(place) if choice == place else set_up(memory, choice)


class Random(Rule):
    """Any feasible action, each equally likely.

    As an agent it follows `seed`; in an evaluation, the evaluation's seed.
    """

    stationary = False
    decide = staticmethod(_random)
