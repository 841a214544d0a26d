"""Submitting slices to a `concurrent.futures.Executor`: the user's, or a local pool of threads."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

from jaxsketch.sweeps import machines, serialisation, workers
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.workers import THIS_PROCESS, Outcome

WORKERS_DIED = (
    "Workers died while they ran this sweep, most likely for lack of memory; see their logs. "
    "Give them more memory, or ask for smaller chunks with --memory. What is stored is kept."
)


@contextlib.contextmanager
def open_workers(executor: Any) -> Iterator["Workers"]:
    """`executor` is None, an `Executor`, a Dask client, or a Dask scheduler's address."""
    client = getattr(executor, "_client", executor)  # Dask's own executor wraps a client.
    try:
        if executor is None:
            with workers.blas().limit(limits=1), contextlib.closing(_Threads()) as threads:
                yield threads
        elif isinstance(executor, str) or hasattr(client, "get_executor"):
            from jaxsketch.sweeps import cluster  # Dask is optional, and slow to import.

            with cluster.connect(client) as connected:
                yield connected
        elif hasattr(executor, "submit"):
            yield Workers(executor)
        else:
            raise ValueError(f"executor must be an Executor or an address, got {executor!r}.")
    except futures.BrokenExecutor as error:
        raise ChildProcessError(WORKERS_DIED) from error


class Workers:
    """The workers of any executor. A worker is sent the pickled job only if it lacks it.

    Attributes:
        machine: the devices and memory for which chunks are cut.
    """

    def __init__(self, executor: Any) -> None:
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise ValueError(
                "JAX can hang in a forked process. Use "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
        host = executor.submit(workers.describe_host, THIS_PROCESS).result()
        size = getattr(executor, "_max_workers", None)
        if isinstance(executor, futures.ThreadPoolExecutor):
            self.machine = machines.of_host(host._replace(threads=size))
        else:
            self.machine = machines.of_cluster(
                [host._replace(threads=1)] * size if size else [host]
            )
        # An executor that does not say its size may have many hosts.
        self._most_slices = self.machine.workers if size else 4 * machines.cores()
        self._executor, self._pickled = executor, functools.lru_cache(1)(serialisation.dumps)
        self._submitted: dict[Chunk, int] = {}  # The round at which each chunk's last slice began.

    def count(self) -> int:
        """How many slices can run at once now."""
        return self.machine.workers

    def capacity(self, per_memory: int) -> int:
        """How many slices to keep submitted, if `per_memory` fit in each memory of `machine`."""
        return min(self._most_slices, per_memory * self.machine.memories)

    def submit(
        self, job: Job, chunk: Chunk, checkpoint: Checkpoint | None, report: Callable[[int], None]
    ) -> futures.Future[Outcome]:
        """Start a slice. Local workers call `report` with each round that they reach."""
        payload, start = self._pickled(job), checkpoint.round if checkpoint else 0
        # A slice is submitted a second time only if its worker did not have the job.
        is_repeated, self._submitted[chunk] = self._submitted.get(chunk) == start, start
        given = job.token, chunk, checkpoint, payload if is_repeated else None
        return self._executor.submit(workers.run_remotely, THIS_PROCESS, *given)


class _Threads(Workers):
    """A thread for each core or device. XLA runs without the GIL, and nothing is pickled."""

    def __init__(self) -> None:
        self.machine, devices = machines.this_machine(), itertools.cycle(machines.local_devices())
        self._most_slices = self.machine.workers + 1  # So no core waits while a chunk is stored.
        self._executor = futures.ThreadPoolExecutor(self.machine.workers)
        self._device_of: dict[int, Any] = collections.defaultdict(devices.__next__)  # By thread.
        self._is_open = True

    def submit(
        self, job: Job, chunk: Chunk, checkpoint: Checkpoint | None, report: Callable[[int], None]
    ) -> futures.Future[Outcome]:
        def should_go_on(round_: int) -> bool:
            report(round_)
            return self._is_open

        def run() -> Outcome:
            device = self._device_of[threading.get_ident()]
            return workers.attempt(job, chunk, checkpoint, device, should_go_on)

        return self._executor.submit(run)

    def close(self) -> None:
        """Stop the running slices after their current calls, and wait for them."""
        self._is_open = False
        self._executor.shutdown()
