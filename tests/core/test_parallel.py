import threading
import time
import warnings

import numpy as np
import pytest

from sdla_xr.core import parallel
from sdla_xr.core.diagnostics import collect_warnings, warn
from sdla_xr.core.parallel import map_in_threads, run_in_threads
from sdla_xr.core.progress import follow_progress, progress_task


@pytest.fixture(params=[1, 2, 5])
def cores(request, monkeypatch):
    monkeypatch.setattr(parallel, "core_count", lambda: request.param)
    return request.param


def later_items_finish_first(k):
    time.sleep(0.002 * (6 - k))
    warn("cdr.drift", f"item {k}")
    with collect_warnings(quiet=True):
        warn("cdr.drift", f"quiet {k}")
    if k >= 4:
        raise KeyError(k)
    return k * k


def test_results_and_warnings_come_as_from_a_loop(cores):
    with warnings.catch_warnings(record=True) as shown, collect_warnings() as collected:
        warnings.simplefilter("always")
        assert map_in_threads(later_items_finish_first, range(4)) == [0, 1, 4, 9]
    assert [w.message.args[0] for w in shown] == [f"item {k}" for k in range(4)]
    assert {w.filename for w in shown} == {__file__}
    assert list(map(str, collected)) == [f"{w} {k}" for k in range(4) for w in ("item", "quiet")]


def test_the_first_error_in_order_is_raised(cores):
    with collect_warnings(quiet=True) as collected, pytest.raises(KeyError, match="4"):
        map_in_threads(later_items_finish_first, range(6))
    assert str(collected[-1]) == "quiet 4"


def test_nested_calls_use_every_core_and_no_more(cores):
    lock, at_work, most = threading.Lock(), [0], [0]
    everyone = threading.Barrier(cores, timeout=20)

    def inner(k):
        with lock:
            at_work[0] += 1
            most[0] = max(most[0], at_work[0])
        time.sleep(0.001)
        with lock:
            at_work[0] -= 1
        return k

    sums = map_in_threads(lambda n: sum(map_in_threads(inner, range(n))), range(8))
    assert sums == [n * (n - 1) // 2 for n in range(8)]
    assert most[0] <= cores
    # This returns only if all cores are free again.
    assert sorted(map_in_threads(lambda _: everyone.wait(), range(cores))) == list(range(cores))


def test_the_parts_of_an_array_do_not_depend_on_the_cores(cores):
    parts = run_in_threads(lambda first, stop: (first, stop), 3 * 2**20)
    assert parts == [(k * 2**18, (k + 1) * 2**18) for k in range(12)]


def test_progress_counts_on_threads_and_a_listener_can_stop_the_work(cores):
    shares = []
    with follow_progress(lambda task: shares.append(task.share)), progress_task("x", 4) as advance:
        map_in_threads(lambda _: advance(), range(4))
    np.testing.assert_array_equal(shares, [0, 0.25, 0.5, 0.75, 1, 1])

    def stop(task):
        if task.done:
            raise InterruptedError

    done = []
    with pytest.raises(InterruptedError), follow_progress(stop), progress_task("x", 99) as advance:
        map_in_threads(lambda k: (done.append(k), advance()), range(99))
    assert len(done) <= cores
