"""Trying an HDF5 or netCDF file in a child process first, as damage can hang or crash the library.

A hang is an endless loop, so the limit is on the child's processor time. Waiting for a slow disk
or a busy machine does not count. One child serves all files; `hdf5_probe` is its script.
"""

import atexit
import json
import os
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

Library = Literal["h5py", "netCDF4"]

# Processor seconds to open the file or one object in it. A healthy one takes milliseconds, but
# the index of a variable's chunks grows with the file.
TIME_LIMIT, TIME_LIMIT_PER_BYTE = 5.0, 1e-9
_POLL_INTERVAL = 0.25  # seconds between two readings of the child's processor time
_REMEMBERED_FILES = 2**14  # a large folder of captures, whose files are each opened twice


def check_opens(file: Path, library: Library) -> None:
    """Raise `OSError` if `library` would hang or crash on the structure of `file`."""
    status = file.stat()
    _check_version(str(file.absolute()), library, status.st_size, status.st_mtime_ns, status.st_ino)


@lru_cache(_REMEMBERED_FILES)
def _check_version(file: str, library: Library, size: int, *identity: int) -> None:
    with _lock:
        # A forked process must not use its parent's pipes.
        probe = _probes.pop(os.getpid(), None)
        if probe is None or not probe.is_running:
            probe = _Probe()
        try:
            is_reusable = probe.check(file, library, TIME_LIMIT + size * TIME_LIMIT_PER_BYTE)
        except BaseException:
            probe.close()
            raise
        if is_reusable:
            _probes[os.getpid()] = probe
        else:
            probe.close()


class _Probe:
    """The child process. If Python cannot start one, every file passes."""

    def __init__(self) -> None:
        self._replies: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None
        script = Path(__file__).with_name("hdf5_probe.py")
        if getattr(sys, "frozen", False) or not sys.executable:
            return
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-I", str(script), *filter(os.path.isabs, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=script.parent,  # Windows cannot delete the folder that a process works in
                env=os.environ | {"HDF5_USE_FILE_LOCKING": "FALSE", "OPENBLAS_NUM_THREADS": "1"},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            threading.Thread(target=self._read_replies, daemon=True).start()

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def _read_replies(self) -> None:
        assert self._process and self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # a site hook may print at the start
                    self._replies.put(json.loads(line))
        self._replies.put(["ended", ""])

    def check(self, file: str, library: Library, limit: float) -> bool:
        """Try one file. Return whether the child is fit for another."""
        if self._process is None:
            return False
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(json.dumps([file, library]).encode() + b"\n")
            self._process.stdin.flush()
        # On Windows, the process that was started may only be a launcher of the real one.
        event, pid = self._replies.get()
        if event != "begun":
            return False
        event = "working"
        while event == "working":
            event, detail = self._next_reply(pid, limit)
        if event == "ended":
            raise OSError("it crashes the HDF5 library")
        if event == "failed" and library == "netCDF4":
            raise OSError(detail)  # a failure there can leave this library's memory damaged
        return event == "passed"

    def _next_reply(self, pid: int, limit: float) -> list[Any]:
        start = None
        while True:
            with suppress(queue.Empty):
                return self._replies.get(timeout=_POLL_INTERVAL)
            import psutil

            with suppress(psutil.Error):  # it has ended, which the next reply says
                child = psutil.Process(pid)
                used = sum(child.cpu_times()[:2])
                start = used if start is None else start
                if used - start > limit:
                    child.kill()
                    raise OSError(f"it hangs the HDF5 library, stopped after {limit:.0f} s")

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            with suppress(OSError):
                assert self._process.stdin
                self._process.stdin.close()


_lock = threading.Lock()
_probes: dict[int, _Probe] = {}


@atexit.register
def _close_probe() -> None:
    if probe := _probes.pop(os.getpid(), None):
        probe.close()
