"""A mean with its 95% interval."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Estimate:
    """The mean of independent `samples` and the half-width of its 95% Student interval."""

    mean: float
    half_width: float
    samples: tuple[float, ...] = field(repr=False)

    @classmethod
    def from_samples(cls, samples: Iterable[float]) -> Self:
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

    def __str__(self) -> str:
        """Both numbers, to the second digit of the half-width."""
        if self.half_width <= 1e-9 * abs(self.mean):
            return f"{self.mean:.6g} ± 0"
        digits = max(0, 1 - math.floor(math.log10(self.half_width)))
        return f"{self.mean:.{digits}f} ± {self.half_width:.{digits}f}"
