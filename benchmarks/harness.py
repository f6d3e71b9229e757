"""Timing and memory measurement shared by the benchmarks."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass
class Row:
    """One measured figure, which must be at least (or with `at_most`, at most) its target."""

    work: str
    against: str
    value: float
    target: float
    unit: str = "x faster"
    at_most: bool = False
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.value <= self.target if self.at_most else self.value >= self.target


def best_time(work: Callable[[], Any], repeat: int = 5) -> tuple[float, Any]:
    """The shortest of several runs, in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeat):
        result = None  # or the last result would still hold its memory
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def best_in_turns(
    ours: Callable[[], Any], peer: Callable[[], Any], turns: int, ours_per_turn: int
) -> tuple[tuple[float, Any], tuple[float, Any]]:
    """`best_time` of both sides. They take turns, so that a busy spell slows both alike."""
    our_time = peer_time = float("inf")
    for _ in range(turns):
        our_answer = peer_answer = None
        seconds, our_answer = best_time(ours, ours_per_turn)
        our_time = min(our_time, seconds)
        seconds, peer_answer = best_time(peer, 1)
        peer_time = min(peer_time, seconds)
    return (our_time, our_answer), (peer_time, peer_answer)


def peak_megabytes(work: Callable[[], Any]) -> float:
    """The most memory that Python and numpy held at once for `work`."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


# Linux keeps a process's peak of resident memory as VmHWM.
_COMMAND = """
import re, sys, sdla_xr.cli
try:
    sdla_xr.cli.main(sys.argv[1:])
finally:
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def run_command(arguments: list[str], folder: Path) -> tuple[float, float]:
    """The seconds and the peak megabytes that `sdla-xr` takes with these arguments. Linux only."""
    start = time.perf_counter()
    command = [sys.executable, "-c", _COMMAND, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return time.perf_counter() - start, int(done.stdout.split()[-1]) / 1e3


def race(
    work: str,
    against: str,
    ours: Callable[[], Any],
    peer: Callable[[], Any],
    agree: Callable[[Any, Any], object],
    target: float,
    turns: int = 3,
) -> Row:
    """Time both sides. `agree(our answer, the peer's)` raises where they differ."""
    (our_time, our_answer), (peer_time, peer_answer) = best_in_turns(ours, peer, turns, 3)
    agree(our_answer, peer_answer)
    detail = (
        f"{our_time * 1e3:.3g} ms, peer {peer_time * 1e3:.4g} ms; {peak_megabytes(ours):.0f} MB"
    )
    return Row(work, against, peer_time / our_time, target, detail=detail)
