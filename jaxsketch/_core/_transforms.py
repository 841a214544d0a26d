"""Helpers that control how a function behaves under `jit`, `vmap`, `grad` and sharding."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.typing import ArrayLike

from jaxsketch._core._checks import is_traced
from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import Packed, choose

T = TypeVar("T")


def when(condition: ArrayLike, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if `condition` holds, and otherwise `state`."""

    def alike(state: T) -> T:  # A user's function may return a constant, such as a count of 0.
        return jax.tree.map(varying_as, state, function(state))

    if is_traced(condition):
        return lax.cond(condition, alike, lambda state: state, state)
    return function(state) if condition else state


def when_due(condition: ArrayLike, function: Callable[[T], T], state: T) -> T:
    """`when`, for costly work that is seldom due.

    Under `vmap`, a `cond` runs both branches for every run. Here a CPU takes the runs in turn,
    and does the work only for those that need it.
    """
    if not is_traced(condition):
        return when(condition, function, state)
    # The rules below cannot follow a tracer in a closure, so those become arguments.
    program = jax.make_jaxpr(functools.partial(unbatched, function))(state)

    def work(captured: list[Any], state: T) -> T:
        leaves, structure = jax.tree.flatten(state)
        return jax.tree.unflatten(
            structure, core.jaxpr_as_fun(program.replace(consts=captured))(*leaves)
        )

    def plain(condition: ArrayLike, captured: list[Any], state: T) -> T:
        return when(condition, functools.partial(work, captured), state)

    def always(condition: Array, captured: list[Any], state: T) -> T:
        return choose(condition, work(captured, state), state)

    def smooth(condition: Array, captured: list[Any], state: T) -> T:
        # Under `vmap`, the tangents of a `cond` that differs between runs have no transpose.
        return when(in_any_run(condition), functools.partial(always, condition, captured), state)

    each = custom_vmap(plain)

    @each.def_vmap
    def batched(size: int, mapped: list[Any], *given: Any) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten(given)
        own = {i: leaves[i] for i, is_own in enumerate(jax.tree.leaves(mapped)) if is_own}

        def one(function: Callable[..., T], own: dict[int, Array]) -> T:
            mixed = (own.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(structure, mixed))

        if not mapped[0]:  # A condition that all runs share must stay shared, to remain a branch.
            return _vmap_sparingly(functools.partial(one, plain), own)
        in_turn = functools.partial(lax.map, functools.partial(one, each))
        together = jax.vmap(functools.partial(one, always))
        found = lax.platform_dependent(own, cpu=in_turn, default=together)
        return found, jax.tree.map(lambda _: True, found)

    return differentiated_as(smooth, each, condition, list(program.consts), state)


def _vmap_sparingly(function: Callable[[Any], T], argument: Any) -> tuple[T, Any]:
    """`vmap` that adds no axis to a result that all runs share. It also says which have one."""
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
        return unbatched(method, part, *arguments)
    packed = Packed.of(part)
    return _call(method, packed, *arguments) if packed.is_reusable else method(part, *arguments)


@functools.partial(jax.jit, static_argnums=0)
def _call(method: Callable[..., T], part: Packed, *arguments: Any) -> T:
    return unbatched(method, part.unpack(), *arguments)


def batch_of(size: int, batched: list[bool], arrays: tuple[Array, ...]) -> list[Array]:
    """The arguments of a `custom_vmap` rule, each with the batch's axis first."""
    return [
        array if mapped else jnp.broadcast_to(array, (size, *array.shape))
        for array, mapped in zip(arrays, batched, strict=True)
    ]


def one_run_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` of the function a loop over the batch."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def loop(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = lax.map(lambda each: wrapped(*each), batch_of(size, batched, arrays))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@custom_vmap
def in_any_run(flag: Array) -> Array:
    """Whether the flag is set in any run of a batch. A `cond` on this stays a branch in `vmap`."""
    return flag


@in_any_run.def_vmap
def _in_any_of_these(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_run(flags.any()), False


def with_tangent(rule: Callable[[Any, Any], T], value: T, known: Any, moving: Any) -> T:
    """Return `value`, and add `rule(known, tangent of moving)` to its tangent."""
    return _with_tangent(rule, value, lax.stop_gradient(known), moving)


def unchanged(known: tuple[()], tangent: T) -> T:
    """The tangent rule for a value that differs from `moving` only by rounding."""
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
    """Call `fast`, or under a derivative `plain`, which must differ from it only by rounding."""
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
    """Refuse a derivative by name, where JAX's own would be wrong or NaN.

    Args:
        what: the step that has no derivative, as the `TypeError` is to name it.
        value: the arrays that go into that step.

    Returns:
        `value`.

    Examples:
        >>> jax.grad(lambda x: js.kit.no_derivative("A shrink", x))(1.0)
        Traceback (most recent call last):
        TypeError: A shrink cannot be differentiated...
    """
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
    """Call the function, and let XLA shard its intermediate arrays on a mesh with explicit axes.

    JAX would otherwise ask how to shard each update of a batched state, in users' policies too.
    """
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if is_traced(x))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        inside = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
        return jax.jit(inside)(*arguments)
