"""Frozen dataclasses as pytrees, and a wrapper that passes any other object through `jit`."""

import dataclasses
import hashlib
import types
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_PLAIN = (bool, int, float, str, types.FunctionType)


def static(**kwargs: Any) -> Any:
    """A field that fixes a shape or a branch, and so is never traced.

    Args:
        **kwargs: those of `dataclasses.field`, such as `default`.

    Returns:
        The field, for a class under `pytree`.

    Examples:
        >>> @js.kit.pytree
        ... class Window:
        ...     length: int = js.kit.static(default=8)
        >>> jax.tree.leaves(Window())
        []
    """
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static`, are pytree children.

    One compiled program then serves every value of the fields that hold arrays.

    Args:
        cls: a class with annotated fields.

    Returns:
        The same class.

    Examples:
        >>> @js.kit.pytree
        ... class Scale:
        ...     factor: jax.Array
        >>> jax.jit(lambda scale: 2 * scale.factor)(Scale(3.0)).item()
        6.0
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    register_fields([field.name for field in fields if field.name not in fixed], fixed, cls)
    return cls


def register_fields(children: list[str], fixed: list[str], cls: type[T]) -> None:
    """Make a dataclass a pytree, with these fields as its children and the `fixed` ones static."""

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in children], tuple(getattr(node, n) for n in fixed)

    def with_keys(node: T) -> tuple[Any, tuple[Any, ...]]:
        leaves, statics = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, children), leaves, strict=True)), statics

    def unflatten(statics: tuple[Any, ...], leaves: Iterable[Any]) -> T:
        return cls(**dict(zip((*fixed, *children), (*statics, *leaves), strict=True)))

    # Not `register_dataclass`, under which `jit` would take two classes with like fields for one.
    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


def checked(cls: type[T]) -> type[T]:
    """Declare that a state with NaN or a negative count in these fields is invalid."""
    cls.is_checked = True  # type: ignore[attr-defined]
    return cls


def is_array(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def is_key(value: Any) -> bool:
    return is_array(value) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


class Part:
    """A sketch, an estimator or a way to explore. If not a pytree, its attributes identify it."""


class _Opaque:
    """An object that is no pytree. It may be mutated, so it is compared by a snapshot."""

    def __init__(self, value: object) -> None:
        self.value, self.snapshot = value, _snapshot(value)

    def __hash__(self) -> int:
        return hash(self.snapshot)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Opaque) and self.snapshot == other.snapshot
        return self is other or (same and self.snapshot is not None)


def _snapshot(value: object, depth: int = 8) -> Any:
    """A hashable value that is equal for objects that behave alike, or None if that is unknown."""
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value, jax.core.Tracer) or is_key(value):
            return None
        return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()
    has_slots = any(vars(cls).get("__slots__") for cls in type(value).__mro__)
    if not isinstance(value, Part) or has_slots or not depth:
        return None
    leaves, structure = jax.tree.flatten(vars(value))
    inside = tuple(_snapshot(leaf, depth - 1) for leaf in leaves)
    return None if None in inside else (type(value), structure, *_classes(structure), inside)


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

    @property
    def is_reusable(self) -> bool:
        """Whether packing the same object again would find its compiled program."""
        return all(leaf.snapshot for leaf in self.rest if isinstance(leaf, _Opaque))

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


def without_keys(tree: Any) -> Any:
    """Replace each PRNG key by its bits, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def wrap_keys(data: Any, dtype: Any) -> jax.Array:
    """Keys of this type, from their bits. `wrap_key_data` takes no `dtype` in JAX 0.10.0."""
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(jnp.zeros((), dtype)))
