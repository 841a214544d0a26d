"""How our functions meet `jit`, `vmap`, `grad` and sharding."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxsketch._checks import is_traced
from jaxsketch._lapack import unbatched
from jaxsketch._pytree import Packed, choose

T = TypeVar("T")


def when(condition: ArrayLike, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if `condition`. One that can be read compiles nothing."""
    if is_traced(condition):
        return lax.cond(condition, function, lambda state: state, state)
    return function(state) if condition else state


def when_due(condition: ArrayLike, method: Callable[[Any, T], T], part: Any, state: T) -> T:
    """`when`, for costly work that is seldom due. A CPU does it only for the runs that need it."""

    def plain(condition: ArrayLike, part: Any, state: T) -> T:
        return when(condition, functools.partial(method, part), state)

    def always(condition: Array, packed: Packed, state: T) -> T:
        return choose(condition, method(packed.unpack(), state), state)

    @custom_vmap
    def each(condition: Array, packed: Packed, state: T) -> T:
        return plain(condition, packed.unpack(), state)

    @each.def_vmap
    def batched(size: int, mapped: list[Any], *given: Any) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten(given)
        own = {i: leaves[i] for i, is_own in enumerate(jax.tree.leaves(mapped)) if is_own}

        def one(function: Callable[..., T], own: dict[int, Array]) -> T:
            mixed = (own.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(structure, mixed))

        if not mapped[0]:  # A count that the runs share must stay shared, to keep this a branch.
            return _vmap_sparingly(functools.partial(one, each.fun), own)
        in_turn = functools.partial(lax.map, functools.partial(one, each))
        together = jax.vmap(functools.partial(one, always))
        found = lax.platform_dependent(own, cpu=in_turn, default=together)
        return found, jax.tree.map(lambda _: True, found)

    def fast(condition: ArrayLike, part: Any, state: T) -> T:
        return each(condition, Packed.of(part), state)

    # A user's code may close over a tracer, which neither rule could follow.
    if not (is_traced(condition) and Packed.of(part).is_built_in):
        return plain(condition, part, state)
    return differentiated_as(plain, fast, condition, part, state)


def _vmap_sparingly(function: Callable[[Any], T], argument: Any) -> tuple[T, Any]:
    """`vmap`, with no axis for a result that all the runs share; and which results have one."""
    seen = []

    @custom_vmap
    def note(results: T) -> T:
        return results

    @note.def_vmap
    def _(size: int, mapped: list[Any], results: T) -> tuple[T, Any]:
        seen.append(mapped[0])
        return results, mapped[0]

    found = jax.vmap(lambda argument: note(function(argument)))(argument)
    mapped = seen[0] if seen else jax.tree.map(lambda _: False, found)
    return jax.tree.map(lambda x, is_own: x if is_own else x[0], found, mapped), mapped


def compiled(method: Callable[..., T], part: Any, *arguments: Any) -> T:
    """`method(part, *arguments)`, under `jit` unless the caller is being traced already."""
    if any(map(is_traced, jax.tree.leaves((part, arguments)))):
        return _traced(method, part, *arguments)
    packed = Packed.of(part)
    return _call(method, packed, *arguments) if packed.is_reusable else method(part, *arguments)


@functools.partial(jax.jit, static_argnums=0)
def _call(method: Callable[..., T], part: Packed, *arguments: Any) -> T:
    return _traced(method, part.unpack(), *arguments)


def _traced(method: Callable[..., T], part: Any, *arguments: Any) -> T:
    if Packed.of(part).is_built_in:  # Ours never batch a call to LAPACK.
        return method(part, *arguments)
    return unbatched(method, part, *arguments)


def only_after(result: Array, value: Array) -> Array:
    """`value`, once `result` is there. XLA copies an array that it might write before reading."""
    return value + 0 * lax.stop_gradient(result).sum()


def batch_of(size: int, batched: list[bool], arrays: tuple[Array, ...]) -> list[Array]:
    """The arguments of a `custom_vmap` rule, each with the batch's axis first."""
    return [
        array if mapped else jnp.broadcast_to(array, (size, *array.shape))
        for array, mapped in zip(arrays, batched, strict=True)
    ]


def one_run_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, loop over the batch."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def loop(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = lax.map(lambda each: wrapped(*each), batch_of(size, batched, arrays))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@custom_vmap
def in_any_run(flag: Array) -> Array:
    """One flag for a whole batch, so that a `cond` on it stays a branch under `vmap`."""
    return flag


@in_any_run.def_vmap
def _in_any_of_these(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_run(flags.any()), False


def with_tangent(rule: Callable[[Any, Any], T], value: T, known: Any, moving: Any) -> T:
    """`value`, whose derivative gains `rule(known, the derivative of moving)`."""
    return _with_tangent(rule, value, lax.stop_gradient(known), moving)


def unchanged(known: tuple[()], tangent: T) -> T:
    """The rule for a value that differs from `moving` only by rounding."""
    return tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_tangent(rule: Callable[[Any, Any], T], value: T, known: Any, moving: Any) -> T:
    return value


@_with_tangent.defjvp
def _add_tangent(rule: Callable[[Any, Any], Any], primals: tuple, tangents: tuple) -> tuple:
    value, known, moving = primals
    known, _ = no_derivative("A derivative of a sketch", (known, moving))
    return value, jax.tree.map(jnp.add, tangents[0], rule(known, tangents[2]))


def differentiated_as(plain: Callable[..., T], fast: Callable[..., T], *arguments: Any) -> T:
    """`fast(*arguments)`. Under a derivative it is `plain`, which differs only by rounding."""
    arrays, structure = jax.tree.flatten(Packed.of(arguments))

    def call(function: Callable[..., T], *arrays: Any) -> T:
        return function(*jax.tree.unflatten(structure, arrays).unpack())

    def rule(arrays: tuple, tangents: tuple) -> tuple[T, T]:
        moved = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moving(moving: dict[int, Array]) -> T:
            return call(plain, *(moving.get(i, array) for i, array in enumerate(arrays)))

        return jax.jvp(of_moving, [{i: arrays[i] for i in moved}], [moved])

    function = jax.custom_jvp(functools.partial(call, fast))
    function.defjvp(rule, symbolic_zeros=True)
    return function(*arrays)


def no_derivative(what: str, value: T) -> T:
    """`value`, through which no derivative may be taken."""
    # The copy costs nothing compiled. `custom_jvp` cannot take a NumPy array that `vmap` has cut.
    return _refused(what, jax.tree.map(jnp.copy, value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refused(what: str, value: T) -> T:
    return value


@_refused.defjvp
def _refuse(what: str, primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(f"{what} cannot be differentiated.")


def varying_as(example: Array, tree: T) -> T:
    """Under `shard_map`, let a loop's carry vary over the devices that `example` varies over."""

    def axes(array: Any) -> frozenset[Any]:
        return jax.typeof(array).manual_axis_type.varying

    def cast(leaf: Any) -> Any:
        missing = tuple(axes(example) - axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes(example) else tree


def sharded_by_compiler(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. Over a mesh with explicit axes, XLA shards what is inside.

    JAX would otherwise ask how to shard each update of a batched state, in users' policies too.
    """
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if is_traced(x))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        inside = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
        return jax.jit(inside)(*arguments)
