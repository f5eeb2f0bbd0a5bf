"""The one count of steps that all of an entry's envs share, their copies included.

A library that collects whole rollouts runs past the budget before it stops. So the first steps
beyond it are not refused, but neither are they simulated: see `envs`. An entry that goes on for as
many steps again is stopped with an error.
"""

import os
import threading
import uuid
from typing import Any
from weakref import WeakValueDictionary

from polling_env.errors import InputError

_open_budgets: WeakValueDictionary[str, "Budget"] = WeakValueDictionary()


class Budget:
    """`limit` steps, of which `spent` are taken. A copy or a pickle of it is the same budget."""

    def __init__(self, limit: int) -> None:
        self.limit, self.spent, self._excess = limit, 0, 0
        self._key, self._lock = uuid.uuid4().hex, threading.Lock()
        self._process: int | None = os.getpid()
        _open_budgets[self._key] = self

    def spend(self, steps: int) -> bool:
        """Count `steps`, and say whether they fit. If they do not, the budget is used up."""
        if self._process != os.getpid():
            raise InputError(
                "a problem's envs count their steps, so they run only while the entry learns, and "
                "only in its process. For many envs at once, use problem.sb3_env or vector_env"
            )
        with self._lock:
            if self.spent + steps <= self.limit:
                self.spent += steps
                return True
            self.spent, self._excess = self.limit, self._excess + steps
        if self._excess > self.limit:
            raise InputError(
                f"the entry went on far beyond its budget of {self.limit:,} steps: stop once "
                "problem.steps reaches problem.budget. Every sub-environment's step counts"
            )
        return False

    def close(self) -> None:
        """Refuse all further steps."""
        self._process = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self._key, self.limit)


def _find(key: str, limit: int) -> Budget:
    """The open budget with this key, or a closed one where there is none."""
    if (budget := _open_budgets.get(key)) is None:
        budget = Budget(limit)
        budget.close()
    return budget
