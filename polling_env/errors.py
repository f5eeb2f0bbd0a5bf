"""The error raised for a user's mistake, and the checks that raise it."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """Something the user gave is wrong. The message names the cause and the place."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of an `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_number(value: object, what: str, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is at least 0, or above 0 if `positive`."""
    if type(value) is float and 0 < value < math.inf:  # a large matrix asks a million times
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {number}")
    if number < 0:
        raise InputError(f"{what} must not be negative, but is {number:g}")
    if positive and number == 0:
        raise InputError(f"{what} must be above 0")
    return number + 0.0  # -0.0 becomes 0.0


def check_count(value: object, what: str, *, least: int = 0) -> int:
    """Return `value` as an int that is at least `least`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{what} must be a whole number, not {value!r}")
    if int(value) < least:
        raise InputError(f"{what} must be at least {least}, not {value}")
    return int(value)


def read_whole_numbers(text: str, what: str) -> list[int]:
    """Read a list such as "0,1,2"."""
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{what} must be whole numbers such as 0,1,2, not {text!r}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return " (did you mean 'x'?)" for the known word nearest to `word`, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" (did you mean {by_folded[close[0]]!r}?)" if close else ""
