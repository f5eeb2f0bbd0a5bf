"""A mean with its 95% interval."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import special

# A format specification, as its alignment, sign, width, and the style of the digits.
_SPEC = re.compile(r"(.?[<>^])?([-+ ]?z?)0?(\d*)([,_]?(?:\.\d+)?[eEfFgG%]?)")


@dataclass(frozen=True)
class Estimate:
    """The mean of independent `samples` and the half-width of its 95% Student interval.

    `float()` gives the mean, and a format such as `.2f` applies to both numbers.

    Attributes:
        mean: The mean of the samples.
        half_width: The interval runs from `low`, this far below the mean, to `high`.
        samples: One value from each run.

    Example:
        >>> print(Estimate.from_samples([9.0, 10.0, 11.0]))
        10.0 ± 2.5
    """

    mean: float
    half_width: float
    samples: tuple[float, ...] = field(repr=False)

    @classmethod
    def from_samples(cls, samples: Iterable[float]) -> Self:
        """The estimate from two or more independent `samples`."""
        values = tuple(map(float, samples))
        error = np.std(values, ddof=1) / math.sqrt(len(values))
        quantile = special.stdtrit(len(values) - 1, 0.975)
        return cls(float(np.mean(values)), float(quantile * error), values)

    @property
    def low(self) -> float:
        return self.mean - self.half_width

    @property
    def high(self) -> float:
        return self.mean + self.half_width

    @property
    def standard_error(self) -> float:
        return float(np.std(self.samples, ddof=1)) / math.sqrt(len(self.samples))

    def __float__(self) -> float:
        return self.mean

    def __format__(self, spec: str) -> str:
        """A number's format, such as ".2f" or "+.1%", serves both numbers; a width, the whole."""
        parts = _SPEC.fullmatch(spec)
        if parts is None:
            raise ValueError(f"invalid format {spec!r} for an Estimate")
        align, sign, width, style = parts.groups("")
        if style:
            text = f"{self.mean:{sign}{style}} ± {self.half_width:{style}}"
        else:
            text = f"+{self}" if "+" in sign and self.mean > 0 else str(self)
        return format(text, f"{align or '>'}{width}")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __str__(self) -> str:
        """Both numbers, to the second digit of the half-width."""
        if self.half_width <= 1e-9 * abs(self.mean):
            return f"{self.mean:.6g} ± 0"
        digits = max(0, 1 - math.floor(math.log10(self.half_width)))
        return f"{self.mean:.{digits}f} ± {self.half_width:.{digits}f}"


def means_of(estimates: Sequence[Estimate | None] | None, count: int) -> list[float | None]:
    """The mean at each of `count` queues, with None where there is no estimate."""
    return [estimate.mean if estimate else None for estimate in estimates or [None] * count]
