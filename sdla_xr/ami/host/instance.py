"""One instance of a model, in a process of its own, and the calls into it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdla_xr.ami.host.process import ChildReply, ModelProcess
from sdla_xr.ami.host.shared_memory import SLOT_COUNT, SharedMemoryLayout
from sdla_xr.core.diagnostics import warn
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.long_rows import Row
from sdla_xr.io.files import file_error

# Seconds. The user's timeout is meant for the model, and may be too short to start Python.
_PYTHON_START_TIMEOUT = 60.0
# Seconds for AMI_Close after a failure. The error is known by then, so it should not wait long.
_CLOSE_AFTER_FAILURE_TIMEOUT = 1.0


class InitReply(NamedTuple):
    """What AMI_Init returns: the impulse responses in 1/s, AMI_parameters_out and msg."""

    impulse: np.ndarray
    parameters_out: str
    message: str


class GetWaveReply(NamedTuple):
    """What AMI_GetWave returns for some blocks, which begin at sample `start` of the record.

    `clock_times` has a row, and `parameters_out` a string, for each block. The two arrays are
    views of the shared memory, and are overwritten once the next reply is asked for.
    """

    start: int
    wave: np.ndarray
    clock_times: np.ndarray
    parameters_out: list[str]


# At most one process that has not loaded its library yet, with the stack that ends it.
_early: ContextVar[list[tuple[ModelProcess, ExitStack]] | None] = ContextVar("early", default=None)


@contextmanager
def start_process_early(library: Path, folder: Path) -> Iterator[None]:
    """Start Python for the first instance inside, while this process prepares that one's input."""
    waiting: list[tuple[ModelProcess, ExitStack]] = []
    with ExitStack() as outer, ExitStack() as stack:
        outer.callback(_early.reset, _early.set(waiting))
        with suppress(OSError):  # `start_instance` tries again, and reports it
            waiting.append((ModelProcess(stack, library, folder), stack))
        yield


def _take_early(stack: ExitStack, library: Path, folder: Path) -> ModelProcess | None:
    waiting = _early.get()
    with suppress(IndexError):
        if waiting and (waiting[0][0].library, waiting[0][0].folder) == (library, folder):
            process, own_stack = waiting.pop()
            stack.enter_context(own_stack.pop_all())
            return process
    return None


@contextmanager
def start_instance(
    library: Path, folder: Path, layout: SharedMemoryLayout, timeout: float
) -> Iterator["ModelInstance"]:
    """Begin to load `library` in a new process that works in `folder`; end it afterwards."""
    with ExitStack() as stack:
        try:
            process = _take_early(stack, library, folder) or ModelProcess(stack, library, folder)
            process.share_memory(layout.size)
        except OSError as error:
            cause = f"cannot start a process for the model: {error}"
            raise file_error(library, cause, code="ami.load_failed") from None
        process.send("load", library=str(library), memory_file=str(process.memory_file))
        process.move_to_another_core()
        yield ModelInstance(process, layout, timeout)


class ModelInstance:
    """The calls into one instance of a model. `timeout` is in seconds, for each call."""

    def __init__(self, process: ModelProcess, layout: SharedMemoryLayout, timeout: float) -> None:
        self.process, self._layout, self._timeout = process, layout, timeout
        self._block_count = 0

    def wait_until_loaded(self) -> list[str]:
        """Wait for the library to load. Return the names of the AMI functions that it has."""
        self._receive("Python's start-up", _PYTHON_START_TIMEOUT)
        succeeded, texts = self._receive("loading")
        if not succeeded:
            raise self.process.error(
                f"the library cannot be loaded: {texts[0]}. If it needs other libraries, "
                "put them in its folder",
                code="ami.load_failed",
            )
        with suppress(OSError):  # POSIX allows this now, so a killed Python leaves no file behind
            self.process.memory_file.unlink()
        if "AMI_Init" not in texts:
            cause = "this library has no AMI_Init, so it is not an IBIS-AMI model"
            raise self.process.error(cause, code="ami.function_missing")
        return texts

    def resolve(self, bit_time: float, parameters_in: str) -> str:
        """Call AMI_Resolve and AMI_Resolve_Close. Return the string with the Dep parameters."""
        self.process.send("resolve", bit_time=bit_time, parameters_in=parameters_in)
        succeeded, (parameters_out,) = self._receive("AMI_Resolve")
        if not succeeded:
            cause = f"AMI_Resolve returned failure for the parameters {parameters_in[:1000]}"
            raise self.process.error(cause, parameters_out, code="ami.call_failed")
        return parameters_out

    def init(
        self, impulse: np.ndarray, sample_interval: float, bit_time: float, parameters_in: str
    ) -> InitReply:
        """Call AMI_Init with `impulse(column, row)`: the through channel, then the aggressors."""
        offset, (columns, rows) = self._layout.impulse_offset, impulse.shape
        impulse_matrix = self.process.memory[offset : offset + impulse.size].reshape(columns, rows)
        impulse_matrix[:] = impulse
        self.process.send(
            "init",
            offset=offset,
            rows=rows,
            aggressors=columns - 1,
            sample_interval=sample_interval,
            bit_time=bit_time,
            parameters_in=parameters_in,
        )
        self.process.move_to_another_core()
        succeeded, (parameters_out, message) = self._receive("AMI_Init")
        if not succeeded:
            cause = f"AMI_Init returned failure for the parameters {parameters_in[:1000]}"
            raise self._close_after_failure(cause, message, parameters_out)
        return InitReply(impulse_matrix.copy(), parameters_out, message)

    def getwave(
        self, wave: Row, size: int, check_input: Callable[[np.ndarray, int], None]
    ) -> Iterator[GetWaveReply]:
        """Call AMI_GetWave on `size` samples: `wave`, and then its last sample repeated.

        `check_input(samples, start)` sees each part of the input while it is in the cache.
        """
        layout = self._layout
        self._block_count = -(-size // layout.block_samples)
        starts = range(0, size, layout.slot_samples)

        def submit(start: int) -> None:
            slot, samples, clock_times = self._slot_at(start, size)
            part = wave[start : start + samples.size]
            samples[: part.size] = part
            if part.size < samples.size:
                samples[part.size :] = wave[-1]
            check_input(samples, start)
            clock_times[:] = -1  # not every model ends its list
            self.process.send(
                "getwave",
                offset=layout.wave_offset(slot),
                size=samples.size,
                block_samples=layout.block_samples,
                clock_offset=layout.clock_offset(slot),
                clock_row_size=layout.clock_row_size,
            )

        for start in starts[:SLOT_COUNT]:
            submit(start)
        for k, start in enumerate(starts):
            succeeded, texts = self._receive("AMI_GetWave")
            if not succeeded:
                cause = f"{self._name_call('AMI_GetWave')} returned failure"
                raise self._close_after_failure(cause, *texts)
            _, samples, clock_times = self._slot_at(start, size)
            yield GetWaveReply(start, samples, clock_times, texts)
            if k + SLOT_COUNT < len(starts):
                submit(starts[k + SLOT_COUNT])

    def _slot_at(self, start: int, size: int) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the slot for the samples from `start` of `size`, its wave and its clock times."""
        layout, memory = self._layout, self.process.memory
        slot = start // layout.slot_samples % SLOT_COUNT
        count = min(layout.slot_samples, size - start)
        blocks = -(-count // layout.block_samples)
        clock_times = memory[layout.clock_offset(slot) :][: blocks * layout.clock_row_size]
        return slot, memory[layout.wave_offset(slot) :][:count], clock_times.reshape(blocks, -1)

    def close(self) -> None:
        """Call AMI_Close."""
        self.process.send("close")
        if not self._receive("AMI_Close").succeeded:
            warn(
                "ami.close_failed",
                f"{self.process.library}: AMI_Close returned failure, after a run that succeeded",
            )

    def _name_call(self, call: str) -> str:
        if call != "AMI_GetWave":
            return call
        return f"{call} (block {self.process.getwave_calls} of {self._block_count})"

    def _receive(self, call: str, timeout: float | None = None) -> ChildReply:
        return self.process.receive(lambda: self._name_call(call), timeout or self._timeout)

    def _close_after_failure(self, cause: str, *strings: str) -> SdlaError:
        """Let the model free what it holds, and return the error for its failed call."""
        error = self.process.error(cause, *strings, code="ami.call_failed")
        self.process.send("close")
        with suppress(SdlaError):
            while self.process.pending_replies:
                self._receive("AMI_Close", _CLOSE_AFTER_FAILURE_TIMEOUT)
        return error
