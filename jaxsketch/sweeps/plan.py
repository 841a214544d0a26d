"""Cutting the runs of a sweep into chunks that suit the device and fit in its memory."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._core._checks import TooLargeError, format_bytes
from jaxsketch._core._digest import digest
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._simulation._stretches import rounds_that_fit
from jaxsketch.envs._rows import with_sparse_arms
from jaxsketch.envs.base import Environment, probe, reacts
from jaxsketch.sweeps.groups import Group
from jaxsketch.sweeps.machines import Machine

_CACHE_BYTES = 2**21  # A chunk's working set on a CPU is about what a core's own cache holds.
_MOST_ON_CPU = 128
_MOST_ON_ACCELERATOR = 2**12  # More would only wait for the host, which sums their curves.
_STATE_ON_ACCELERATOR = 2**28  # The bytes of a chunk that can be stored every few seconds.
_COPIES_IN_TRANSIT = 3  # Of a state: in the task, in its result, and in the result's pickle.
_COPIES_ON_A_WORKER = 2  # Of the data, beside the one in use: as they came, and as they were read.
_MOST_SHARING = 16  # Configurations that share one seed's rounds.
_LANES = 32  # Two vectors. With fewer runs than this, XLA vectorises the wrong loop.
_REMOTE_REMEDY = "start fewer workers on a host, or give each more, as with Dask's --memory-limit"

Row = tuple[int, tuple[str, ...]]  # A seed, and the keys of the runs that share its rounds.


@dataclasses.dataclass(frozen=True, eq=False)
class Chunk:
    """Runs that advance as one batch. Rounding depends on the batch, so a folder records it."""

    id: str
    group: str
    rows: Sequence[Row]
    shape: tuple[int, int]  # What the rows, and each row's configurations, are padded to.
    values: dict[str, dict[str, float]]  # The traced arguments of each configuration.
    workers: int = 0  # How many it was cut for; 0 if its size was given.

    @property
    def size(self) -> int:
        """The number of runs, counting the padding."""
        return math.prod(self.shape)

    @functools.cached_property
    def runs(self) -> list[tuple[str, int]]:
        """The key and the seed of each run."""
        return [(config, seed) for seed, configs in self.rows for config in configs]


class Footprint(NamedTuple):
    """What one run costs in memory, beside its state."""

    round_bytes: int
    record_bytes: int
    world_bytes: int = 0  # If the environment reacts: the run's world, and that of uniform play.
    stage_bytes: int = 0  # Of the world that its seed begins with.
    sparse_bytes: int = 0  # Of a round that keeps its arms sparse; 0 if it cannot.
    draws_ahead: bool = False  # Whether a kernel may be given a stretch of rounds at once.

    @classmethod
    def of(cls, env: Environment, record_bytes: int = 0, is_native: bool = False) -> "Footprint":
        world = size_in_bytes(jax.eval_shape(lambda: env.init(jax.random.key(0))))
        whole, least = (size_in_bytes(probe(form)) for form in (env, with_sparse_arms(env)))
        worlds, draws_ahead = 2 * world * reacts(env), is_native and not reacts(env)
        return cls(whole, record_bytes, worlds, world, least * (least < whole), draws_ahead)

    def skips_zeros(self, group: Group) -> bool:
        """Whether a round makes nothing of length d, and touches little of the state."""
        return group.skips_zeros and self.sparse_bytes > 0

    def round(self, group: Group) -> int:
        return self.sparse_bytes if self.skips_zeros(group) else self.round_bytes

    def carried(self, group: Group) -> int:
        """The bytes that a checkpoint holds."""
        return group.state_bytes + self.world_bytes

    def hot(self, group: Group) -> int:
        """The bytes that every round touches."""
        return self.carried(group) + 3 * self.round(group)

    def peak(self, group: Group) -> int:
        # The state is held going in and coming out, by a checkpoint, and in temporaries.
        ahead = rounds_that_fit(self.round(group)) if self.draws_ahead else 0
        rounds = max(8, 3 * ahead) * self.round(group)
        return 5 * self.carried(group) + rounds + self.record_bytes + self.stage_bytes

    def on_host(self, group: Group) -> int:
        """The bytes on the host of an accelerator or a cluster: two checkpoints and one file."""
        return 3 * self.carried(group) + self.record_bytes


class Allowance(NamedTuple):
    """What the memory allows."""

    runs: Mapping[str, int]  # In one chunk, by group.
    at_once: int  # Chunks in one of the machine's memories.
    in_flight: int  # Chunks in all, since this process holds a checkpoint of each.


def cut(
    group: Group,
    seeds: Sequence[int],
    runs: Collection[tuple[str, int]],
    footprint: Footprint,
    machine: Machine,
    batch: int | None,
    batch_as: int | None = None,
) -> list[Chunk]:
    """Cut those of `runs` that belong to this group into chunks of one shape.

    One shape needs only one compilation. `batch` fixes the number of runs in a chunk, and
    `batch_as` asks for the shape that one configuration would get on that many seeds.
    """
    missing = {seed: [key for key in group.configs if (key, seed) in runs] for seed in seeds}
    missing = {seed: configs for seed, configs in missing.items() if configs}
    if not missing:
        return []
    most = batch or _best_batch(group, footprint, machine)
    workers = 0 if batch else machine.workers
    if batch_as and not batch:
        batch = _height(batch_as, most, 1, machine)
    fewest = min(len(configs) for configs in missing.values())
    each = max(1, fewest * len(missing) // machine.workers)
    width = 1 if batch else _even_share(fewest, min(most, each, _MOST_SHARING))
    rows = [
        (seed, tuple(configs[start : start + width]))
        for seed, configs in missing.items()
        for start in range(0, len(configs), width)
    ]
    height = batch or _height(len(rows), most // width, width, machine)
    parts = [rows[start : start + height] for start in range(0, len(rows), height)]
    return [
        _chunk(group.id, part, (height, width), _values(group, part), workers) for part in parts
    ]


def halves(chunk: Chunk) -> Iterator[tuple[Chunk, Any]]:
    """Yield each half with its index into the whole. A half that is all padding is left out."""
    height, width = chunk.shape
    shape = (math.ceil(height / 2), width) if height > 1 else (1, math.ceil(width / 2))
    for top in range(0, height, shape[0]):
        for left in range(0, width, shape[1]):
            rows = [
                (seed, tuple(keys[left : left + shape[1]]))
                for seed, keys in chunk.rows[top : top + shape[0]]
                if keys[left:]
            ]
            if rows:
                values = {key: chunk.values[key] for _, keys in rows for key in keys}
                index = np.ix_(
                    np.arange(top, top + shape[0]).clip(max=height - 1),
                    np.arange(left, left + shape[1]).clip(max=width - 1),
                )
                yield _chunk(chunk.group, rows, shape, values, 2 * chunk.workers), index


def _chunk(
    group: str,
    rows: Sequence[Row],
    shape: tuple[int, int],
    values: dict[str, dict[str, float]],
    workers: int,
) -> Chunk:
    return Chunk(digest(repr((group, rows, shape))), group, rows, shape, values, workers)


def _values(group: Group, rows: Sequence[Row]) -> dict[str, dict[str, float]]:
    keys = dict.fromkeys(key for _, keys in rows for key in keys)
    return {key: {n: group.configs[key][0].get(n) for n in group.spec.traced} for key in keys}


def _best_batch(group: Group, footprint: Footprint, machine: Machine) -> int:
    fits = most_runs(group, footprint, machine) // math.ceil(machine.workers / machine.memories)
    if machine.accelerated:
        stored = _STATE_ON_ACCELERATOR // max(footprint.carried(group) + footprint.stage_bytes, 1)
        return max(1, min(fits, stored, _MOST_ON_ACCELERATOR))
    cached = _CACHE_BYTES // footprint.hot(group)
    most = min(fits, max(cached, _LANES) if cached >= _LANES // 2 else cached, _MOST_ON_CPU)
    return 2 ** int(math.log2(max(most, 1)))


def _even_share(total: int, most: int) -> int:
    """The largest part, up to `most`, that wastes little when `total` is padded to whole parts."""
    return max(n for n in range(1, min(total, most) + 1) if -total % n <= total / 10)


def _height(rows: int, most: int, width: int, machine: Machine) -> int:
    """Give every worker a share of the rows. On a CPU, fill whole vectors if that pads little."""
    waves = math.ceil(rows / (most * machine.workers))
    height = math.ceil(rows / (waves * machine.workers))
    step = 1 if machine.accelerated else _LANES // math.gcd(_LANES, width)
    padded = height + -height % step
    return padded if padded <= min(most, 1.35 * height) else height


def _demands(group: Group, footprint: Footprint, machine: Machine) -> list[tuple[int, int, str]]:
    """The bytes that one run needs, the bytes that there are, and where."""
    peak, on_host = footprint.peak(group), footprint.on_host(group)
    travelling = _COPIES_IN_TRANSIT * footprint.carried(group) * machine.remote
    if machine.host_memory is None:
        return [(peak + travelling, machine.memory, "")]
    return [(peak, machine.memory, ""), (on_host + travelling, machine.host_memory, " on the host")]


def most_runs(group: Group, footprint: Footprint, machine: Machine) -> int:
    """How many runs fit in one of the machine's memories."""
    return min(there // max(one, 1) for one, there, _ in _demands(group, footprint, machine))


def check_fits(group: Group, footprint: Footprint, machine: Machine, runs: int = 1) -> None:
    for one, memory, where in _demands(group, footprint, machine):
        if (needed := runs * one) > memory:
            worlds = footprint.world_bytes and f", worlds of {format_bytes(footprint.world_bytes)}"
            remedy = _REMOTE_REMEDY if machine.remote else "allow more with --memory"
            what = "One run" if runs == 1 else f"A planned batch of {runs} runs"
            raise TooLargeError(
                f"{what} of {group.name} needs {needed:,} bytes{where} "
                f"({format_bytes(needed)}, for a state of {format_bytes(group.state_bytes)}"
                f"{worlds or ''} and rounds of {format_bytes(footprint.round(group))}), and there "
                f"are {format_bytes(memory)}. Use a sketch, or a smaller one, or {remedy}.",
                needed,
            )


def available(machine: Machine, data: int, spare: int, is_local: bool, is_capped: bool) -> Machine:
    """The machine with only the memory that is left for chunks.

    Args:
        machine: the workers.
        data: the bytes of the environment.
        spare: what the data and the results leave of this host's memory, or of `memory=`.
        is_local: whether there is no executor.
        is_capped: whether the user gave `memory=`.
    """
    memory, host = machine.memory - data, machine.host_memory
    if is_local:
        spare //= machine.memories
        host = host and min(host, spare)
    elif host is None:
        memory -= _COPIES_ON_A_WORKER * data
    else:
        host = max(host - _COPIES_ON_A_WORKER * data, 0)
    if is_capped or (is_local and not machine.accelerated):
        memory = min(memory, spare)
    return machine._replace(memory=max(memory, 0), host_memory=host)


def allowance(
    chunks: Sequence[Chunk],
    groups: Mapping[str, Group],
    footprint: Footprint,
    machine: Machine,
    spare: int,
) -> Allowance:
    """A chunk that was cut for more memory than there is now counts as if it were halved to fit."""
    most = {id_: most_runs(group, footprint, machine) for id_, group in groups.items()}
    sizes = {(c.group, min(c.size, most[c.group])) for c in chunks if c.group in most}
    at_once = min((most[id_] // size for id_, size in sizes), default=1)
    held = max((size * footprint.on_host(groups[id_]) for id_, size in sizes), default=1)
    return Allowance(most, at_once, max(1, spare // held))
