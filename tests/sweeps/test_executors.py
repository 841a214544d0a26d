import concurrent.futures as futures
import contextlib
import json
import multiprocessing
import socket
import subprocess
import sys
import time

import pytest
from small_sweep import assert_same, run

from jaxsketch.sweeps import cluster


def test_any_executor_gets_the_data_at_most_once_a_worker(unbroken):
    class Counting(futures.ThreadPoolExecutor):
        payloads = 0
        _client = None  # An attribute of this name does not make it Dask's.

        def submit(self, function, *arguments):
            self.payloads += any(isinstance(argument, bytes) for argument in arguments)
            return super().submit(function, *arguments)

    with Counting(2) as pool:
        assert_same(run(executor=pool), unbroken)
    assert 1 <= pool.payloads <= 2


def test_a_chunk_that_ends_just_before_the_pool_breaks_is_stored(tmp_path):
    class Breaking(futures.ThreadPoolExecutor):
        has_job = False

        def submit(self, function, *arguments):
            if self.has_job:
                raise futures.BrokenExecutor
            self.has_job = isinstance(arguments[-1], bytes)
            return super().submit(function, *arguments)

    with Breaking(1) as pool, pytest.raises(ChildProcessError, match="What is stored is kept"):
        run(executor=pool, out=tmp_path)
    assert len(list(tmp_path.glob("chunks/*.npz"))) == 1


def test_forked_processes_are_refused():
    pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        run(executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_result(tmp_path):
    distributed = pytest.importorskip("distributed")
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *local], cwd=tmp_path
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        while not (tmp_path / "scheduler.json").exists():
            time.sleep(0.1)
        time.sleep(0.1)
        address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
        victim, _ = (start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2))
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2)
        killed_at = []

        def kill_one(done, total):
            if done and not killed_at:
                victim.kill()
                killed_at.append(done / total)

        assert_same(run(seeds=40, executor=address, progress=kill_one), run(seeds=40))
        assert killed_at[0] < 1


def test_an_unreachable_scheduler(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"Could not reach a Dask scheduler at {address}"):
            run(executor=address)
