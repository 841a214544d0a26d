"""Choosing settings on seeds that are never reported."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsketch.envs.base import Environment
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.sweeps import grid, results
from jaxsketch.sweeps.driver import TUNING, Options, configure, run

# The grids of Kuzborskij, Cella and Cesa-Bianchi.
_GRIDS = {
    "optimism": {"beta": (1.0, 1e2, 1e3, 1e4), "ridge": (1e-2, 1e-1, 1.0)},
    "thompson": {"beta": (1.0, 1e2, 1e3), "ridge": (1e-2, 1e-1, 1.0, 1e2)},
}

Grid = Mapping[str, Sequence[Any]]


class Tuning(NamedTuple):
    configs: list[dict[str, Any]]  # The best point of each search, as `sweep` takes them.
    edges: list[str]  # A sentence for each best point that lies on its grid's edge.
    results: xr.Dataset  # Every point that was tried.


def tune(
    policies: grid.Policies,
    env: Environment,
    seeds: int | Iterable[int] = 20,
    horizon: int = 100,
    *,
    over: Grid | Callable[[str], Grid] | None = None,
    wrap: grid.Constructor | Sequence[grid.Constructor] = (),
    bounds: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: float | str | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **axes: Any,
) -> Tuning:
    """For each policy and point of `axes`, find the settings with the highest mean reward.

    The search is over `beta` and `ridge`, on the paper's grid for the policy's way to explore.
    `over` replaces or adds lists of values: one mapping for all, or a function of a policy's name.
    What `axes` or a configuration fixes is not searched. The rest is as in `sweep`.
    """
    searches = []
    for base in configure(policies, env, axes, wrap, bounds):
        given = over(base.name) if callable(over) else over or {}
        space = {
            name: values
            for name, values in {**_GRIDS.get(results.exploration(base), {}), **given}.items()
            if name in base.defaults and name not in base.arguments
        }
        searches.append((base, space, configure([_entry(base)], env, space, wrap, bounds)))
    if isinstance(over, Mapping):
        for name in set(over) - set(grid.COMMON_AXES):
            if not any(name in space for _, space, _ in searches):
                raise ValueError(f"No policy here has a {name!r} to tune.")

    tried = {point.id: point for *_, points in searches for point in points}
    options = Options(out, executor, memory, chunk_size, points=1, progress=progress, stream=TUNING)
    found = run(list(tried.values()), env, seeds, horizon, options)
    # A point at which any run failed ranks last.
    rate = (found.reward.isel(round=-1) / np.maximum(found.observed, 1)).mean("seed", skipna=False)
    score = dict(zip(tried, rate.fillna(-np.inf).values, strict=True))

    labels = results.columns([base for base, *_ in searches])["label"]
    configs, edges = [], []
    for label, (_, space, points) in zip(labels, searches, strict=True):
        best = max(points, key=lambda point: score[point.id])
        configs.append(_entry(best))
        if sides := [side for name in space if (side := _edge(name, best, points))]:
            edges.append(f"{label}: the best point is on the grid's edge ({', '.join(sides)}).")
    return Tuning(configs, edges, found)


def _entry(config: grid.Config) -> dict[str, Any]:
    if NAMED.get(config.name) is config.constructor:
        return {"policy": config.name, **config.arguments}
    return {"policy": config.constructor, "name": config.name, **config.arguments}


def _edge(name: str, best: grid.Config, points: Sequence[grid.Config]) -> str | None:
    value = best.arguments[name]
    tried = {v for point in points if type(v := point.arguments[name]) in (int, float)}
    if len(tried) < 2 or value not in (min(tried), max(tried)):
        return None
    return f"{name} = {value:g} is the {'lowest' if value == min(tried) else 'highest'} tried"
