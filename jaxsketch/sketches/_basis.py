"""Orthonormal directions, held as the rows of a matrix."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsketch._core._linalg import matmul, squared_norm
from jaxsketch._core._transforms import unchanged, with_tangent
from jaxsketch.sketches._many_arms import project

_DRIFT, _RESIDUAL = 16, 4  # Tolerances, in multiples of the machine epsilon.


def split(basis: Array, vectors: Array) -> tuple[Array, Array]:
    """The coordinates of `vectors` in the basis, and what is left of them outside it."""
    vectors = vectors.astype(basis.dtype)
    coordinates = project(basis, vectors)
    return coordinates, vectors - matmul(coordinates, basis)


def reproject(basis: Array, coordinates: Array, residual: Array) -> tuple[Array, Array]:
    """A second pass over one vector's `split`, which makes its residual truly orthogonal."""
    correction = matmul(basis, residual)
    again = residual - matmul(correction, basis)
    # Kahan and Parlett: if a second pass takes away much, the residual was only rounding.
    rounding = squared_norm(again) < squared_norm(residual) / 4
    kept = lax.stop_gradient(jnp.where(rounding, 0, again))
    return coordinates + correction, with_tangent(unchanged, kept, (), again)


def normalise(vector: Array) -> tuple[Array, Array]:
    """Length and direction. Both are zero where the square of the length would underflow."""
    info = jnp.finfo(vector.dtype)
    square = squared_norm(vector)
    inverse = jnp.where(square < info.tiny / info.eps, 0, lax.rsqrt(square))
    return square * inverse, vector * inverse


def orthonormalise(basis: Array) -> Array:
    """One Newton–Schulz step, which squares a small drift. Zero rows stay zero."""
    drift = matmul(basis, basis.T) - jnp.eye(len(basis), dtype=basis.dtype)
    return basis - matmul(drift / 2, basis)


def is_empty(eigenvalues: Array, shrinkage: Array) -> Array:
    """The directions along which all rows so far, kept or not, are zero up to rounding."""
    return eigenvalues + shrinkage <= _rounding(eigenvalues.dtype) * jnp.sum(eigenvalues)


def are_only_rounding(inside: Array, outside: Array | int) -> Array:
    """(k, 1) flags of the rows whose residual, of squared length `outside`, is only rounding."""
    return outside <= _rounding(inside.dtype, _RESIDUAL) * squared_norm(inside)[:, None]


def may_overlook(square: Array, count: ArrayLike, shrinkage: Array, ridge: ArrayLike) -> Array:
    """Whether `count` rows of this squared length may hold signal that is taken for drift."""
    unseen = _rounding(square.dtype) * square
    return (shrinkage <= unseen * count) & (4 * unseen > ridge)


def are_only_drift(rows: Array, empty: Array, outside: Array | int = 0) -> Array:
    """(k, 1) flags of the rows that leave the others' span by no more than the basis drifts.

    Each rotation rounds the basis a little further off the span of low-rank rows. Were that taken
    for data, 1/ridge would blow it up, in a row and in the sum of rewards alike. `rows` are
    coordinates, and `outside` is the squared length that they leave out.
    """
    signs = empty - _rounding(rows.dtype)
    return (outside + jnp.sum(rows**2 * signs[None], axis=-1, keepdims=True) <= 0) & empty[-1]


def find_drift(rows: Array, empty: Array) -> tuple[Array, Array]:
    """Split the coordinates of new rows into signal and drift."""
    is_drift = are_only_drift(rows, empty) & empty[None]
    return jnp.where(is_drift, 0, rows), jnp.where(is_drift, rows, 0)


def _rounding(dtype: jnp.dtype, units: int = _DRIFT) -> Array:
    return jnp.asarray((units * jnp.finfo(dtype).eps) ** 2, dtype)


def undo_drift(rotation: Array, signal: Array, drift: Array) -> Array:
    """`rotation`, after a step of Kaczmarz's method that turns the basis back onto the rows."""
    mass = jnp.sum(signal**2)
    drift /= jnp.where(mass > 0, mass, 1)
    if len(signal) > 1:
        turn = matmul(signal.T, drift)
        return rotation + matmul(rotation, turn - turn.T)
    # After one row, the rotation leaves the directions of its drift as they were.
    along = jnp.sum(rotation * signal, axis=1, keepdims=True)
    return rotation + (along * drift - drift.T * signal)


def length_corrections(basis: Array) -> Array:
    """The factors that restore each row's length to 1, without which long rows get residuals."""
    excess = squared_norm(basis) - 1
    # A converged direction that is scaled in every round rounds the same way each time, and turns.
    return jnp.where(jnp.abs(excess) > 2 * jnp.finfo(basis.dtype).eps, 1 - excess / 2, 1)
