"""What policies are evaluated by, and how much simulation that may take."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from polling_env.errors import InputError, check_count, check_number

DEFAULT_REPLICATIONS, DEFAULT_PRECISION = 20, 0.01
LEAST_JOBS = 50_000  # per run, where the length is fitted
MOST_REPLICATIONS = 100_000
_MOST_JOBS = 10**15


class EvaluationSettings(NamedTuple):
    """`evaluate`'s arguments of these names. What is None is fitted."""

    jobs: int | None = None
    replications: int = DEFAULT_REPLICATIONS
    seed: int = 0
    discount_rate: float = 0.0
    warmup: int | None = None
    precision: float | None = None

    def checked(self) -> "EvaluationSettings":
        """The same settings as plain numbers. Raises `InputError` if any makes no sense."""
        jobs = None if self.jobs is None else check_count(self.jobs, "jobs", least=2)
        warmup = None if self.warmup is None else check_count(self.warmup, "warmup")
        replications = check_count(self.replications, "replications", least=2)
        if replications > MOST_REPLICATIONS:
            raise InputError(
                f"replications must be at most {MOST_REPLICATIONS:,}, not {replications:,}: "
                "longer runs narrow an interval as much"
            )
        if (total := (jobs or 0) + (warmup or 0)) > _MOST_JOBS:
            raise InputError(f"a run of {total:,} jobs would never end")
        precision = self.precision
        if precision is not None:
            if jobs is not None:
                raise InputError("give jobs or precision, not both: precision chooses the jobs")
            if (precision := check_number(precision, "precision", positive=True)) >= 1:
                raise InputError(
                    f"precision is a share of the cost, such as 0.01 for 1%, not {precision:g}"
                )
        rate = check_number(self.discount_rate, "the discount rate")
        seed = check_count(self.seed, "the seed")
        return EvaluationSettings(jobs, replications, seed, rate, warmup, precision)


class Budget(NamedTuple):
    """Jobs per policy over all its runs, when their length is fitted."""

    usual: int  # to reach the default precision
    most: int  # for an interval that holds, or a precision that was asked for


COMPILED_BUDGET, PYTHON_BUDGET = Budget(11_000_000, 400_000_000), Budget(2_200_000, 20_000_000)


def budget_for(compiled: Iterable[bool]) -> Budget:
    """Policies that share their lengths have the larger budget only if each is `compiled`."""
    return COMPILED_BUDGET if all(compiled) else PYTHON_BUDGET


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def read_threads(threads: int | None) -> int:
    """A user's number of threads, checked; by default one for each core."""
    return available_cores() if threads is None else check_count(threads, "threads", least=1)
