"""Playing one slice of a chunk: from one checkpoint to the next, a few seconds later.

A slice is several calls to the compiled program. No call crosses the end of a segment, which is a
fixed number of rounds whose curves are summed together.
"""

import contextlib
import copy
import dataclasses
import functools
import math
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._core._pytree import Packed, is_key, wrap_keys
from jaxsketch._kernels import library
from jaxsketch.envs.base import Environment
from jaxsketch.sweeps import compiling, identity, program, recording, timing, traces
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.groups import Group
from jaxsketch.sweeps.plan import Chunk

LONGEST_SEGMENT = 1024
_SHORTEST_SEGMENT = 128
_BYTE_ROUNDS_IN_A_SEGMENT = 2**28
_SECONDS_IN_A_SLICE = 3.0
_STORED_BYTES_A_SECOND = 50e6  # A large state gets a longer slice, so that storing it costs little.
# On an accelerator each call is slow to start, so small worlds are made many at a time.
_WORLDS_AT_ONCE, _SMALL_WORLD_BYTES = 64, 2**20
_SETTINGS = (
    "enable_x64",
    "threefry_partitionable",
    "default_prng_impl",
    "default_matmul_precision",
)


def _jax_settings() -> dict[str, Any]:
    """The JAX settings that change numbers. Other threads and processes do not inherit them."""
    return {name: getattr(jax, name).value for name in _SETTINGS if hasattr(jax, name)}


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """The runs of one sweep, and everything that a worker needs to play any chunk of them."""

    env: Environment
    env_code: identity.EnvironmentCode
    configs: Sequence[Config]
    seeds: Sequence[int]
    groups: dict[str, Group]
    rows: dict[str, list[int]]  # For each key, the places of its configurations.
    horizon: int
    rounds: np.ndarray  # Those that are kept, counted from 1.
    stream: int
    accelerated: bool
    slice_seconds: float | None
    settings: dict[str, Any] = dataclasses.field(default_factory=_jax_settings)
    backend: str | None = dataclasses.field(default_factory=library.chosen)
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    placed: dict[Any, Packed] = dataclasses.field(default_factory=dict)  # `env`, by device.

    def is_built_in(self, group: Group) -> bool:
        return self.env_code.is_built_in and group.spec.is_built_in

    @contextlib.contextmanager
    def configured(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(library.using(self.backend))
            for name, value in self.settings.items():
                stack.enter_context(getattr(jax, name)(value))
            yield


class Checkpoint(NamedTuple):
    """How far a chunk has come. The first two axes of each array are the chunk's shape."""

    round: int
    seconds: float
    compile_seconds: float
    values: dict[str, np.ndarray]  # Curves at the kept rounds, totals, finals and `failed`.
    sums: dict[str, np.ndarray]  # The running total behind each summed curve.
    state: list[np.ndarray]  # Empty before the first round and after the last.

    def part(self, index: Any, share: float) -> "Checkpoint":
        """The checkpoint of the runs at `index`, which get this share of the times."""
        values, sums, state = jax.tree.map(lambda x: x[index], (self.values, self.sums, self.state))
        seconds, compiling = share * self.seconds, share * self.compile_seconds
        return Checkpoint(self.round, seconds, compiling, values, sums, state)


def run_slice(
    job: Job,
    chunk: Chunk,
    checkpoint: Checkpoint | None,
    device: Any,
    should_go_on: Callable[[int], bool] = lambda _: True,
) -> Checkpoint:
    """Advance a chunk for a few seconds, or until `should_go_on(round)` returns False."""
    with job.configured(), jax.default_device(device):
        batch = _Batch(job, chunk, device)
        compiled, preparing = batch.program, batch.compile_seconds
        if checkpoint is None or not _fits(checkpoint.state, compiled.state):
            checkpoint = Checkpoint(0, 0.0, 0.0, {}, {}, [])
        t, seconds = checkpoint.round, checkpoint.seconds
        values, sums = copy.deepcopy((checkpoint.values, checkpoint.sums))
        was_native = values.get("native", t == 0)  # Checkpoints from before the kernels do not say.
        samples = values.setdefault(timing.SAMPLES, np.zeros((*chunk.shape, 4)))
        if job.accelerated and compiled.repeatable and compiled.pace.seconds is None:
            preparing += batch.warm_up()
        batch.restore(checkpoint.state)
        deadline = time.perf_counter() + _slice_seconds(job, chunk)
        while t < job.horizon:
            end = min((t // batch.length + 1) * batch.length, job.horizon)
            stop, called = compiled.pace.stop(t, end), time.perf_counter()
            outputs = batch.play(t, stop)
            took = time.perf_counter() - called
            compiled.pace.note(stop - t, took)
            samples += timing.moments([took / (stop - t) / chunk.size], stop - t)
            recording.record(values, sums, outputs, job.rounds, range(t, stop), stop == end)
            t, seconds = stop, seconds + took
            if not should_go_on(t) or time.perf_counter() > deadline:
                break
        state = _saved(batch.state)
        # Only the policy's leaves are checked, since a world may rightly hold infinity.
        for leaf in state[: len(jax.tree.leaves(batch.state.policy))]:
            values["failed"] |= ~np.isfinite(leaf).all(axis=tuple(range(2, leaf.ndim)))
        values["imprecise"] = np.zeros(chunk.shape, bool)
        values["native"] = was_native & np.full(chunk.shape, compiled.is_native)
        if t == job.horizon:
            state, values["imprecise"] = [], np.array(compiled.check(batch.inputs, batch.state))
            if seconds < timing.BRIEF_SECONDS and compiled.repeatable:
                rates = batch.seconds_a_round()
                seconds, samples[:] = t * rates.min(), timing.moments(rates / chunk.size, t)
        return Checkpoint(t, seconds, checkpoint.compile_seconds + preparing, values, sums, state)


class _Batch:
    """A chunk's compiled program, inputs and state, on one device."""

    def __init__(self, job: Job, chunk: Chunk, device: Any) -> None:
        self._job, self._group, self._device = job, job.groups[chunk.group], device
        is_quick = job.accelerated or self._group.footprint.skips_zeros
        self.length = _segment_length(chunk.size * self._group.footprint.hot, is_quick)
        self.inputs = _inputs(job, chunk, device)
        code = (self._group.code, job.env_code.program, job.backend, *job.settings.items())
        own = not job.is_built_in(self._group)
        self.program, self.compile_seconds = compiling.compiled(
            self._group.spec, code, chunk.shape[1], self.length, self.inputs, device, own
        )
        self.state: Any = None

    def restore(self, saved: list[np.ndarray]) -> None:
        """Put a saved state on the device, or zeros if there is none."""
        leaves, structure = jax.tree.flatten(self.program.state)
        arrays = saved or [np.zeros(bare.shape, bare.dtype) for bare in map(_bare, leaves)]

        def place(array: np.ndarray, leaf: Any) -> Any:
            placed = jax.device_put(array.view(_bare(leaf).dtype), self._device, may_alias=False)
            return wrap_keys(placed, leaf.dtype) if is_key(leaf) else placed

        self.state = None  # So that the device never holds two states.
        self.state = jax.tree.unflatten(structure, map(place, arrays, leaves))

    def play(self, start: int, stop: int) -> program.Outputs:
        outputs = self.program.step(self.inputs, self.state, np.int32(start), np.int32(stop))
        self.state = outputs.state
        return jax.block_until_ready(outputs)

    def warm_up(self) -> float:
        """Time a first call, which loads kernels and so must not count towards a round's time."""
        began = time.perf_counter()
        self.restore([])
        self.play(0, min(self.program.pace.block, self.length, self._job.horizon))
        return time.perf_counter() - began

    def seconds_a_round(self) -> np.ndarray:
        """Time the program a few times, less the cost of a call. This overwrites the state."""
        job, rates = self._job, self.program.rates
        first = min(job.horizon, self.length)
        if first not in rates:
            # A user's environment, or a state sized by the horizon, may have no more rounds.
            may_end = not job.env_code.is_built_in or self._group.spec.horizon
            most = first if may_end else min(self.length, getattr(job.env, "limit", self.length))
            replay = functools.partial(self.play, 0)
            rates[first] = timing.seconds_a_round(replay, first, most, self.length)
        return rates[first]


def _slice_seconds(job: Job, chunk: Chunk) -> float:
    if job.slice_seconds is not None:
        return job.slice_seconds
    stored = chunk.size * job.groups[chunk.group].footprint.carried
    return max(_SECONDS_IN_A_SLICE, stored / _STORED_BYTES_A_SECOND)


def _bare(leaf: Any) -> Any:
    """The shape and type in which a leaf is stored."""
    return jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf) else leaf


def _saved(state: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(state)
    return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]


def _fits(saved: list[np.ndarray], shapes: Any) -> bool:
    """Whether a saved state has these shapes, which one from an earlier release may not."""
    wanted = [_bare(leaf) for leaf in jax.tree.leaves(shapes)]
    # Types are compared by their codes, since NumPy's files know bfloat16 only as bytes.
    return len(saved) == len(wanted) and all(
        (array.shape, array.dtype.str[1:]) == (leaf.shape, leaf.dtype.str[1:])
        for array, leaf in zip(saved, wanted, strict=True)
    )


def _segment_length(hot_bytes: int, is_quick: bool) -> int:
    """The most rounds in a call. It ignores the horizon, so that all horizons share a program."""
    if is_quick:
        return LONGEST_SEGMENT
    length = min(max(_BYTE_ROUNDS_IN_A_SEGMENT // hot_bytes, _SHORTEST_SEGMENT), LONGEST_SEGMENT)
    return 2 ** int(math.log2(length))


def _inputs(job: Job, chunk: Chunk, device: Any) -> program.Inputs:
    group, (height, width) = job.groups[chunk.group], chunk.shape
    rows = [*chunk.rows, *[chunk.rows[-1]] * (height - len(chunk.rows))]
    slots = [[*ids, *[ids[-1]] * (width - len(ids))] for _, ids in rows]
    values = {
        name: np.array([[chunk.values[config][name] for config in row] for row in slots])
        for name in group.spec.traced
    }
    if device not in job.placed:
        job.placed.setdefault(device, jax.device_put(Packed.of(job.env), device))
    batched = job.accelerated and group.footprint.stage <= _SMALL_WORLD_BYTES
    batched &= not traces.is_opaque(job.env_code.program)  # A callback may refuse a batch.
    seeds, together = [seed for seed, _ in rows], _WORLDS_AT_ONCE if batched else 1
    stages = program.stages(job.placed[device], job.env_code.cache_tag, job.stream, seeds, together)
    small = jax.device_put((stages, values, np.int32(job.horizon), np.int32(job.rounds[0])), device)
    return program.Inputs(job.placed[device], *small)
