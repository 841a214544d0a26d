"""What a run takes in memory, and the cutting of runs into chunks that suit a device and fit."""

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
from jaxsketch._simulation import _covariance
from jaxsketch._simulation._advance import with_arms_for
from jaxsketch._simulation._stretches import rounds_that_fit
from jaxsketch.arms import SparseArms
from jaxsketch.envs.base import Environment, probe, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.simulation import first_state
from jaxsketch.sweeps import traces
from jaxsketch.sweeps.machines import Machine
from jaxsketch.sweeps.program import LONGEST_SEGMENT, Spec

_COPIES_IN_TRANSIT = 3  # A state is in the task, in its result, and in the result's pickle.
_REMOTE_REMEDY = "start fewer workers on a host, or give each more, as with Dask's --memory-limit"
_CACHE_BYTES = 2**21  # A chunk's working set on a CPU is about what a core's own cache holds.
_MOST_ON_CPU = 128
_MOST_ON_ACCELERATOR = 2**12  # With more runs, the host's summing of curves is the limit.
_STATE_ON_ACCELERATOR = 2**28  # The bytes of a chunk that can be stored every few seconds.
_MOST_SHARING = 16  # The most configurations that share one seed's rounds.
_LANES = 32  # Two SIMD vectors. With fewer runs than this, XLA vectorises the wrong loop.

Row = tuple[int, tuple[str, ...]]  # A seed, and the keys of the runs that share its rounds.


class Footprint(NamedTuple):
    """The bytes that one run takes."""

    state: int  # The policy's state.
    world: int  # The environment's first state.
    round: int  # One round's arms and rewards.
    carried: int  # Between segments: the state and, if the environment reacts, two worlds.
    working_set: int  # What every round touches.
    peak: int  # The most that is in use on the device at once.
    on_host: int  # On an accelerator's host or a cluster's client: two checkpoints and one file.
    skips_zeros: bool  # Whether rounds stay sparse, and so touch little of the state.

    @classmethod
    def of(
        cls, spec: Spec, env: Environment, horizon: int, kept: int = 1, is_native: bool = False
    ) -> "Footprint":
        """Measure a run that keeps `kept` rounds. If `is_native`, rounds are drawn in advance."""
        policy, key = spec.template.build(), jax.eval_shape(jax.random.key, 0)
        shapes = jax.eval_shape(lambda key: first_state(key, policy, env, horizon), key)
        may_skip = traces.while_tracing(adapt(policy).skips_zeros, shapes)
        one_round = probe(with_arms_for(env, policy) if may_skip else env)
        skips_zeros = may_skip and isinstance(one_round.arms, SparseArms)
        world = jax.eval_shape(lambda key: env.init(key), key)
        state, world, round_ = map(size_in_bytes, (shapes, world, one_round))

        curves = 8 * (len(spec.diagnostics) + 5) * (2 * LONGEST_SEGMENT + kept)
        if _covariance.is_asked(spec.diagnostics):  # X'X, its copies, and its decomposition.
            curves += 40 * one_round.arms.shape[1] ** 2
        carried = state + 2 * world * reacts(env)
        ahead = rounds_that_fit(round_, skips_zeros) if is_native and not reacts(env) else 0
        # The state is held going in and coming out, by a checkpoint, and in temporaries.
        peak = 5 * carried + max(8, 3 * ahead) * round_ + curves + world
        working_set, on_host = carried + 3 * round_, 3 * carried + curves
        return cls(state, world, round_, carried, working_set, peak, on_host, skips_zeros)

    def most_runs(self, machine: Machine) -> int:
        """How many runs fit in one of the machine's memories."""
        return min(available // per_run for per_run, available, _ in self._demands(machine))

    def check(self, name: str, machine: Machine, runs: int) -> None:
        """Refuse a batch of this many runs of the policy `name`, if it cannot fit."""
        for per_run, available, where in self._demands(machine):
            if (needed := runs * per_run) > available:
                remedy = _REMOTE_REMEDY if machine.remote else "allow more with --memory"
                what = "One run" if runs == 1 else f"A planned batch of {runs} runs"
                raise TooLargeError(
                    f"{what} of {name} needs {needed:,} bytes{where} ({format_bytes(needed)}, for "
                    f"a state of {format_bytes(self.state)}, a world of {format_bytes(self.world)} "
                    f"and rounds of {format_bytes(self.round)}), and there are "
                    f"{format_bytes(available)}. Use a sketch, or a smaller one, or {remedy}.",
                    needed,
                )

    def _demands(self, machine: Machine) -> list[tuple[int, int, str]]:
        """For each memory: the bytes that one run needs, the bytes available, and its name."""
        travelling = _COPIES_IN_TRANSIT * self.carried * machine.remote
        if machine.host_memory is None:
            return [(self.peak + travelling, machine.memory, "")]
        on_host = (self.on_host + travelling, machine.host_memory, " on the host")
        return [(self.peak, machine.memory, ""), on_host]


class Group(NamedTuple):
    """Configurations that differ only in arguments that are traced."""

    id: str  # A hash of the program and the environment.
    code: str  # A hash of the program alone.
    spec: Spec
    footprint: Footprint
    rows: list[int]  # The indices of its configurations in the job.
    values: dict[str, dict[str, float]]  # Their traced arguments, by key.

    @property
    def name(self) -> str:
        return self.spec.template.name


@dataclasses.dataclass(frozen=True, eq=False)
class Chunk:
    """Runs that advance as one batch. Rounding depends on the batch, so a folder records it."""

    id: str
    group: str
    rows: Sequence[Row]
    shape: tuple[int, int]  # What the rows, and each row's configurations, are padded to.
    values: dict[str, dict[str, float]]  # The traced arguments of each configuration.
    workers: int = 0  # The number of workers that it was cut for; 0 if the user gave its size.

    @property
    def size(self) -> int:
        """The number of runs, counting the padding."""
        return math.prod(self.shape)

    @functools.cached_property
    def runs(self) -> list[tuple[str, int]]:
        """The key and the seed of each run."""
        return [(config, seed) for seed, configs in self.rows for config in configs]


def cut(
    group: Group,
    seeds: Sequence[int],
    runs: Collection[tuple[str, int]],
    machine: Machine,
    batch: int | None,
    batch_as: int | None = None,
) -> list[Chunk]:
    """Cut those of `runs` that belong to this group into chunks of one shape.

    One shape needs only one compilation. `batch` fixes the number of runs in a chunk, and
    `batch_as` asks for the shape that one configuration would get on that many seeds.
    """
    missing = {seed: [key for key in group.values if (key, seed) in runs] for seed in seeds}
    missing = {seed: configs for seed, configs in missing.items() if configs}
    if not missing:
        return []
    most = batch or _best_batch(group.footprint, machine)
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
    parts = (rows[start : start + height] for start in range(0, len(rows), height))
    return [_chunk(group.id, part, (height, width), group.values, workers) for part in parts]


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
                index = np.ix_(
                    np.arange(top, top + shape[0]).clip(max=height - 1),
                    np.arange(left, left + shape[1]).clip(max=width - 1),
                )
                yield _chunk(chunk.group, rows, shape, chunk.values, 2 * chunk.workers), index


def _chunk(
    group: str, rows: Sequence[Row], shape: tuple[int, int], values: Mapping[str, Any], workers: int
) -> Chunk:
    own = {key: values[key] for _, keys in rows for key in keys}
    return Chunk(digest(repr((group, rows, shape))), group, rows, shape, own, workers)


def _best_batch(footprint: Footprint, machine: Machine) -> int:
    """The number of runs in a chunk that suits the device and fits in its memory."""
    fits = footprint.most_runs(machine) // math.ceil(machine.workers / machine.memories)
    if machine.accelerated:
        stored = _STATE_ON_ACCELERATOR // max(footprint.carried + footprint.world, 1)
        return max(1, min(fits, stored, _MOST_ON_ACCELERATOR))
    cached = _CACHE_BYTES // footprint.working_set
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
