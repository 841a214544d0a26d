"""Pickling a job for a worker that does not have the user's files."""

import contextlib
import dataclasses
import dis
import functools
import io
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax

from jaxsketch._core._pytree import register_fields
from jaxsketch.sweeps import own_modules

_UNSENT_NAMES = ("__builtins__", "__loader__", "__spec__")


def dumps(job: Any) -> bytes:
    """Pickle a job with the user's modules, and with the pytree classes that those register."""
    modules, file = own_modules.loaded(), io.BytesIO()
    with contextlib.ExitStack() as stack:
        for name in modules.keys() - cloudpickle.list_registry_pickle_by_value():
            if modules[name].__name__ == name:
                cloudpickle.register_pickle_by_value(modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        pickler = _Pickler(file, modules)
        try:
            pickler.dump(job)
            pickler.dump(modules if pickler.imports_late else {})
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"The policies and the environment cannot be sent to workers: {error}. Keep open "
                "files, locks and the like out of them, and out of the modules that they use."
            ) from error
        pickler.dump([(cls, _registration(cls)) for cls in pickler.nodes])
    return file.getvalue()


def loads(payload: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    job, modules, nodes = (unpickler.load() for _ in range(3))
    sys.modules.update(modules)
    for cls, register in nodes:
        if not jax.tree_util.is_tree_node(cls):
            register(cls)
    return job


class _Pickler(cloudpickle.Pickler):
    """Copies the user's modules, and notes what a worker must set up for the copies."""

    def __init__(self, file: io.BytesIO, modules: dict[str, types.ModuleType]) -> None:
        super().__init__(file)
        self._modules = modules
        self.nodes: list[type] = []  # Pytree classes, whose copies must be registered again.
        self.imports_late = False  # Whether a function imports one of `modules` as it runs.

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.ModuleType) and own_modules.is_own(obj):
            # The copy is made empty and then filled, since two modules may import each other.
            names = {n: v for n, v in vars(obj).items() if n not in _UNSENT_NAMES}
            names |= {"__path__": []} if "__path__" in names else {}
            return types.ModuleType, (obj.__name__,), names
        if type(obj) is type(functools.cache(len)) and obj.__module__ in self._modules:
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented:
            if isinstance(obj, type) and jax.tree_util.is_tree_node(obj):
                self.nodes.append(obj)
            elif isinstance(obj, types.FunctionType) and obj.__module__ in self._modules:
                self.imports_late |= any(name in self._modules for name in _imports(obj))
        return reduced


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def _imports(function: types.FunctionType) -> Iterator[str]:
    """The names of the modules that the function's import statements may refer to."""
    codes, package = [function.__code__], function.__globals__.get("__package__")
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "IMPORT_NAME":
                yield from (step.argval, f"{package}.{step.argval}".rstrip("."))


class _Name(str):
    """A field's name, used as its value to find out whether the field is a leaf or is static."""


def _registration(cls: type) -> Callable[[type], Any]:
    """A function that registers a copy of `cls`. JAX does not tell how `cls` was registered."""
    if hasattr(cls, "tree_unflatten"):
        if hasattr(cls, "tree_flatten_with_keys"):
            return jax.tree_util.register_pytree_with_keys_class
        return jax.tree_util.register_pytree_node_class
    with contextlib.suppress(Exception):  # It may be no dataclass, or `flatten` may need values.
        probe: Any = object.__new__(cls)
        for field in dataclasses.fields(cls):
            object.__setattr__(probe, field.name, _Name(field.name))
        children, structure = jax.tree.flatten(probe)
        fixed = structure.node_data()[1] or ()  # type: ignore[attr-defined]
        if all(type(child) is _Name for child in children):
            statics = [str(name) for name in fixed if type(name) is _Name]
            return functools.partial(register_fields, [*map(str, children)], statics)
    return _refuse if cls.__module__ in own_modules.loaded() else id


def _refuse(cls: type) -> None:
    raise ValueError(
        f"A worker cannot learn how {cls.__module__}.{cls.__name__} is a pytree. Make it a "
        "NamedTuple or a dataclass, use register_pytree_node_class, or install its module."
    )
