"""A hash of what an object holds and does, which is the same in every process."""

import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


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
        members = (item for cls in own for item in vars(cls).items())
        return [member for name, member in members if name == "__call__" or name[:2] != "__"]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, tuple | list):
        return [type(value), *value]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [type(value), getattr(value, "__dict__", None)]


def _function(function: types.FunctionType) -> list[Any]:
    if _is_library(function) and "<locals>" not in function.__qualname__:
        return []
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_library(function):
        return closure
    names = set(_global_names(function.__code__))
    used = {name: value for name, value in function.__globals__.items() if name in names}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used]


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _is_library(value: Any) -> bool:
    """Installed code is known by its name, so that an upgrade does not disown stored work."""
    package = (value.__module__ or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = package != "__main__" and path.startswith(_LIBRARY_FOLDERS)
    return installed or package in ("jaxsketch", *sys.stdlib_module_names)
