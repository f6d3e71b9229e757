"""What a command does to its whole process to finish sooner. A library must do none of it."""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import LazyLoader, find_spec, module_from_spec

from sdla_xr.core.child_process import start_module
from sdla_xr.core.compile_events import on_compile
from sdla_xr.core.import_hook import after_import

# In seconds. Importing and compiling make many objects and little garbage, so collecting then only
# costs time. A long run must collect, because a cycle may hold a large array.
_COLLECTOR_PAUSE = 3.0
# Each helper first spends a second on imports, so more of them would find little left to compile.
_MAX_COMPILE_HELPERS = 3
COMPILE_NOTE = (
    "Note: compiling sdla_xr's inner loops for this processor, which takes a few seconds. They "
    "are saved, so later runs start sooner."
)


class _Process:
    """The pause of the garbage collector, and the helpers of a run that has to compile."""

    def __init__(self) -> None:
        self._resume: threading.Timer | None = None
        self._helpers: list[subprocess.Popen[bytes]] | None = None

    def pause_collector(self) -> None:
        if self._resume:
            self._resume.cancel()
        gc.disable()
        self._resume = threading.Timer(_COLLECTOR_PAUSE, gc.enable)
        self._resume.daemon = True
        self._resume.start()

    def before_compile(self) -> None:
        """Say once why this run is slow, and let the other cores compile what comes later."""
        from sdla_xr.core.parallel import core_count

        self.pause_collector()
        if self._helpers is not None:
            return
        self._helpers = []
        print(COMPILE_NOTE, file=sys.stderr)
        count = min(core_count() - 1, _MAX_COMPILE_HELPERS)
        with suppress(OSError):
            for number in range(count):
                self._helpers.append(
                    start_module(f"{__package__}.compile_ahead", str(number), str(count))
                )

    def finish(self) -> None:
        for helper in self._helpers or ():
            helper.kill()
            helper.wait()
        gc.freeze()  # Python's exit would search all objects for cycles, several times


@contextmanager
def as_only_command() -> Iterator[None]:
    """Skip work that Python and xarray would do around a command that the process ends with."""
    after_import("xarray", _defer_dask)
    after_import("scipy", _defer_numpy_tools)
    if "NUMBA_JIT_COVERAGE" not in os.environ:  # numba imports this wherever it is installed
        sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    process = _Process()
    process.pause_collector()
    try:
        with on_compile(process.before_compile):
            yield
    finally:
        process.finish()


def _defer_numpy_tools() -> None:
    """Import two tools of numpy only on use. scipy would at once, as it copies all its names."""
    import numpy as np

    for name in {"f2py", "testing"} - vars(np).keys():
        if (spec := find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            sys.modules[spec.name] = vars(np)[name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)


def _defer_dask() -> None:
    from sdla_xr.core import xarray_private

    # That module may be the one that is importing xarray, and not have its functions yet.
    if defer := getattr(xarray_private, "defer_dask_import", None):
        defer()
