"""Compiled loops: numba's options, and one array type for them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sdla_xr.core.parallel import run_in_threads  # noqa: F401

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba's `njit`: without the GIL, and cached if a folder can be written."""
    from numba import njit

    options |= {"nogil": True, "error_model": "numpy"}

    def compile_(function: Function) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's can hold the cache
            return njit(**options)(function)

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
