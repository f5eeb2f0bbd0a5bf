"""The textbook server, which sets up every queue in turn and never stops.

Where a whole round takes no time it would circle an empty system for ever, so there it waits for
the next arrival. That is the limit of ever shorter set-ups.
"""

import numpy as np

from baselines.rules.moves import Context, behind_gate, go_to, idle, serve
from baselines.rules.rule import PlainRule
from polling_env.compile.jit import kernel


@kernel
def _move_on(context: Context, lengths: np.ndarray, place: int) -> int:
    """Go to the next queue of the cycle, unless a round would find no job and take no time."""
    model, following = context.model, context.tables
    for i, j in enumerate(following):
        if lengths[i] > 0 or (i != j and model.times[i, j].travel > model.instant):
            return go_to(context, lengths, place, following[place])
    return idle(place)


@kernel
def _cyclic_exhaustive(context: Context, lengths: np.ndarray, place: int) -> int:
    return serve(context, place) if lengths[place] > 0 else _move_on(context, lengths, place)


@kernel
def _cyclic_gated(context: Context, lengths: np.ndarray, place: int) -> int:
    if behind_gate(context, lengths, place):
        return serve(context, place)
    return _move_on(context, lengths, place)


class _Cyclic(PlainRule):
    def prepare(self) -> np.ndarray:
        """The queue that follows each."""
        return np.roll(np.arange(self.system.num_queues), -1)


class CyclicExhaustive(_Cyclic):
    """Empty every queue in turn, never skipping or stopping.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        seed: Has no effect, as the rule draws no random numbers.
    """

    decide = staticmethod(_cyclic_exhaustive)


class CyclicGated(_Cyclic):
    """Serve the jobs found at every queue in turn, never skipping or stopping.

    Args:
        system: A name, the path of a system file, or a `PollingSystem`.
        seed: Has no effect, as the rule draws no random numbers.
    """

    stationary = False
    decide = staticmethod(_cyclic_gated)
