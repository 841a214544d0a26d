"""Submitting slices to a Dask cluster, whose workers may join, pause or die."""

import collections
import concurrent.futures as futures
import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxsketch._core import _memory
from jaxsketch._core._checks import format_bytes
from jaxsketch.sweeps import machines, serialisation, workers
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.executors import Workers
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.workers import THIS_PROCESS, Outcome

_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.5
_STALLED_SECONDS = 10.0  # A worker that is paused and idle for this long will not free its memory.


@contextlib.contextmanager
def connect(client: Any) -> Iterator[Workers]:
    """The workers of a Dask client, or of the scheduler at an address."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("A scheduler needs Dask: install jaxsketch's extra 'cluster'.") from None
    with contextlib.ExitStack() as stack:
        try:
            if isinstance(client, str):
                client = stack.enter_context(
                    Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
        except (OSError, ValueError, RuntimeError) as error:
            raise ConnectionError(
                f"Could not reach a Dask scheduler at {client}: {error}. "
                "Is `dask scheduler` running?"
            ) from None
        try:
            yield _DaskWorkers(client)
        except KilledWorker as error:
            raise futures.BrokenExecutor from error


class _DaskWorkers(Workers):
    """The workers of a Dask client.

    The pickled job is the result of a task, so Dask copies it to each worker once, and recomputes
    it if it is lost. Each slice names its worker, because Dask would prefer workers that already
    have the job, whatever their memory. If that worker dies or stalls, the future is cancelled.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._polled = client, -math.inf
        self._available: dict[str, dict[str, Any]] = {}  # Dask's record of each, by address.
        self._stalled: dict[str, dict[str, Any]] = {}
        self._paused_since: dict[str, float] = {}
        self._slots: dict[str, int] = {}  # How many slices each usable worker may hold.
        self._tasks: dict[futures.Future[Any], str] = {}  # Unfinished tasks, and their workers.
        self._payloads: dict[str, Any] = {}  # The future of the pickled job, by its token.
        while not (hosts := self._describe_hosts()):
            self._refuse_if_stalled()
            time.sleep(_POLL_SECONDS)
        self.machine = machines.of_cluster(hosts)
        self._least_limit = min((host.limit for host in hosts if host.limit), default=0)
        self._memories_per_worker = math.ceil(self.machine.memories / len(hosts))

    def count(self) -> int:
        return sum(map(self._threads, self._slots))

    def capacity(self, per_memory: int) -> int:
        self._poll()
        self._slots = {}
        for address, worker in self._available.items():
            fitting = per_memory * self._memories_per_worker
            if 0 < _limit(worker) < self._least_limit:  # It joined late, with less memory.
                fitting *= _memory.usable(_limit(worker))
                fitting //= _memory.usable(self._least_limit)
            # One queued slice keeps a worker busy while a result travels. But a worker with more
            # threads than devices would start that slice at once, on a device that is in use.
            has_spare_thread = self._threads(address) < worker["nthreads"]
            if fitting:
                self._slots[address] = min(self._threads(address) + (not has_spare_thread), fitting)
        # The task that holds the pickled job, which every slice needs, may be on a stalled worker.
        if not self._slots or not all(payload.done() for payload in self._payloads.values()):
            self._refuse_if_stalled()
        return sum(self._slots.values())

    def submit(
        self, job: Job, chunk: Chunk, checkpoint: Checkpoint | None, report: Callable[[int], None]
    ) -> futures.Future[Outcome]:
        busy = collections.Counter(self._tasks[task] for task in self._tasks if not task.done())

        def load(address: str) -> tuple[bool, float]:
            return busy[address] >= self._slots[address], busy[address] / self._threads(address)

        with warnings.catch_warnings():  # Users cannot act on this warning of Dask's.
            warnings.filterwarnings("ignore", "Sending large graph")
            if job.token not in self._payloads:
                payload = self._client.submit(bytes, serialisation.dumps(job), key=job.token)
                self._payloads = {job.token: payload}
            given = job.token, chunk, checkpoint, self._payloads[job.token]
            return self._send(min(self._slots, key=load), workers.run_remotely, *given)

    def _send(self, address: str, call: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        remote = self._client.submit(call, THIS_PROCESS, *arguments, workers=[address], pure=False)
        self._tasks[task := _as_standard_future(remote)] = address
        return task

    def _threads(self, address: str) -> int:
        """How many slices a worker plays at once."""
        threads = self._available[address]["nthreads"]
        return min(threads, self._memories_per_worker) if self.machine.accelerated else threads

    def _describe_hosts(self) -> list[machines.Host]:
        """Describe every worker that is available now."""
        self._poll()
        asked = {
            self._send(address, workers.describe_host): worker
            for address, worker in self._available.items()
        }
        while futures.wait(self._tasks, _POLL_SECONDS).not_done:
            self._poll()
        return [
            task.result()._replace(threads=worker["nthreads"], limit=_limit(worker))
            for task, worker in asked.items()
            if not task.cancelled()
        ]

    def _poll(self) -> None:
        """Read the workers' states, and cancel the tasks of any that has died or stalled."""
        self._tasks = {task: address for task, address in self._tasks.items() if not task.done()}
        if time.monotonic() - self._polled < _POLL_SECONDS:
            return
        found = self._client.scheduler_info(n_workers=-1)["workers"]
        now = self._polled = time.monotonic()
        paused = {address for address in found if found[address]["status"] == "paused"}
        self._available = {address: found[address] for address in found if address not in paused}
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address in paused
            if not found[address]["metrics"]["task_counts"].get("executing")
        }
        long_ago = now - _STALLED_SECONDS
        self._stalled = {
            address: found[address] for address, t in self._paused_since.items() if t < long_ago
        }
        for task, address in self._tasks.items():
            if address in self._stalled or address not in found:
                task.cancel()

    def _refuse_if_stalled(self) -> None:
        for worker in self._stalled.values():
            held, limit = map(format_bytes, (worker["metrics"]["memory"], worker["memory_limit"]))
            raise ChildProcessError(
                f"Dask has paused the workers that this sweep needs: one holds {held} of its "
                f"{limit} while it runs nothing. Restart them, with a larger --memory-limit. What "
                "is stored is kept."
            )


def _limit(worker: dict[str, Any]) -> int:
    """The memory that a worker may fill, or 0 if Dask sets no limit."""
    return _memory.before_pause(worker["memory_limit"] or 0)


def _as_standard_future(remote: Any) -> futures.Future[Any]:
    """Wrap a Dask future, and free its result on the worker as soon as it has been fetched.

    The futures of Dask's own executor would never finish if their result could not be unpickled.
    """
    task: futures.Future[Any] = futures.Future()

    def deliver(_: Any) -> None:
        with contextlib.suppress(futures.InvalidStateError):  # `task` has been cancelled.
            try:
                task.set_result(remote.result())
            except futures.CancelledError:
                task.cancel()
            except BaseException as error:
                task.set_exception(error)

    task.add_done_callback(lambda _: remote.cancel() if task.cancelled() else remote.release())
    remote.add_done_callback(deliver)
    return task
