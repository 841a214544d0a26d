"""Cutting the runs of a sweep into chunks that suit the device and fit in its memory."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsketch._core._digest import digest
from jaxsketch.sweeps.footprints import Footprint
from jaxsketch.sweeps.job import Group
from jaxsketch.sweeps.machines import Machine

_CACHE_BYTES = 2**21  # A chunk's working set on a CPU is about what a core's own cache holds.
_MOST_ON_CPU = 128
_MOST_ON_ACCELERATOR = 2**12  # More would only wait for the host, which sums their curves.
_STATE_ON_ACCELERATOR = 2**28  # The bytes of a chunk that can be stored every few seconds.
_MOST_SHARING = 16  # Configurations that share one seed's rounds.
_LANES = 32  # Two vectors. With fewer runs than this, XLA vectorises the wrong loop.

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
    fits = footprint.most_runs(machine) // math.ceil(machine.workers / machine.memories)
    if machine.accelerated:
        stored = _STATE_ON_ACCELERATOR // max(footprint.carried + footprint.world, 1)
        return max(1, min(fits, stored, _MOST_ON_ACCELERATOR))
    cached = _CACHE_BYTES // footprint.hot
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
