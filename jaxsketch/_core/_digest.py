"""A hash of plain data that is the same in every process. Stored files depend on its values."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_SCALARS = (type(None), bool, int, float, complex, str, bytes)


class NotPlainError(TypeError):
    """A value is not made of numbers, text, arrays, tuples, lists and dicts alone."""


def refuse(value: Any) -> Any:
    raise NotPlainError(f"{type(value).__name__} is not plain data.")


def digest(value: Any, otherwise: Callable[[Any], Any] = refuse) -> str:
    """Return 16 hex digits. `otherwise` turns a value that is not plain data into one that is."""
    found = hashlib.sha256()
    for part in _parts(value, otherwise):
        found.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return found.hexdigest()[:16]


def _parts(value: Any, otherwise: Callable[[Any], Any]) -> Iterator[Any]:
    if isinstance(value, np.number | np.bool_ | np.character) and value.dtype.kind != "m":
        value = value.item()
    if type(value) in _SCALARS:
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}"
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif type(value) in (tuple, list, dict):
        yield f"{type(value).__name__} of {len(value)}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts(item, otherwise)
    else:
        yield "in its place"
        yield from _parts(otherwise(value), otherwise)
