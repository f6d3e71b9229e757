"""Turning a `jit.Kernel` into machine code, with as little of numba's work as will do."""

import threading
from collections.abc import Callable
from functools import cache
from types import CellType, FunctionType
from typing import Any

import numba
from numba.core.errors import NumbaError

from sdla_xr.core.compile_events import announce_compile
from sdla_xr.core.jit import Kernel
from sdla_xr.core.kernel_cache import KernelCache, closure_digest, global_names

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "no_cfunc_wrapper": True,
}
# A kernel that uses one of these makes arrays, which saves trying to compile it without.
_ALLOCATORS = {"empty", "zeros", "ones", "full", "empty_like", "zeros_like", "arange", "copy"}


class CompiledKernel:
    """Compiles without numba's reference counting, and with it if the kernel makes arrays."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._lock = kernel, threading.Lock()
        makes_arrays = not _ALLOCATORS.isdisjoint(kernel.py_func.__code__.co_names)
        self._first = self._dispatcher = self._make_dispatcher(makes_arrays)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the kernel."""
        try:
            return self._dispatcher(*args, **kwargs)
        except NumbaError:  # raised by the compiler, so nothing has run
            return self._allow_arrays()(*args, **kwargs)

    def compile(self, argument_types: tuple[Any, ...]) -> None:
        """Load or compile the kernel for these types of numba's."""
        try:
            self._dispatcher.compile(argument_types)
        except NumbaError:
            self._allow_arrays().compile(argument_types)

    def _allow_arrays(self) -> Any:
        with self._lock:
            if self._dispatcher is self._first:
                self._dispatcher = self._make_dispatcher(makes_arrays=True)
        return self._dispatcher

    def _make_dispatcher(self, makes_arrays: bool) -> Any:
        dispatcher = _jit(self._kernel, _nrt=makes_arrays)
        if hasattr(dispatcher, "overloads"):  # with NUMBA_DISABLE_JIT, it is the function itself
            dispatcher._cache = _Cache(self._kernel, makes_arrays)
        return dispatcher


class _Cache(KernelCache):
    """What a dispatcher calls before and after it compiles."""

    def __init__(self, kernel: Kernel, makes_arrays: bool) -> None:
        super().__init__(kernel)
        self._makes_arrays = makes_arrays

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (result := super().load_overload(signature, context)) is None:
            announce_compile()
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        # Without reference counts, numba would hand back the whole array in place of a slice.
        if not self._makes_arrays and _holds_array(result.signature.return_type):
            raise NumbaError("the kernel returns an array")
        super().save_overload(signature, result)


def _holds_array(kind: Any) -> bool:
    if isinstance(kind, numba.types.Optional):
        return _holds_array(kind.type)
    return isinstance(kind, numba.types.Array) or any(map(_holds_array, getattr(kind, "types", ())))


def _jit(kernel: Kernel, **options: Any) -> Any:
    options = _OPTIONS | options | kernel.options
    function = _with_compiled_callees(kernel.py_func, options["_nrt"], options["fastmath"])
    return numba.njit(**options)(function)


@cache
def _callee(kernel: Kernel, makes_arrays: bool, fastmath: Any) -> Any:
    """Return the form of `kernel` that other kernels call: Python needs no way into it."""
    flags = set(fastmath) if isinstance(fastmath, frozenset) else fastmath
    return _jit(kernel, _nrt=makes_arrays, fastmath=flags, no_cpython_wrapper=True)


def _with_compiled_callees(
    function: Callable[..., Any], makes_arrays: bool, fastmath: Any
) -> FunctionType:
    """Return a copy of `function` that sees a dispatcher in place of each kernel it calls."""

    def compiled(value: Any) -> Any:
        if not isinstance(value, Kernel):
            return value
        flags = frozenset(fastmath) if isinstance(fastmath, set) else fastmath
        return _callee(value, makes_arrays, flags)

    code, scope = function.__code__, function.__globals__
    scope = scope | {name: compiled(scope[name]) for name in global_names(code) if name in scope}
    cells = tuple(CellType(compiled(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(code, scope, function.__name__, function.__defaults__, cells)
    # Symbols are named after the function, and two closures from the cache must not share one.
    copy.__qualname__ = function.__qualname__ + closure_digest(function)
    return copy
