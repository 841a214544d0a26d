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
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxsketch._core._checks import TooLargeError
from jaxsketch.sweeps import cluster, plan
from jaxsketch.sweeps.executors import LocalWorkers, Workers, reporting_deaths
from jaxsketch.sweeps.plan import Allowance, Chunk
from jaxsketch.sweeps.runner import Checkpoint, Job
from jaxsketch.sweeps.store import Store
from jaxsketch.sweeps.workers import Outcome, OutOfMemory

_SECONDS_BETWEEN_REPORTS = 0.2
_SECONDS_WORTH_SHARING = 5.0  # Of a chunk's remaining work, beyond what compiling its halves costs.


@contextlib.contextmanager
def open_workers(executor: Any) -> Iterator[Workers]:
    """`executor` is None, an `Executor`, a Dask client, or a Dask scheduler's address."""
    with contextlib.ExitStack() as stack, reporting_deaths():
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


class Dispatcher:
    """Plays a job's chunks. It halves one that does not fit, or that idle workers could share."""

    def __init__(
        self,
        job: Job,
        chunks: Sequence[Chunk],
        workers: Workers,
        allowance: Allowance,
        store: Store | None,
    ) -> None:
        self._job, self._workers, self._allowance, self._store = job, workers, allowance, store
        # Each group's first chunk leads, so that workers compile different programs at once.
        leaders = set({chunk.group: chunk for chunk in reversed(chunks)}.values())
        self._waiting = collections.deque(sorted(chunks, key=lambda chunk: chunk not in leaders))
        self._running: dict[futures.Future[Outcome], Chunk] = {}
        self._checkpoints: dict[Chunk, Checkpoint | None] = {}
        self._reached = dict.fromkeys(chunks, 0)
        self._most_runs = dict(allowance.runs)
        self._warned: set[str] = set()

    def finish(
        self, progress: Callable[[int, int], None] | None
    ) -> Iterator[tuple[Chunk, Checkpoint]]:
        """Yield each chunk as it ends, or as it is found finished in the store."""
        total = self._job.horizon * sum(len(chunk.runs) for chunk in self._reached)
        try:
            while self._waiting or self._running:
                capacity = self._workers.capacity(self._allowance.at_once)
                capacity = min(capacity, self._allowance.in_flight)
                while self._waiting and len(self._running) < capacity:
                    yield from self._start(self._waiting.popleft())
                if self._running:
                    futures.wait(self._running, _SECONDS_BETWEEN_REPORTS, futures.FIRST_COMPLETED)
                elif self._waiting:  # Every worker has left.
                    time.sleep(_SECONDS_BETWEEN_REPORTS)
                for future in [future for future in self._running if future.done()]:
                    yield from self._collect(future, capacity)
                if progress:
                    progress(sum(t * len(c.runs) for c, t in self._reached.items()), total)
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
        if isinstance(outcome, OutOfMemory):
            if chunk.size == 1:
                raise TooLargeError(
                    f"One run of {self._job.groups[chunk.group].name} does not fit in the memory "
                    f"that is free: {outcome.message} Free the device of other processes, or use a "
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
                stacklevel=8,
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
