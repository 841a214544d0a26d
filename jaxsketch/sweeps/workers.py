"""The tasks that a worker runs, whether it is a thread, a process or a worker of Dask's."""

import functools
import gc
import os
import re
import threading
import uuid
from typing import Any, TypeAlias

import jax
import threadpoolctl

from jaxsketch._core._checks import TooLargeError
from jaxsketch.sweeps import device_locks, groups, identity, machines, serialisation, traces
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Checkpoint, Job, run_slice

THIS_PROCESS = uuid.uuid4().hex
_NO_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED|failed to allocate", re.I)
_MOST_JOBS = 4
_jobs: dict[str, Job] = {}  # The last few that this process was sent, by their tokens.
_jobs_lock = threading.Lock()

Outcome: TypeAlias = Checkpoint | MemoryError | None  # None means: submit the slice again.


def attempt(job: Job, chunk: Chunk, checkpoint: Checkpoint | None, *rest: Any) -> Outcome:
    """Call `run_slice`, and return a lack of memory as a value, so that the chunk can be halved."""
    try:
        return run_slice(job, chunk, checkpoint, *rest)
    except TooLargeError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:  # JAX raises either of the last two.
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        message = str(error).partition("\n")[0].rstrip(".") or "out of memory"
    gc.collect()  # The error's frames held the chunk's arrays.
    return MemoryError(message)


def describe_host(client: str) -> machines.Host:
    """Report this worker's devices and memory. `client` is the caller's `THIS_PROCESS`."""
    _set_up(client)
    return machines.this_host()


def _run_remotely(
    client: str, token: str, chunk: Chunk, checkpoint: Checkpoint | None, payload: bytes | None
) -> Outcome:
    """Run a slice of the job with this token. `payload` is the pickled job, if it was sent."""
    _set_up(client)
    with device_locks.take() as device, jax.default_device(device):
        with _jobs_lock:
            if token not in _jobs:
                if payload is None:
                    return None
                if len(_jobs) >= _MOST_JOBS:
                    del _jobs[next(iter(_jobs))]
                _jobs[token] = _load(payload)
            job = _jobs[token]
        return attempt(job, chunk, checkpoint, device)


@functools.cache
def blas() -> threadpoolctl.ThreadpoolController:
    """The BLAS that JAX calls. On small matrices, its threads would only compete with ours."""
    import scipy.linalg  # noqa: F401

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _set_up(client: str) -> None:
    """Let a worker process share its host with others. The user's own process is left alone."""
    if client != THIS_PROCESS:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Read as a GPU starts.
        blas().limit(limits=1)


def _load(payload: bytes) -> Job:
    """Unpickle a job, and refuse it if a module that came by name alone is stale here."""
    with jax.enable_x64(True):  # Otherwise float64 tables would be rounded as they arrive.
        job: Job = serialisation.loads(payload)
    with job.configured():
        codes = [("the environment", job.env_code.program, identity.rounds_of(job.env).program)]
        with traces.uncached():
            for group in job.groups.values():
                codes.append((group.name, group.code, groups.code_of(group.spec, job.env)))
    for name, sent, here in codes:
        if sent != here and not traces.is_opaque(sent):
            raise ValueError(
                f"On a worker, {name} computes something else than it does here. Restart the "
                "workers with the same code and versions, and seed what a constructor draws."
            )
    return job
