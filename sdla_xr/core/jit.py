"""Compiled loops, and one array type for them. numba is imported when the first one is called."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Function = TypeVar("Function", bound=Callable[..., Any])

# `kernel_compiler` and `kernel_cache` use private parts of numba, which any release may change.
TESTED_NUMBA_VERSIONS = {(0, 68)}


class Kernel:
    """A function that numba compiles at its first call, for Python or other kernels to call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self.options = function, options
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the machine code, which is loaded or compiled first if need be."""
        if self._compiled is None:
            self._compiled = _compile(self)
        return self._compiled(*args, **kwargs)

    def __reduce__(self) -> str:
        """Go to another process by name, as a function does."""
        return self.py_func.__qualname__


def has_tested_numba() -> bool:
    """Return whether `kernel_compiler` can be used with the numba that is installed."""
    import numba

    return tuple(numba.version_info[:2]) in TESTED_NUMBA_VERSIONS


def _compile(kernel: Kernel) -> Callable[..., Any]:
    if has_tested_numba():
        from sdla_xr.core.kernel_compiler import CompiledKernel

        return CompiledKernel(kernel)
    from sdla_xr.core.plain_kernel import plain_dispatcher

    return plain_dispatcher(kernel)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba's `njit` on first use: without the GIL, and cached on disk.

    A kernel calls another by its bare name. One that allocates no array compiles a third faster.
    """

    def compile_(function: Function) -> Any:
        return Kernel(function, options)

    return compile_


def as_kernel_array(x: ArrayLike) -> np.ndarray:
    """Return `x` as read-only contiguous float64, so that a kernel is compiled for one type."""
    view = np.ascontiguousarray(x, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def as_kernel_record(x: ArrayLike) -> np.ndarray:
    """Like `as_kernel_array`, but keep float32: a record is too long to copy without need."""
    if getattr(x, "dtype", None) != np.float32:
        return as_kernel_array(x)
    view = np.ascontiguousarray(x).view()
    view.flags.writeable = False
    return view
