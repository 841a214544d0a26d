"""Orthonormal directions, held as the rows of a matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._linalg import einsum, matmul, squared_norm


def split(basis: Array, vectors: Array) -> tuple[Array, Array]:
    """The coordinates of `vectors` in the basis, and what is left of them outside it."""
    vectors = vectors.astype(basis.dtype)
    coordinates = einsum("nd,kd->nk", basis, vectors).T  # On a CPU, twice as fast as "->kn".
    return coordinates, vectors - matmul(coordinates, basis)


def reproject(basis: Array, coordinates: Array, residual: Array) -> tuple[Array, Array]:
    """A second pass over one vector's `split`, which makes its residual truly orthogonal."""
    correction = matmul(basis, residual)
    again = residual - matmul(correction, basis)
    # Kahan and Parlett: if a second pass takes away much, the residual was only rounding.
    rounding = squared_norm(again) < squared_norm(residual) / 4
    return coordinates + correction, jnp.where(rounding, 0, again)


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
