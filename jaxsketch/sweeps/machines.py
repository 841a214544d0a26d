"""The devices and the memory that a sweep's workers have."""

import collections
import contextlib
import math
import os
import socket
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxsketch._core import _checks, _memory

_USABLE_ON_DEVICE = 0.8
_COPIES_ON_A_WORKER = 2  # Extra copies of the data: the pickle, and the unpickled arrays.
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "JAX_CUDA_VISIBLE_DEVICES")


class Machine(NamedTuple):
    """All the workers together. They run `workers` slices at once, in `memories` memory pools."""

    platform: str
    device: str
    memory: int  # The usable bytes of each memory pool.
    workers: int
    memories: int = 1  # One for each accelerator or process. The cores of a process share one.
    host_memory: int | None = None  # The host's bytes for each accelerator's checkpoints.
    remote: bool = False  # Whether checkpoints travel to other processes and back.

    @property
    def accelerated(self) -> bool:
        return self.platform != "cpu"

    def for_chunks(self, data: int, spare: int, is_local: bool, is_capped: bool) -> "Machine":
        """The machine with only the memory that is left for chunks.

        Args:
            data: the bytes of the environment.
            spare: what the data and the results leave of this host's memory, or of `memory=`.
            is_local: whether there is no executor.
            is_capped: whether the user gave `memory=`.
        """
        memory, host = self.memory - data, self.host_memory
        if is_local:
            spare //= self.memories
            host = host and min(host, spare)
        elif host is None:
            memory -= _COPIES_ON_A_WORKER * data
        else:
            host = max(host - _COPIES_ON_A_WORKER * data, 0)
        if is_capped or (is_local and not self.accelerated):
            memory = min(memory, spare)
        return self._replace(memory=max(memory, 0), host_memory=host)


class Host(NamedTuple):
    """The hardware as one process sees it."""

    name: str
    platform: str
    device: str
    devices: int
    visible: str  # Which of the host's devices this process may use.
    device_memory: int
    memory: _memory.Limit
    cores: int
    threads: int | None = None  # The threads that play slices; None for one a core or device.
    limit: int | None = None  # The process's memory limit, if a cluster sets one.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_devices() -> list[Any]:
    """All the devices that are of the default device's kind."""
    return jax.local_devices(backend=_checks.default_device().platform)


def visible_devices() -> str:
    return ";".join(os.environ.get(name, "") for name in _VISIBLE)


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return contextlib.nullcontext()


def off_the_devices(executor: Any) -> contextlib.AbstractContextManager[Any]:
    """With an executor, keep new arrays on the CPU. One on a GPU would reserve 75% of the card."""
    return contextlib.nullcontext() if executor is None else on_the_cpu()


def this_host() -> Host:
    devices = local_devices()
    return Host(
        name=socket.gethostname(),
        platform=devices[0].platform,
        device=devices[0].device_kind,
        devices=len(devices),
        visible=visible_devices(),
        device_memory=_checks.device_memory(),
        memory=_memory.limit(),
        cores=cores(),
    )


def this_machine() -> Machine:
    return of_host(this_host())


def of_host(host: Host) -> Machine:
    """The `Machine` of one process."""
    memory, threads = _memory.usable(host.memory.size), host.threads
    if host.platform == "cpu":
        return Machine("cpu", host.device, memory, threads or max(host.cores, host.devices))
    used = min(threads or host.devices, host.devices)
    each = int(_USABLE_ON_DEVICE * host.device_memory)
    return Machine(host.platform, host.device, each, used, used, memory // used)


def of_cluster(hosts: Sequence[Host]) -> Machine:
    """The `Machine` of several worker processes, each counted with the least memory of any."""
    _warn_of_sharing(hosts)
    in_memory = collections.Counter((host.name, host.memory.owner) for host in hosts)
    on_devices = collections.Counter((host.name, host.visible) for host in hosts)
    parts = []
    for host in hosts:
        share = host.memory.size // in_memory[host.name, host.memory.owner]
        sharing = on_devices[host.name, host.visible]
        own = host._replace(
            memory=_memory.Limit(min(share, host.limit or share)),
            devices=math.ceil(host.devices / sharing),
            device_memory=host.device_memory // math.ceil(sharing / host.devices),
        )
        parts.append(of_host(own))
    return Machine(
        platform=min(parts, key=lambda part: part.accelerated).platform,
        device=", ".join(sorted({part.device for part in parts})),
        memory=min(part.memory for part in parts),
        workers=sum(part.workers for part in parts),
        memories=sum(part.memories for part in parts),
        host_memory=min((p.host_memory for p in parts if p.host_memory), default=None),
        remote=True,
    )


def _warn_of_sharing(hosts: Sequence[Host]) -> None:
    if len({host.device for host in hosts}) > 1:
        warnings.warn("The workers' devices differ, so times cannot be compared.", stacklevel=2)
    cards = [(host.name, host.visible, host.devices) for host in hosts if host.platform != "cpu"]
    if any(cards.count(own) > own[-1] for own in set(cards)):
        warnings.warn(
            "Several workers share a device, so the times include their waiting for each other. "
            "Start one worker for each device.",
            stacklevel=2,
        )
    in_use = ((d.memory_stats() or {}).get("peak_bytes_in_use") for d in jax.local_devices())
    if any(name == socket.gethostname() for name, *_ in cards) and any(in_use):
        warnings.warn(
            "This process has put arrays on a device, so JAX may hold most of its memory, "
            "which a worker on this host then lacks. Before you make any array or environment, "
            "call jax.config.update('jax_platforms', 'cpu') in this process alone.",
            stacklevel=2,
        )
