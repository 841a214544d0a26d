"""A policy's state on disk, without pickle."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._files import write_atomically

FORMAT_VERSION = 1
_VERSION_KEY = "jaxsketch_state_version"

State = TypeVar("State")


def save_state(path: str | os.PathLike[str], state: Any) -> None:
    """Write a pytree of arrays as a `.npz` archive. A file is replaced whole or not at all."""
    arrays: dict[str, Any] = {_VERSION_KEY: FORMAT_VERSION}
    for name, leaf in _named_leaves(state).items():
        arrays[name] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        if arrays[name].dtype.kind not in "biufc":
            raise ValueError(f"A state must hold NumPy's numbers, but {name} is {leaf!r:.60}.")
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(Path(path), buffer.getbuffer())


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state into the structure of `like`, such as `policy.init(dim)`.

    The file holds no settings. Shapes are checked, but ridge and beta are the caller's to keep.
    """
    with Path(path).open("rb") as file:
        try:
            with np.load(file) as archive:
                stored = dict(archive)
            version = stored.pop(_VERSION_KEY)
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise ValueError(f"{path} is not a saved state, or it is damaged.") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, from a newer jaxsketch. Upgrade to read it."
        )

    wanted = _named_leaves(like)
    if odd := sorted(stored.keys() ^ wanted.keys()):
        side = "has" if odd[0] in stored else "lacks"
        raise ValueError(f"{path} is the state of another kind of policy: it {side} {odd[0]}.")
    leaves = []
    for name, leaf in wanted.items():
        expected = jax.eval_shape(jax.random.key_data if _is_key(leaf) else jnp.asarray, leaf)
        array = stored[name] if hasattr(leaf, "dtype") else stored[name].astype(expected.dtype)
        if (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"{path} does not fit this policy: its {name} is {array.dtype} {array.shape}, "
                f"not {expected.dtype} {expected.shape}."
            )
        wrap = _is_key(leaf)
        leaves.append(
            jax.random.wrap_key_data(array, dtype=leaf.dtype) if wrap else jnp.asarray(array)
        )
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _named_leaves(state: Any) -> dict[str, Any]:
    return {f"state{jax.tree_util.keystr(p)}": leaf for p, leaf in jax.tree.leaves_with_path(state)}


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
