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


def _one_at_a_time_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    # Batched LAPACK calls from two threads can deadlock on XLA's thread pool.
    return functools.partial(
        lax.platform_dependent, cpu=sequential_vmap(function), default=function
    )


@_one_at_a_time_on_cpu
def right_svd(matrix: Array) -> tuple[Array, Array]:
    """Singular values, descending, and the right singular vectors as rows."""
    finite = jnp.isfinite(matrix).all()  # LAPACK may not return from a NaN.
    _, values, vectors = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return jnp.where(finite, values, jnp.nan), vectors


@_one_at_a_time_on_cpu
def solve(matrix: Array, vector: Array) -> Array:
    return jnp.linalg.solve(matrix, vector)


def default_dtype(dtype: Any = None) -> jnp.dtype:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
