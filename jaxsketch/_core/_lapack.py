"""A user's decompositions, rewritten so that a CPU calls LAPACK on one matrix at a time.

Before JAX 0.11.1, a batched LAPACK call runs on a thread of XLA's pool, and waits there for work
that it has queued on the same pool. Once every thread waits, as with two calls on two cores, the
process hangs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core, linear_util

T = TypeVar("T")

CAN_DEADLOCK = jax.__version_info__ < (0, 11, 1)
_PRIMITIVES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def unbatched(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, with no batched LAPACK call on a CPU, even under a later `vmap`."""
    if not CAN_DEADLOCK:
        return function(*arguments)
    program, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_rewritten(program))())


def _rewritten(value: Any) -> Any:
    """A program, or a parameter that may hold some. It is the same object if nothing changes."""
    if isinstance(value, core.Jaxpr):
        equations = [_rewritten_equation(equation) for equation in value.eqns]
        return value if _are_same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        jaxpr = _rewritten(value.jaxpr)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    if isinstance(value, tuple):  # The branches of a `cond`, or the programs of a linear solve.
        items = [_rewritten(item) for item in value]
        return value if _are_same(items, value) else getattr(value, "_make", tuple)(items)
    return value


def _are_same(new: Sequence[Any], old: Sequence[Any]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewritten_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name in _PRIMITIVES:
        call = jax.jit(functools.partial(_call, equation.primitive, params))
        (found,) = jax.make_jaxpr(call)(*(atom.aval for atom in equation.invars)).eqns
        return found.replace(invars=equation.invars, outvars=equation.outvars)
    if params.get("branches_platforms"):  # Code that chooses by the platform, as ours does.
        return equation
    rewritten = {key: _rewritten(value) for key, value in params.items()}
    if _are_same([*rewritten.values()], [*params.values()]):
        return equation
    if rule := params.get("jvp_jaxpr_fun"):  # That of `slogdet`, say. It is traced on demand.
        rewritten["jvp_jaxpr_fun"] = linear_util.wrap_init(
            lambda *zeros: _rewritten(rule.call_wrapped(*zeros)), debug_info=rule.debug_info
        )
    return equation.replace(params=rewritten)


def _call(primitive: core.Primitive, params: dict[str, Any], *arrays: Array) -> Any:
    """`custom_vmap` has no reverse mode, so the derivatives are given apart."""
    plain = functools.partial(primitive.bind, **params)
    if primitive.name == "triangular_solve":
        return _triangular_solve(plain, *arrays, **params)
    call = jax.custom_jvp(functools.partial(_in_turn, plain))
    if primitive.name in ("ormqr", "tridiagonal_solve"):  # Their rules apply them to the tangents.
        call.defjvp(functools.partial(jax.jvp, plain))
    else:
        call.defjvp(functools.partial(unbatched, jax.jvp, plain))
    return call(*arrays)


def _in_turn(plain: Callable[..., T], *arrays: Array) -> T:
    @custom_vmap
    def each(*arrays: Array) -> T:
        if max(array.ndim for array in arrays) <= 2:
            return plain(*arrays)
        return lax.map(lambda some: each(*some), arrays)

    @each.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[T, Any]:
        # By JAX's own rule, under which a batch that shares its matrix is still one call.
        results = unbatched(jax.vmap(plain, [0 if own else None for own in mapped]), *arrays)
        return results, jax.tree.map(lambda _: True, results)

    return lax.platform_dependent(*arrays, cpu=each, default=plain)


def _triangular_solve(plain: Callable[..., Array], a: Array, b: Array, **params: bool) -> Array:
    """As a linear solve, which JAX can transpose: the other decompositions' rules need that."""

    def product(x: Array) -> Array:
        matrix = jnp.tril(a) if params["lower"] else jnp.triu(a)
        if params["unit_diagonal"]:
            diagonal = jnp.arange(a.shape[-1])
            matrix = matrix.at[..., diagonal, diagonal].set(1)
        matrix = matrix.mT if params["transpose_a"] else matrix
        matrix = matrix.conj() if params["conjugate_a"] else matrix
        pair = (matrix, x) if params["left_side"] else (x, matrix)
        return jnp.matmul(*pair, precision=lax.Precision.HIGHEST)

    transposed = functools.partial(plain, transpose_a=not params["transpose_a"])
    return lax.custom_linear_solve(
        product, b, lambda _, x: _in_turn(plain, a, x), lambda _, x: _in_turn(transposed, a, x)
    )
