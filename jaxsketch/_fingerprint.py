"""A hash of what an object holds and does, which is the same in every process."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

# Their code is known by name, so that an upgrade does not disown stored work.
_LIBRARIES = {"builtins", "abc", "typing", "jax", "jaxlib", "jaxsketch", "numpy", "optax"}


def fingerprint(value: object) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, ()):
        digest.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return digest.hexdigest()[:16]


def _parts(value: Any, parents: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.dtype):
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.ascontiguousarray(value)
        yield f"{array.dtype}{array.shape}"
        yield repr(array.tolist()) if array.dtype == object else array.reshape(-1).view(np.uint8)
    elif id(value) not in parents:
        yield getattr(value, "__qualname__", type(value).__qualname__)
        for child in _children(value):
            yield from _parts(child, (*parents, id(value)))
        yield "end"


def _children(value: Any) -> list[Any]:
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function(value)
    if isinstance(value, type):
        own = [cls for cls in value.__mro__ if not _is_library(cls)]
        return [m for cls in own for name, m in vars(cls).items() if not name.startswith("_")]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, tuple | list):
        return [type(value), *value]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [type(value), getattr(value, "__dict__", None)]


def _function(function: types.FunctionType) -> list[Any]:
    if _is_library(function) and "<locals>" not in function.__qualname__:
        return []
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_library(function):
        return closure
    used = {k: v for k, v in function.__globals__.items() if k in function.__code__.co_names}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used]


def _is_library(value: Any) -> bool:
    return (value.__module__ or "").partition(".")[0] in _LIBRARIES
