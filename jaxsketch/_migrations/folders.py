"""Sweep folders of format 1.

Their results open as they are. Their chunks are a cache that is no longer read, so those runs
are played again. What must still be known is which environment a folder belongs to. Format 1
recorded that as a hash of the private classes of the time, which are spelled out here and filled
in from today's arguments. Stored folders rest on these hashes, so they must never change.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsketch._storage._results_file import read_results
from jaxsketch.envs.catalogue import Recipe

_NAMES = "linear fixed classification multiclass regression from_arrays replay"
_CLASSES = {name: name.title().replace("_", "") for name in _NAMES.split()}


def upgrade_plan(plan: Mapping[str, Any], environment: str | None) -> dict[str, Any]:
    """A plan for the same problem, with no chunks. `environment` is its id today, or None."""
    # Format 1 did not record this setting, and True was JAX's default.
    added = {"environment": environment, "jax_threefry_partitionable": True}
    return {"problem": {**plan["problem"], **added}}


def holds(folder: Path, plan: Mapping[str, Any], recipe: Recipe | None) -> bool:
    """Whether a folder of format 1 is for this built-in environment, or for any user's if None."""
    if recipe is not None:
        return plan["problem"]["environment"] == _hash(_environment(recipe))
    try:
        arguments = json.loads(read_results(folder / "results.nc").attrs["arguments"])
    except (ValueError, KeyError):
        return True
    return arguments["environment"] not in _CLASSES.values()


def folder_suffix(recipe: Recipe, settings: tuple[Any, ...]) -> str:
    """The end of the name that the command gave to a folder by default."""
    return _hash((_environment(recipe), settings))[:6]


def _environment(recipe: Recipe) -> Iterator[Any]:
    """What was hashed of an environment. One that format 1 lacked matches no stored hash."""
    left = dict(recipe.arguments)

    def take(*names: str) -> list[Any]:
        return [left.pop(name) for name in names]

    fields: list[Any] = []
    match recipe.name:
        case "linear":
            scales = left.pop("scales")
            fields = [scales, _basis(len(scales), left["dim"], scales.dtype)]
            fields += take("noise", "drift", "alignment", "dim", "num_arms")
            fields += take("noise_type", "fixed_arms", "switch_every")
        case "fixed":
            fields = take("arms", "parameter", "noise", "noise_type")
        case "classification":
            features, labels, target = take("features", "labels", "target")
            counts = np.bincount(labels)
            places = (np.argsort(labels, kind="stable"), np.cumsum(counts) - counts, counts)
            paying = None if target is None else np.array([target], np.int32)
            fields = [_rows(features), *(x.astype(np.int32) for x in places), paying, counts.min()]
        case "multiclass":
            features, labels = take("features", "labels")
            fields = [_rows(features), labels, int(np.asarray(labels).max()) + 1, len(labels)]
        case "regression":
            features, values = take("features", "values")
            fields = [_rows(features), values, *take("noise", "num_arms"), len(values)]
        case "from_arrays" if not isinstance(left["arms"], dict):
            rounds = take("arms", "rewards", "expected", "mask")
            fields = [_instance("Round", *rounds, None, None), _finite(rounds[0])]
        case "replay":
            fields = [_rows(left.pop("contexts"))]
            fields += take("actions", "rewards", "propensities", "acceptance", "labels")
    return _instance(_CLASSES.get(recipe.name, "later"), *fields, *left)


def _basis(rank: int, dim: int, dtype: Any) -> np.ndarray | None:
    if rank > 256:
        return None
    basis = np.empty((rank, dim), dtype)
    for row in range(rank):
        angles = 2 * np.pi / dim * (row * np.arange(dim) % dim)
        basis[row] = (np.cos(angles) + np.sin(angles)) / np.sqrt(dim)
    return basis


def _rows(features: Any) -> Iterator[Any]:
    if not isinstance(features, dict):
        return _instance("DenseRows", features, _finite(features))
    longest = int(np.diff(features["indptr"]).max(initial=1))
    values, columns = (np.pad(features[name], (0, longest)) for name in ("data", "indices"))
    fields = (values, columns, features["indptr"], longest, features["shape"], _finite(values))
    return _instance("SparseRows", *fields)


def _finite(array: Any) -> bool:
    return bool(np.isfinite(np.asarray(array)).all())


def _hash(value: Any) -> str:
    found = hashlib.sha256()
    for part in _parts(value):
        found.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return found.hexdigest()[:16]


def _instance(kind: str, *fields: Any) -> Iterator[Any]:
    """What was hashed of an instance of the class called `kind`."""
    return chain([kind, kind, "end"], *map(_parts, fields), ["end"])


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | complex | str | bytes):
        return [repr(value)]
    if isinstance(value, jax.Array | np.ndarray):
        array = np.ascontiguousarray(value)
        return [f"{array.dtype}{array.shape}", array.reshape(-1).view(np.uint8)]
    if isinstance(value, chain):
        return value
    return _instance(type(value).__name__, *(value if isinstance(value, tuple | list) else [None]))
