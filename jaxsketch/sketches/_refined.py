"""Means in float64, on a CPU or under CUDA, for a blocked sketch whose basis spans everything.

Between two shrinks such a sketch has a few directions at the ridge, where the estimate is huge,
and a row that was played is orthogonal to them only up to its last bit. So the row must get the
same coordinates each time it is met, and the product needs more than float32 has.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import einsum, in_float64_if_any
from jaxsketch.sketches._directions import State, spans_everything

_STEPS = 4


def applies(state: State) -> bool:
    return state.buffer is not None and spans_everything(state) and state.basis.dtype == jnp.float32


def _coordinates(rough: Array, basis: Array, vectors: Array) -> Array:
    return einsum("...nd,...kd->...kn", basis, vectors)


def _products(rough: Array, diagonal: Array, rows: Array, factor: Array, vectors: Array) -> Array:
    """Steepest descent on V w = the last of `vectors`, with the factor as its preconditioner."""

    def times(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector[..., None, :], axis=-1)

    residual = vectors[..., -1, :]
    weights = jnp.zeros_like(residual)
    for _ in range(_STEPS):
        step = times(factor, times(factor.mT, residual))
        image = diagonal * step + times(rows.mT, times(rows, step))
        fall, curvature = (jnp.sum(step * x, axis=-1, keepdims=True) for x in (residual, image))
        length = fall / jnp.where(curvature > 0, curvature, 1)
        weights, residual = weights + length * step, residual - length * image
    return times(vectors[..., :-1, :], weights)


# The first argument of each is the float32 result, which devices without float64 return.
_wide_coordinates = in_float64_if_any(_coordinates)
products = in_float64_if_any(_products)


def coordinates(rough: Array, basis: Array, vectors: Array) -> Array:
    # The stored rows were rounded to float32. On a GPU, XLA would skip that rounding here.
    return lax.optimization_barrier(_wide_coordinates(rough, basis, vectors))
