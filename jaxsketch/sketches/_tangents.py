"""The derivatives of a `LowRank` sketch.

B'B is smooth in the rows where its eigenvectors are not: at equal eigenvalues, and where a row
lies in the span. So no decomposition is differentiated. The tangent of the basis U is made to hold
the G for which d(B'B) = U'G + G'U, and each step and query has its own rule in terms of G.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import matmul
from jaxsketch.sketches import _basis, _directions
from jaxsketch.sketches._directions import State

_TIE = 64  # Eigenvalues within this many machine epsilons count as equal.


class Query(NamedTuple):
    state: State
    floor: Array
    vectors: Array  # (n, d): the query's input, or for `solved` and `sampled` its result

    def solve(self, vectors: Array) -> Array:
        """V⁻¹x, by projections that are linear in x."""
        whitened, transpose = jax.vjp(self.whiten, jnp.zeros_like(self.vectors))
        return transpose(self.whiten(vectors) + whitened)[0]

    def whiten(self, vectors: Array) -> Array:
        return _directions.whiten_linearly(self.state, self.floor, vectors)

    def change(self, vectors: Array, tangents: tuple[Array, Array]) -> Array:
        """dV x."""
        basis, (tangent, floor) = self.state.basis, tangents
        along = matmul(matmul(vectors, tangent.T), basis)
        return along + matmul(matmul(vectors, basis.T), tangent) + floor * vectors


def whitened(query: Query, tangents: tuple[Array, Array]) -> Array:
    """Any factor of V⁻¹ whitens, and this is the change in the nearest one."""
    parts = _basis.split(query.state.basis, query.vectors)
    solved = jax.vmap(_directions.solve, (None, None, 0, 0))(query.state, query.floor, *parts)
    return -query.whiten(query.change(solved, tangents)) / 2


def solved(query: Query, tangents: tuple[Array, Array]) -> Array:
    return -query.solve(query.change(query.vectors, tangents))


def sampled(query: Query, tangents: tuple[Array, Array]) -> Array:
    return solved(query, tangents) / 2


def appended(coordinates: Array, tangents: tuple[Array, Array]) -> Array:
    tangent, row = tangents
    return tangent + jnp.outer(coordinates, row)


def aged(known: tuple[State, Array], tangents: tuple[Array, Array]) -> Array:
    (state, discount), (tangent, change) = known, tangents
    rows = _directions.coordinates(state)
    return discount * tangent + change / 2 * matmul(matmul(rows.T, rows), state.basis)


class Shrink(NamedTuple):
    sketch: Any
    state: State  # The state before the shrink.
    eigenvalues: Array  # (n,)
    rotation: Array  # (n, n): the eigenvectors, as rows


def shrunk(known: Shrink, tangents: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """The tangents of the basis, of s² and of the shrinkage, by Daleckii and Krein's formula."""
    sketch, state, before, rotation = known
    basis, tangent = matmul(rotation, state.basis), matmul(rotation, tangents[0])
    half = matmul(tangent, basis.T)

    def shrink(values: Array, shrinkage: Array) -> tuple[Array, Array]:
        after = sketch._shrunk(state._replace(shrinkage=shrinkage), values)
        return after.squared_singular_values, after.shrinkage

    (after, _), (values, shrinkage) = jax.jvp(
        shrink, (before, state.shrinkage), (2 * jnp.diag(half), tangents[1])
    )
    values, eps = values + tangents[2], jnp.finfo(before.dtype).eps

    def slope(rise: Array, run: Array) -> Array:
        # A truncation's slope is above 1, and has no bound at a tie, where the sketch jumps.
        flat = run <= _TIE * eps * before[:, None]
        return jnp.where(flat, (after > 0)[:, None], rise / jnp.where(flat, 1, run))

    # A pair's share goes to its stronger direction, since the weaker may be dropped.
    rise, run = after[:, None] - after[None], before[:, None] - before[None]
    # Two that are kept, and lose alike up to rounding, have the slope 1 however close they are.
    are_alike = (after > 0)[None] & (abs(rise - run) <= 4 * eps * before[:, None])
    slopes = jnp.triu(jnp.where(are_alike, 1, slope(rise, run)), 1)
    inside = slopes * (half + half.T) + jnp.diag(values) / 2
    outside = slope(after[:, None], before[:, None]) * (tangent - matmul(half, basis))
    return matmul(inside, basis) + outside, values, shrinkage
