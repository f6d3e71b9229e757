"""Processes that take sweep points beside this one, for work that is mostly in Python.

This process does not wait for them to start, and does any point that one of them cannot. So they
change nothing but the time.
"""

import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

from sdla_xr.core.child_process import start_module
from sdla_xr.core.cluster import Outcome
from sdla_xr.core.parallel import map_in_threads

Work = Callable[[Any], Any]
# What a pipe raises when its process has ended, or has been closed by the pool.
_LOST_WORKER = (OSError, EOFError, ValueError, pickle.UnpicklingError)


class _Worker:
    def __init__(self, modules: Sequence[str]) -> None:
        self.process = start_module(f"{__package__}.worker", *modules, piped=True)
        self.is_lost, self._work = False, b""

    def receive(self) -> Outcome | None:
        assert self.process.stdout
        try:
            return pickle.load(self.process.stdout)
        except _LOST_WORKER:
            self.is_lost = True
            return None

    def run(self, pickled_work: bytes, item: Any) -> Outcome | None:
        """Return the outcome, or None if the process has ended."""
        assert self.process.stdin
        with suppress(*_LOST_WORKER):
            is_new = pickled_work is not self._work
            pickle.dump((pickled_work if is_new else None, item), self.process.stdin)
            self.process.stdin.flush()
        self._work = pickled_work
        return self.receive()

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError), self.process:  # which closes its pipes and waits for it
            pass


class WorkerPool:
    """`count` processes, which import `modules` and then join whatever `map` is running."""

    def __init__(self, count: int, modules: Sequence[str]) -> None:
        self._workers: list[_Worker] = []
        self._idle: deque[_Worker] = deque()
        can_start = sys.executable and not getattr(sys, "frozen", False)
        with suppress(OSError):
            for _ in range(count if can_start else 0):
                self._workers.append(worker := _Worker(modules))
                threading.Thread(target=self._await_start, args=[worker], daemon=True).start()

    def _await_start(self, worker: _Worker) -> None:
        worker.receive()
        self._give_back(worker)

    def _give_back(self, worker: _Worker) -> None:
        if not worker.is_lost:
            self._idle.append(worker)

    def map(self, work: Work, items: Sequence[Any], advance: Callable[[], None]) -> list[Any]:
        """Return `work` of each item, as `map_in_threads` does. `advance` counts each."""

        @cache
        def pickled() -> bytes:
            import cloudpickle

            with suppress(TypeError, pickle.PicklingError):
                return cloudpickle.dumps(work)
            return b""

        def run(item: Any, worker: _Worker | None = None) -> Any:
            outcome = None
            if worker and not worker.is_lost and pickled():
                outcome = worker.run(pickled(), item)
            result = outcome.unpack() if outcome else work(item)
            advance()
            return result

        @contextmanager
        def run_on(worker: _Worker) -> Iterator[Work]:
            try:
                yield lambda item: run(item, worker)
            finally:
                self._give_back(worker)

        def borrow() -> AbstractContextManager[Work] | None:
            try:
                return run_on(self._idle.pop())
            except IndexError:
                return None

        return map_in_threads(run, items, borrow=borrow)

    def close(self) -> None:
        """End the processes."""
        for worker in self._workers:
            worker.close()


_pool: ContextVar[WorkerPool | None] = ContextVar("worker pool", default=None)
current_pool = _pool.get


@contextmanager
def use_pool(pool: WorkerPool | None) -> Iterator[None]:
    """Send the sweep points inside to `pool` too. Their work must hold little data."""
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
