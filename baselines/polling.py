"""Polling rules that skip empty queues and idle in place when the system is empty."""

import numpy as np

from baselines.rule import Memory, Rule, behind_gate, go_to, next_with_work, serve
from polling_env.errors import check_count
from polling_env.files.loading import SystemLike
from polling_env.simulation.jit import kernel


@kernel
def _exhaustive(memory: Memory, lengths: np.ndarray, place: int) -> int:
    if lengths[place] > 0:
        return serve(memory, place)
    return go_to(memory, lengths, place, next_with_work(lengths, place))


@kernel
def _gated(memory: Memory, lengths: np.ndarray, place: int) -> int:
    if behind_gate(memory, lengths, place):
        return serve(memory, place)
    return go_to(memory, lengths, place, next_with_work(lengths, place))


@kernel
def _k_limited(memory: Memory, lengths: np.ndarray, place: int) -> int:
    (k,) = memory.limits
    if lengths[place] > 0 and memory.visit[0].served < k:
        return serve(memory, place)
    return go_to(memory, lengths, place, next_with_work(lengths, place))


class Exhaustive(Rule):
    """Empty this queue, then go to the next one with work."""

    decide = staticmethod(_exhaustive)


class Gated(Rule):
    """Serve the jobs present when the set-up ended, then go to the next queue with work."""

    stationary = False
    decide = staticmethod(_gated)


class KLimited(Rule):
    """Serve at most k jobs a visit, then go to the next queue with work."""

    stationary = False
    decide = staticmethod(_k_limited)

    def __init__(self, system: SystemLike, k: int = 10) -> None:
        super().__init__(system)
        self.limits = (min(check_count(k, "k", least=1), 2**62),)

    @property
    def k(self) -> int:
        return self.limits[0]
