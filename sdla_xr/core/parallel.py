"""Work on several cores, with results that do not depend on how many there are."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import pairwise
from typing import Any, Generic, TypeVar

from sdla_xr.core.diagnostics import HeldWarnings, hold_warnings, issue_held_warnings

Item = TypeVar("Item")
Result = TypeVar("Result")
# Gives another core or process, as the function with which a thread does items on it; or None.
Borrow = Callable[[], AbstractContextManager[Callable[[Any], Any]] | None]

# With less work than this, starting a thread costs more than it saves.
MIN_SAMPLES_PER_THREAD = 2**20
# Loops over one array are limited by memory bandwidth, which more threads would not raise.
MAX_THREADS = 4
# Small parts let a free thread take over from one whose core is busy elsewhere.
PARTS_PER_THREAD = 4

_is_on_one_core = ContextVar("is on one core", default=False)


@contextmanager
def on_one_core() -> Iterator[None]:
    """Start no threads inside, because others already use the other cores."""
    token = _is_on_one_core.set(True)
    try:
        yield
    finally:
        _is_on_one_core.reset(token)


def core_count() -> int:
    """Return the number of cores that the caller may use."""
    if _is_on_one_core.get():
        return 1
    if (given := os.environ.get("SDLA_XR_CORES", "")).isdecimal():
        return max(int(given), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread. More would take cores from ours, and change how sums round."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield


class _CoreBudget:
    """Counts the threads at work beside the first, so that nested calls share the cores."""

    def __init__(self) -> None:
        self._lock, self._in_use = threading.Lock(), 0

    def take(self) -> bool:
        """Take a core if one is free."""
        with self._lock:
            is_free = self._in_use < core_count() - 1
            self._in_use += is_free
            return is_free

    def add(self, count: int) -> None:
        with self._lock:
            self._in_use += count


_cores = _CoreBudget()


def _borrow_core(work: Callable[[Any], Any]) -> AbstractContextManager[Callable[[Any], Any]] | None:
    @contextmanager
    def on_core() -> Iterator[Callable[[Any], Any]]:
        try:
            yield work
        finally:
            _cores.add(-1)

    return on_core() if _cores.take() else None


class _Batch(Generic[Item, Result]):
    """The items of one call. Each thread takes the next, and starts another if a core is free."""

    def __init__(self, items: list[Item], threads: int, borrow: Borrow) -> None:
        self.borrow, self.items, self.max_helpers = borrow, items, threads - 1
        self.results: list[Any] = [None] * len(items)
        self.warnings: list[HeldWarnings] = [[] for _ in items]
        self.errors: dict[int, BaseException] = {}
        self.helpers: list[threading.Thread] = []
        self.context, self.lock, self.taken = copy_context(), threading.Lock(), 0

    def work_through(self, work: Callable[[Item], Result]) -> None:
        while (index := self._take_item()) is not None:
            try:
                self.context.copy().run(self._run_item, work, index)
            except BaseException as error:
                with self.lock:
                    self.errors[index] = error

    def _take_item(self) -> int | None:
        with self.lock:
            if self.errors or self.taken == len(self.items):
                return None
            self.taken += 1
            is_wanted = self.taken < len(self.items) and len(self.helpers) < self.max_helpers
            if is_wanted and (lent := self.borrow()):
                self.helpers.append(threading.Thread(target=self._help, args=[lent], daemon=True))
                self.helpers[-1].start()
            return self.taken - 1

    def _run_item(self, work: Callable[[Item], Result], index: int) -> None:
        with hold_warnings(self.warnings[index]):
            self.results[index] = work(self.items[index])

    def _help(self, lent: AbstractContextManager[Callable[[Item], Result]]) -> None:
        with lent as work:
            self.work_through(work)

    def wait_for_helpers(self) -> None:
        """Wait, and meanwhile lend this thread's core to the calls that the helpers make."""
        if not self.helpers:
            return
        _cores.add(-1)
        try:
            for helper in self.helpers:
                helper.join()
        finally:
            _cores.add(1)


def map_in_threads(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    max_threads: int | None = None,
    *,
    borrow: Borrow | None = None,
) -> list[Result]:
    """Return `work` of each item, using the cores that are free, or what `borrow` gives.

    Results, warnings and the first error come in the order of the items, as from a plain loop.
    """
    items = list(items)
    threads = min(len(items), core_count(), max_threads or len(items))
    if threads <= 1:
        return [work(item) for item in items]
    batch = _Batch[Item, Result](items, threads, borrow or partial(_borrow_core, work))
    batch.work_through(work)
    batch.wait_for_helpers()
    for index, held in enumerate(batch.warnings):
        issue_held_warnings(held)
        if index in batch.errors:
            raise batch.errors[index]
    return batch.results


def run_in_threads(work: Callable[[int, int], Result], size: int, cost: float = 1) -> list[Result]:
    """Call `work(first, stop)` over `size` items, each worth `cost` samples, on several cores.

    The parts follow from the size alone, so sums over them round alike on every machine.
    """
    threads = min(int(size * cost / MIN_SAMPLES_PER_THREAD), MAX_THREADS, size)
    if threads <= 1:
        return [work(0, size)]
    count = min(PARTS_PER_THREAD * threads, size)
    parts = pairwise(size * k // count for k in range(count + 1))
    return map_in_threads(lambda part: work(*part), parts, threads)
