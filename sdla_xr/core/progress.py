"""Progress of long work, for whoever listens: a command's bar, or the dashboard."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class ProgressTask:
    """One piece of work. Several may run at once, also on other threads."""

    def __init__(self, label: str, total: float, listener: "Listener | None") -> None:
        self.label, self.total, self.done, self.is_finished = label, total, 0.0, False
        self._listener, self._lock = listener, threading.Lock()

    @property
    def share(self) -> float:
        """The part that is done, from 0 to 1."""
        return min(self.done / self.total, 1.0) if self.total else 1.0

    def advance(self, amount: float = 1) -> None:
        """Count `amount` more of the total as done, and tell the listener."""
        if self._listener:
            with self._lock:
                self.done += amount
                self._listener(self)


Listener = Callable[[ProgressTask], object]
_listener: ContextVar[Listener | None] = ContextVar("progress listener", default=None)


@contextmanager
def follow_progress(listener: Listener | None) -> Iterator[None]:
    """Call `listener` when a task inside starts, advances or finishes. Raising stops the work."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def progress_task(label: str, total: float) -> Iterator[Callable[..., None]]:
    """Yield the function that counts an amount of `total` as done; by default 1."""
    task = ProgressTask(label, total, _listener.get())
    task.advance(0)
    yield task.advance
    task.is_finished = True
    task.advance(0)


def compute_with_progress(label: str, *collections: Any) -> tuple[Any, ...]:
    """Return `dask.compute` of `collections`. In this process, its tasks count as progress."""
    import dask

    from sdla_xr.core.cluster import active_client

    if _listener.get() is None or active_client():
        return dask.compute(*collections)
    with progress_task(label, 1) as advance:

        def count_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            advance(1 / sum(len(state[s]) for s in ("waiting", "ready", "running", "finished")))

        # Dask takes its callbacks as (start, start_state, pretask, posttask, finish).
        return dask.compute(*collections, callbacks=[(None, None, None, count_task, None)])
