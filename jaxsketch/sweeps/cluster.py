"""Submitting slices to a Dask cluster, whose workers may join, pause or die."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import math
import sys
import time
import warnings
from collections.abc import Hashable
from typing import Any

from jaxsketch._core import _memory
from jaxsketch._core._checks import format_bytes
from jaxsketch.sweeps import machines, serialisation, workers
from jaxsketch.sweeps.executors import WORKERS_DIED, Workers
from jaxsketch.sweeps.machines import Machine, Process
from jaxsketch.sweeps.runner import Job

_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.5
_STALLED_SECONDS = 10.0  # A worker that is paused and idle for so long will not free its memory.
_MOST_DEATHS = 3  # Of workers, under one slice.


def connect(address: str) -> Any:
    """Return a Dask client for the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask: install jaxsketch's extra 'cluster'.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ConnectionError(
            f"Could not reach a Dask scheduler at {address}: {error}. Is `dask scheduler` running?"
        ) from None


class DaskWorkers(Workers):
    """The workers of a Dask client.

    The pickled job is the result of a task, so Dask copies it to each worker once, and makes it
    again if it is lost. Each slice names its worker, because Dask would prefer those that already
    have the job, whatever their memory. If that worker dies or stalls, the future is cancelled.
    """

    def __init__(self, client: Any, stack: contextlib.ExitStack) -> None:
        self._running: dict[str, dict[str, Any]] = {}  # Dask's record of each worker, by address.
        self._stalled: dict[str, dict[str, Any]] = {}
        self._paused_since: dict[str, float] = {}
        self._slots: dict[str, int] = {}  # How many slices each usable worker may hold.
        self._tasks: dict[futures.Future[Any], tuple[str, Hashable]] = {}  # Address and name.
        self._deaths = collections.Counter[Hashable]()
        self._polled = -math.inf
        stack.callback(lambda: [task.cancel() for task in self._tasks])
        super().__init__(client)

    def count(self) -> int:
        return sum(min(self._running[at]["nthreads"], self._most_threads) for at in self._slots)

    def capacity(self, fit: int) -> int:
        self._poll()
        self._slots = {}
        for at, worker in self._running.items():
            threads, limit = worker["nthreads"], _limit(worker)
            fitting = fit * self._memories_each
            if limit and self._least_limit and limit < self._least_limit:  # It joined late.
                fitting = fitting * _memory.usable(limit) // _memory.usable(self._least_limit)
            # One more than can run keeps it busy while a result travels. But a spare thread
            # would start that slice at once, on a device that is in use.
            wanted = self._most_threads if self._most_threads < threads else threads + 1
            if fitting:
                self._slots[at] = min(wanted, fitting)
        # The job itself may be waiting on a stalled worker, and every slice needs it.
        if not self._slots or not all(payload.done() for payload in self._payloads.values()):
            self._refuse_if_stalled()
        return sum(self._slots.values())

    def _send(self, job: Job, call: Any, name: Hashable) -> futures.Future[Any]:
        if self._deaths[name] >= _MOST_DEATHS:
            raise ChildProcessError(WORKERS_DIED)
        busy = collections.Counter(at for task, (at, _) in self._tasks.items() if not task.done())

        def load(at: str) -> tuple[bool, float]:
            return busy[at] >= self._slots[at], busy[at] / self._running[at]["nthreads"]

        with warnings.catch_warnings():  # Its advice is for those who write the tasks.
            warnings.filterwarnings("ignore", "Sending large graph")
            if job.token not in self._payloads:
                payload = self._executor.submit(bytes, serialisation.dumps(job), key=job.token)
                self._payloads = {job.token: payload}
            return self._send_to(min(self._slots, key=load), name, call, self._payloads[job.token])

    def _send_to(self, at: str, name: Hashable, *call: Any) -> futures.Future[Any]:
        task = _as_standard(self._executor.submit(*call, workers=[at], pure=False))
        self._tasks[task] = at, name
        return task

    def _survey(self) -> Machine:
        """Ask every worker that is there now, after waiting for the first."""
        ask = functools.partial(workers.describe_host, workers.THIS_PROCESS)
        processes: list[Process] = []
        while not processes:
            self._poll()
            if not self._running:
                self._refuse_if_stalled()
                time.sleep(_POLL_SECONDS)
            asked = {self._send_to(at, at, ask): worker for at, worker in self._running.items()}
            while futures.wait(self._tasks, _POLL_SECONDS).not_done:
                self._poll()
            answered = [(task, worker) for task, worker in asked.items() if not task.cancelled()]
            processes = [Process(task.result(), w["nthreads"], _limit(w)) for task, w in answered]
        machine = machines.of_cluster(processes)
        self._least_limit = min((p.limit for p in processes if p.limit), default=None)
        self._memories_each = math.ceil(machine.memories / len(processes))
        self._most_threads = self._memories_each if machine.accelerated else sys.maxsize
        return machine

    def _poll(self) -> None:
        """Read the workers' states, and cancel the tasks of any that has died or stalled."""
        self._tasks = {task: place for task, place in self._tasks.items() if not task.done()}
        if time.monotonic() - self._polled < _POLL_SECONDS:
            return
        found = self._executor.scheduler_info(n_workers=-1)["workers"]
        now = self._polled = time.monotonic()
        self._running = {at: worker for at, worker in found.items() if worker["status"] != "paused"}
        self._paused_since = {
            at: self._paused_since.get(at, now)
            for at, worker in found.items()
            if at not in self._running and not worker["metrics"]["task_counts"].get("executing")
        }
        long_ago = now - _STALLED_SECONDS
        self._stalled = {at: found[at] for at, t in self._paused_since.items() if t < long_ago}
        for task, (at, name) in self._tasks.items():
            if at in self._stalled:
                task.cancel()
            elif at not in found and task.cancel():
                self._deaths[name] += 1

    def _refuse_if_stalled(self) -> None:
        for worker in self._stalled.values():
            held, limit = map(format_bytes, (worker["metrics"]["memory"], worker["memory_limit"]))
            raise ChildProcessError(
                f"Dask has paused the workers that this sweep needs: one holds {held} of its "
                f"{limit} while it runs nothing. Restart them, with a larger --memory-limit. What "
                "is stored is kept."
            )


def _limit(worker: dict[str, Any]) -> int | None:
    return _memory.before_pause(worker["memory_limit"] or 0) or None


def _as_standard(remote: Any) -> futures.Future[Any]:
    """Wrap a future of Dask's. Unlike its own executor, this frees a result once it has come."""
    from distributed import KilledWorker

    task: futures.Future[Any] = futures.Future()

    def deliver(_: Any) -> None:
        with contextlib.suppress(futures.InvalidStateError):  # It was cancelled from this side.
            try:
                task.set_result(remote.result())
            except futures.CancelledError:
                task.cancel()
            except KilledWorker:
                task.set_exception(ChildProcessError(WORKERS_DIED))
            except BaseException as error:
                task.set_exception(error)

    task.add_done_callback(lambda _: remote.cancel() if task.cancelled() else remote.release())
    remote.add_done_callback(deliver)
    return task
