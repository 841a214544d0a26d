"""Sweep folders of format 1.

Their results open as they are. Their chunks are a cache that is no longer read, so those runs
are played again. What must still be known is which environment a folder belongs to. Format 1
recorded that as a hash of the private classes of the time, which are spelled out here and filled
in from today's arguments. Stored folders rest on these hashes, so they must never change.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._storage._results_file import read_results
from jaxsketch.envs.catalogue import Recipe

_BUILT_IN_CLASSES = (
    *("Linear", "Fixed", "Classification", "Multiclass"),
    *("Regression", "FromArrays", "Replay"),
)


def upgrade_plan(plan: Mapping[str, Any], environment: str | None) -> dict[str, Any]:
    """Return a plan of format 2 for the same problem, with no chunks.

    Args:
        plan: the content of a `sweep.json` of format 1.
        environment: today's id of its environment, or None if that is not known.
    """
    # Format 1 did not record this setting, and True was JAX's default.
    problem = {**plan["problem"], "environment": environment, "jax_threefry_partitionable": True}
    return {"format_version": 2, "problem": problem, "prefix": None, "lineages": {}, "chunks": []}


def holds(folder: Path, plan: Mapping[str, Any], recipe: Recipe | None) -> bool:
    """Whether a folder of format 1 is for this built-in environment, or for any user's if None."""
    if recipe is not None:
        return plan["problem"]["environment"] == _hash(_environment(recipe))
    try:
        arguments = json.loads(read_results(folder / "results.nc").attrs["arguments"])
    except (ValueError, KeyError):
        return True
    return arguments["environment"] not in _BUILT_IN_CLASSES


def folder_suffix(recipe: Recipe, settings: tuple[Any, ...]) -> str:
    """The end of the name that the command gave to a folder by default."""
    return _hash((_environment(recipe), settings))[:6]


class _Named(NamedTuple):
    """A class, of which only the name was hashed."""

    name: str


class _Instance:
    """An instance of the class called `kind`, whose fields were hashed in this order."""

    def __init__(self, kind: str, *fields: Any) -> None:
        self.kind, self.fields = kind, fields


def _environment(recipe: Recipe) -> _Instance:
    try:
        return _ENVIRONMENTS[recipe.name](**recipe.arguments)
    except (KeyError, TypeError):  # Format 1 lacked this environment or one of its arguments.
        return _Instance("later")


def _linear(dim: int, num_arms: int, scales: Any, **given: Any) -> _Instance:
    rank, basis = len(scales), None
    if rank <= 256:
        basis = np.empty((rank, dim), scales.dtype)
        for row in range(rank):
            angles = 2 * np.pi / dim * (row * np.arange(dim) % dim)
            basis[row] = (np.cos(angles) + np.sin(angles)) / np.sqrt(dim)
    numbers = [given.pop(name) for name in ("noise", "drift", "alignment")]
    kinds = [given.pop(name) for name in ("noise_type", "fixed_arms", "switch_every")]
    return _Instance("Linear", scales, basis, *numbers, dim, num_arms, *kinds, *given)


def _fixed(arms: Any, parameter: Any, noise: Any, noise_type: str) -> _Instance:
    return _Instance("Fixed", arms, parameter, noise, noise_type)


def _classification(features: Any, labels: Any, target: int | None) -> _Instance:
    counts = np.bincount(labels)
    places = (np.argsort(labels, kind="stable"), np.cumsum(counts) - counts, counts)
    paying = None if target is None else np.array([target], np.int32)
    fields = (*(array.astype(np.int32) for array in places), paying, int(counts.min()))
    return _Instance("Classification", _rows(features), *fields)


def _multiclass(features: Any, labels: Any) -> _Instance:
    classes = int(np.asarray(labels).max()) + 1
    return _Instance("Multiclass", _rows(features), labels, classes, len(labels))


def _regression(features: Any, values: Any, num_arms: int, noise: Any) -> _Instance:
    return _Instance("Regression", _rows(features), values, noise, num_arms, len(values))


def _from_arrays(arms: Any, rewards: Any, expected: Any, mask: Any) -> _Instance:
    rounds = _Instance("Round", arms, rewards, expected, mask, None, None)
    return _Instance("FromArrays", rounds, _finite(arms))


def _replay(
    contexts: Any, actions: Any, rewards: Any, propensities: Any, acceptance: Any, labels: Any
) -> _Instance:
    return _Instance("Replay", _rows(contexts), actions, rewards, propensities, acceptance, labels)


_ENVIRONMENTS: dict[str, Any] = {
    "linear": _linear,
    "fixed": _fixed,
    "classification": _classification,
    "multiclass": _multiclass,
    "regression": _regression,
    "from_arrays": _from_arrays,
    "replay": _replay,
}


def _rows(features: Any) -> _Instance:
    if not isinstance(features, dict):
        return _Instance("DenseRows", features, _finite(features))
    longest = int(np.diff(features["indptr"]).max(initial=1))
    values, columns = (np.pad(features[name], (0, longest)) for name in ("data", "indices"))
    fields = (values, columns, features["indptr"], longest, features["shape"], _finite(values))
    return _Instance("SparseRows", *fields)


def _finite(array: Any) -> bool:
    return bool(np.isfinite(np.asarray(array)).all())


def _hash(value: Any) -> str:
    found = hashlib.sha256()
    for part in _parts(value):
        found.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return found.hexdigest()[:16]


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray):
        array = np.ascontiguousarray(value)
        yield f"{array.dtype}{array.shape}"
        yield array.reshape(-1).view(np.uint8)
    else:
        name, children = _opened(value)
        yield name
        for child in children:
            yield from _parts(child)
        yield "end"


def _opened(value: Any) -> tuple[str, Sequence[Any]]:
    if isinstance(value, _Named):
        return value.name, ()
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__, ()
    if isinstance(value, dict):
        return "dict", sorted(value.items(), key=lambda item: str(item[0]))
    fields: Sequence[Any]
    if isinstance(value, _Instance):
        kind, fields = value.kind, value.fields
    else:
        kind, fields = type(value).__name__, value if isinstance(value, tuple | list) else (None,)
    return kind, (_Named(kind), *fields)
