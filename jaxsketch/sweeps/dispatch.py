"""Keeping the workers busy until every chunk is done.

A chunk is played in slices of a few seconds. Each slice returns a checkpoint, which is stored, and
from which any worker can play the next slice.
"""

import collections
import concurrent.futures as futures
import functools
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence

from jaxsketch._core._checks import TooLargeError
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.executors import Workers
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk, halves
from jaxsketch.sweeps.store import Store
from jaxsketch.sweeps.workers import Outcome

_SECONDS_BETWEEN_REPORTS = 0.2
_SECONDS_WORTH_SPLITTING = 5.0  # Of remaining work, not counting compilation.
_MOST_LOSSES = 3  # The sweep stops when one chunk has lost this many workers in a row.


class Dispatcher:
    """Plays a job's chunks. It halves one that does not fit, or that idle workers could share."""

    def __init__(
        self, job: Job, chunks: Sequence[Chunk], workers: Workers, store: Store | None
    ) -> None:
        self._job, self._workers, self._store = job, workers, store
        # Each group's first chunk starts first, so that workers compile different programs at once.
        leaders = set({chunk.group: chunk for chunk in reversed(chunks)}.values())
        self._waiting = collections.deque(sorted(chunks, key=lambda chunk: chunk not in leaders))
        self._running: dict[futures.Future[Outcome], Chunk] = {}
        self._checkpoints: dict[Chunk, Checkpoint | None] = {}  # Of the chunks that have begun.
        self._reached = dict.fromkeys(chunks, 0)  # The round that each chunk has reached.
        self._losses = collections.Counter[Chunk]()
        self._warned: set[str] = set()
        costs = {id_: group.footprint for id_, group in job.groups.items()}
        most = self._most_runs = {id_: cost.most_runs(job.machine) for id_, cost in costs.items()}
        # A chunk that was cut for more memory than there is now counts as if it were halved to fit.
        sizes = {(c.group, min(c.size, most[c.group])) for c in chunks if c.group in most}
        self._chunks_per_memory = min((most[id_] // size for id_, size in sizes), default=1)
        # This process holds a checkpoint of each running chunk, which limits their number too.
        held = max((size * costs[id_].on_host for id_, size in sizes), default=1)
        self._most_chunks = max(1, job.spare // held)

    def finish(self, progress: Callable[[float], None]) -> Generator[tuple[Chunk, Checkpoint]]:
        """Yield each chunk as it ends, or as it is found finished in the store.

        `progress` is called with the share of all the rounds that has been played.
        """
        total = self._job.horizon * sum(len(chunk.runs) for chunk in self._reached)
        try:
            while self._waiting or self._running:
                capacity = min(self._workers.capacity(self._chunks_per_memory), self._most_chunks)
                yield from self._fill(capacity)
                if self._running:
                    futures.wait(self._running, _SECONDS_BETWEEN_REPORTS, futures.FIRST_COMPLETED)
                elif self._waiting:  # Every worker has left.
                    time.sleep(_SECONDS_BETWEEN_REPORTS)
                for future in [future for future in self._running if future.done()]:
                    chunk = self._running.pop(future)
                    checkpoint = self._receive(chunk, future)
                    self._waiting.appendleft(chunk)
                    try:  # The next slice starts first, so that no worker waits for the disk.
                        yield from self._fill(capacity)
                    finally:
                        is_halved = chunk not in self._reached  # Its halves are stored already.
                        if self._store and checkpoint and not is_halved:
                            self._store.save(chunk, checkpoint)
                progress(sum(t * len(c.runs) for c, t in self._reached.items()) / total)
        finally:
            for future in self._running:
                future.cancel()

    def _fill(self, capacity: int) -> Iterator[tuple[Chunk, Checkpoint]]:
        """Start waiting chunks until `capacity` of them run, and yield those that are finished."""
        while self._waiting and len(self._running) < capacity:
            chunk = self._waiting.popleft()
            if chunk not in self._checkpoints:
                self._checkpoints[chunk] = self._store.load(chunk) if self._store else None
            checkpoint = self._checkpoints[chunk]
            self._reached[chunk] = checkpoint.round if checkpoint else 0
            if checkpoint and checkpoint.round == self._job.horizon:
                del self._checkpoints[chunk]
                yield chunk, checkpoint
            elif chunk.size > self._most_runs[chunk.group] or self._is_worth_splitting(chunk):
                self._halve(chunk)
            else:
                report = functools.partial(self._reached.__setitem__, chunk)
                self._running[self._workers.submit(self._job, chunk, checkpoint, report)] = chunk

    def _receive(self, chunk: Chunk, future: futures.Future[Outcome]) -> Checkpoint | None:
        """Take note of how a slice ended, and return its checkpoint if it reached one."""
        if future.cancelled():
            self._losses[chunk] += 1
            if self._losses[chunk] >= _MOST_LOSSES:
                raise futures.BrokenExecutor
        elif isinstance(outcome := future.result(), MemoryError):
            if chunk.size == 1:
                raise TooLargeError(
                    f"One run of {self._job.groups[chunk.group].name} does not fit in the memory "
                    f"that is free: {outcome}. Free the device of other processes, or use a "
                    "smaller sketch. What is stored is kept."
                )
            self._most_runs[chunk.group] = min(self._most_runs[chunk.group], chunk.size - 1)
        elif outcome:
            self._checkpoints[chunk], self._losses[chunk] = outcome, 0
            return outcome
        return None

    def _is_worth_splitting(self, chunk: Chunk) -> bool:
        """Whether to halve a chunk for workers that have joined since it was cut.

        Halving changes the rounding, so timing alone must never cause it.
        """
        checkpoint, workers = self._checkpoints[chunk], self._workers.count()
        others = len(self._running) + len(self._waiting)
        if not (checkpoint and 0 < chunk.workers < workers and others + 1 < workers):
            return False
        seconds_left = checkpoint.seconds * (self._job.horizon / checkpoint.round - 1)
        cost = _SECONDS_WORTH_SPLITTING + 2 * checkpoint.compile_seconds
        return len(chunk.runs) > 1 and seconds_left > cost

    def _halve(self, chunk: Chunk) -> None:
        if chunk.size > self._most_runs[chunk.group] and chunk.group not in self._warned:
            self._warned.add(chunk.group)
            warnings.warn(
                f"A chunk of {chunk.size:,} runs of {self._job.groups[chunk.group].name} does not "
                "fit in memory, so it is halved until it does, and goes on.",
                stacklevel=9,
            )
        checkpoint = self._checkpoints.pop(chunk)
        parts = {
            half: checkpoint and checkpoint.part(index, half.size / chunk.size)
            for half, index in halves(chunk)
        }
        if self._store:
            self._store.replace(chunk, parts)
        self._reached |= dict.fromkeys(parts, self._reached.pop(chunk))
        self._checkpoints |= parts
        self._waiting.extendleft(reversed(parts))
