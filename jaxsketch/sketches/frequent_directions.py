"""Frequent Directions, held as an orthonormal basis and the squared singular values along it.

The textbook form, B with Woodbury's identity, cancels in float32. Here a vector is split into its
coordinates in the basis and a residual, and the two are scaled apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype, gram_eigh, matmul, potter_gain, squared_norm
from jaxsketch._pytree import pytree, static
from jaxsketch.sketches import _basis
from jaxsketch.sketches._secular import rank_one_eigh
from jaxsketch.sketches.base import Sketch

_ROWS_BETWEEN_REPAIRS = 32  # Of the basis, whose orthogonality drifts with each rotation.


class Buffer(NamedTuple):
    """The rows appended since the last shrink, in the coordinates of the basis."""

    rows: Array  # (block, n)
    factor: Array  # (n, n): F, where FF' is the inverse within the basis


class FrequentDirectionsState(NamedTuple):
    basis: Array  # (n, d): orthonormal rows, or zero rows that await a direction
    squared_singular_values: Array  # (n,): s², descending, as of the last shrink
    h_diagonal: Array  # (n,): 1 / (s² + ridge)
    shrinkage: Array  # (): the total taken off the eigenvalues
    size: Array  # (): m
    pending: Array  # ()
    buffer: Buffer | None  # None where every row is followed by a shrink

    @property
    def matrix(self) -> Array:
        """The sketch B, with B'B ⪯ X'X ⪯ B'B + shrinkage × I. Unused rows are zero."""
        kept = jnp.sqrt(self.squared_singular_values)[..., None] * self.basis
        if self.buffer is None:
            return kept
        return jnp.concatenate([kept, matmul(self.buffer.rows, self.basis)], axis=-2)


State = FrequentDirectionsState


@pytree
class FrequentDirections(Sketch[State]):
    ridge: Any
    size: Any
    capacity: int = static()
    block: int | None = static()  # None stands for a traced `size`.
    compensate: bool = static()

    @property
    def own_radius(self) -> str:  # type: ignore[override]
        return "dimension_free" if self.compensate else "soful"

    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> State:
        dtype = default_dtype(dtype)
        block = self.block or self.capacity
        if self.capacity > dim and not _checks.is_traced(self.size) and self.size > dim:
            block = min(block, dim + 1)  # Nothing is ever shrunk, so the block changes no answer.
        rows = min(self.capacity + (block if self.block != 1 else 0), dim)
        buffer = None
        if self.block != 1:
            buffer = Buffer(jnp.zeros((block, rows), dtype), jnp.zeros((rows, rows), dtype))
        empty = State(
            basis=jnp.eye(rows, dim, dtype=dtype) * (buffer is None or rows == dim),
            squared_singular_values=jnp.zeros(rows, dtype),
            h_diagonal=jnp.zeros(rows, dtype),
            shrinkage=jnp.zeros((), dtype),
            size=jnp.asarray(self.size, jnp.int32),
            pending=jnp.int32(0),
            buffer=buffer,
        )
        # A traced size cannot be refused, so a bad one fails its run.
        valid = (empty.size >= 1) & (empty.size <= self.capacity) & (empty.size == self.size)
        return self._invert(empty._replace(shrinkage=jnp.where(valid, empty.shrinkage, jnp.nan)))

    def whiten(self, state: State, vectors: Array) -> Array:
        inside, outside = _basis.split(state.basis, vectors)
        if state.buffer is None:
            inside *= jnp.sqrt(state.h_diagonal)
        else:
            inside = matmul(inside, state.buffer.factor)
        if _spans_everything(state):
            return inside
        return jnp.concatenate([inside, outside * lax.rsqrt(self.floor(state))], axis=-1)

    def solve(self, state: State, vectors: Array, index: Array | int) -> Array:
        """V⁻¹ `vectors[index]`."""
        inside, outside = (part[index] for part in _basis.split(state.basis, vectors))
        if state.buffer is None:
            inside *= state.h_diagonal
        else:
            inside = matmul(state.buffer.factor, matmul(inside, state.buffer.factor))
        solved = matmul(inside, state.basis)
        return solved if _spans_everything(state) else solved + outside / self.floor(state)

    def noise(self, state: State, draw: Callable[[int], Array], size: int) -> Array:
        # Drawn in feature space, so that neither padding nor the signs of the basis matter.
        noise = draw(state.basis.shape[-1])
        inside = matmul(state.basis, noise)
        return inside if _spans_everything(state) else jnp.concatenate([inside, noise])

    def append(self, state: State, vectors: Array, index: Array | int) -> State:
        coordinates, residual = (part[index] for part in _basis.split(state.basis, vectors))
        basis = state.basis
        if not _spans_everything(state):
            coordinates, basis = _extend(state, *_basis.reproject(basis, coordinates, residual))

        if state.buffer is None:
            eigenvalues, rotation = rank_one_eigh(state.squared_singular_values, coordinates)
            state = self._invert(self.shrink(state, eigenvalues))
            return state._replace(basis=matmul(rotation.T, basis), pending=state.pending + 1)

        rows, factor = state.buffer
        image = matmul(coordinates, factor)
        factor -= jnp.outer(potter_gain(image) * matmul(factor, image), image)
        rows = lax.dynamic_update_index_in_dim(rows, coordinates, state.pending, 0)
        return state._replace(basis=basis, buffer=Buffer(rows, factor), pending=state.pending + 1)

    def shrink(self, state: State, eigenvalues: Array) -> State:
        """Take the m-th largest eigenvalue off all of them."""
        cut = nth_largest(eigenvalues, state.size)
        kept = jnp.arange(len(eigenvalues)) < state.size - 1
        return state._replace(
            squared_singular_values=jnp.maximum(eigenvalues - cut, 0) * kept,
            shrinkage=state.shrinkage + cut,
        )

    def period(self, state: State) -> int:
        if state.buffer is None:
            return _ROWS_BETWEEN_REPAIRS
        return 0 if self.block is None else state.buffer.rows.shape[-2]

    def pending(self, state: State) -> Array:
        return state.pending

    def settle(self, state: State) -> State:
        due = state.pending >= (self.period(state) or self.size)
        return lax.cond(due, self.compact, lambda state: state, state)

    def compact(self, state: State) -> State:
        state = state._replace(pending=jnp.zeros_like(state.pending))
        buffer = state.buffer
        if buffer is None:
            return state._replace(basis=_basis.orthonormalise(state.basis))

        kept = jnp.diag(jnp.sqrt(state.squared_singular_values))[: self.capacity]
        values, rotation = gram_eigh(jnp.concatenate([kept, buffer.rows]))
        state = self.shrink(state, values)
        if _spans_everything(state):
            basis = _basis.orthonormalise(matmul(rotation, state.basis))
        else:
            basis = matmul(rotation[: self.capacity], state.basis)
            # A null vector may mix directions with zero rows. It holds nothing, so it goes.
            used = state.squared_singular_values[: self.capacity] > 0
            whole = squared_norm(basis) > 0.9999
            basis = _basis.orthonormalise(basis * (used & whole)[:, None])
            basis = jnp.pad(basis, ((0, len(state.basis) - self.capacity), (0, 0)))
        emptied = buffer._replace(rows=jnp.zeros_like(buffer.rows))
        return self._invert(state._replace(basis=basis, buffer=emptied))

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        # The buffer's factor has the ridge mixed in, so a block ages at once, as it begins.
        fresh = state.buffer is None or state.pending == 0
        rounds = 1 if state.buffer is None else self.period(state) or self.size
        factor = jnp.where(fresh, discount**rounds, 1).astype(state.basis.dtype)
        aged = self._invert(
            state._replace(
                squared_singular_values=state.squared_singular_values * factor,
                shrinkage=state.shrinkage * factor,
            )
        )
        if state.buffer is not None and aged.buffer is not None:
            inverse = jnp.where(fresh, aged.buffer.factor, state.buffer.factor)
            aged = aged._replace(buffer=state.buffer._replace(factor=inverse))
        return aged, factor

    def shrinkage(self, state: State) -> Array:
        return state.shrinkage

    def rank(self, state: State, dim: int) -> Array | int:
        return state.size + (self.block or self.size) - 1

    def distance(self, state: State, parameter: Array, reward_sum: Array) -> Array:
        matrix = state.matrix
        product = matmul(matmul(matrix, parameter), matrix) + self.floor(state) * parameter
        return jnp.linalg.norm(self.whiten(state, (product - reward_sum)[None]))

    def floor(self, state: State) -> Array:
        """The eigenvalue of every direction outside the sketch."""
        ridge = jnp.asarray(self.ridge, state.basis.dtype)
        return ridge + state.shrinkage if self.compensate else ridge

    def _invert(self, state: State) -> State:
        """Bring H, and the factor of an empty buffer, up to date with the singular values."""
        h_diagonal = 1 / (state.squared_singular_values + self.floor(state))
        buffer = state.buffer and state.buffer._replace(factor=jnp.diag(jnp.sqrt(h_diagonal)))
        return state._replace(h_diagonal=h_diagonal, buffer=buffer)


def nth_largest(eigenvalues: Array, n: Array) -> Array:
    """Counting from 1. Those past the end are zero."""
    return jnp.sum(jnp.where(jnp.arange(len(eigenvalues)) == n - 1, eigenvalues, 0))


def _spans_everything(state: State) -> bool:
    return state.basis.shape[-2] == state.basis.shape[-1]


def _extend(state: State, coordinates: Array, residual: Array) -> tuple[Array, Array]:
    """Give a free row of the basis to `residual`. Returns the new coordinates and basis."""
    basis = state.basis
    if state.buffer is None:
        # The last direction was shrunk to nothing, so it may turn towards the residual.
        length, direction = _basis.normalise(residual + coordinates[-1] * basis[-1])
        direction = jnp.where(length == 0, basis[-1], direction)
        return coordinates.at[-1].set(length), basis.at[-1].set(direction)
    length, direction = _basis.normalise(residual)
    slot = len(basis) - len(state.buffer.rows) + state.pending
    return (
        jnp.where(jnp.arange(len(basis)) == slot, length, coordinates),
        lax.dynamic_update_index_in_dim(basis, direction, slot, 0),
    )


def shape_settings(sketch_size: Any, block: int | str, capacity: int | None) -> dict[str, Any]:
    """Check the settings that all kinds of Frequent Directions share."""
    traced = _checks.is_traced(sketch_size)
    if traced and capacity is None:
        raise ValueError("A traced sketch_size needs capacity=, the largest size, to pad to.")
    size = sketch_size if traced else _checks.count("sketch_size", sketch_size)
    capacity = size if capacity is None else _checks.count("capacity", capacity)
    if not traced and size > capacity:
        raise ValueError(f"sketch_size must be at most capacity ({capacity}), got {size}.")
    if not isinstance(block, str):
        rows: int | None = _checks.count("block", block)
    elif block == "size":
        rows = None if traced else size
    else:
        raise ValueError(f"block must be a whole number, 1 or more, or 'size'; got {block!r}.")
    return {"size": size, "capacity": capacity, "block": rows}


def frequent_directions(
    sketch_size: Any,
    ridge: Any = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    compensate: bool = False,
) -> FrequentDirections:
    """A sketch B of X with `sketch_size` rows, which stands for X'X + ridge × I by B'B + ridge × I.

    Args:
        sketch_size: m. The sketch is exact while X has rank below m. It may be traced, given
            `capacity`.
        ridge: λ > 0. It may be traced.
        block: the rows appended between two shrinks; each counts at once. 1 costs O(m²d) a row,
            and "size", which means m, costs O(md).
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensate: add the total shrinkage to the ridge, so that the matrix never gets smaller.
    """
    return FrequentDirections(
        ridge=_checks.positive("ridge", ridge),
        compensate=_checks.flag("compensate", compensate),
        **shape_settings(sketch_size, block, capacity),
    )
