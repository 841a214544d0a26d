"""A function in two forms, of which the JAX form is traced only if it turns out to be needed.

That is known late: a derivative may be taken of a program that has been traced already, and its
device is chosen when it is compiled. `lax.platform_dependent` would trace both forms every time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxsketch._core._checks import is_traced
from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import Packed
from jaxsketch._kernels import library

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]

_either = core.Primitive("native_or_jax")
_either.multiple_results = True


def either(native: Callable[..., T], plain: Callable[..., T], *arguments: Any) -> T:
    """`native(*arguments)` on one CPU device, and otherwise, or under a derivative, `plain`."""
    arrays, structure = jax.tree.flatten(Packed.of(arguments))
    structures = []

    def flat(function: Callable[..., T], *arrays: Array) -> list[Array]:
        leaves, found = jax.tree.flatten(function(*jax.tree.unflatten(structure, arrays).unpack()))
        structures.append(found)
        return leaves

    def in_jax(*arrays: Array) -> list[Array]:
        with library.using("jax"):
            return unbatched(flat, plain, *arrays)

    leaves = _bind(functools.partial(flat, native), in_jax, arrays)
    return jax.tree.unflatten(structures[0], leaves)


def _bind(native: Flat, plain: Flat, arrays: Sequence[Any]) -> Sequence[Array]:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    if not all(mesh.empty for mesh in meshes):
        return plain(*arrays)
    program = jax.make_jaxpr(native)(*arrays)
    if any(map(is_traced, program.consts)):  # A tracer in a closure could not be followed later.
        return plain(*arrays)
    return _either.bind(*arrays, native=program, plain=plain)


def _evaluate(*arrays: Array, **forms: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_either.bind, **forms))(*arrays)


def _lower(is_cpu: bool, context: Any, *arrays: Any, native: Any, plain: Flat) -> Any:
    module = context.module_context
    # XLA cannot split a kernel over devices, and an exported program must run without jaxsketch.
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    serves = is_cpu and is_alone and not module.lowering_parameters.for_export
    return mlir.lower_fun(core.jaxpr_as_fun(native) if serves else plain)(context, *arrays)


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, native: Any, plain: Flat) -> Any:
    each, axes = core.jaxpr_as_fun(native), tuple(axes)
    found = _bind(jax.vmap(each, axes), jax.vmap(plain, axes), arrays)
    return found, [0] * len(found)


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Any], **forms: Any) -> Any:
    moved = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def of_moving(moving: dict[int, Array]) -> Sequence[Array]:
        return forms["plain"](*(moving.get(i, array) for i, array in enumerate(arrays)))

    return jax.jvp(of_moving, [{i: arrays[i] for i in moved}], [moved])


_either.def_impl(_evaluate)
_either.def_abstract_eval(lambda *_, native, plain: native.out_avals)
mlir.register_lowering(_either, functools.partial(_lower, False))
mlir.register_lowering(_either, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_either] = _batch
ad.primitive_jvps[_either] = _differentiate
