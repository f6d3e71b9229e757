"""The script of `hdf5_guard`'s child process: it reads all of a file but its arrays of numbers.

Its arguments are the parent's import path. Each line of input is [file, library] in JSON. The
replies are "begun", any number of "working", and "passed" or "failed", each with one detail.
"""

import faulthandler
import json
import os
import signal
import sys
import time
from collections.abc import Iterator
from importlib import import_module
from typing import Any

_REPORT_INTERVAL = 0.1  # seconds between two reports that the work goes on
# In seconds. If the parent is killed while one step hangs, the child ends itself after this.
_ORPHAN_TIMEOUT = 1800


def _walk_h5py(h5py: Any, file: str) -> Iterator[Exception | None]:
    """Yield after each step, with its error if any: a reader may not need the part that fails."""
    with h5py.File(file, "r") as root:
        waiting, seen = [(root.id, b".")], set()
        while waiting:
            try:
                group, name = waiting.pop()
                if name != b"." and group.links.get_info(name).type == h5py.h5l.TYPE_EXTERNAL:
                    continue
                item = h5py.h5o.open(group, name)
                if item not in seen:
                    seen.add(item)
                    if isinstance(item, h5py.h5g.GroupID):
                        waiting += [(item, child) for child in item]
                    yield from _read_h5py_item(h5py, item)
            except Exception as error:
                yield error


def _read_h5py_item(h5py: Any, item: Any) -> Iterator[Exception | None]:
    attrs = h5py.Group(item).attrs if isinstance(item, h5py.h5g.GroupID) else None
    if isinstance(item, h5py.h5d.DatasetID):
        dataset = h5py.Dataset(item, readonly=True)
        attrs = dataset.attrs
        item.get_storage_size()  # reads the index of its chunks
        if item.dtype.hasobject:
            dataset[()]
    for name in attrs or ():
        try:
            # Values of fixed length lie in the header, which is read already.
            if h5py.h5a.open(item, os.fsencode(name)).dtype.hasobject:
                attrs[name]  # type: ignore[index]
        except Exception as error:
            yield error
    yield None


def _walk_netcdf(netcdf: Any, file: str) -> Iterator[None]:
    """Yield after each step."""
    with netcdf.Dataset(file) as root:
        groups = [root]
        for group in groups:
            groups += group.groups.values()
            for item in (group, *group.variables.values()):
                for name in item.ncattrs():
                    item.getncattr(name)
                if item is not group and item.size:
                    # Text of any length lies in a heap, and one number tries the chunks' index.
                    item.set_auto_maskandscale(False)
                    item.set_auto_chartostring(False)
                    item[... if item.dtype is str else (0,) * item.ndim]
                yield None


def _reply(event: str, detail: object = "") -> None:
    print(json.dumps([event, detail]), flush=True)


def _try_file(file: str, library: str) -> None:
    module = import_module(library)
    _reply("begun", os.getpid())
    failure, last_report = None, time.monotonic()
    faulthandler.dump_traceback_later(_ORPHAN_TIMEOUT, exit=True)
    try:
        for error in (_walk_h5py if library == "h5py" else _walk_netcdf)(module, file):
            failure = failure or error
            if time.monotonic() - last_report > _REPORT_INTERVAL:
                _reply("working")
                faulthandler.dump_traceback_later(_ORPHAN_TIMEOUT, exit=True)
                last_report = time.monotonic()
    except Exception as error:
        failure = error
    faulthandler.cancel_dump_traceback_later()
    if failure is None:
        _reply("passed")
    else:
        _reply("failed", str(getattr(failure, "strerror", None) or failure))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    sys.path[:0] = sys.argv[1:]
    for request in sys.stdin:
        _try_file(*json.loads(request))
