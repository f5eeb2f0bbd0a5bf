"""The paper's two threshold families for two queues, EX-TR and NONEX-TR."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from baselines.rule import Memory, Rule, idle, serve, set_up
from baselines.search import LEAST, search_thresholds
from polling_env.errors import InputError, check_count
from polling_env.files.loading import SystemLike
from polling_env.simulation.jit import kernel

NEVER = 2**62


@kernel
def _threshold(memory: Memory, lengths: np.ndarray, place: int) -> int:
    other, waiting = 1 - place, lengths[1 - place]
    if lengths[place] == 0:
        return set_up(memory, other) if waiting > memory.limits[other] else idle(place)
    interrupt = memory.limits[-1]
    if memory.model.queues[other].rank == 0 and waiting > interrupt:
        return set_up(memory, other)
    return serve(memory, place)


class _Threshold(Rule):
    decide = staticmethod(_threshold)
    _size: ClassVar[int]

    def __init__(
        self, system: SystemLike, thresholds: Sequence[int] | None = None, *, seed: int = 0
    ) -> None:
        super().__init__(system)
        if self.system.num_queues != 2:
            raise InputError(
                f"the threshold rules are for two queues, and {self.system.name} has "
                f"{self.system.num_queues}"
            )
        if thresholds is None:
            thresholds = self._search(seed)
        if len(thresholds) != self._size:
            raise InputError(f"this rule takes {self._size} thresholds, not {len(thresholds)}")
        self.thresholds = tuple(
            min(check_count(y, "a threshold", least=LEAST), NEVER) for y in thresholds
        )
        self.limits = (*self.thresholds, NEVER)[:3]

    def _search(self, seed: int) -> tuple[int, ...]:
        raise NotImplementedError


class ExhaustiveThreshold(_Threshold):
    """EX-TR: serve exhaustively, and leave an empty queue for queue j once xⱼ > `thresholds[j]`.

    At −1 the server goes to queue j even if it is empty, to wait there.

    Without `thresholds`, the best are searched for by simulation, on streams that `seed` decides
    and that no evaluation shares.
    """

    _size = 2

    def _search(self, seed: int) -> tuple[int, ...]:
        return search_thresholds(self.system, lambda y: type(self)(self.system, y), (0, 0), seed)


class NonExhaustiveThreshold(_Threshold):
    """NONEX-TR: as EX-TR, and also leave the lower-cμ queue, work or no work, once the other holds
    more than `thresholds[2]` jobs. A very large third threshold gives EX-TR.
    """

    _size = 3

    def _search(self, seed: int) -> tuple[int, ...]:
        start = (*ExhaustiveThreshold(self.system, seed=seed).thresholds, NEVER)
        return search_thresholds(self.system, lambda y: type(self)(self.system, y), start, seed)
