"""Keeping the workers busy until every chunk is done."""

import collections
import concurrent.futures as futures
import functools
from collections.abc import Callable, Iterator, Sequence

from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Job, Progress
from jaxsketch.sweeps.store import Store
from jaxsketch.sweeps.workers import Workers

_SECONDS_BETWEEN_REPORTS = 0.2


def finish(
    job: Job,
    chunks: Sequence[Chunk],
    workers: Workers,
    fit: int,
    store: Store | None,
    on_progress: Callable[[int, int], None] | None,
) -> Iterator[tuple[Chunk, Progress]]:
    """Yield each chunk as it ends, or as it is found in the store. Every slice is stored."""
    waiting = collections.deque(_new_programs_first(chunks))
    running: dict[futures.Future[Progress | None], tuple[Chunk, Progress | None]] = {}
    reached = dict.fromkeys(chunks, 0)
    sizes = [len(chunk.runs) for chunk in chunks]

    def submit(chunk: Chunk, progress: Progress | None) -> None:
        report = functools.partial(reached.__setitem__, chunk)
        running[workers.submit(job, chunk, progress, report)] = chunk, progress

    def take(chunk: Chunk, progress: Progress | None) -> Iterator[tuple[Chunk, Progress]]:
        reached[chunk] = progress.round if progress else 0
        if progress and progress.round == job.horizon:
            yield chunk, progress
        else:
            submit(chunk, progress)

    try:
        while waiting or running:
            room = workers.room(fit)
            while waiting and len(running) < room:
                chunk = waiting.popleft()
                yield from take(chunk, store.load(chunk) if store else None)
            done, _ = futures.wait(running, _SECONDS_BETWEEN_REPORTS, futures.FIRST_COMPLETED)
            for future in done:
                chunk, before = running.pop(future)
                progress = future.result()
                if progress and store:
                    store.save(chunk, progress)
                yield from take(chunk, progress or before)
            if on_progress:
                played = sum(t * size for t, size in zip(reached.values(), sizes, strict=True))
                on_progress(played, job.horizon * sum(sizes))
    finally:
        for future in running:
            future.cancel()


def _new_programs_first(chunks: Sequence[Chunk]) -> list[Chunk]:
    """Each group's first chunk leads, so that workers compile different programs at once."""
    first = {chunk.group: chunk for chunk in reversed(chunks)}
    leaders = set(first.values())
    return sorted(chunks, key=lambda chunk: chunk not in leaders)
