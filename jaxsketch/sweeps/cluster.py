"""A Dask cluster's workers as they come and go, and which of them gets the next task."""

import collections
import concurrent.futures as futures
import contextlib
import time
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from jaxsketch import _memory
from jaxsketch._checks import format_bytes
from jaxsketch.sweeps import machines

_SECONDS_BETWEEN_LOOKS = 0.5
_SECONDS_STALLED = 10.0  # A worker that is paused and idle for so long will not free its memory.
_MOST_LOSSES = 3  # Of workers, under one task.


class LostError(ChildProcessError):
    """Workers die under a sweep."""

    def __init__(self) -> None:
        super().__init__(
            "Workers died while they ran this sweep, most likely for lack of memory; their logs "
            "say. Give them more, or ask for smaller chunks with --memory. What is stored is kept."
        )


class PausedError(ChildProcessError):
    """The workers that a sweep needs have paused, and stay so."""

    def __init__(self, worker: dict[str, Any]) -> None:
        held, limit = map(format_bytes, (worker["metrics"]["memory"], worker["memory_limit"]))
        super().__init__(
            f"Dask has paused the workers that this sweep needs: one holds {held} of its {limit} "
            "while it runs nothing. Restart them, with a larger --memory-limit. What is stored "
            "is kept."
        )


class _Worker(NamedTuple):
    threads: int
    limit: int | None


class Cluster:
    """Tasks are placed from here.

    Dask would send each to a worker that already has the data, whatever that worker's memory.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._workers: dict[str, _Worker] = {}  # Those that are not paused.
        self._idle_since: dict[str, float] = {}  # Of those that are paused and run nothing.
        self._stalled: dict[str, Any] = {}  # Those that have been so for long, as Dask sees them.
        self._shared: Any = None
        self._looked = -float("inf")
        self._tasks: dict[futures.Future[Any], tuple[str, Hashable]] = {}
        self._losses = collections.Counter[Hashable]()
        self._last: dict[Hashable, str] = {}  # Where each kind of task ran last.
        self._room: dict[str, int] = {}
        self._planned_limit: int | None = None

    def survey(self, ask: Callable[[], machines.Host]) -> list[machines.Process]:
        """Every worker that is there now. It waits for the first."""
        while True:
            self._look()
            asked = {self._send(at, at, ask): worker for at, worker in self._workers.items()}
            while futures.wait(asked, _SECONDS_BETWEEN_LOOKS).not_done:
                self._look()
                asked = {task: worker for task, worker in asked.items() if not task.cancelled()}
            if asked := {task: worker for task, worker in asked.items() if not task.cancelled()}:
                limits = [worker.limit for worker in asked.values() if worker.limit]
                self._planned_limit = min(limits, default=None)
                return [machines.Process(task.result(), *worker) for task, worker in asked.items()]
            self._refuse_if_stalled()
            time.sleep(_SECONDS_BETWEEN_LOOKS)

    def threads(self) -> list[int]:
        """Of each worker that can take a task."""
        return [self._workers[at].threads for at, room in self._room.items() if room]

    def room(self, most_threads: int | None, fit: int) -> int:
        """How many tasks to keep in flight, where `fit` fit in the smallest surveyed worker."""
        self._look()
        self._room = {}
        for at, (threads, limit) in self._workers.items():
            own = fit
            if limit and self._planned_limit and limit < self._planned_limit:  # It came late.
                own = fit * _memory.usable(limit) // _memory.usable(self._planned_limit)
            # One more than can run, so that it does not idle while a result travels. But a
            # spare thread would start that one, on another worker's device.
            wanted = most_threads if most_threads and most_threads < threads else threads + 1
            self._room[at] = min(wanted, own)
        # The shared task may be what waits on a stalled worker, and all the others need it.
        if not any(self._room.values()) or (self._shared and not self._shared.done()):
            self._refuse_if_stalled()
        return sum(self._room.values())

    def submit(self, name: Hashable, kind: Hashable, *call: Any) -> futures.Future[Any]:
        """To the least busy worker; of several, to the one that last had this `kind` of task.

        The future is cancelled if that worker is lost, or stalls.
        """
        if self._losses[name] >= _MOST_LOSSES:
            raise LostError
        busy = collections.Counter(at for task, (at, _) in self._tasks.items() if not task.done())

        def load(at: str) -> tuple[bool, float, bool]:
            is_full = busy[at] >= self._room[at]
            return is_full, busy[at] / self._workers[at].threads, at != self._last.get(kind)

        at = self._last[kind] = min((at for at, room in self._room.items() if room), key=load)
        return self._send(at, name, *call)

    def share(self, content: bytes, key: str) -> Any:
        """Stands for `content` among a task's arguments."""
        self._shared = self._submit(bytes, content, key=key)
        return self._shared

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _send(self, at: str, name: Hashable, *call: Any) -> futures.Future[Any]:
        task = _as_standard(self._submit(*call, workers=[at], pure=False))
        self._tasks[task] = at, name
        return task

    def _submit(self, *call: Any, **options: Any) -> Any:
        with warnings.catch_warnings():  # Its advice is for those who write the tasks.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, **options)

    def _look(self) -> None:
        self._tasks = {task: place for task, place in self._tasks.items() if not task.done()}
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS:
            return
        found, now = self._client.scheduler_info(n_workers=-1)["workers"], time.monotonic()
        self._workers = {
            at: _Worker(
                worker["nthreads"], _memory.before_pause(worker["memory_limit"] or 0) or None
            )
            for at, worker in found.items()
            if worker["status"] != "paused"
        }
        self._idle_since = {
            at: self._idle_since.get(at, now)
            for at, worker in found.items()
            if at not in self._workers and not worker["metrics"]["task_counts"].get("executing")
        }
        self._stalled = {
            at: found[at]
            for at, since in self._idle_since.items()
            if now - since > _SECONDS_STALLED
        }
        for task, (at, name) in self._tasks.items():
            if at in self._stalled:
                task.cancel()
            elif at not in found and task.cancel():
                self._losses[name] += 1
        self._looked = now

    def _refuse_if_stalled(self) -> None:
        if self._stalled:
            raise PausedError(next(iter(self._stalled.values())))


def _as_standard(remote: Any) -> futures.Future[Any]:
    """Unlike Dask's own executor, this frees a result on its worker as soon as it has come."""
    task: futures.Future[Any] = futures.Future()

    def deliver(_: Any) -> None:
        with contextlib.suppress(futures.InvalidStateError):  # It was cancelled from this side.
            try:
                task.set_result(remote.result())
            except futures.CancelledError:
                task.cancel()
            except BaseException as error:
                task.set_exception(error)

    task.add_done_callback(lambda _: remote.cancel() if task.cancelled() else remote.release())
    remote.add_done_callback(deliver)
    return task
