"""The textbook server, which sets up every queue in turn and never stops.

Where a whole round takes no time it would circle an empty system for ever, so there it waits for
the next arrival. That is the limit of ever shorter set-ups.
"""

import numpy as np

from baselines.rule import Memory, Rule, behind_gate, go_to, idle, serve
from polling_env.simulation.jit import kernel


@kernel
def _move_on(memory: Memory, lengths: np.ndarray, place: int) -> int:
    model, count = memory.model, len(lengths)
    for step in range(count):
        i, j = (place + step) % count, (place + step + 1) % count
        if lengths[i] > 0 or (i != j and model.times[i, j].mean > model.instant):
            return go_to(memory, lengths, place, (place + 1) % count)
    return idle(place)


@kernel
def _cyclic_exhaustive(memory: Memory, lengths: np.ndarray, place: int) -> int:
    return serve(memory, place) if lengths[place] > 0 else _move_on(memory, lengths, place)


@kernel
def _cyclic_gated(memory: Memory, lengths: np.ndarray, place: int) -> int:
    if behind_gate(memory, lengths, place):
        return serve(memory, place)
    return _move_on(memory, lengths, place)


class CyclicExhaustive(Rule):
    """Empty every queue in turn, never skipping or stopping."""

    decide = staticmethod(_cyclic_exhaustive)


class CyclicGated(Rule):
    """Gated service at every queue in turn, never skipping or stopping."""

    stationary = False
    decide = staticmethod(_cyclic_gated)
