"""What a worker does with a slice, whether it is a thread, a process or a worker of Dask's."""

import contextlib
import functools
import gc
import itertools
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import filelock
import jax
import threadpoolctl

from jaxsketch._core._checks import TooLargeError
from jaxsketch._core._digest import digest
from jaxsketch.sweeps import identity, machines, serialisation, traces
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.compiling import Cache
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import run_slice

THIS_PROCESS = uuid.uuid4().hex
_NO_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED|failed to allocate", re.I)
_jobs = Cache(4)  # The last few jobs that this process was sent, by their tokens.
_idle: list[tuple[int, Any]] = []  # Worker numbers, with their locks, that no slice is using.

Outcome: TypeAlias = Checkpoint | MemoryError | None  # None means: submit the slice again.


def attempt(*arguments: Any) -> Outcome:
    """Call `run_slice`, and return a lack of memory as a value, so that the chunk can be halved."""
    try:
        return run_slice(*arguments)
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


def run_remotely(
    client: str, token: str, chunk: Chunk, checkpoint: Checkpoint | None, payload: bytes | None
) -> Outcome:
    """Run a slice of the job with this token. `payload` is the pickled job, if it was sent."""
    _set_up(client)
    with _least_used_device() as device, jax.default_device(device):
        job = _jobs.get(token, lambda: _load(payload) if payload else None)
        return attempt(job, chunk, checkpoint, device) if job else None


@functools.cache
def blas() -> threadpoolctl.ThreadpoolController:
    """The BLAS that JAX calls. On small matrices, its threads would only compete with ours."""
    import scipy.linalg  # noqa: F401

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _set_up(client: str) -> None:
    """Limit a worker's GPU memory and BLAS threads, unless it is the user's own process."""
    if client != THIS_PROCESS:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Read as a GPU starts.
        blas().limit(limits=1)


def _load(payload: bytes) -> Job:
    """Unpickle a job, and refuse it if this worker's copy of the user's code is different."""
    with jax.enable_x64(True):  # Otherwise float64 tables would be rounded as they arrive.
        job: Job = serialisation.loads(payload)
    with job.configured(), traces.uncached():
        codes = [("the environment", job.env_code.program, identity.rounds_of(job.env).program)]
        codes += [(own.name, own.code, own.spec.code(job.env)) for own in job.groups.values()]
    for name, sent, here in codes:
        if sent != here and not traces.is_opaque(sent):
            raise ValueError(
                f"On a worker, {name} computes something else than it does here. Restart the "
                "workers with the same code and versions, and seed any randomness in a constructor."
            )
    return job


@contextlib.contextmanager
def _least_used_device() -> Iterator[Any]:
    """Spread the workers of one host over its n devices: worker number k uses device k mod n."""
    devices = machines.local_devices()
    try:
        number, lock = _idle.pop()
    except IndexError:
        number, lock = _claim_number() if len(devices) > 1 else (0, None)
    try:
        yield devices[number % len(devices)]
    finally:
        _idle.append((number, lock))


def _claim_number() -> tuple[int, Any]:
    """Take the first numbered lock file that is free, since executors do not number their workers.

    The system releases the lock of a process that dies.
    """
    user_and_devices = digest((os.path.expanduser("~"), machines.visible_devices()))
    folder = Path(tempfile.gettempdir(), f"jaxsketch-{user_and_devices}")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        for number in itertools.count():
            lock = filelock.FileLock(folder / f"worker-{number}.lock", thread_local=False)
            with contextlib.suppress(filelock.Timeout):
                lock.acquire(timeout=0)
                return number, lock
    return os.getpid(), None  # The locks only balance the load, so a worker can run without one.
