"""Settings of the whole process that shorten a command. A library must not make them."""

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sdla_xr.core.import_hook import after_import

# In seconds. Imports make many objects and no garbage, so collecting then only costs time. A long
# run must collect, because a cycle may hold a large array.
_COLLECTOR_PAUSE = 3.0


@contextmanager
def quick_start_and_exit() -> Iterator[None]:
    """Skip work that Python and xarray would do around a command, which the process ends with."""
    after_import("xarray", _defer_dask)
    gc.disable()
    resume = threading.Timer(_COLLECTOR_PAUSE, gc.enable)
    resume.daemon = True
    resume.start()
    try:
        yield
    finally:
        resume.cancel()
        gc.freeze()  # Python's exit would search all objects for cycles, several times


def _defer_dask() -> None:
    from sdla_xr.core import xarray_private

    # That module may be the one that is importing xarray, and not have its functions yet.
    if defer := getattr(xarray_private, "defer_dask_import", None):
        defer()


class CompileNote:
    """Says once why this run is slow."""

    def __init__(self) -> None:
        self._is_shown = False

    def __call__(self) -> None:
        """Print the note to standard error, unless it has been."""
        if not self._is_shown:
            self._is_shown = True
            print(
                "Note: compiling sdla_xr's inner loops for this processor, which takes a few "
                "seconds. They are saved, so later runs start sooner.",
                file=sys.stderr,
            )
