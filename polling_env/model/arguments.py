"""Checking `PollingSystem`'s arguments, each by itself, and putting them in their stored form.

`what` names the value in a message, as in "the holding cost of 'red'".
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from polling_env.errors import InputError, check_count, check_number
from polling_env.model.distributions import FORBIDDEN, Distribution, as_distribution

# Squares and products of values in this range stay well inside floating point.
SMALLEST, LARGEST = 1e-30, 1e30
_MAX_CAPACITY = 10**9
MAX_STOCK = 10**7  # float32 observations count a shortfall exactly only a little beyond this
_MAX_EXPONENT = 8  # so that the cost of the longest queue stays inside floating point
# Control characters, line breaks, and the surrogates that stand for a file name's stray bytes.
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+")


def is_list(value: object) -> bool:
    """Whether `value` is a sequence or an array, and not text."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def read_amount(value: object, what: str) -> float:
    """A rate, a cost or a mean time: 0, or from `SMALLEST` to `LARGEST`."""
    number = check_number(value, what)
    if number and not SMALLEST <= number <= LARGEST:
        raise InputError(f"{what} must be 0 or from {SMALLEST} to {LARGEST}, not {number:g}")
    return number


def read_amount_or_zero(value: object, what: str) -> float:
    """An amount; None is 0."""
    return 0.0 if value is None else read_amount(value, what)


def read_optional_amount(value: object, what: str) -> float | None:
    """An amount, or None for a queue to which it does not apply."""
    return None if value is None else read_amount(value, what)


def read_max_stock(value: object, what: str) -> int | None:
    """A number of jobs, or None if none is given."""
    if value is None:
        return None
    if (limit := check_count(value, what, least=1)) > MAX_STOCK:
        raise InputError(f"{what} must be at most {MAX_STOCK:,}; count in lots if it is more")
    return limit


def read_exponent(value: object, what: str) -> float:
    """A number from 1 up, so that the cost is convex; None is 1."""
    exponent = 1.0 if value is None else check_number(value, what)
    if not 1 <= exponent <= _MAX_EXPONENT:
        raise InputError(f"{what} must be at least 1 and at most {_MAX_EXPONENT}, not {exponent:g}")
    return exponent


def read_lot_size(value: object, what: str) -> float:
    """An amount above 0; None is 1."""
    return 1.0 if value is None else read_amount(check_number(value, what, positive=True), what)


def read_capacity(value: object, what: str) -> int | None:
    """A number of jobs, or None for no limit."""
    if value is None or (isinstance(value, float | np.floating) and value == math.inf):
        return None
    if (capacity := check_count(value, what, least=1)) > _MAX_CAPACITY:
        raise InputError(f"{what} must be at most {_MAX_CAPACITY:,}; leave it out for no limit")
    return capacity


def _read_time(value: object, what: str) -> Distribution:
    time = as_distribution(value, what)
    read_amount(time.mean, what)
    return time


def read_setup_time(value: object, what: str) -> Distribution:
    """A time, which may be 0. One past `LARGEST` is forbidden."""
    forbidden = (math.inf, FORBIDDEN.family, FORBIDDEN)
    if isinstance(value, float | np.floating | str | Distribution) and value in forbidden:
        return FORBIDDEN
    time = as_distribution(value, what)
    return FORBIDDEN if time.mean > LARGEST else _read_time(time, what)


def read_service_time(value: object, what: str) -> Distribution:
    """A time with a mean above 0."""
    time = _read_time(value, what)
    check_number(time.mean, what, positive=True)
    return time


def _check_length(values: Any, count: int, what: str) -> None:
    if not is_list(values):
        raise InputError(f"{what} must be a list with an entry per queue, not {values!r}")
    if len(values) != count:
        raise InputError(f"{what}: {len(values)} given for {count} queues")


def read_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Distinct names; by default the queues are numbered."""
    if names is None:
        return tuple(f"queue {index}" for index in range(count))
    _check_length(names, count, "queue names")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a queue's name must be text that is not blank, not {name!r}")
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"duplicate queue name {name!r}")
    return tuple(map(str, names))


def read_label(text: object, what: str) -> str | None:
    """Text that is not blank, or None."""
    if text is not None and not (isinstance(text, str) and text.strip()):
        raise InputError(f"{what} must be text that is not blank, not {text!r}")
    return None if text is None else str(text)


def read_families(families: Any, names: Sequence[str]) -> tuple[str | None, ...] | None:
    """Each queue's family or None. None if no queue has one."""
    if families is None:
        return None
    _check_length(families, len(names), "families")
    pairs = zip(families, names, strict=True)
    labels = tuple(read_label(family, f"the family of {name!r}") for family, name in pairs)
    return labels if any(labels) else None


def read_warnings(texts: Any) -> tuple[str, ...]:
    """Distinct warnings, each made one line that any file can hold."""
    if not is_list(texts) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"warnings must be a list of texts, not {texts!r}")
    lines = (_UNWRITABLE.sub(" ", text).strip() for text in texts)
    return tuple(dict.fromkeys(filter(None, lines)))


def per_queue(
    values: Any, names: Sequence[str], what: str, read: Callable[[Any, str], Any]
) -> tuple[Any, ...]:
    """Read a value for each queue."""
    _check_length(values, len(names), f"{what}s")
    return tuple(read(v, f"the {what} of {name!r}") for v, name in zip(values, names, strict=True))


def optional_per_queue(
    values: Any, names: Sequence[str], what: str, read: Callable[[Any, str], Any], default: Any
) -> tuple[Any, ...] | None:
    """Read one value for all queues, or one for each. None if all are the `default`."""
    if values is None:
        return None
    values = values if is_list(values) else [values] * len(names)
    _check_length(values, len(names), f"each queue's {what}")
    entries = per_queue(values, names, what, read)
    return None if all(entry == default for entry in entries) else entries


def per_pair(
    values: Any, names: Sequence[str], what: str, read: Callable[[Any, str], Any], zero: Any
) -> tuple[Any, ...]:
    """Read one value, a value per queue entered, or a from→to matrix."""
    if not is_list(values):
        values = [values] * len(names)
    if not any(map(is_list, values)):
        entries = per_queue(values, names, what, read)
        return entries if len(names) > 1 else (zero,)

    _check_length(values, len(names), f"rows of {what}s")
    # A large matrix mostly repeats a few objects. Holding each keeps its id unique.
    seen: dict[int, tuple[Any, Any]] = {id(None): (None, zero)}
    rows = []
    for i, (row, origin) in enumerate(zip(values, names, strict=True)):
        _check_length(row, len(names), f"{what}s from {origin!r}")
        parsed = []
        for j, value in enumerate(row):
            if id(value) not in seen or (value is None and i != j):
                seen[id(value)] = value, read(value, f"the {what} {origin!r} → {names[j]!r}")
            parsed.append(seen[id(value)][1])
        if parsed[i] != zero:
            raise InputError(f"the {what} {origin!r} → {origin!r} must be 0: staying needs none")
        rows.append(tuple(parsed))

    entering = (rows[-1][0], *rows[0][1:])
    if all(row == (*entering[:i], zero, *entering[i + 1 :]) for i, row in enumerate(rows)):
        return entering
    return tuple(rows)
