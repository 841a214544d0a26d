"""The state of Frequent Directions, and its widths, solves and samples.

The textbook form, B with Woodbury's identity, cancels in float32. Here a vector is split into its
coordinates in an orthonormal basis and a residual, and the two are scaled apart.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsketch._core._linalg import matmul, potter_gain, squared_norm, weighted
from jaxsketch._core._pytree import checked
from jaxsketch._core._transforms import unchanged, with_tangent
from jaxsketch.arms import Arms, dense, entries
from jaxsketch.sketches import _basis
from jaxsketch.sketches._many_arms import are_few, project, unless_cancelled


class Buffer(NamedTuple):
    """The rows appended since the last shrink, in the coordinates of the basis."""

    rows: Array  # (block, n)
    factor: Array  # (n, n): F, where FF' is the inverse within the basis


@checked
class FrequentDirectionsState(NamedTuple):
    basis: Array  # (n, d): orthonormal rows, or zero rows that are not yet used
    squared_singular_values: Array  # (n,): s², descending, as of the last shrink
    h_diagonal: Array  # (n,): 1 / (s² + ridge)
    shrinkage: Array  # (): the total subtracted from the eigenvalues
    size: Array  # (): m
    pending: Array  # (): the rows since the last `compact`
    buffer: Buffer | None  # None where every row is followed by a shrink

    @property
    def matrix(self) -> Array:
        """The sketch B, with B'B ⪯ X'X ⪯ B'B + shrinkage × I. Unused rows are zero."""
        rows = coordinates(lax.stop_gradient(self))
        matrix = matmul(rows, lax.stop_gradient(self.basis))
        return with_tangent(_matrix_tangent, matrix, rows, self.basis)


State = FrequentDirectionsState


def _matrix_tangent(rows: Array, tangent: Array) -> Array:
    return matmul(jnp.linalg.pinv(rows).mT, tangent)  # See `_tangents` for what `tangent` holds.


def coordinates(state: State) -> Array:
    """The rows of B, in the basis."""
    values = jnp.sqrt(state.squared_singular_values)
    kept = jnp.where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], 0)
    return kept if state.buffer is None else jnp.concatenate([kept, state.buffer.rows], axis=-2)


def spans_everything(state: State) -> bool:
    return state.basis.shape[-2] == state.basis.shape[-1]


def _without_drift(state: State, inside: Array, outside: Array) -> tuple[Array, Array]:
    """The coordinates without rounding drift, and (k, 1) flags of the residuals that are real."""
    empty = _basis.is_empty(state.squared_singular_values, state.shrinkage)
    beyond = 0 if spans_everything(state) else squared_norm(outside)[:, None]
    if state.buffer is not None:  # Its basis drifts little, but a long row's residual still rounds.
        return inside, ~(_basis.are_only_rounding(inside, beyond) & empty[-1])
    drifts = _basis.are_only_drift(inside, empty, beyond)
    return jnp.where(drifts & empty[None], 0, inside), ~drifts


def split(state: State, vectors: Array) -> tuple[Array, Array]:
    """Coordinates and residuals, without the parts that come from the drift of the basis."""
    parts = _basis.split(state.basis, vectors)
    inside, outside = lax.stop_gradient(parts)
    inside, counts = _without_drift(state, inside, outside)
    return with_tangent(unchanged, (inside, jnp.where(counts, outside, 0)), (), parts)


def whiten(state: State, floor: Array, vectors: Array) -> Array:
    return _join(state, floor, *split(state, vectors))


def whiten_linearly(state: State, floor: Array, vectors: Array) -> Array:
    """`whiten`, with the drift left in, so that it has a transpose."""
    return _join(state, floor, *_basis.split(state.basis, vectors))


def products(state: State, floor: Array, vectors: Array, others: slice) -> Array:
    """x'V⁻¹y for each x of `vectors`, where y is x itself or the last, as `others` selects."""
    return _products(state, floor, *_basis.split(state.basis, vectors), others)


def squared_widths(state: State, floor: Array, arms: Arms) -> Array:
    """x'V⁻¹x. Arms that are many or sparse get a residual only if ‖x‖² - ‖Ux‖² cancels."""
    if are_few(arms[1:]) or spans_everything(state):  # One row may be the sum b.
        return products(state, floor, dense(arms), slice(None))
    inside, lengths = project(state.basis, arms), squared_norm(entries(arms))
    rough = squared_norm(_whiten_inside(state, inside)) + (lengths - squared_norm(inside)) / floor

    def by_residuals() -> Array:
        outside = dense(arms) - matmul(inside, state.basis)
        return _products(state, floor, inside, outside, slice(None))

    return unless_cancelled(rough, lengths / floor, by_residuals, arms)


def _products(state: State, floor: Array, inside: Array, outside: Array, others: slice) -> Array:
    inside, counts = _without_drift(state, inside, outside)
    inside = _whiten_inside(state, inside)
    found = jnp.sum(inside * inside[others], axis=-1)
    if spans_everything(state):
        return found
    beyond = jnp.sum(outside * outside[others], axis=-1)
    return found + jnp.where((counts & counts[others])[:, 0], beyond / floor, 0)


def _join(state: State, floor: Array, inside: Array, outside: Array) -> Array:
    inside = _whiten_inside(state, inside)
    if spans_everything(state):
        return inside
    return jnp.concatenate([inside, outside * lax.rsqrt(floor)], axis=-1)


def _whiten_inside(state: State, inside: Array) -> Array:
    if state.buffer is None:
        return inside * jnp.sqrt(state.h_diagonal)[None]
    return matmul(inside, state.buffer.factor)


def solve(state: State, floor: Array, inside: Array, outside: Array) -> Array:
    """V⁻¹x, from x's `split`."""
    if not spans_everything(state):
        # Projected once, the residual of a long row is mostly rounding, which 1/floor blows up.
        inside, outside = _basis.reproject(state.basis, inside, outside)
    if state.buffer is None:
        inside *= state.h_diagonal
    else:
        inside = matmul(state.buffer.factor, matmul(inside, state.buffer.factor))
    solved = matmul(inside, state.basis)
    return solved if spans_everything(state) else solved + outside / floor


def correlate(state: State, floor: Array, noise: Array) -> Array:
    """Give white noise (d,) the covariance V⁻¹."""
    inside, outside = (part[0] for part in _basis.split(state.basis, noise[None]))
    if state.buffer is None:
        sample = matmul(inside * jnp.sqrt(state.h_diagonal), state.basis)
    else:
        sample = matmul(matmul(state.buffer.factor, inside), state.basis)
    return sample if spans_everything(state) else sample + outside * lax.rsqrt(floor)


def extend(state: State, inside: Array, outside: Array, weight: ArrayLike) -> tuple[Array, Array]:
    """Add a row's residual to the basis. Return the row's coordinates and the new basis."""
    basis = state.basis
    if spans_everything(state):
        return weighted(inside, weight), basis
    # Weighted last, so that the second projection is shared with `solve`.
    inside, outside = (weighted(x, weight) for x in _basis.reproject(basis, inside, outside))
    if state.buffer is None:
        # The last direction was shrunk to nothing, so it may turn towards the residual.
        length, direction = _basis.normalise(outside + inside[-1] * basis[-1])
        direction = jnp.where(length == 0, basis[-1], direction)
        return inside.at[-1].set(length), basis.at[-1].set(direction)
    length, direction = _basis.normalise(outside)
    free = len(basis) - len(state.buffer.rows) + state.pending
    row = jnp.where(jnp.arange(len(inside)) == free, length, inside)
    return row, lax.dynamic_update_index_in_dim(basis, direction, free, 0)


def buffered(state: Any, row: Array, counts: Array) -> State:
    """The state with these coordinates in its buffer."""
    rows, factor = lax.stop_gradient(state.buffer)
    rows = lax.dynamic_update_index_in_dim(rows, row, state.pending, 0)
    buffer = Buffer(rows, _update_factor(factor, row))
    return state._replace(buffer=buffer, pending=state.pending + counts)


def _update_factor(factor: Array, row: Array) -> Array:
    """Potter's update of the buffer's factor by one more row."""
    image = matmul(row, factor)
    return factor - jnp.outer(potter_gain(image) * matmul(factor, image), image)


def invert(state: State, floor: Array, *, is_empty: bool) -> State:
    """Bring H and the buffer's factor up to date with the singular values and the floor."""
    h_diagonal, buffer = 1 / (state.squared_singular_values + floor), state.buffer
    if buffer is not None:
        factor = jnp.diag(jnp.sqrt(h_diagonal))
        if not is_empty:
            factor, _ = lax.scan(lambda f, row: (_update_factor(f, row), None), factor, buffer.rows)
        buffer = buffer._replace(factor=lax.stop_gradient(factor))
    return state._replace(h_diagonal=h_diagonal, buffer=buffer)
