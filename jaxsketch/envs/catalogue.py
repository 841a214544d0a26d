"""The names, revisions and arguments that identify the built-in environments in stored sweeps.

These values are hashed into users' folders, so a refactor must not change them. Include a new
argument only when it departs from the earlier behaviour, and raise the revision after a correction.
A wrapper may hold a user's environment, so it is identified by its trace, as user code is.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsketch.envs import _rows, arrays, labelled, logged, rated, synthetic

_NAMES: dict[type, str] = {
    synthetic.Linear: "linear",
    synthetic.Fixed: "fixed",
    labelled.Classification: "classification",
    labelled.Multiclass: "multiclass",
    labelled.Regression: "regression",
    labelled.Embeddings: "embeddings",
    arrays.FromArrays: "from_arrays",
    arrays.FromRows: "from_arrays",
    logged.Replay: "replay",
    rated.Ratings: "ratings",
}
REVISIONS = dict.fromkeys(_NAMES.values(), 1)  # To raise one, add it, as in | {"linear": 2}.


class Recipe(NamedTuple):
    """The name of an environment's constructor, and the arguments that determine its rounds."""

    name: str
    arguments: dict[str, Any]  # As the constructor resolved them, defaults included.


def name_of(env: object) -> str | None:
    """The constructor's name, or None for a user's environment, even a subclass of a built-in."""
    return _NAMES.get(type(env))


def recipe(env: object) -> Recipe | None:
    """The recipe of a built-in environment, or None for any other."""
    name = name_of(env)
    return None if name is None else Recipe(name, _arguments(name, env))


def _arguments(name: str, env: Any) -> dict[str, Any]:
    match name:
        case "linear":  # `scales` stands for `rank` and `decay`.
            shape = _fields(env, "dim", "num_arms", "scales", "fixed_arms", "alignment")
            rewards = _fields(env, "noise", "noise_type", "drift", "switch_every")
            return shape | rewards | (_fields(env.link, "base_rate", "signal") if env.link else {})
        case "fixed":
            return {"arms": _table(env.rows)} | _fields(env, "parameter", "noise", "noise_type")
        case "from_arrays":
            arms = env.rounds.arms if isinstance(env, arrays.FromArrays) else _table(env.rows)
            return {"arms": arms} | _fields(env.rounds, "rewards", "expected", "mask")
        case "classification":
            labels = np.empty(len(env.order), np.int32)
            labels[np.asarray(env.order)] = np.repeat(np.arange(len(env.counts)), env.counts)
            target = None if env.target is None else int(env.target)
            drawn = {"replace": True} if env.replace else {}
            return {"features": _table(env.rows), "labels": labels, "target": target} | drawn
        case "multiclass":
            return {"features": _table(env.rows), "labels": env.codes}
        case "regression":
            return {"features": _table(env.rows)} | _fields(env, "values", "num_arms", "noise")
        case "embeddings":
            return {"features": _table(env.rows)} | _fields(env, "num_arms", "noise")
        case "ratings":
            # Learnt factors differ in their last bits between machines, so their inputs are hashed.
            table = {"ratings": env.values, "features": env.features_id}
            return table | _fields(env, "items", "starts", "counts", "num_arms", "horizon")
        case _:  # "replay"
            log = _fields(env, "actions", "rewards", "propensities", "acceptance", "labels")
            optional = _fields(env, "offered", "starts", "candidates", "hash_dim")
            optional |= {"items": env.items and _table(env.items), "shuffle": env.shuffle or None}
            given = {key: value for key, value in optional.items() if value is not None}
            return {"contexts": _table(env.rows)} | log | given


def _fields(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _table(rows: _rows.Rows) -> Any:
    if isinstance(rows, _rows.DenseRows):
        return rows.values
    data, indices, indptr = rows.compressed()
    return {"data": data, "indices": indices, "indptr": indptr, "shape": rows.shape}
