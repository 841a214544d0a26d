"""A policy's state on disk, without pickle."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core._pytree import is_array, is_key, without_keys, wrap_keys
from jaxsketch._migrations.states import upgrade_state
from jaxsketch._storage._archive import read_versioned, write_archive
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import Policy

FORMAT_VERSION = 3
_VERSION_KEY, _SETTINGS_KEY = "jaxsketch_state_version", "jaxsketch_state_settings"
_FREE = ("beta", "exploration")
_MODELS = ("models", "learner", "published")  # In a wrapper's state; they may be a user's.

State = TypeVar("State")


def save_state(path: str | os.PathLike[str], state: Any, *, policy: Policy | None = None) -> None:
    """Write a state as a `.npz` archive. A file is replaced whole or not at all.

    Args:
        path: the file.
        state: a pytree of arrays.
        policy: the policy that made it, so that `load_state` can refuse another.

    Raises:
        ValueError: if the state is invalid because it met a reward or an arm that is not finite.

    Examples:
        >>> policy = js.oful(ridge=2.0)
        >>> js.save_state("state.npz", policy.init(3), policy=policy)
        >>> js.load_state("state.npz", policy.init(3), policy=js.oful(ridge=5.0))
        Traceback (most recent call last):
        ValueError: state.npz was saved by another policy: its ridge is 2.0, not 5.0.
    """
    header: dict[str, Any] = {_VERSION_KEY: FORMAT_VERSION}
    if policy is not None:
        header[_SETTINGS_KEY] = json.dumps(meaning_of(policy))
    write_archive(path, header | to_arrays(path, state))


def load_state(path: str | os.PathLike[str], like: State, *, policy: Policy | None = None) -> State:
    """Read a state that `save_state` wrote.

    Args:
        path: the file.
        like: a state of the same structure, shapes and types, such as `policy.init(dim)`.
        policy: the policy that will go on from it. If the file was saved with one too, each
            setting that gives the state its meaning must match. The way to explore is free.

    Returns:
        The state.

    Examples:
        >>> policy = js.soful(2)
        >>> js.save_state("state.npz", policy.update(policy.init(3), jnp.eye(3), 0, 1.0))
        >>> js.load_state("state.npz", like=policy.init(3)).round.item()
        1
    """
    _, meaning, stored = read_versioned(path, "state", FORMAT_VERSION)
    if policy is not None and meaning is None:
        warnings.warn(
            f"{path} was saved without policy=, so its settings cannot be checked.", stacklevel=2
        )
    elif policy is not None and (odd := differences(meaning, meaning_of(policy))):
        raise ValueError(f"{path} was saved by another policy: {'; '.join(odd)}.")
    return from_arrays(path, upgrade_state(path, stored, like, policy), like)


def to_arrays(path: object, state: Any) -> dict[str, Any]:
    """Name a state's arrays for an archive. `path` is used only in messages."""
    if invalid := _find_invalid(state):
        raise ValueError(
            f"This state has met a reward or an arm that is not finite (see state{invalid}), so it "
            f"can no longer choose. {path} was left as it is."
        )
    arrays = {}
    for name, leaf in _named_leaves(state).items():
        arrays[name] = np.asarray(without_keys(leaf))
        if arrays[name].dtype.kind not in "biufc":
            raise ValueError(f"A state must hold NumPy's numbers, but {name} is {leaf!r:.60}.")
    return arrays


def from_arrays(path: object, stored: Mapping[str, np.ndarray], like: State) -> State:
    """Build a state with the structure of `like`. `path` is used only in messages."""
    wanted = _named_leaves(like)
    if odd := sorted(stored.keys() ^ wanted.keys()):
        side = "has" if odd[0] in stored else "lacks"
        raise ValueError(f"{path} is the state of another kind of policy: it {side} {odd[0]}.")
    leaves = [_fitted(path, name, stored[name], leaf) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _fitted(path: object, name: str, array: np.ndarray, leaf: Any) -> jax.Array:
    expected = jax.eval_shape(jax.random.key_data if is_key(leaf) else jnp.asarray, leaf)
    if not hasattr(leaf, "dtype"):  # A Python number accepts any type that keeps the value.
        with np.errstate(invalid="ignore", over="ignore"):
            cast = array.astype(expected.dtype)
        rounds = expected.dtype.kind in "fc" and np.allclose(cast, array, 1e-6, 0, equal_nan=True)
        array = cast if rounds or (cast == array).all() else array
    if (array.shape, array.dtype) != (expected.shape, expected.dtype):
        raise ValueError(
            f"{path} does not fit this policy: its {name} is {array.dtype} {array.shape}, "
            f"not {expected.dtype} {expected.shape}."
        )
    # `jnp.asarray` would compile a program for each shape.
    return wrap_keys(array, leaf.dtype) if is_key(leaf) else jax.device_put(array)


def _find_invalid(state: Any) -> str | None:
    """Return the path of an array that holds NaN or a negative count, if there is one.

    Only states that are declared `checked` are searched, since a user's may hold those on purpose.
    """

    def is_checked(node: Any) -> bool:
        return getattr(type(node), "is_checked", False) is True

    for path, node in jax.tree.leaves_with_path(state, is_checked):
        for name in node._fields if is_checked(node) else ():
            value, place = getattr(node, name), f"{jax.tree_util.keystr(path)}.{name}"
            if not is_array(value):
                if found := _find_invalid(value):
                    return place + found
            elif name not in _MODELS and not is_key(value):
                is_count = name in ("round", "pulls")
                if np.any(np.asarray(value) < 0 if is_count else np.isnan(value)):
                    return place
    return None


def meaning_of(policy: Policy) -> dict[str, Any]:
    """The settings that a state's numbers depend on, as JSON holds them."""

    def plain(value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        array = np.asarray(value)
        # Round to float32, so that a setting matches in whichever type it was given.
        if array.ndim:
            return f"the array {hashlib.sha256(array.astype(np.float32).tobytes()).hexdigest()[:8]}"
        return float(f"{array:.7g}") if array.dtype.kind == "f" else array.item()

    settings = {
        name: value for name, value in adapt(policy).settings().items() if name not in _FREE
    }
    plain_settings = {name: plain(value) for name, value in settings.items()}
    return {name: value for name, value in plain_settings.items() if value == value}


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    """Describe each setting that differs between two results of `meaning_of`."""
    # A setting that a later release adds is None or False where it changes nothing.
    return [
        f"its {name} is {stored.get(name)}, not {asked.get(name)}"
        for name in {**stored, **asked}
        if (stored.get(name) or None) != (asked.get(name) or None)
    ]


def _named_leaves(state: Any) -> dict[str, Any]:
    return {f"state{jax.tree_util.keystr(p)}": leaf for p, leaf in jax.tree.leaves_with_path(state)}
