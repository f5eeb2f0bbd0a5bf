"""Finding the files that a user's code reads, such as its weights, so that they can be hashed."""

import hashlib
import os
import site
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import baselines
import polling_env

_opened: ContextVar[set[str] | None] = ContextVar("opened", default=None)
_CODE = (".py", ".pyc", ".nbc", ".nbi")  # the last two are numba's compiled code


@contextmanager
def files_read() -> Iterator[set[str]]:
    """Collect the paths that this thread opens for reading inside the block."""
    _install_audit_hook()
    paths: set[str] = set()
    token = _opened.set(paths)
    try:
        yield paths
    finally:
        _opened.reset(token)


@cache
def _install_audit_hook() -> None:
    """Python tells audit hooks of each file that is opened. A hook cannot be removed."""

    def on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (paths := _opened.get()) is not None:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                paths.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(on_audit_event)


def data_digests(paths: Iterable[str], folders: Iterable[Path]) -> list[str]:
    """A hash of each of the user's own data files among `paths`.

    Those are the files inside `folders`, except code, hidden files and the files of libraries.
    """
    libraries = [*site.getsitepackages(), site.getusersitepackages(), os.path.dirname(os.__file__)]
    libraries += [*polling_env.__path__, *baselines.__path__]
    own = {
        path
        for folder in folders
        for path in map(Path, paths)
        if path.is_relative_to(folder) and _is_data(path.relative_to(folder)) and path.is_file()
        if not any(map(path.is_relative_to, libraries))
    }
    return sorted(map(file_digest, own))


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_data(path: Path) -> bool:
    hidden = any(part.startswith(".") or part.endswith(".egg-info") for part in path.parts)
    return not hidden and path.suffix not in _CODE
