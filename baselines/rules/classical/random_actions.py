"""The floor for any agent: chance."""

import numpy as np

from baselines.rules.moves import Context, chance, idle, serve, set_up
from baselines.rules.rule import PlainRule
from polling_env.compile.jit import kernel


@kernel
def _random(context: Context, lengths: np.ndarray, place: int) -> int:
    while True:
        choice = int(chance(context) * (len(lengths) + (lengths[place] > 0)))
        if choice == len(lengths):
            return serve(context, place)
        if choice == place:
            return idle(place)
        if not context.routes[place, choice].indirect:
            return set_up(context, choice)


class Random(PlainRule):
    """Any feasible action, each equally likely.

    As an agent it follows `seed`; in an evaluation, the evaluation's seed.
    """

    stationary = False
    decide = staticmethod(_random)
