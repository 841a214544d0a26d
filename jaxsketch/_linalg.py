"""Full-precision products, and decompositions that are safe to batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

# Accelerators round the inputs of a float32 product unless told not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def squared_norm(vectors: Array) -> Array:
    return jnp.sum(vectors * vectors, axis=-1)


def compensated_add(total: Array, carry: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's sum: `carry` keeps what was too small to change `total`."""
    term = term + carry
    new_total = total + term
    return new_total, term - (new_total - total)


def potter_gain(whitened: Array) -> Array:
    """The g for which (I - g pp')² is the inverse of I + pp', with p = `whitened`."""
    grown = 1 + squared_norm(whitened)
    return 1 / (grown + jnp.sqrt(grown))


def _on_cpu(cpu: Callable[..., Any], default: Callable[..., Any]) -> Callable[..., Any]:
    # One run at a time: batched LAPACK calls from two threads can deadlock XLA's thread pool.
    return functools.partial(lax.platform_dependent, cpu=sequential_vmap(cpu), default=default)


def _by_svd(matrix: Array) -> tuple[Array, Array]:
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values**2, vectors


def _by_wide_gram(matrix: Array) -> tuple[Array, Array]:
    """On a CPU this is faster than a float32 SVD, and loses three digits fewer on raw data."""
    if matrix.dtype != jnp.float32:
        return _by_svd(matrix)
    with jax.enable_x64(True):
        wide = matrix.astype(jnp.float64)
        vectors, values = lax.linalg.eigh(matmul(wide.T, wide), symmetrize_input=False)
        values, vectors = values.astype(jnp.float32), vectors.astype(jnp.float32)
    return jnp.maximum(values[::-1], 0), vectors.T[::-1]


def gram_eigh(matrix: Array) -> tuple[Array, Array]:
    """For a tall M, the eigenvalues of M'M, descending, and its eigenvectors as rows."""
    finite = jnp.isfinite(matrix).all()  # LAPACK may not return from a NaN.
    values, vectors = _on_cpu(_by_wide_gram, _by_svd)(jnp.where(finite, matrix, 0))
    return jnp.where(finite, values, jnp.nan), vectors


def solve(matrix: Array, vector: Array) -> Array:
    return _on_cpu(jnp.linalg.solve, jnp.linalg.solve)(matrix, vector)


def default_dtype(dtype: Any = None) -> jnp.dtype:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
