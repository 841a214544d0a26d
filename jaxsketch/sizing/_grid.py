"""The configurations of a search: each sketched policy at each size, and the other policies."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from jaxsketch.envs.base import Environment, has_same_rounds, probe
from jaxsketch.sizing._steps import doubling
from jaxsketch.sweeps import driver, grid, labels, results

_FIRST_SIZE = 2
_REFERENCE = "oful"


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
        wrap: grid.Wrap,
        bounds: Mapping[str, float] | None,
    ) -> None:
        self.env, self.wrap, self.bounds = env, wrap, bounds
        shapes, known = probe(env), driver.known_bounds(env, bounds)
        dim = shapes.arms.shape[1]
        if "sketch_size" in axes:
            raise ValueError("The search chooses sketch_size, so give no values for it.")
        if dim <= _FIRST_SIZE:
            raise ValueError(f"With d = {dim} there is no smaller size to search for.")
        if shapes.observed is None and has_same_rounds(env):
            raise ValueError("Every seed meets the same rounds here, so none can confirm a size.")
        points = list(grid.cross(grid.read_entries(policies, wrap), axes, dim))
        sized = [p for p in points if p.takes("sketch_size") and "sketch_size" not in p.arguments]
        if not sized:
            raise ValueError("No policy here takes a sketch_size, so there is none to search for.")
        resolve = functools.partial(grid.resolve, dim=dim, bounds=known)
        self.sketches: dict[str, dict[int, grid.Config]] = {}
        bare, _ = grid.unique([_at(point, None) for point in sized])
        for label, point in zip(labels.labels(bare), bare, strict=True):
            self.sketches[label] = _at_each_size(label, point, dim, resolve)
        self.others, _ = grid.unique([resolve(point) for point in points if point not in sized])
        if not any(map(is_exact, self.others)):
            warnings.warn(f"No policy is exact, so {_REFERENCE} is the reference.", stacklevel=4)
            (reference,) = grid.read_entries(_REFERENCE, wrap)
            own = {name: values for name, values in axes.items() if reference.takes(name)}
            self.others[:0] = driver.configure([reference], env, own, wrap, bounds)
        self.baselines = [c for c in self.others if is_exact(c) or c.name == "uniform"]


def _at_each_size(
    label: str, point: grid.Config, dim: int, resolve: Callable[..., grid.Config]
) -> dict[int, grid.Config]:
    """A constructor may refuse some sizes, such as those above its capacity, but not all."""
    configs, refused = {}, {}
    for size in doubling(_FIRST_SIZE, dim - 1):
        try:
            configs[size] = resolve(_at(point, size))
        except ValueError as error:
            refused[str(size)] = error
    if refused:
        first = next(iter(refused.values()))
        if not configs:
            raise first
        warnings.warn(f"{label} is not tried at size {', '.join(refused)}: {first}", stacklevel=5)
    return configs


def is_exact(config: grid.Config) -> bool:
    """Whether it keeps the whole matrix, and so can be a reference."""
    settings = results.describe(config)
    return settings["exact"] and not settings["sketch_size"]


def _at(point: grid.Config, size: Any) -> grid.Config:
    return point.with_arguments({**point.arguments, "sketch_size": size})
