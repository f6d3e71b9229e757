"""How soon the served dashboard shows a change to the demo. It needs Chromium and Playwright."""

import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import Row

DEMO = Path(__file__).parents[1] / "datasets" / "backplane" / "link.toml"
TARGET_SECONDS = 0.5
# The field of each kind of change, and its values. The first may compile, so it is not timed.
CHANGES = {
    "the receiver": ("DFE taps", ["4", "3", "6", "2", "7", "5"]),
    "the bandwidth, with four eyes to measure": (
        "Passband (GHz)",
        ["16", "15", "14", "13", "12", "11"],
    ),
}
FLAGS = [
    *("--disable-gpu", "--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# From the change until Bokeh has painted its answer, which takes it two frames.
TIMED_CHANGE = """async (field, value) => {
    const board = field.closest(".dashboard");
    const [answers, start] = [board.dataset.answers, performance.now()];
    field.value = value;
    field.dispatchEvent(new Event("change"));
    while (board.dataset.answers === answers || board.dataset.state !== "ready") {
        await new Promise((resolve) => setTimeout(resolve, 4));
    }
    for (let frame = 0; frame < 2; frame++) await new Promise(requestAnimationFrame);
    return [(performance.now() - start) / 1000, board.querySelector(".error").textContent];
}"""


@contextmanager
def serving() -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "sdla_xr", "dashboard", str(DEMO), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout is not None
            yield server.stdout.readline().split()[1], psutil.Process(server.pid)
        finally:
            server.terminate()


def time_changes(page: Any, server: psutil.Process, work: str) -> Row:
    label, values = CHANGES[work]
    field, seconds, busy = page.get_by_label(label, exact=True), [], []
    for value in values:
        figures, cpu = page.locator(".table").inner_text(), sum(server.cpu_times()[:2])
        elapsed, error = field.evaluate(TIMED_CHANGE, value)
        assert not error and page.locator(".table").inner_text() != figures
        seconds.append(elapsed)
        busy.append(sum(server.cpu_times()[:2]) - cpu)
    detail = f"median of {len(values) - 1}; {statistics.median(busy[1:]):.2f} s of the server's CPU"
    median = statistics.median(seconds[1:])
    return Row(f"dashboard shows a change to {work}", "", median, TARGET_SECONDS, "s", True, detail)


def run() -> list[Row]:
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not (chromium and find_spec("playwright")):
        print("The dashboard is skipped: it needs Chromium and Playwright.", file=sys.stderr)
        return []
    from playwright.sync_api import sync_playwright

    with serving() as (address, server), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(address)
        page.locator('.dashboard[data-state="ready"] .table').wait_for(timeout=120_000)
        return [time_changes(page, server, work) for work in CHANGES]
