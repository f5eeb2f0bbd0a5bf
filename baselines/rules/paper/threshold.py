"""The paper's two threshold families for two queues, EX-TR and NONEX-TR."""

from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar

import numpy as np

from baselines.rules.moves import Context, idle, serve, set_up
from baselines.rules.parameters import Parameter
from baselines.rules.rule import Rule
from baselines.rules.searched.index_rule import in_lots
from baselines.rules.tuning import can_be_scored, search
from polling_env.compile.jit import kernel
from polling_env.errors import InputError, check_count
from polling_env.files.loading import SystemLike, load_system
from polling_env.model.scales import relaxation_time
from polling_env.model.system import PollingSystem
from polling_env.theory.fluid.prices import find_prices

LEAST, NEVER = -1, 2**62  # even an empty queue exceeds the one, and none the other
_BUDGETS = {2: 400_000, 3: 1_000_000}  # jobs, for a system that forgets its state quickly
_THRESHOLD = Parameter(0, low=LEAST, whole=True)


@kernel
def _threshold(context: Context, lengths: np.ndarray, place: int) -> int:
    other, waiting = 1 - place, lengths[1 - place]
    if lengths[place] == 0:
        leave = context.parameters.y1 if other else context.parameters.y0
        return set_up(context, other) if waiting > leave else idle(place)
    if context.model.queues[other].rank == 0 and waiting > context.tables:
        return set_up(context, other)
    return serve(context, place)


class _Threshold(Rule):
    decide = staticmethod(_threshold)

    def __init__(
        self, system: SystemLike, thresholds: Sequence[int] | None = None, *, seed: int = 0
    ) -> None:
        system, size = load_system(system), len(self.parameters)
        if system.num_queues != 2:
            raise InputError(
                f"the threshold rules are for two queues, and {system.name} has {system.num_queues}"
            )
        if thresholds is None:
            thresholds = _find_thresholds(system, size, seed)
            self.searched = True
        if len(thresholds) != size:
            raise InputError(f"this rule takes {size} thresholds, not {len(thresholds)}")
        values = [min(check_count(y, "a threshold", least=LEAST), NEVER) for y in thresholds]
        super().__init__(system, *values)

    @property
    def thresholds(self) -> tuple[int, ...]:
        """As given, or as found by the search."""
        return tuple(min(int(y), NEVER) for y in self.values.values())

    def prepare(self) -> int:
        """The threshold for leaving a queue with work."""
        return (*self.thresholds, NEVER)[2]

    def describe(self) -> str:
        """The rule in words, with its thresholds."""
        names, (*leave, interrupt) = self.system.queue_names, (*self.thresholds, NEVER)[:3]
        first, second = (
            f"for {name} " + (f"once it holds {y + 1}" if y > LEAST else "at once")
            for name, y in zip(names, leave, strict=True)
        )
        early = f"; leave the lower cμ with work once the other holds {interrupt + 1}"
        return f"Leave an empty queue {first}, and {second}" + early * (interrupt < NEVER)


class ExhaustiveThreshold(_Threshold):
    """EX-TR: serve exhaustively, and leave an empty queue for queue j once xⱼ > `thresholds[j]`.

    At −1 the server goes to queue j even if it is empty, to wait there.

    Without `thresholds`, the best are searched for by simulation, on streams that `seed` decides
    and that no evaluation shares.
    """

    parameters: ClassVar = {"y0": _THRESHOLD, "y1": _THRESHOLD}


class NonExhaustiveThreshold(_Threshold):
    """NONEX-TR: as EX-TR, and also leave the lower-cμ queue, work or no work, once the other holds
    more than `thresholds[2]` jobs. A very large third threshold gives EX-TR.
    """

    parameters: ClassVar = {"y0": _THRESHOLD, "y1": _THRESHOLD, "y2": _THRESHOLD}


def _find_thresholds(system: PollingSystem, size: int, seed: int) -> tuple[int, ...]:
    lots, lot = in_lots(system)
    return tuple(y if y in (LEAST, NEVER) else y * lot for y in _searched(lots, size, seed))


@lru_cache(maxsize=64)
def _searched(system: PollingSystem, size: int, seed: int) -> tuple[int, ...]:
    """From the fluid batches; and for NONEX-TR, from EX-TR with a ladder of third thresholds."""
    prices = find_prices(system)
    batches = prices.batches * (np.array(system.arrival_rates) > 0)
    if not can_be_scored(system):
        return (int(0.8 * batches[0]), int(0.8 * batches[1]), NEVER)[:size]
    system = system.replace(holding_costs=prices.floored_costs)
    rule: _Threshold
    if size == 2:
        rule = ExhaustiveThreshold(system, (0, 0))
        shares = [np.floor(share * batches).tolist() for share in (0.3, 0.6, 1)]
        starts = [{"y0": first, "y1": second} for first, second in shares]
    else:
        rule = NonExhaustiveThreshold(system, (*_searched(system, 2, seed), NEVER))
        starts = [{"y2": y // 1} for y in (0, *np.geomspace(1, 4 + 4 * batches.max(), 6))]
    slowness = np.clip(relaxation_time(system) * sum(system.arrival_rates) / 5, 1, 4)
    return search(rule, starts, seed, int(_BUDGETS[size] * slowness))[0].thresholds
