"""Showing the progress of long work on standard error."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console

from sdla_xr.core.progress import ProgressTask, follow_progress

# In seconds. Shorter work shows nothing, so that a quick run prints only its results.
SHOWN_AFTER = 2.0
# In seconds: the time between lines where there is no terminal to draw a bar in, as in a log.
LINE_INTERVAL = 10.0


class _Display:
    """A bar or lines for each task that has run for `delay` seconds."""

    def __init__(self, delay: float) -> None:
        self.console, self.delay = Console(stderr=True), delay
        self.lock = threading.Lock()
        self.next_shown: dict[ProgressTask, float] = {}
        # Each task that is shown, with its row among the bars, or its last line.
        self.shown: dict[ProgressTask, Any] = {}
        self.bars: Any = None

    def __call__(self, task: ProgressTask) -> None:
        with self.lock:
            now = time.monotonic()
            is_due = now >= self.next_shown.setdefault(task, now + self.delay)
            if task in self.shown if task.is_finished else is_due:
                if self.console.is_terminal:
                    self._draw_bar(task)
                else:
                    line = f"{task.label}: {task.share:.0%}"
                    if line != self.shown.get(task):
                        self.console.print(line, highlight=False)
                    self.shown[task], self.next_shown[task] = line, now + LINE_INTERVAL
            if task.is_finished:
                del self.next_shown[task]
                self.shown.pop(task, None)

    def _draw_bar(self, task: ProgressTask) -> None:
        if self.bars is None:
            from rich.progress import Progress

            self.bars = Progress(console=self.console, transient=True, redirect_stdout=False)
            self.bars.start()
        if task not in self.shown:
            self.shown[task] = self.bars.add_task(task.label, total=1)
        self.bars.update(self.shown[task], completed=task.share, visible=not task.is_finished)


@contextmanager
def show_progress(delay: float = SHOWN_AFTER) -> Iterator[None]:
    """Show the progress of the work inside."""
    display = _Display(delay)
    try:
        with follow_progress(display):
            yield
    finally:
        if display.bars:
            display.bars.stop()
