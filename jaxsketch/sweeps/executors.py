"""Submitting slices to a `concurrent.futures.Executor`: the user's, or a local pool of threads."""

import concurrent.futures as futures
import contextlib
import functools
import queue
import threading
from collections.abc import Callable
from typing import Any

from jaxsketch.sweeps import machines, serialisation, workers
from jaxsketch.sweeps.machines import Machine, Process
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Checkpoint, Job
from jaxsketch.sweeps.workers import THIS_PROCESS, Outcome

WORKERS_DIED = (
    "Workers died while they ran this sweep, most likely for lack of memory; their logs say. "
    "Give them more, or ask for smaller chunks with --memory. What is stored is kept."
)


class Workers:
    """The workers of any executor. Each is sent a job when it first lacks it, and keeps it.

    Attributes:
        machine: the devices and memory for which chunks are cut.
    """

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._payloads: dict[str, Any] = {}  # Each job in its pickled form, by its token.
        self._tried: set[tuple[str, str, int]] = set()
        self.machine = self._survey()

    def count(self) -> int:
        """How many slices can run at once now."""
        return self.machine.workers

    def capacity(self, fit: int) -> int:
        """How many slices to keep submitted, if `fit` of them fit in one worker's memory."""
        has_size = hasattr(self._executor, "_max_workers")  # Otherwise it may have many hosts.
        wanted = self.machine.workers if has_size else 4 * machines.cores()
        return min(wanted, fit * self.machine.memories)

    def submit(
        self, job: Job, chunk: Chunk, checkpoint: Checkpoint | None, report: Callable[[int], None]
    ) -> futures.Future[Outcome]:
        """Start a slice. Local workers call `report` with each round that they reach."""
        call = functools.partial(workers._run_remotely, THIS_PROCESS, job.token, chunk, checkpoint)
        return self._send(job, call, (job.token, chunk.id, checkpoint.round if checkpoint else 0))

    def _send(self, job: Job, call: Any, name: tuple[str, str, int]) -> futures.Future[Outcome]:
        if job.token not in self._payloads:
            self._payloads = {job.token: serialisation.dumps(job)}
        # A slice is submitted a second time only if its worker did not have the job.
        payload = self._payloads[job.token] if name in self._tried else None
        self._tried.add(name)
        return self._executor.submit(call, payload)

    def _survey(self) -> Machine:
        context = getattr(self._executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise ValueError(
                "JAX can hang in a forked process. Use "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
        host = self._executor.submit(workers.describe_host, THIS_PROCESS).result()
        size = getattr(self._executor, "_max_workers", None)
        if isinstance(self._executor, futures.ThreadPoolExecutor):
            return machines.of_host(host, size)
        return machines.of_cluster([Process(host, 1)] * size if size else [Process(host, None)])


class LocalWorkers(Workers):
    """A thread for each core or device. XLA runs without the GIL, and nothing is pickled."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.machine, devices = machines.this_machine(), machines.local_devices()
        self._devices: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for index in range(self.machine.workers):
            self._devices.put(devices[index % len(devices)])
        stack.enter_context(workers.blas().limit(limits=1))
        self._executor = stack.enter_context(futures.ThreadPoolExecutor(self.machine.workers))
        self._stopping = threading.Event()
        stack.callback(self._stopping.set)

    def capacity(self, fit: int) -> int:
        # One more than can run, so that no core waits while a chunk is stored.
        return min(self.machine.workers + 1, fit * self.machine.memories)

    def submit(
        self, job: Job, chunk: Chunk, checkpoint: Checkpoint | None, report: Callable[[int], None]
    ) -> futures.Future[Outcome]:
        def should_go_on(round_: int) -> bool:
            report(round_)
            return not self._stopping.is_set()

        def run() -> Outcome:
            device = self._devices.get()
            try:
                return workers.attempt(job, chunk, checkpoint, device, should_go_on)
            finally:
                self._devices.put(device)

        return self._executor.submit(run)
