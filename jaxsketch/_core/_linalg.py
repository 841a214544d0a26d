"""Full-precision products, and decompositions that are safe to batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._transforms import batch_of, differentiated_as, one_run_at_a_time

# Accelerators round the inputs of a float32 product unless told not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def squared_norm(vectors: Array) -> Array:
    return jnp.sum(vectors * vectors, axis=-1)


@jax.custom_jvp
def root(value: Array) -> Array:
    """The square root, with a derivative of 0 at 0, where a zero arm would make it NaN."""
    return jnp.sqrt(value)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = root(*primals)
    return result, tangents[0] * ((result > 0) / jnp.where(result > 0, 2 * result, 1))


def ratio(numerator: Any, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is not above 0."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def cholesky(matrix: Array) -> Array:
    """The lower triangle L with LL' = `matrix`."""
    return unbatched(lax.linalg.cholesky, matrix)


def weighted(row: Array, weight: ArrayLike) -> Array:
    """The row that adds `weight` × xx' to a matrix. At weight 0, x may hold NaN."""
    weight = jnp.asarray(weight, row.dtype)
    return jnp.where(weight > 0, row, 0) * root(weight)


def kahan_add(total: Array, carry: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's summation. `carry` is the compensation, which was too small to change `total`."""
    term = term + carry
    new_total = total + term
    return new_total, term - (new_total - total)


def compensated_add(total: Array, carry: Array, term: Array) -> tuple[Array, Array]:
    """`kahan_add` in which adding 0 changes neither array, as a skipped round needs."""
    held = jnp.where(term == 0, carry, 0)
    total, carry = kahan_add(total, carry - held, term)
    return total, carry + held


def potter_gain(whitened: Array) -> Array:
    """The g for which (I - g pp')² is the inverse of I + pp', with p = `whitened`."""
    grown = 1 + squared_norm(whitened)
    return 1 / (grown + jnp.sqrt(grown))


def _in_float64(function: Callable[..., Any], *arrays: Array) -> Any:
    with jax.enable_x64(True):
        results = function(*(array.astype(jnp.float64) for array in arrays))
        return jax.tree.map(lambda result: result.astype(jnp.float32), results)


def _widened(function: Callable[..., Any]) -> Callable[..., Any]:
    """`_in_float64` under `vmap`, whose own rules would run outside `enable_x64`."""
    wrapped = custom_vmap(functools.partial(_in_float64, function))

    @wrapped.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = _widened(jax.vmap(function))(*batch_of(size, mapped, arrays))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def in_float64_if_any(function: Callable[..., Array]) -> Callable[..., Array]:
    """Run the function in float64 on a CPU or CUDA. Other devices return its first argument."""
    wide = _widened(function)
    return functools.partial(
        lax.platform_dependent, cpu=wide, cuda=wide, default=lambda first, *_: first
    )


def decomposition(stable: Callable[..., Any], widened: Callable[..., Any] | None = None) -> Any:
    """Make a function that calls LAPACK on a matrix safe to batch, and accurate in float32.

    On a CPU and under CUDA, float32 arguments go in float64 to `widened`, which may therefore form
    a Gram matrix: that is faster than a float32 SVD or QR, and loses three digits fewer on raw
    data. A matrix that is not finite gives NaN, since LAPACK may not return from one.
    """

    def decompose(matrix: Array, *others: Array) -> Any:
        finite = jnp.isfinite(matrix).all()
        arrays = jnp.where(finite, matrix, 0), *others
        cpu = cuda = stable
        if matrix.dtype == jnp.float32:
            cpu, cuda = (
                functools.partial(_in_float64, widened or stable),
                _widened(widened or stable),
            )
        # Batched LAPACK calls from two threads can deadlock XLA's thread pool.
        results = lax.platform_dependent(
            *arrays, cpu=one_run_at_a_time(cpu), cuda=cuda, default=stable
        )
        return jax.tree.map(lambda result: jnp.where(finite, result, jnp.nan), results)

    return decompose


def _by_svd(matrix: Array) -> tuple[Array, Array]:
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values**2, vectors


def by_gram(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matmul(matrix.T, matrix), symmetrize_input=False)
    return jnp.maximum(values[::-1], 0), vectors.T[::-1]


# For a tall M, the eigenvalues of M'M, descending, and its eigenvectors as rows.
gram_eigh = decomposition(_by_svd, by_gram)
_solve = decomposition(jnp.linalg.solve)


def solve(matrix: Array, right: Array) -> Array:
    """A `decomposition` has no reverse mode, so a derivative goes through JAX's own solver."""
    return differentiated_as(functools.partial(unbatched, jnp.linalg.solve), _solve, matrix, right)


def default_dtype(dtype: DTypeLike | None = None) -> jnp.dtype:
    """The type of a state: float32, or float64 where the user has enabled it."""
    found = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if found not in (jnp.float32, jnp.float64):
        raise ValueError(
            f"dtype must be float32 or float64, got {found}, in which a state would be far off. "
            "Arms and rewards may have any type."
        )
    return found


def working_dtype(dtype: DTypeLike) -> jnp.dtype:
    """The type in which to compute with data of this type."""
    return default_dtype(dtype if dtype in (jnp.float32, jnp.float64) else None)
