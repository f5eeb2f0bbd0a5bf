"""Arrays that can still be written to after they are sent to another process.

joblib hands large arrays to its workers as read-only maps of a file, and other libraries do alike.
"""

import operator
from typing import Any

import numpy as np


class WritableArrays:
    """An object that takes its own copy of any read-only or mapped array when it is unpickled."""

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(_writable(attributes))


def _writable(value: Any) -> Any:
    """`value`, with such arrays copied. A container that holds none stays the same object."""
    if isinstance(value, np.ndarray):
        is_own = value.flags.writeable and not isinstance(value, np.memmap)
        return value if is_own else np.array(value)
    if not isinstance(value, dict | list | tuple):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = list(map(_writable, old))
    if all(map(operator.is_, old, new)):
        return value
    if isinstance(value, dict):
        return dict(zip(value, new, strict=True))
    return getattr(value, "_make", type(value))(new)  # named tuples have `_make`
