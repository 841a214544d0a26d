"""Keeping the workers busy until every chunk is done.

A chunk is played in slices of a few seconds. Each slice returns a checkpoint, which is stored, and
from which any worker can play the next slice.
"""

import collections
import concurrent.futures as futures
import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from jaxsketch._core._checks import TooLargeError
from jaxsketch.sweeps import cluster, plan
from jaxsketch.sweeps.executors import WORKERS_DIED, LocalWorkers, Workers
from jaxsketch.sweeps.machines import Machine
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Checkpoint, Job
from jaxsketch.sweeps.store import Store
from jaxsketch.sweeps.workers import Outcome

_SECONDS_BETWEEN_REPORTS = 0.2
_SECONDS_WORTH_SHARING = 5.0  # Of a chunk's remaining work, beyond what compiling its halves costs.


@contextlib.contextmanager
def open_workers(executor: Any) -> Iterator[Workers]:
    """`executor` is None, an `Executor`, a Dask client, or a Dask scheduler's address."""
    try:
        with contextlib.ExitStack() as stack:
            if isinstance(executor, str):
                executor = stack.enter_context(cluster.connect(executor))
            client = getattr(executor, "_client", executor)  # Dask's own executor has one.
            if executor is None:
                yield LocalWorkers(stack)
            elif hasattr(client, "get_executor"):
                yield cluster.DaskWorkers(client, stack)
            elif hasattr(executor, "submit"):
                yield Workers(executor)
            else:
                raise ValueError(f"executor must be an Executor or an address, got {executor!r}.")
    except futures.BrokenExecutor as error:
        raise ChildProcessError(WORKERS_DIED) from error


class Dispatcher:
    """Plays a job's chunks. It halves one that does not fit, or that idle workers could share.

    `machine` has the memory that is left for chunks, and `spare` is what this process has left.
    """

    def __init__(
        self,
        job: Job,
        chunks: Sequence[Chunk],
        workers: Workers,
        machine: Machine,
        spare: int,
        store: Store | None,
    ) -> None:
        self._job, self._workers, self._store = job, workers, store
        # Each group's first chunk leads, so that workers compile different programs at once.
        leaders = set({chunk.group: chunk for chunk in reversed(chunks)}.values())
        self._waiting = collections.deque(sorted(chunks, key=lambda chunk: chunk not in leaders))
        self._running: dict[futures.Future[Outcome], Chunk] = {}
        self._checkpoints: dict[Chunk, Checkpoint | None] = {}
        self._reached = dict.fromkeys(chunks, 0)
        self._warned: set[str] = set()
        costs = {id_: group.footprint for id_, group in job.groups.items()}
        most = self._most_runs = {id_: cost.most_runs(machine) for id_, cost in costs.items()}
        # A chunk that was cut for more memory than there is now counts as if it were halved to fit.
        sizes = {(c.group, min(c.size, most[c.group])) for c in chunks if c.group in most}
        self._in_one_memory = min((most[id_] // size for id_, size in sizes), default=1)
        held = max((size * costs[id_].on_host for id_, size in sizes), default=1)
        self._in_all = max(1, spare // held)  # This process holds a checkpoint of each.

    def finish(self, progress: Callable[[float], None]) -> Generator[tuple[Chunk, Checkpoint]]:
        """Yield each chunk as it ends, or as it is found finished in the store.

        `progress` is called with the share of all the rounds that has been played.
        """
        total = self._job.horizon * sum(len(chunk.runs) for chunk in self._reached)
        try:
            while self._waiting or self._running:
                capacity = min(self._workers.capacity(self._in_one_memory), self._in_all)
                while self._waiting and len(self._running) < capacity:
                    yield from self._start(self._waiting.popleft())
                if self._running:
                    futures.wait(self._running, _SECONDS_BETWEEN_REPORTS, futures.FIRST_COMPLETED)
                elif self._waiting:  # Every worker has left.
                    time.sleep(_SECONDS_BETWEEN_REPORTS)
                for future in [future for future in self._running if future.done()]:
                    yield from self._collect(future, capacity)
                progress(sum(t * len(c.runs) for c, t in self._reached.items()) / total)
        finally:
            for future in self._running:
                future.cancel()

    def _start(self, chunk: Chunk) -> Iterator[tuple[Chunk, Checkpoint]]:
        if chunk not in self._checkpoints:
            self._checkpoints[chunk] = self._store.load(chunk) if self._store else None
        checkpoint = self._checkpoints[chunk]
        self._reached[chunk] = checkpoint.round if checkpoint else 0
        if checkpoint and checkpoint.round == self._job.horizon:
            del self._checkpoints[chunk]
            yield chunk, checkpoint
        elif self._is_too_large(chunk) or self._is_worth_sharing(chunk):
            self._halve(chunk)
        else:
            report = functools.partial(self._reached.__setitem__, chunk)
            self._running[self._workers.submit(self._job, chunk, checkpoint, report)] = chunk

    def _collect(
        self, future: futures.Future[Outcome], capacity: int
    ) -> Iterator[tuple[Chunk, Checkpoint]]:
        chunk, outcome = self._running.pop(future), None if future.cancelled() else future.result()
        if isinstance(outcome, MemoryError):
            if chunk.size == 1:
                raise TooLargeError(
                    f"One run of {self._job.groups[chunk.group].name} does not fit in the memory "
                    f"that is free: {outcome}. Free the device of other processes, or use a "
                    "smaller sketch. What is stored is kept."
                )
            self._most_runs[chunk.group] = min(self._most_runs[chunk.group], chunk.size - 1)
        if not isinstance(outcome, Checkpoint):
            self._waiting.appendleft(chunk)
            return
        self._checkpoints[chunk], self._reached[chunk] = outcome, outcome.round
        must_halve = self._is_too_large(chunk) or self._is_worth_sharing(chunk)
        ended = outcome.round == self._job.horizon
        if not (ended or must_halve) and len(self._running) < capacity:
            yield from self._start(chunk)  # First, so that its worker does not wait for the disk.
        elif not ended:
            self._waiting.appendleft(chunk)
        if self._store:
            self._store.save(chunk, outcome)
        if ended:
            yield from self._start(chunk)

    def _is_too_large(self, chunk: Chunk) -> bool:
        return chunk.size > self._most_runs[chunk.group]

    def _is_worth_sharing(self, chunk: Chunk) -> bool:
        """True only if workers have joined, so that timing alone never changes the rounding."""
        checkpoint, workers = self._checkpoints[chunk], self._workers.count()
        others = len(self._running) + len(self._waiting)
        if not (checkpoint and 0 < chunk.workers < workers and others + 1 < workers):
            return False
        seconds_left = checkpoint.seconds * (self._job.horizon / checkpoint.round - 1)
        cost = _SECONDS_WORTH_SHARING + 2 * checkpoint.compile_seconds
        return len(chunk.runs) > 1 and seconds_left > cost

    def _halve(self, chunk: Chunk) -> None:
        if self._is_too_large(chunk) and chunk.group not in self._warned:
            self._warned.add(chunk.group)
            warnings.warn(
                f"A chunk of {chunk.size:,} runs of {self._job.groups[chunk.group].name} does not "
                "fit in memory, so it is halved until it does, and goes on.",
                stacklevel=9,
            )
        checkpoint = self._checkpoints.pop(chunk)
        halves = {
            half: checkpoint and checkpoint.part(index, half.size / chunk.size)
            for half, index in plan.halves(chunk)
        }
        if self._store:
            self._store.replace(chunk, halves)
        self._reached |= dict.fromkeys(halves, self._reached.pop(chunk))
        self._checkpoints |= halves
        self._waiting.extendleft(reversed(halves))
