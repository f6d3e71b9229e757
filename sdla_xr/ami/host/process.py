"""The child process that holds a model: starting it, messages to it, and its crash or hang.

`child` is the script that runs in it, and describes the messages.
"""

import marshal
import mmap
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.core.errors import SdlaError
from sdla_xr.io.files import file_error

# The end of the model's output that a result keeps; a model may print without limit.
_MAX_PRINTED_BYTES = 2**16
# The characters of a model's string, and of its output, that an error shows.
_SHOWN_STRING, _SHOWN_OUTPUT = 2000, 1000
# Seconds between two checks that the child is alive and makes progress.
_POLL_INTERVAL = 0.1
# Seconds for a child that has closed its pipe to exit, so that its own exit status is reported.
_EXIT_TIMEOUT = 1.0
# On Windows, an exit status from here up is the code of an exception.
_FIRST_WINDOWS_EXCEPTION = 0x80000000
# In /proc/<pid>/stat, the place of the processor's number among the fields after the name.
_PROCESSOR_FIELD = 36


class ChildReply(NamedTuple):
    """Whether a request succeeded, and the texts that came with its reply."""

    succeeded: bool
    texts: list[str]


class ModelProcess:
    """A child process that works in `folder`, with `memory`, an array that both processes share.

    Closing `stack` kills the process and deletes its files.
    """

    memory: np.ndarray

    def __init__(self, stack: ExitStack, library: Path, folder: Path) -> None:
        self.library, self.folder = library, folder
        self.pending_replies = 1  # the child first reports that Python has started
        scratch = tempfile.TemporaryDirectory(prefix="sdla-xr-ami-", ignore_cleanup_errors=True)
        self.memory_file = Path(stack.enter_context(scratch), "memory")
        self._log_file = self.memory_file.with_name("printed")
        stack.callback(setattr, self, "memory", None)  # Windows cannot delete a mapped file
        self._process = _start_child(library, folder, self._log_file)
        self._killed = False
        stack.callback(self._kill)
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._read_replies, daemon=True).start()
        self.move_to_another_core()

    def share_memory(self, size: int) -> None:
        """Create `memory`, with `size` doubles."""
        with self.memory_file.open("w+b") as file:
            # Real zeros: in a sparse file, a full disk would come as a signal that kills Python.
            file.write(bytes(np.dtype(float).itemsize * size))
            file.flush()
            self.memory = np.frombuffer(mmap.mmap(file.fileno(), 0))

    @property
    def has_reply(self) -> bool:
        """Whether `receive` would not have to wait."""
        return not self._replies.empty()

    def _read_replies(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._replies.put(line)
        self._replies.put(b"")

    def _kill(self) -> int:
        """End the child, and any process that the model started. Return the exit status."""
        if not self._killed:
            self._killed = True
            if sys.platform != "win32":
                with suppress(OSError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            with suppress(OSError):
                assert self._process.stdin
                self._process.stdin.close()
        return self._process.wait()

    @property
    def getwave_calls(self) -> int:
        """The number of calls to AMI_GetWave that have begun."""
        return int(self.memory[:1].view(np.int64)[0])

    def read_printed(self) -> str:
        """Return the end of what the model wrote to its standard output and error."""
        with self._log_file.open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _MAX_PRINTED_BYTES, 0))
            return log.read(_MAX_PRINTED_BYTES).decode(errors="replace").replace("\0", "")

    def error(self, cause: str, *strings: str, code: str) -> SdlaError:
        """Return an error that quotes `strings` from the model, and what it has printed."""
        lines = [cause]
        lines += [f"The model says: {s.strip()[:_SHOWN_STRING]}" for s in strings if s.strip()]
        if printed := self.read_printed().strip():
            lines.append(f"The model printed: {printed[-_SHOWN_OUTPUT:]}")
        return file_error(self.library, "\n".join(lines), code=code)

    def send(self, request: str, **arguments: Any) -> None:
        """Send a request, and do not wait for its reply."""
        assert self._process.stdin
        self.pending_replies += 1
        with suppress(OSError):  # `receive` reports a child that has died
            self._process.stdin.write(marshal.dumps([request, arguments]).hex().encode() + b"\n")
            self._process.stdin.flush()

    def receive(self, name_call: Callable[[], str], timeout: float) -> ChildReply:
        """Wait for the reply to the oldest request. A crash or a hang is an error.

        `name_call` names the call that is under way. `timeout` is in seconds, for each call.
        """
        self.pending_replies -= 1
        line = self._wait_for_line(timeout)
        if line is None:
            self._kill()
            raise self.error(
                f"the model hangs in {name_call()}: it timed out after {timeout:g} s and was "
                "stopped. If it is only slow, or waits for a licence, raise timeout=",
                code="ami.timeout",
            )
        status, *texts = _decode_reply(line)
        if status in ("ok", "failed"):
            return ChildReply(status == "ok", texts)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0 if line else _EXIT_TIMEOUT)
        exit_status = self._kill()
        event = (
            f"crashed ({' '.join(texts)})" if status == "crashed" else _describe_exit(exit_status)
        )
        raise self.error(
            f"the model {event} in {name_call()}. Check its parameters, and try another "
            "samples_per_symbol or block_size: some models work with only one",
            code="ami.crashed",
        )

    def _wait_for_line(self, timeout: float) -> bytes | None:
        """Return the next reply: empty if the child has died, and None if one call times out."""
        calls, call_start = self.getwave_calls, time.monotonic()
        while True:
            with suppress(queue.Empty):
                return self._replies.get(timeout=_POLL_INTERVAL)
            if self._process.poll() is not None:  # a process that it started holds the pipe open
                return b""
            if calls != self.getwave_calls:
                calls, call_start = self.getwave_calls, time.monotonic()
            elif time.monotonic() - call_start > timeout:
                return None

    def move_to_another_core(self) -> None:
        """Move the child off this thread's core, so that the copying overlaps with its work.

        Linux tends to keep two processes that wake each other on one core. It may move it back.
        """
        if sys.platform == "linux":
            with suppress(OSError, ValueError, IndexError):
                fields = Path("/proc/thread-self/stat").read_text().rpartition(")")[2].split()
                own_core, pid = int(fields[_PROCESSOR_FIELD]), self._process.pid
                allowed = os.sched_getaffinity(pid)
                os.sched_setaffinity(pid, allowed - {own_core} or allowed)
                os.sched_setaffinity(pid, allowed)


def _start_child(library: Path, folder: Path, log_file: Path) -> "subprocess.Popen[bytes]":
    environment = dict(os.environ)
    if sys.platform == "linux":  # the libraries that it needs may lie beside it
        paths = [environment.get("LD_LIBRARY_PATH"), str(library.parent)]
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, paths))
    with log_file.open("ab") as log:
        return subprocess.Popen(
            # Isolated, so that no Python file in the model's folder is imported.
            [sys.executable, "-I", "-S", str(Path(__file__).with_name("child.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            bufsize=-1,
            cwd=folder,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )


def _decode_reply(line: bytes) -> list[str]:
    """Return a reply's status and texts. A line that is no reply gives an empty status."""
    try:
        return [bytes.fromhex(field).decode(errors="replace") for field in line.decode().split(" ")]
    except ValueError:
        return [""]


def _describe_exit(status: int) -> str:
    if status < 0:
        is_known = -status in set(signal.Signals)
        name = signal.Signals(-status).name if is_known else f"signal {-status}"
        return f"crashed ({name}, {(signal.strsignal(-status) or 'ended').lower()})"
    if status >= _FIRST_WINDOWS_EXCEPTION:
        return f"crashed (exception {status:#x})"
    return f"called exit({status})"
