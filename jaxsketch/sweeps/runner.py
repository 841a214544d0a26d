"""Running one chunk, in slices that can be stored and taken up again anywhere."""

import copy
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._fingerprint import fingerprint
from jaxsketch._pytree import Packed, is_array
from jaxsketch.envs.base import Environment
from jaxsketch.sweeps import program
from jaxsketch.sweeps.groups import Group
from jaxsketch.sweeps.plan import Chunk, Footprint

LONGEST_SEGMENT = 1024
_SHORTEST_SEGMENT = 128
_BYTE_ROUNDS_IN_A_SEGMENT = 2**28
_SECONDS_IN_A_SLICE = 3.0
_STORED_BYTES_A_SECOND = 10e6  # A large state gets a longer slice, so that storing it costs little.
_SUMMED = ("reward", "regret", "leverage", "misses")


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, for every chunk of a sweep."""

    env: Environment
    groups: dict[str, Group]
    footprint: Footprint
    horizon: int
    rounds: np.ndarray  # Those that are kept, counted from 1.
    stream: int
    x64: bool
    placed: dict[Any, Packed] = dataclasses.field(default_factory=dict)  # `env`, by device.

    @functools.cached_property
    def env_shape_id(self) -> str:
        """Tells environments apart by all but the values in their arrays."""
        return fingerprint(jax.tree.map(lambda x: x.shape if is_array(x) else x, self.env))


class Progress(NamedTuple):
    """How far a chunk has come. Arrays lead with the chunk's shape."""

    round: int
    seconds: float
    compile_seconds: float
    values: dict[str, np.ndarray]  # Curves at the kept rounds, totals, finals and `failed`.
    sums: dict[str, np.ndarray]  # The running total behind each summed curve.
    state: list[np.ndarray]  # Empty before the first round and after the last.


def run_slice(
    job: Job,
    chunk: Chunk,
    progress: Progress | None,
    device: Any,
    on_segment: Callable[[int], bool] = lambda _: True,
) -> Progress:
    """Advance for a few seconds, or until `on_segment(round)` returns False."""
    with jax.enable_x64(job.x64), jax.default_device(device):
        group, inputs = job.groups[chunk.group], _inputs(job, chunk, device)
        runs = math.prod(chunk.shape)
        length = _segment_length(runs * job.footprint.hot(group), device.platform)
        (step, shapes), compiling = program.compiled(
            group, chunk.shape[1], length, inputs, job.env_shape_id, device
        )
        t, seconds, compiled_before, values, sums, saved = progress or (0, 0.0, 0.0, {}, {}, [])
        values, sums = copy.deepcopy((values, sums))
        leaves, structure = jax.tree.flatten(shapes)
        saved = saved or [np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        state = jax.tree.unflatten(structure, jax.device_put(saved, device, may_alias=False))
        del saved

        began = time.perf_counter()
        budget = max(_SECONDS_IN_A_SLICE, runs * group.state_bytes / _STORED_BYTES_A_SECOND)
        while t < job.horizon:
            stop = min(t + length, job.horizon)
            outputs = step(inputs, state, np.int32(t), np.int32(stop))
            _record(values, sums, outputs, job.rounds, t, stop)
            state, t = outputs.state, stop
            if not on_segment(t) or time.perf_counter() - began > budget:
                break
        seconds += time.perf_counter() - began
        kept = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
        for leaf in kept:
            values["failed"] |= ~np.isfinite(leaf).all(axis=tuple(range(2, leaf.ndim)))
        kept = kept if t < job.horizon else []
        return Progress(t, seconds, compiled_before + compiling, values, sums, kept)


def _segment_length(hot_bytes: int, platform: str) -> int:
    """Free of the horizon, so that all horizons share a program."""
    if platform != "cpu":
        return LONGEST_SEGMENT
    length = min(max(_BYTE_ROUNDS_IN_A_SEGMENT // hot_bytes, _SHORTEST_SEGMENT), LONGEST_SEGMENT)
    return 2 ** int(math.log2(length))


def _inputs(job: Job, chunk: Chunk, device: Any) -> program.Inputs:
    group, (height, width) = job.groups[chunk.group], chunk.shape
    rows = [*chunk.rows, *[chunk.rows[-1]] * (height - len(chunk.rows))]
    slots = [[*ids, *[ids[-1]] * (width - len(ids))] for _, ids in rows]
    values = {
        name: np.array([[chunk.values[config][name] for config in row] for row in slots])
        for name in group.traced
    }
    if device not in job.placed:
        job.placed.setdefault(device, jax.device_put(Packed.of(job.env), device))
    stages = program.stages(job.placed[device], job.stream, [seed for seed, _ in rows])
    small = jax.device_put((stages, values, np.int32(job.horizon)), device)
    return program.Inputs(job.placed[device], *small)


def _record(
    values: dict[str, np.ndarray],
    sums: dict[str, np.ndarray],
    outputs: program.Outputs,
    rounds: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add a segment to the results. Totals are float64: in float32 they would stop growing."""
    first, last = np.searchsorted(rounds, (start, stop), side="right")

    def add(name: str, curve: np.ndarray) -> None:
        values[name] = values.get(name, 0) + curve.sum(axis=-1).astype(np.float64)

    for name, recorded in outputs.curves.items():
        curve = np.asarray(recorded)[..., : stop - start]
        if name == "reward":
            add("total_reward_squares", curve**2)
        if name in program.TOTALS:
            add(f"total_{name}", curve)
            continue
        curve = curve.astype(np.float64)
        if name in _SUMMED:
            curve[..., 0] += sums.get(name, 0)
            sums[name] = np.cumsum(curve, axis=-1, out=curve)[..., -1].copy()
        if name not in values:
            values[name] = np.zeros((*curve.shape[:2], len(rounds)))
        values[name][..., first:last] = curve[..., rounds[first:last] - start - 1]
    values |= {f"final_{name}": np.array(value) for name, value in outputs.finals.items()}
    values["failed"] = values.get("failed", False) | np.asarray(outputs.failed)
