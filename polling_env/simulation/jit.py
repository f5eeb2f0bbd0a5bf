"""The `kernel` decorator: numba compilation with a cache that is safe to trust."""

import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.registry import CPUDispatcher
from numba.extending import is_jitted

from polling_env.simulation.kernel_cache import KernelCache, is_kernel
from polling_env.simulation.kernel_key import Keys, closure_of, digest, is_from_library, values_read

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
_OWN_PACKAGES = ("polling_env", "baselines")
_snapshots: dict[str, Any] = {}
_lock = threading.RLock()


class _Kernel(CPUDispatcher):
    """Other kernels call a twin without an entry from Python, which is slow to compile."""

    @cached_property
    def _numba_type_(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        self._twin = _cached(CPUDispatcher(self.py_func, self.locals, options))
        return numba.types.Dispatcher(self._twin)


def _cached(compiled: Any) -> Any:
    vars(compiled)["_cache"] = KernelCache(compiled)
    return compiled


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile `function` on first use. It releases the GIL and cannot allocate arrays.

    Without allocation there is no reference counting, which would cost more than a step does.
    Kernels are inlined into their callers, as passing a `Model` copies dozens of words.
    `options` go to `numba.njit`.
    """
    if function is None:
        return partial(kernel, **options)
    compiled: Any = numba.njit(**_OPTIONS | options)(function)
    if compiled is function:  # under NUMBA_DISABLE_JIT
        return function
    compiled.__class__ = _Kernel
    return _cached(compiled)


def specialise(template: Callable[..., Any], **kernels: Any) -> Any:
    """Compile `template` with some of its global names bound to `kernels`.

    A kernel passed as an argument could be neither inlined nor cached.
    """
    with _lock:
        return _specialise(template, **kernels)


@cache
def _specialise(template: Any, **kernels: Any) -> Any:
    return kernel(_rebound(template, template.__globals__ | kernels, template.__closure__))


def entry_point(compiled: Any, *args: Any) -> Callable[..., Any]:
    """`compiled` for arguments just like `args`, without the check of their types at each call.

    That check takes longer than a step. Other types, or arrays that are read-only, would crash it.
    """
    if not is_jitted(compiled):
        return compiled
    return compiled.compile(tuple(map(numba.typeof, args)))


def snapshot(function: Any, **options: Any) -> Any:
    """A user's function or kernel, as a kernel with the values that its globals have now.

    A kernel keeps the values from its first call, so one that outlives a change to a global, or the
    reload of a module, would give old results. The functions that it calls are taken likewise, and
    need no decorator. `options` apply to them all.
    """
    with _lock:
        return _snapshot(function, options, ())


def is_own(function: Any) -> bool:
    """Whether `function` is part of this library rather than a user's."""
    return str(getattr(function, "__module__", None)).partition(".")[0] in _OWN_PACKAGES


def _snapshot(value: Any, options: dict[str, Any], callers: tuple[Any, ...]) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    function = value.py_func if is_jitted(value) else value
    if not isinstance(function, types.FunctionType) or function in callers:
        return value
    if is_from_library(function) or is_own(function):
        return value
    given = {k: v for k, v in getattr(value, "targetoptions", {}).items() if k != "nopython"}
    key = digest(Keys(is_kernel).of_function(function), given, options)
    if key not in _snapshots:
        scope: dict[str, Any] = {}
        for path, read in values_read(function):
            _bind(scope, path, _snapshot(read, options, (*callers, function)))
        free = closure_of(function) | scope
        cells = tuple(types.CellType(free.get(name)) for name in function.__code__.co_freevars)
        copy = _rebound(function, {"__name__": function.__module__} | scope, cells)
        # The original is kept, as the key may hold the identity of something that it reads.
        _snapshots[key] = kernel(copy, **given | options), list(values_read(function))
    return _snapshots[key][0]


def _bind(scope: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    """Set `a.b.c` in `scope`, with stand-ins for the modules on the way."""
    for name in path[:-1]:
        scope = vars(scope.setdefault(name, types.ModuleType(name)))
    scope[path[-1]] = value


def _rebound(function: Any, names: dict[str, Any], closure: Any) -> types.FunctionType:
    copy = types.FunctionType(function.__code__, names, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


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
