"""A link gives the same result on one core, on several, and on a cluster."""

import os
import threading
import time
import warnings

import numpy as np
import pytest
import xarray as xr

from sdla_xr import Link, SdlaWarning
from sdla_xr.core import parallel, worker_pool
from sdla_xr.core.diagnostics import read_warnings
from sdla_xr.link import sweep_workers
from sdla_xr.link.filters import designer
from tests import expect

RATE = 10e9
SWEEP = {
    "source": {
        "symbol_rate": RATE,
        "sample_interval": 25e-12,
        "symbols": 4000,
        "noise": [2e-3, 0.6],
        "rj": 1e-12,
    },
    "embed": [{"name": "pad", "model": "attenuator", "loss": [1, 4, 9]}],
    "test_points": {"near": "pad.in", "far": "rx.in"},
    "receiver": {"dfe": 2},
    "limits": {"bit_errors": {"max": 0}, "mask_hits": {"max": 0}},
}


def run(link, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SdlaWarning)
        return link.run(**options)


@pytest.fixture(scope="module")
def on_one_core():
    with parallel.on_one_core():
        return run(Link(**SWEEP))


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "host": "127.0.0.1", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as workers:
        yield workers


def test_more_cores_change_nothing(monkeypatch, on_one_core):
    monkeypatch.setattr(parallel, "core_count", lambda: 4)
    steps = []
    result = run(Link(**SWEEP), progress=lambda *step: steps.append(step))
    xr.testing.assert_identical(result, on_one_core)
    assert ("Designing filters", 1) in steps and ("Designing filters", 1 / 3) in steps


def test_a_cluster_takes_whole_points_and_outlives_a_killed_worker(
    cluster, monkeypatch, on_one_core
):
    psutil = pytest.importorskip("psutil")
    alive = [worker.pid for worker in cluster.workers.values()]

    def kill_one(step, share):
        if step == "Sweep points" and share > 0 and len(alive) == 2:
            psutil.Process(alive.pop()).kill()

    # These hold in this process alone.
    monkeypatch.setattr(designer, "design_fir", None)
    monkeypatch.setattr("sdla_xr.waveform.filtering.convolve", None)
    monkeypatch.setattr("sdla_xr.link.measurements._Meter", None)
    with cluster.get_client():
        result = run(Link(**SWEEP), progress=kill_one)
    assert len(alive) == 1 and os.getpid() not in alive

    assert result.children.keys() == on_one_core.children.keys()
    for node in on_one_core.subtree:
        got = result[node.path].to_dataset()
        xr.testing.assert_allclose(got, node.to_dataset(), rtol=1e-9, atol=0)
        kinds = {name: variable.dtype.kind for name, variable in got.variables.items()}
        assert kinds == {name: variable.dtype.kind for name, variable in node.variables.items()}
    # Of a sweep as a whole, the receiver says only that it would leave out quiet ends.
    assert expect.codes(result) ^ expect.codes(on_one_core) <= {"cdr.quiet_ends"}
    assert {"link.limit_not_measured"} < {warning.code for warning in read_warnings(result)}
    np.testing.assert_array_equal(
        result["receiver"]["locked"].sel(source_noise=2e-3), [True, True, True]
    )


def test_an_error_on_a_cluster_names_its_point(cluster):
    link = Link(**SWEEP | {"embed": [{"name": "pad", "model": "attenuator", "loss": [1, np.nan]}]})
    with pytest.raises(ValueError, match="pad_loss=nan") as here:
        link.run()
    with cluster.get_client(), expect.raises(here.value.code, str(here.value)):
        link.run()


def test_a_worker_process_changes_nothing_even_if_it_dies(monkeypatch, on_one_core):
    outcomes, run_there, map_here = [], worker_pool._Worker.run, worker_pool.WorkerPool.map
    one_at_a_time = threading.Lock()

    def run_and_count(worker, *task):
        if len({work for work, _ in outcomes} | {task[0]}) == 3:  # in the last of three steps
            worker.process.kill()
        outcomes.append((task[0], run_there(worker, *task)))
        return outcomes[-1][1]

    def map_when_started(pool, *arguments):
        with one_at_a_time:
            while not (pool._idle or pool._workers[0].is_lost):
                time.sleep(0.01)
            return map_here(pool, *arguments)

    monkeypatch.setenv("SDLA_XR_CORES", "2")
    monkeypatch.setattr(sweep_workers, "POINTS_PER_WORKER", 6)
    monkeypatch.setattr(worker_pool._Worker, "run", run_and_count)
    monkeypatch.setattr(worker_pool.WorkerPool, "map", map_when_started)
    xr.testing.assert_identical(run(Link(**SWEEP)), on_one_core)
    *done, lost = (outcome for _, outcome in outcomes)
    assert len(done) >= 2 and all(done) and lost is None
