"""The `kernel` decorator: numba compilation with a cache that is safe to trust.

numba's own cache sits beside the source, which may be read-only, and misses edits to callees in
other files. Here each module's kernels are cached in a user folder named after a hash of that
module and of every module whose kernels it imports.
"""

import hashlib
import os
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import is_jitted

_SHARED_SOURCES = [Path(__file__), Path(__file__).with_name("layout.py")]
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
}
_fingerprints: dict[Any, str] = {}
_lock = threading.RLock()


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile `function` on first use. It releases the GIL and cannot allocate arrays.

    Without allocation there is no reference counting, which would cost more than a step does.
    Kernels are inlined into their callers, as passing a `Model` copies dozens of words.
    `options` go to `numba.njit`.
    """
    if function is None:
        return partial(kernel, **options)
    compiled = numba.njit(**_OPTIONS | options)(function)
    root = _cache_root()
    # A closure's values are in no source file, so nothing could tell two of them apart.
    if root is not None and is_jitted(compiled) and not function.__closure__:
        config: Any = numba.config
        usual = config.CACHE_DIR
        try:
            with suppress(OSError, RuntimeError):  # no source file, as in a notebook
                _fingerprints[compiled] = _fingerprint(function)
                config.CACHE_DIR = str(root / _fingerprints[compiled])
                compiled.enable_caching()
        finally:
            config.CACHE_DIR = usual
    return compiled


def specialise(template: Callable[..., Any], **kernels: Any) -> Any:
    """Compile `template` with some of its global names bound to `kernels`.

    A kernel passed as an argument could be neither inlined nor cached.
    """
    with _lock:
        return _specialise(template, **kernels)


@cache
def _specialise(template: Any, **kernels: Any) -> Any:
    copy = types.FunctionType(template.__code__, template.__globals__ | kernels)
    copy.__qualname__ = "_".join([template.__name__, *(k.__name__ for k in kernels.values())])
    return kernel(copy)


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` the first time, inside the block, that a kernel is not found in the cache."""

    class Listener(event.Listener):
        told = False

        def on_start(self, _: event.Event) -> None:
            if not self.told:
                self.told = True
                notify()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the function's file and of the kernels from other files that it can see."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for source in (*_SHARED_SOURCES, Path(function.__code__.co_filename)):
        digest.update(_source(source))
    for value in list(function.__globals__.values()):
        if is_jitted(value) and value.__module__ != function.__module__:
            if value not in _fingerprints:
                raise RuntimeError(f"{value} is not cached, so its callers cannot be")
            digest.update(_fingerprints[value].encode())
    return digest.hexdigest()[:16]


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _cache_root() -> Path | None:
    """The first usable folder. A cache holds code, so a shared temporary one must be our own."""
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    user = os.getuid() if hasattr(os, "getuid") else 0
    with suppress(OSError, RuntimeError):
        folder = Path(chosen or Path.home() / ".cache", "polling-env")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"polling-env-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid == user:
            return folder
    return None
