"""What the solver returns."""

import math
from dataclasses import dataclass, field
from typing import Literal

from polling_env.model.system import PollingSystem
from polling_env.policies.table import TablePolicy

Status = Literal["tight", "budget spent", "too large"]


@dataclass(frozen=True)
class Solution:
    """A bracket on the optimal cost: the average cost, or the discounted cost from empty.

    Attributes:
        lower: No policy costs less. This bound is not statistical.
        upper: The cost of `policy` on the uncapped system is below this, with 97.5% confidence:
            the bound is statistical. None if the system is too large.
        status: "tight" if the bracket met the tolerance, else "budget spent" or "too large".
        note: Why the bracket is not tight.
        caps: The queue lengths up to which the process was solved.
    """

    system: PollingSystem = field(repr=False)
    discount_rate: float
    lower: float
    upper: float | None
    status: Status
    note: str = ""
    caps: tuple[int, ...] = ()
    policy: TablePolicy | None = field(default=None, repr=False)

    @property
    def width(self) -> float:
        """(upper − lower) / lower."""
        return relative_width(self.lower, self.upper)


def relative_width(lower: float, upper: float | None) -> float:
    if upper == lower:
        return 0.0
    return (upper - lower) / lower if upper is not None and lower > 0 else math.inf
