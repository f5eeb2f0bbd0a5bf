"""From changeovers, given pair by pair or from any queue, to a system's set-ups."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from polling_env.errors import InputError, suggest
from polling_env.files.cells import fold
from polling_env.files.reading import quoted

ANY = -1  # the origin that stands for every queue


class Names:
    """Finds queues by name: exactly, or else whatever the letter case and spacing."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        uses = Counter(map(fold, names))
        self._index = {fold(name): i for i, name in enumerate(names) if uses[fold(name)] == 1}
        self._index.update((name, i) for i, name in enumerate(names))

    def get(self, name: str) -> int | None:
        index = self._index.get(name)
        return self._index.get(fold(name)) if index is None else index

    def target(self, name: str) -> int:
        index = self.get(name)
        if index is not None:
            return index
        if name.strip() in ("", "*"):
            raise InputError("a product's name is needed here: only 'from' may be blank or '*'")
        raise InputError(f"unknown product {quoted(name)}{suggest(name[:200], self.names)}")

    def origin(self, name: str) -> int:
        return ANY if name.strip() in ("", "*") and name not in self._index else self.target(name)

    def pair(self, origin: int, target: int) -> str:
        start = "any product" if origin == ANY else quoted(self.names[origin])
        return f"from {start} to {quoted(self.names[target])}"


class Overrides:
    """The set-up times, or the set-up costs, that changeovers give."""

    def __init__(self, names: Names, what: str) -> None:
        self._names, self._what = names, what
        self._given: defaultdict[int, dict[int, Any]] = defaultdict(dict)

    def add(self, origin: int, target: int, value: Any) -> None:
        if origin == target and getattr(value, "mean", value) != 0:
            raise InputError(f"the {self._label(origin, target)} must be 0: staying needs none")
        if target in self._given[origin]:
            raise InputError(f"the {self._label(origin, target)} is given twice")
        self._given[origin][target] = value

    def apply(self, entering: Sequence[Any]) -> list[Any]:
        """Lay these over a value per queue entered, in which None leaves no default.

        The result is a from→to matrix only if some single pair was given.
        """
        queues = range(len(entering))
        defaults = [self._given[ANY].get(target, entering[target]) for target in queues]
        if self._given.keys() == {ANY} and not any(value is None for value in defaults):
            return defaults
        matrix = []
        for origin in queues:
            given = self._given[origin] | {origin: 0.0}
            matrix.append([given.get(target, defaults[target]) for target in queues])
        self._check_complete(matrix)
        return matrix

    def _check_complete(self, matrix: list[list[Any]]) -> None:
        gaps = [sum(value is None for value in row) for row in matrix]
        if any(gaps):
            origin = next(index for index, count in enumerate(gaps) if count)
            more = f", nor for {sum(gaps) - 1:,} more" if sum(gaps) > 1 else ""
            raise InputError(
                f"missing pair: there is no {self._label(origin, matrix[origin].index(None))}"
                f"{more}; write 0 where none is needed"
            )

    def _label(self, origin: int, target: int) -> str:
        return f"{self._what} {self._names.pair(origin, target)}"
