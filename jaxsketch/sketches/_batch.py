"""Frequent Directions over many rows at once: one decomposition a batch, and a basis at the end."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import by_gram, decomposition, matmul
from jaxsketch.arms import Arms
from jaxsketch.sketches import _directions
from jaxsketch.sketches.base import Fit, in_batches

_FEWEST_ROWS = 16


def _by_svd(stack: Array, errors: Array, floor: Array) -> tuple[Array, Array, Array]:
    rows, dim = stack.shape
    tall = jnp.pad(stack, ((0, 0), (0, max(rows - dim, 0))))
    left, values, right = jnp.linalg.svd(tall, full_matrices=False)
    step = matmul(matmul(errors, left) * values / (values**2 + floor), right[:, :dim])
    return values**2, left.T, step


def _by_gram(stack: Array, errors: Array, floor: Array) -> tuple[Array, Array, Array]:
    values, left = by_gram(stack.T)
    return values, left, matmul(matmul(matmul(left, errors) / (values + floor), left), stack)


# For a stack A, the squared singular values, the left vectors, and (A'A + floor)⁻¹ A' errors.
_decompose = decomposition(_by_svd, _by_gram)


def _complete(rows: Array) -> Array:
    """Nearly orthogonal rows, made orthonormal. Householder's QR finds directions for zero rows."""
    return jnp.linalg.qr(rows.T)[0].T


_orthonormal = decomposition(_complete)


def fit(sketch: Any, start: Fit, rows: Arms, targets: Array) -> Fit:
    """`Sketch.fit`, for a state with an empty buffer."""
    state = start.state
    count, dim = state.basis.shape
    kept = min(sketch.capacity, count)

    def step(fit: Fit, rows: Array, targets: Array) -> Fit:
        # Between batches, `basis` holds the rows of B.
        stack, floor = jnp.concatenate([fit.state.basis, rows]), sketch.floor(fit.state)
        errors = jnp.pad(targets - matmul(rows, fit.weights), (kept, 0))
        values, left, change = _decompose(stack, errors, floor)
        values, before = values[:dim], fit.state.squared_singular_values
        gain = jnp.log1p(values / floor).sum() - jnp.log1p(before / floor).sum()
        shrunk = sketch._shrunk(fit.state, values)
        after = shrunk.squared_singular_values[:kept]
        scales = jnp.sqrt(after / jnp.where(after > 0, values[:kept], 1))
        matrix = matmul(scales[:, None] * left[:kept], stack)
        state = shrunk._replace(basis=matrix, squared_singular_values=after)
        return Fit(state, fit.weights + change, fit.information + gain)

    values = state.squared_singular_values[:kept]
    matrix = jnp.sqrt(values)[:, None] * state.basis[:kept]
    start = start._replace(state=state._replace(basis=matrix, squared_singular_values=values))
    end = in_batches(step, start, min(max(kept, _FEWEST_ROWS), len(rows)), rows, targets)

    values = jnp.pad(end.state.squared_singular_values, (0, count - kept))
    basis = _orthonormal(jnp.pad(end.state.basis, ((0, count - kept), (0, 0))))
    if state.buffer is not None and not _directions.spans_everything(state):
        basis *= (values > 0)[:, None]
    state = end.state._replace(basis=basis, squared_singular_values=values)
    return end._replace(state=_directions.invert(state, sketch.floor(state), is_empty=True))
