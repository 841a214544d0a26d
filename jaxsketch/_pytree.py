"""Frozen dataclasses that pass through `jit`, and a way to pass anything else."""

import dataclasses
import types
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_PLAIN = (bool, int, float, str, types.FunctionType)


def static(**kwargs: Any) -> Any:
    """A field that fixes a shape or a branch, and so is never traced."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static`, are pytree children."""
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children]
        return keyed, tuple(getattr(node, name) for name in fixed)

    def unflatten(statics: tuple[Any, ...], leaves: Iterable[Any]) -> T:
        return cls(**dict(zip((*fixed, *children), (*statics, *leaves), strict=True)))

    # Not `register_dataclass`, under which `jit` would take two classes with like fields for one.
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def is_array(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


class _Opaque:
    """Equal only to itself: an object that may have been mutated must not hit a cache."""

    def __init__(self, value: object) -> None:
        self.value = value


@pytree
class Packed:
    """Any object as an argument of `jit`: its arrays are traced, and all the rest is static."""

    arrays: list[Any]
    rest: tuple[Any, ...] = static()
    structure: Any = static()
    # JAX 0.10 finds two dataclasses' structures equal if their fields are, whatever their classes.
    classes: tuple[type, ...] = static()

    @classmethod
    def of(cls, tree: object) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(
            None if is_array(leaf) else leaf if isinstance(leaf, _PLAIN) else _Opaque(leaf)
            for leaf in leaves
        )
        arrays = [leaf for leaf in leaves if is_array(leaf)]
        return cls(arrays, rest, structure, tuple(_classes(structure)))

    def unpack(self) -> Any:
        arrays = iter(self.arrays)
        return self.structure.unflatten(
            next(arrays) if leaf is None else leaf.value if isinstance(leaf, _Opaque) else leaf
            for leaf in self.rest
        )


def _classes(structure: Any) -> Iterator[type]:
    if node := structure.node_data():
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def size_in_bytes(tree: object) -> int:
    """The bytes of a tree's arrays, which may be abstract."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree) if is_array(leaf))
