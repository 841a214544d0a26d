"""Playing one slice of a chunk: from one checkpoint to the next, a few seconds later.

A slice is several calls to the compiled program. No call crosses the end of a segment, which is a
fixed number of rounds whose curves are summed together.
"""

import copy
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsketch._core._pytree import Packed, without_keys
from jaxsketch.sweeps import compiling, program, timing, traces
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.program import LONGEST_SEGMENT, SHORTEST_SEGMENT

_BYTE_ROUNDS_IN_A_SEGMENT = 2**28  # A segment's rounds times the bytes that each of them touches.
_SECONDS_IN_A_SLICE = 3.0
_STORED_BYTES_A_SECOND = 50e6  # A large state gets a longer slice, so that storing it costs little.
# On an accelerator each call is slow to start, so small worlds are made many at a time.
_WORLDS_AT_ONCE, _SMALL_WORLD_BYTES = 64, 2**20


def run_slice(
    job: Job,
    chunk: Chunk,
    before: Checkpoint | None,
    device: Any,
    should_go_on: Callable[[int], bool] = lambda _: True,
) -> Checkpoint:
    """Advance a chunk for a few seconds, or until `should_go_on(round)` returns False."""
    with job.configured(), jax.default_device(device):
        batch = _Batch(job, chunk, device)
        compiled, pace = batch.program, batch.program.pace
        if before is None or not batch.fits(before.state):
            before = Checkpoint(0, 0.0, 0.0, {}, {}, [])
        after = copy.deepcopy(before._replace(state=[]))
        t, seconds, values = before.round, before.seconds, after.values
        samples = values.setdefault(timing.SAMPLES, np.zeros((*chunk.shape, 4)))
        batch.restore(before.state)
        deadline = time.perf_counter() + batch.slice_seconds
        while t < job.horizon:
            end = min((t // batch.length + 1) * batch.length, job.horizon)
            stop = pace.stop(t, end)
            outputs, took = timing.timed(batch.play, t, stop)
            pace.seconds = took / (stop - t)
            samples += timing.moments([took / (stop - t) / chunk.size], stop - t)
            after.record(outputs, job.rounds, range(t, stop), stop == end)
            t, seconds = stop, seconds + took
            if not should_go_on(t) or time.perf_counter() > deadline:
                break
        state = [np.asarray(leaf) for leaf in jax.tree.leaves(without_keys(batch.state))]
        # Only the policy's leaves are checked, since a world may rightly hold infinity.
        for leaf in state[: len(jax.tree.leaves(batch.state.policy))]:
            values["failed"] |= ~np.isfinite(leaf).all(axis=tuple(range(2, leaf.ndim)))
        was_native = values.get("native", before.round == 0)  # Older checkpoints lack it.
        values["native"] = was_native & np.full(chunk.shape, compiled.is_native)
        if t == job.horizon:
            state, values["imprecise"] = [], np.array(compiled.check(batch.inputs, batch.state))
            if seconds < timing.BRIEF_SECONDS and compiled.repeatable:
                rates = batch.seconds_a_round()
                seconds, samples[:] = t * rates.min(), timing.moments(rates / chunk.size, t)
        compile_seconds = before.compile_seconds + batch.compile_seconds
        return Checkpoint(t, seconds, compile_seconds, values, after.sums, state)


class _Batch:
    """A chunk's compiled program, inputs and state, on one device."""

    def __init__(self, job: Job, chunk: Chunk, device: Any) -> None:
        group = job.groups[chunk.group]
        self._job, self._spec, self._device = job, group.spec, device
        is_quick = job.machine.accelerated or group.footprint.skips_zeros
        self.length = _segment_length(chunk.size * group.footprint.working_set, is_quick)
        storing = chunk.size * group.footprint.carried / _STORED_BYTES_A_SECOND
        usual = max(_SECONDS_IN_A_SLICE, storing)
        self.slice_seconds = usual if job.slice_seconds is None else job.slice_seconds
        self.inputs = _inputs(job, chunk, device)
        spec = group.spec._replace(width=chunk.shape[1], length=self.length)
        setting = (job.env_code.program, job.backend, *job.settings.items())
        self.program, self.compile_seconds = compiling.compiled(
            spec, group.code, setting, self.inputs, device, not job.is_built_in(group)
        )
        self._stored = jax.eval_shape(without_keys, self.program.state)
        self.state: Any = None
        if job.machine.accelerated and self.program.repeatable and not self.program.pace.seconds:
            self.restore([])  # The first call loads kernels, so it counts as compiling.
            first = min(self.program.pace.block, self.length, job.horizon)
            self.compile_seconds += timing.timed(self.play, 0, first)[1]

    def fits(self, saved: list[np.ndarray]) -> bool:
        """Whether a saved state has the right shapes. One from an earlier release may not."""

        def kinds(tree: Any) -> list[Any]:  # NumPy's files know bfloat16 only as two bytes.
            return [(leaf.shape, leaf.dtype.str[1:]) for leaf in jax.tree.leaves(tree)]

        return kinds(saved) == kinds(self._stored)

    def restore(self, saved: list[np.ndarray]) -> None:
        """Put a saved state on the device, or zeros if there is none."""
        leaves, structure = jax.tree.flatten(self._stored)
        saved = saved or [np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        arrays = [array.view(leaf.dtype) for array, leaf in zip(saved, leaves, strict=True)]
        self.state = None  # So that the device never holds two states.
        placed = jax.device_put(arrays, self._device, may_alias=False)
        self.state = program.with_keys(jax.tree.unflatten(structure, placed), self.program.state)

    def play(self, start: int, stop: int) -> program.Outputs:
        outputs = self.program.step(self.inputs, self.state, np.int32(start), np.int32(stop))
        self.state = outputs.state
        return jax.block_until_ready(outputs)

    def seconds_a_round(self) -> np.ndarray:
        """Time the program a few times, less the cost of a call. This overwrites the state."""
        job, rates = self._job, self.program.pace.brief_timings
        first = min(job.horizon, self.length)
        if first not in rates:
            # A user's environment, or a state sized by the horizon, must not run past it.
            may_end = not job.env_code.is_built_in or self._spec.horizon
            most = first if may_end else min(self.length, getattr(job.env, "limit", self.length))
            replay = functools.partial(self.play, 0)
            rates[first] = timing.seconds_a_round(replay, first, most, self.length)
        return rates[first]


def _segment_length(working_set: int, is_quick: bool) -> int:
    """The most rounds in a call. It ignores the horizon, so that all horizons share a program."""
    length = LONGEST_SEGMENT if is_quick else _BYTE_ROUNDS_IN_A_SEGMENT // working_set
    return 2 ** int(math.log2(min(max(length, SHORTEST_SEGMENT), LONGEST_SEGMENT)))


def _inputs(job: Job, chunk: Chunk, device: Any) -> program.Inputs:
    """A chunk's inputs on a device. Its last seed and configuration are repeated as padding."""
    group, (height, width) = job.groups[chunk.group], chunk.shape
    rows = [*chunk.rows, *[chunk.rows[-1]] * (height - len(chunk.rows))]
    slots = [[*keys, *[keys[-1]] * (width - len(keys))] for _, keys in rows]
    values = {
        name: np.array([[chunk.values[key][name] for key in row] for row in slots])
        for name in group.spec.traced
    }
    if device not in job.placed:
        job.placed.setdefault(device, jax.device_put(Packed.of(job.env), device))
    batched = job.machine.accelerated and group.footprint.world <= _SMALL_WORLD_BYTES
    batched &= not traces.is_opaque(job.env_code.program)  # A callback may refuse a batch.
    seeds, together = [seed for seed, _ in rows], _WORLDS_AT_ONCE if batched else 1
    setups = program.setups(job.placed[device], job.env_code.cache_tag, job.stream, seeds, together)
    small = jax.device_put((setups, values, np.int32(job.horizon), np.int32(job.rounds[0])), device)
    return program.Inputs(job.placed[device], *small)
