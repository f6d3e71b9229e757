"""The script of a process that fills the kernel cache while a command's first run goes on.

`usual_kernels.json` lists what the demo's link compiles, in its order. This works from the end,
and so meets the command in the middle. An entry that no longer fits is passed over.
"""

import gc
import json
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

KERNEL_LIST = Path(__file__).with_name("usual_kernels.json")


def describe_type(kind: Any) -> Any:
    """Return one of numba's types as plain values."""
    from numba import types

    if isinstance(kind, types.Array):
        return ["array", str(kind.dtype), kind.ndim, kind.layout, not kind.mutable]
    if hasattr(kind, "types"):
        maker = getattr(kind, "instance_class", tuple)
        return ["tuple", maker.__module__, maker.__name__, [*map(describe_type, kind.types)]]
    return str(kind)


def build_type(description: Any) -> Any:
    """Undo `describe_type`."""
    from numba import types

    match description:
        case ["array", dtype, ndim, layout, readonly]:
            return types.Array(build_type(dtype), ndim, layout, readonly=readonly)
        case ["tuple", module, name, parts]:
            maker = getattr(import_module(module), name)
            return types.BaseTuple.from_types([*map(build_type, parts)], maker)
    return types.NoneType("none") if description == "none" else getattr(types, description)


def compile_entry(module: str, name: str, arguments: list[Any]) -> None:
    """Compile one kernel into the cache, unless it is there."""
    from sdla_xr.core.kernel_compiler import CompiledKernel

    kernel = getattr(import_module(module), name)
    CompiledKernel(kernel).compile(tuple(map(build_type, arguments)))


def main(number: int, count: int) -> None:
    """Compile this process's share, as one of `count`."""
    gc.disable()
    for entry in json.loads(KERNEL_LIST.read_text("utf-8"))[::-1][number::count]:
        with suppress(Exception):  # the command compiles what it needs, and reports any error
            compile_entry(*entry)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
