"""Who does the work, and in how much memory. These Dask workers are threads of this process."""

import collections
import concurrent.futures as futures
import contextlib
import importlib
import json
import multiprocessing
import threading
import time

import jax
import pytest
import small_sweep
import xarray as xr
from click.testing import CliRunner
from small_sweep import assert_same, run

import jaxsketch as js
from jaxsketch._core import _memory
from jaxsketch.cli import main
from jaxsketch.sweeps import cluster, dispatch, plan, runner, workers

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def held(monkeypatch):
    """What each worker's monitor reads, in place of the memory of this whole process."""
    found = collections.defaultdict(lambda: _memory.RUNTIME_BYTES)
    monitor = distributed.system_monitor.SystemMonitor
    monkeypatch.setattr(monitor, "get_process_memory", lambda self: found[self])
    return found


@pytest.fixture
def client(held):
    """A cluster with Dask's own thresholds."""
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    settings |= {"host": "127.0.0.1", "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=2, memory_limit="1.9GB", **settings) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def work(monkeypatch):
    """The run-rounds that each worker has played."""
    played = collections.Counter()

    def run_slice(job, chunk, before, *rest):
        after = runner.run_slice(job, chunk, before, *rest)
        rounds = after.round - (before.round if before else 0)
        played[distributed.get_worker().address] += rounds * len(chunk.runs)
        return after._replace(seconds=100.0, compile_seconds=1.0)  # As if it were a long sweep.

    monkeypatch.setattr(workers, "run_slice", run_slice)
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.01)
    return played


def joining(client, **settings):
    """A progress callback at whose first call a third worker joins."""

    def progress(done, total):
        if len(client.cluster.workers) == 2:
            client.cluster.new_spec["options"] = client.cluster.new_spec["options"] | settings
            client.cluster.scale(3)
            client.wait_for_workers(3)

    return progress


def test_both_workers_and_a_late_one_do_work(client, work, short_slices, tmp_path):
    settings = {"seeds": 16, "ridge": 0.5, "chunk_size": None, "executor": client, "out": tmp_path}
    found = run(**settings, progress=joining(client))
    assert len(work) == 3
    assert work.total() == 16 * 2500
    chunks = json.loads((tmp_path / "sweep.json").read_text())["chunks"]
    assert sorted(len(chunk["rows"]) for chunk in chunks)[:2] == [4, 4]
    assert not found.failed.any()


def test_a_cluster_that_stays_as_it_is_keeps_its_chunks(client, work, short_slices, tmp_path):
    run(seeds=16, ridge=0.5, chunk_size=None, executor=client, out=tmp_path)
    assert len(work) == len(list(tmp_path.glob("chunks/*.npz"))) == 2


def test_results_are_stored_beside_a_default_client(client, unbroken, tmp_path):
    with distributed.Client(client.cluster) as default:
        run(executor=default, out=tmp_path)
    assert_same(xr.load_dataset(tmp_path / "results.nc"), unbroken)


def test_a_late_worker_that_is_too_small_is_left_out(client, work, short_slices, monkeypatch):
    monkeypatch.setattr(plan.Footprint, "peak", 200 * 10**6)
    found = run(executor=client, progress=joining(client, memory_limit="1GB"))
    assert len(client.nthreads()) == 3
    assert len(work) == 2
    assert not found.failed.any()


def test_dasks_limit_refuses_at_once(client, slices, tmp_path, monkeypatch):
    large = js.envs.linear(10_000, rank=2)
    for env in (large, [small_sweep.env(), large]):
        with pytest.raises(MemoryError, match=r"oful needs .* are 870 MB.*--memory-limit"):
            js.sweep("oful", env, 1, 10, executor=client)
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    flags = f"synthetic --dim 10000 --rank 2 --policy oful --out {tmp_path / 'out'} --scheduler"
    done = CliRunner().invoke(main, ["run", *flags.split(), client.scheduler.address])
    assert (done.exit_code, "870 MB" in done.stderr) == (2, True)
    assert settings["jax_platforms"] == "cpu"
    assert not slices


class Unreadable:
    def __reduce__(self):
        return importlib.import_module, ("a_module_that_only_the_workers_have",)


def test_a_result_that_cannot_be_unpickled_ends_the_sweep(client, monkeypatch):
    monkeypatch.setattr(workers, "run_slice", lambda *_: Unreadable())
    deadline = time.monotonic() + 60

    def progress(done, total):
        assert time.monotonic() < deadline

    with pytest.raises(ModuleNotFoundError, match="only_the_workers"):
        run(executor=client, progress=progress)


def test_a_task_that_outlives_no_worker_ends_the_sweep(client, monkeypatch):
    monkeypatch.setattr(dispatch, "_MOST_LOSSES", 1)
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.01)
    busy, over = [], threading.Event()

    def hang(*_):
        busy.append(distributed.get_worker().address)
        over.wait(60)

    def lose(done, total):
        if busy:
            client.sync(client.cluster.scheduler.remove_worker, busy.pop(), stimulus_id="lost")

    monkeypatch.setattr(workers, "run_slice", hang)
    try:
        with pytest.raises(OSError, match="Workers died"):
            run(seeds=2, executor=client, progress=lose)
    finally:
        over.set()


@pytest.fixture
def filling(client, held, work, short_slices, monkeypatch):
    """Makes these workers pass 80% of their memory, from the end of their first slice."""
    play = workers.run_slice

    def fill(addresses):
        def run_slice(*arguments):
            after, worker = play(*arguments), distributed.get_worker()
            if worker.address in addresses:
                held[worker.monitor] = int(0.85 * worker.memory_manager.memory_limit)
                while worker.status.name != "paused":
                    time.sleep(0.01)
            return after

        monkeypatch.setattr(workers, "run_slice", run_slice)

    monkeypatch.setattr(cluster, "_STALLED_SECONDS", 1)
    return fill


@pytest.mark.timeout(200)
def test_the_chunks_of_a_worker_that_pauses_move(client, filling, work, unbroken):
    full, other = client.nthreads()
    filling([full])
    assert_same(run(executor=client), unbroken)
    assert 0 < work[full] < work[other] / 4
    assert_same(run(executor=client), unbroken)  # It is paused from the start.


@pytest.mark.timeout(200)
def test_a_sweep_whose_workers_all_pause_stops_with_the_cause(client, filling, tmp_path):
    filling(client.nthreads())
    for _ in ("midway", "at the start"):
        with pytest.raises(OSError, match=r"paused .* 1\.6\d GB of its 1\.9 GB.*--memory-limit"):
            run(executor=client, out=tmp_path)
    assert list(tmp_path.glob("chunks/*.npz"))


@pytest.mark.timeout(200)
def test_a_real_worker_that_jax_alone_makes_pause_stops_the_sweep(monkeypatch):
    monkeypatch.setattr(cluster, "_STALLED_SECONDS", 1)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.worker.memory.terminate": False}),
        distributed.LocalCluster(n_workers=1, memory_limit="200MB", **settings) as local,
        distributed.Client(local, set_as_default=False) as client,
        pytest.raises(OSError, match="paused"),
    ):
        run(executor=client)


def test_a_broken_pool_is_a_clear_error(monkeypatch):
    def die(*_):
        raise futures.process.BrokenProcessPool

    monkeypatch.setattr(workers, "run_remotely", die)
    with futures.ThreadPoolExecutor(1) as pool, pytest.raises(OSError, match="Workers died"):
        run(executor=pool)


def test_a_pool_is_cut_for_its_own_size(slices):
    with futures.ThreadPoolExecutor(3) as pool:
        run(ridge=0.5, horizon=10, chunk_size=None, executor=pool)
    assert slices == [(4, 0)] * 3


@pytest.mark.parametrize("call", [js.sweep, js.tune])
def test_a_client_makes_its_data_on_the_cpu(call):
    def env():
        raise LookupError(jax.default_device.value)

    with futures.ThreadPoolExecutor(1) as pool, pytest.raises(LookupError) as raised:
        call("oful", env, executor=pool)
    assert raised.value.args == (jax.devices("cpu")[0],)


def test_locks_go_round_the_devices_and_are_freed(tmp_path, monkeypatch):
    monkeypatch.setattr(workers.tempfile, "gettempdir", lambda: tmp_path)
    monkeypatch.setattr(workers.machines, "local_devices", lambda: ["a", "b", "c"])
    monkeypatch.setattr(workers, "_idle", idle := [])
    with contextlib.ExitStack() as stack:
        taken = [stack.enter_context(workers._least_used_device()) for _ in range(4)]
    assert taken == ["a", "b", "c", "a"]
    dict(idle)[1].release()  # As if its process had died.
    assert workers._claim_number()[0] == 1


@pytest.mark.slow
def test_a_process_pool_spreads_over_the_devices(unbroken, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(run(seeds=48, executor=pool).isel(seed=slice(12)), unbroken)
        used = dict(task.result() for task in [pool.submit(small_sweep.devices_used) for _ in "ab"])
    assert sorted(map(sorted, used.values())) == [[0], [1]]
