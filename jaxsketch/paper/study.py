"""The paper's protocol: read the six data sets, tune every policy, and run it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial

from jaxsketch import data, envs, report
from jaxsketch._core import _checks
from jaxsketch._core._linalg import matmul
from jaxsketch.arena._real_data import find
from jaxsketch.policies import with_features
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.sweeps import driver, tuning
from jaxsketch.sweeps.grid import sketch_rows

DATA_SETS = {"bank": 1461, "satimage": 182, "spam": 44, "pendigits": 32, "mfeat": 22, "cmc": 23}


class Family(NamedTuple):
    """One algorithm: the names of its three forms, and the paper's grid for tuning it."""

    title: str
    exact: str
    sketched: str
    pca: str
    grid: Mapping[str, Sequence[float]]


_OPTIMISM_GRID = {"beta": (1.0, 1e2, 1e3, 1e4), "ridge": (1e-2, 1e-1, 1.0)}
_THOMPSON_GRID = {"beta": (1.0, 1e2, 1e3), "ridge": (1e-2, 1e-1, 1.0, 1e2)}
FAMILIES = (
    Family("OFUL", "oful", "soful", "oful_pca", _OPTIMISM_GRID),
    Family("Thompson sampling", "linear_ts", "sketched_ts", "linear_ts_pca", _THOMPSON_GRID),
)
_TUNING_ROUNDS = 100


class Protocol(NamedTuple):
    """The size of a study."""

    seeds: int
    tuning_seeds: int
    sketches: tuple[int, ...]  # Percentages of d.
    subspaces: tuple[int, ...]
    padded: bool  # Whether all sizes share one compilation. That is quicker, but gives no times.
    chunk_size: int  # The same for tuning and reporting, so that they share their compilations.


FULL = Protocol(100, 20, (80, 60, 40, 20), (60, 40, 20), padded=False, chunk_size=50)
QUICK = Protocol(16, 4, (80, 60, 20), (60, 20), padded=True, chunk_size=48)


def read_tables(
    folder: Path | None, names: Sequence[str], scales: Sequence[str]
) -> dict[tuple[str, str], data.Table]:
    """Read each data set at each scale. Categories are coded as integers, as in the paper."""
    for name in names:
        _checks.one_of("A data set", name, tuple(DATA_SETS))
    sources = {name: find(folder, f"{name}.arff", DATA_SETS[name]) for name in names}
    return {
        (name, scale): data.load(source, categories="integer", scale=scale)
        for name, source in sources.items()
        for scale in scales
    }


def run(
    table: data.Table,
    protocol: Protocol,
    folder: Path,
    attrs: Mapping[str, Any],
    progress: Callable[[str], AbstractContextManager[Any]],
    **options: Any,
) -> xr.Dataset:
    """Tune and run on one data set. `progress(title)` opens a bar; `options` go to `sweep`."""
    env = envs.classification(table.features, table.labels)
    options["chunk_size"] = protocol.chunk_size
    with progress("Tuning") as bar:
        own = driver.Options(folder / "tuning", progress=bar, **options)
        effort = tuning.Effort(range(protocol.tuning_seeds), run_seeds=protocol.seeds)
        configs, edges, _ = tuning.run_tuning(
            _policies(table, protocol), env, {}, _TUNING_ROUNDS, effort, own, over=_grid
        )
    attrs = {
        **attrs,
        "description": table.describe(),
        "notes": "\n".join(edges),
        "sketch_percentages": protocol.sketches,
        "pca_percentages": protocol.subspaces,
    }
    with progress("Running") as bar:
        own = driver.Options(folder, progress=bar, attrs=attrs, timed=False, **options)
        chosen = driver.configure(configs, env, {}, (), None)
        results = driver.run(chosen, env, protocol.seeds, None, own)
    report.write(results, folder)
    return results


def _grid(policy: str) -> Mapping[str, Sequence[float]]:
    return next(f.grid for f in FAMILIES if policy in (f.exact, f.sketched, f.pca))


def _policies(table: data.Table, protocol: Protocol) -> list[dict[str, Any]]:
    def sizes(percentages: Sequence[int]) -> list[dict[str, int]]:
        rows = [sketch_rows(f"{percent}%", table.features.shape[1]) for percent in percentages]
        padding = {"capacity": max(rows)} if protocol.padded else {}
        return [{"sketch_size": size, **padding} for size in rows]

    directions = np.linalg.svd(table.features, full_matrices=False)[2]
    policies: list[dict[str, Any]] = []
    for family in FAMILIES:
        pca = functools.partial(on_subspace, directions, NAMED[family.exact])
        policies.append({"policy": family.exact})
        policies += [{"policy": family.sketched, **size} for size in sizes(protocol.sketches)]
        policies += [{"policy": pca, "name": family.pca, **m} for m in sizes(protocol.subspaces)]
    return policies


def on_subspace(
    directions: np.ndarray,
    exact: Callable[..., Any],
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    capacity: int | None = None,
) -> Any:
    """An exact policy on the first of `directions`, the eigenvectors of X'X in hindsight."""
    width = capacity or sketch_size
    kept = jnp.asarray(directions[:width]) * (jnp.arange(width) < sketch_size)[:, None]
    return with_features(exact(ridge=ridge, beta=beta), Partial(matmul, kept))


def config_of(results: xr.Dataset, policy: str, percent: int | None = None) -> int:
    """Return the position of a policy, at a sketch size that is given as a percentage of d."""
    size = 0 if percent is None else sketch_rows(f"{percent}%", results.attrs["dim"])
    return int(((results.policy == policy) & (results.sketch_size == size)).values.argmax())
