"""Arrays on several devices, the memory of a GPU's layout, and clusters that fail."""

import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from common import TINY, python
from jax.sharding import Mesh, PartitionSpec
from reference import SPHERE

import diffpcm as pcm
from diffpcm.backend import devices
from diffpcm.design import workers
from diffpcm.design.rows import evaluate_rows
from diffpcm.design.sweep import default_chunk_size
from diffpcm.solver.run.grids import default_grid

pytestmark = pytest.mark.newest
PLANK = pcm.analytic.Plank()


@pytest.mark.slow
@pytest.mark.usefixtures("all_cores")
def test_every_way_of_sharding_gives_the_results_of_one_device():
    run = python(Path(__file__).with_name("sharded_runs.py"), JAX_NUM_CPU_DEVICES=4)
    assert run.stdout.split() == ["4"] * 3


@pytest.mark.slow
def test_work_stays_on_the_device_that_was_chosen_or_that_holds_the_data():
    run = python(Path(__file__).with_name("chosen_device.py"), JAX_NUM_CPU_DEVICES=2)
    assert run.returncode == 0


def test_memory_is_measured_on_the_program_that_then_runs(compiled):
    paths = ("shape.size", "material.latent_heat")
    job = workers.Job(SPHERE, PLANK, None, paths, paths, "float64", 37)
    assert workers.bytes_needed(job, 37) > 0
    assert compiled
    compiled.clear()
    assert np.isfinite(workers.run_chunk(job, 0, np.full((37, 2), [0.02, 3e5]))[1]["time"]).all()
    assert not compiled


def test_a_solve_under_shard_map_gives_the_plain_time():
    def time_at(h):
        return pcm.phase_change_time(pcm.with_parameters(SPHERE, {"surface.h": h[0]}), TINY)[None]

    mesh, rows = Mesh(np.array(jax.devices()[:1]), ("x",)), PartitionSpec("x")
    mapped = jax.jit(jax.shard_map(time_at, mesh=mesh, in_specs=rows, out_specs=rows))
    h = np.array([100.0])
    np.testing.assert_allclose(mapped(h), time_at(h), rtol=1e-9)


@pytest.fixture
def gpu_layout(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_default_chunks_fit_a_small_gpu_and_no_loop_runs_over_the_cells(gpu_layout):
    """benchmarks/gpu_chunks.py holds a series and a body to the same bounds."""
    paths = ("surface.h", "material.latent_heat")
    job = workers.Job(SPHERE, default_grid(SPHERE), None, paths, paths, "float64", 0)
    rows = default_chunk_size(job, 10**6)
    assert rows >= 256 and 1e7 < workers.bytes_needed(job, rows) < 4e9
    inputs = workers._inputs(job, np.zeros((rows, 2)))
    staged = evaluate_rows.jitted.trace(*inputs, paths=paths, gradients=())
    # Each of two grids loops over its steps, and over Newton's iterations.
    assert staged.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while") == 2 * 2


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    sizes = []

    def small_device(values, *rest, **static):
        sizes.append(len(values))
        if len(values) > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return evaluate_rows(values, *rest, **static)

    monkeypatch.setattr(workers, "evaluate_rows", small_device)
    h = np.linspace(50, 500, 14)
    found = pcm.sweep(SPHERE, {"surface.h": h}, PLANK, chunk_size=16)["time"]
    assert sizes == [16, 8, 4, 4, 4, 4]
    np.testing.assert_allclose(
        np.diff(found) / np.diff(1 / h), (found[0] - found[1]) / (1 / h[0] - 1 / h[1])
    )


@pytest.mark.filterwarnings("ignore")
def test_a_full_disk_on_a_worker_is_not_called_a_lost_scheduler(monkeypatch):
    from distributed import Client, LocalCluster

    def fails(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(workers, "run_chunk", fails)
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with (
        LocalCluster(protocol="tcp", **options) as cluster,
        Client(cluster) as client,
        pytest.raises(pcm.SolveError, match="worker.*No space"),
    ):
        pcm.sweep(SPHERE, {"surface.h": [1, 2]}, PLANK, client=client)


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_without_workers_says_so_and_a_lost_one_how_to_resume(
    monkeypatch, capsys, tmp_path
):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "PATIENCE", 0.2)
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(protocol="tcp", **options) as cluster:
        threading.Timer(1.5, cluster.close).start()
        with pytest.raises(pcm.SolveError, match="lost.*again to resume"):
            pcm.sweep(
                SPHERE, {"surface.h": [1, 2]}, PLANK, client=cluster.scheduler_address, out=tmp_path
            )
    assert capsys.readouterr().err.count("Waiting for workers") == 1
