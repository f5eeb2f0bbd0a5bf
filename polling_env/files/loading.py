"""From a name or a path to a system."""

import os

from polling_env.errors import InputError, suggest
from polling_env.model.catalog import named_system, system_names
from polling_env.model.system import PollingSystem

SystemLike = PollingSystem | str | os.PathLike[str]


def load_system(system: SystemLike) -> PollingSystem:
    """Return the named system, or a `PollingSystem` as it is."""
    if isinstance(system, PollingSystem):
        return system
    if isinstance(system, str) and system in system_names():
        return named_system(system)
    raise InputError(f"unknown system {system!r}{suggest(str(system), system_names())}")
