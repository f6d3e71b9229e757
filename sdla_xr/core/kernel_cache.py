"""The disk cache of compiled kernels, in the folder that numba would use.

numba's own cache looks only at a kernel's source file, so it gives old code after a change to a
constant or a called kernel in another file. It also numbers its files, which processes that
compile at once can mix up. Here a file's name is a digest of all that its code depends on.
"""

import dis
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite.binding import parse_assembly
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

from sdla_xr.core.jit import Kernel

# 64 bits tell a kernel's versions apart, and keep its path within Windows' limit.
_DIGEST_BYTES = 8
# The files that set the compiler's options and the form of an entry.
_COMPILER_FILES = ("kernel_compiler.py", "kernel_cache.py")
_COMPILER = [
    (numba.__version__, llvmlite.__version__, np.__version__, sys.version),
    [vars(numba.config).get(name) for name in ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE")],
    *(file.read_bytes() for name in _COMPILER_FILES for file in Path(__file__).parent.glob(name)),
]


class KernelCache(NullCache):
    """The entries of one kernel. With no folder that can be written, it holds nothing."""

    def __init__(self, kernel: Kernel) -> None:
        self.function = function = kernel.py_func
        try:
            self._format: Any = CompileResultCacheImpl(function)
        except RuntimeError:
            self._format = None
            return
        self._folder = Path(self._format.locator.get_cache_path())
        module = function.__module__.rpartition(".")[2]
        name = function.__qualname__.replace("<locals>.", "")
        self._name = f"{module}.{name}.{sys.implementation.cache_tag}"
        self._version = _digest([_COMPILER, *_code_parts(kernel)])
        self._closure = closure_digest(function)

    def _file(self, signature: Any, codegen: Any) -> Path:
        types = [_describe_type(kind) for kind in signature]
        variant = _digest([types, codegen.magic_tuple(), self._closure])
        return self._folder / f"{self._name}.{self._version}.{variant}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel for these argument types, or None."""
        if self._format is None:
            return None
        try:
            stored = self._file(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, data = stored[: 2 * _DIGEST_BYTES], stored[2 * _DIGEST_BYTES :]
        if checksum != _digest([data]).encode():
            return None
        # Filling numba's registries takes as long as importing it. Only its runtime needs that.
        if b"NRT_" in data:
            context.refresh()
        return self._format.rebuild(context, pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store a compiled kernel, and remove those of other versions. A full disk is no error."""
        if self._format is None or not self._format.check_cachable(result):
            return
        file = self._file(signature, result.codegen)
        data = dumps(_without_bitcode(self._format.reduce(result), result.fndesc))
        temporary = file.with_name(f"{uuid.uuid4().hex}.tmp")
        with suppress(OSError):
            try:
                temporary.write_bytes(_digest([data]).encode() + data)
                temporary.replace(file)
            finally:
                temporary.unlink(missing_ok=True)
            for other in self._folder.glob(f"{self._name}.*.nbc"):
                if self._version not in other.name:
                    other.unlink()


def _without_bitcode(entry: Any, function: Any) -> Any:
    """Keep only the names from the code that a calling kernel would inline: none is given it.

    Reading that code takes most of the time to load an entry.
    """
    match entry:
        case [[name, "object", [machine_code, bytes()]], *rest] if b"NRT_" not in machine_code:
            names = function.llvm_func_name, function.llvm_cpython_wrapper_name
            stubs = "".join(f'define void @"{one}"() {{ ret void }}\n' for one in names)
            return (name, "object", (machine_code, parse_assembly(stubs).as_bitcode())), *rest
    return entry


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and that of the functions inside it."""
    yield code
    for const in code.co_consts:
        if isinstance(const, CodeType):
            yield from _nested(const)


@cache
def global_names(code: CodeType) -> list[str]:
    """Return the global names that `code` looks up."""
    steps = (step for inner in _nested(code) for step in dis.get_instructions(inner))
    return sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})


def _all_names(code: CodeType) -> list[str]:
    """Return the names that `code` uses, those of attributes too."""
    return sorted({name for inner in _nested(code) for name in inner.co_names})


def closure_digest(function: Callable[..., Any]) -> str:
    """Return a digest of the values that `function` has from the one that made it, if any."""
    if not function.__closure__:
        return ""
    names = _all_names(function.__code__)
    return _digest([_describe(cell.cell_contents, names) for cell in function.__closure__])


def _digest(parts: list[Any]) -> str:
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for part in parts:
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()


def _code_parts(kernel: Kernel) -> Iterator[Any]:
    """Yield the kernel's code and options, and each global value that is compiled into it."""
    function, names = kernel.py_func, _all_names(kernel.py_func.__code__)
    yield _describe((function.__code__, function.__defaults__, *kernel.options.items()), names)
    for name in global_names(function.__code__):
        if name in function.__globals__:
            yield name, _describe(function.__globals__[name], names)


def _describe(value: Any, names: list[str]) -> Any:
    """Return plain values that change whenever `value`, used through `names`, does."""
    if isinstance(value, Kernel):
        return _digest([*_code_parts(value), closure_digest(value.py_func)])
    if isinstance(value, CodeType):
        places = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
        return value.co_code, places, _describe(value.co_consts, names)
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, _digest([value.tobytes()])
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), [_describe(item, names) for item in value]
    if isinstance(value, ModuleType):
        used = {name: vars(value)[name] for name in names if name in vars(value)}
        return value.__name__, [(name, _describe(item, [])) for name, item in used.items()]
    return _describe_definition(value) if callable(value) else repr(value)


def _describe_definition(value: Any) -> Any:
    """Describe a class or function. Unless it is numpy's or numba's, its whole file counts."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    name, file = getattr(value, "__name__", type(value).__name__), getattr(module, "__file__", None)
    if module is None or file is None or module.__name__.partition(".")[0] in ("numpy", "numba"):
        return name
    return name, _digest([Path(file).read_bytes()])


def _describe_type(kind: Any) -> Any:
    """Describe an argument's type. numba's name for a named tuple leaves out the fields."""
    parts = getattr(kind, "types", ())
    return str(kind), getattr(kind, "fields", None), [_describe_type(part) for part in parts]
