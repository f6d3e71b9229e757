"""Compiling a `jit.Kernel` through numba's public functions alone, which starts more slowly."""

from functools import cache
from types import CellType, FunctionType
from typing import Any

import numba

from sdla_xr.core.jit import Kernel


@cache
def plain_dispatcher(kernel: Kernel) -> Any:
    """Return numba's own compiled function, which sees one in place of each kernel it calls."""

    def compiled(value: Any) -> Any:
        return plain_dispatcher(value) if isinstance(value, Kernel) else value

    given = kernel.py_func
    code, scope = given.__code__, given.__globals__
    scope = scope | {name: compiled(scope[name]) for name in code.co_names if name in scope}
    cells = tuple(CellType(compiled(cell.cell_contents)) for cell in given.__closure__ or ())
    function = FunctionType(code, scope, given.__name__, given.__defaults__, cells)
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"} | kernel.options
    try:  # numba's cache cannot tell the closures of one function apart
        return numba.njit(cache=not cells, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's can hold the cache
        return numba.njit(**options)(function)
