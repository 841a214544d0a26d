"""The configurations of a search: each sketched policy at each size, and the other policies."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsketch.envs.base import Environment, has_same_rounds, probe
from jaxsketch.sizing._steps import doubling
from jaxsketch.sweeps import driver, grid, labels, results

_FIRST_SIZE = 2
_REFERENCE = "oful"
_SEARCHED = object()  # Holds the place of the size while the other axes are crossed.


class SizeGrid:
    """Every configuration that a search may run. The arguments are those of `search_size`.

    Attributes:
        sketches: for each sketched policy's label, its configuration at each size.
        others: the configurations that have no size to search for.
        baselines: those of `others` that a test needs, which are the exact ones and uniform play.
    """

    def __init__(
        self,
        policies: grid.Policies,
        env: Environment,
        axes: Mapping[str, Any],
        wrap: grid.Constructor | Sequence[grid.Constructor],
        bounds: Mapping[str, float] | None,
    ) -> None:
        self.env, self.wrap, self.bounds = env, wrap, bounds
        shapes = probe(env)
        dim = shapes.arms.shape[1]
        if "sketch_size" in axes:
            raise ValueError("The search chooses sketch_size, so give no values for it.")
        if dim <= _FIRST_SIZE:
            raise ValueError(f"With d = {dim} there is no smaller size to search for.")
        if shapes.observed is None and has_same_rounds(env):
            raise ValueError("Every seed meets the same rounds here, so none can confirm a size.")
        entries = [
            _at(entry, _SEARCHED) if _is_sized(entry) else entry
            for entry in grid.read_entries(policies, wrap)
        ]
        points = list(grid.cross(entries, axes, dim, driver.check_count))
        sized = [point for point in points if point.arguments.get("sketch_size") is _SEARCHED]
        if not sized:
            raise ValueError("No policy here takes a sketch_size, so there is none to search for.")
        self.sketches = self._at_each_size(sized, doubling(_FIRST_SIZE, dim - 1))
        self.others = self.configure([point for point in points if point not in sized])
        if not is_exact(self.others).any():
            warnings.warn(f"No policy is exact, so {_REFERENCE} is the reference.", stacklevel=4)
            (reference,) = grid.read_entries(_REFERENCE, wrap)
            own = {name: values for name, values in axes.items() if reference.takes(name)}
            self.others[:0] = driver.configure([reference], env, own, wrap, bounds)
        pairs = zip(self.others, is_exact(self.others), strict=True)
        self.baselines = [config for config, exact in pairs if exact or config.name == "uniform"]

    def configure(self, points: Sequence[grid.Entry]) -> list[grid.Config]:
        return driver.configure(points, self.env, {}, self.wrap, self.bounds) if points else []

    def _at_each_size(
        self, points: Sequence[grid.Config], sizes: Sequence[int]
    ) -> dict[str, dict[int, grid.Config]]:
        """A constructor may refuse some sizes, such as those above its capacity, but not all."""
        points = list({point.id: _at(point, None) for point in points}.values())
        sketches: dict[str, dict[int, grid.Config]] = {}
        for label, point in zip(labels.labels(points), points, strict=True):
            sketches[label], refused = {}, {}
            for size in sizes:
                try:
                    (sketches[label][size],) = self.configure([_at(point, size)])
                except ValueError as error:
                    refused[str(size)] = error
            if refused:
                first = next(iter(refused.values()))
                if not sketches[label]:
                    raise first
                message = f"{label} is not tried at size {', '.join(refused)}: {first}"
                warnings.warn(message, stacklevel=5)
        return sketches


def is_exact(configs: Sequence[grid.Config]) -> np.ndarray:
    """For each configuration, whether it is exact, and so can be a reference."""
    if not configs:
        return np.zeros(0, bool)
    columns = results.columns(configs)
    return columns["exact"] & (columns["sketch_size"] == 0)


def _is_sized(entry: grid.Config) -> bool:
    return entry.takes("sketch_size") and "sketch_size" not in entry.arguments


def _at(point: grid.Config, size: Any) -> grid.Config:
    return point.with_arguments({**point.arguments, "sketch_size": size})
