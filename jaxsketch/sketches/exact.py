"""The whole matrix, as a square root of its inverse."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import _checks
from jaxsketch._linalg import compensated_add, default_dtype, matmul, potter_gain, solve
from jaxsketch._pytree import pytree
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.frequent_directions import FrequentDirections, FrequentDirectionsState

_BLOCK = 16
_LARGEST_UNBLOCKED = 32  # Up to this d, rewriting the factor each round is the faster way.


class Deferred(NamedTuple):
    """Updates that are not yet folded in: the true factor is `factor` (I - `left` `right`)."""

    left: Array  # (d, block)
    right: Array  # (block, d)
    pending: Array  # ()


class ExactState(NamedTuple):
    factor: Array  # (d, d): F, where FF' is the inverse of X'X + ridge × I; zeros pad its rows
    carry: Array  # (d, d): changes that are still too small for `factor` to register
    deferred: Deferred | None


@pytree
class Exact(Sketch[ExactState]):
    """Potter's square-root update, which unlike Sherman and Morrison's cannot lose definiteness.

    Updates are folded in by blocks, so that a round reads the factor once and does not write it.
    """

    ridge: Any
    own_radius: ClassVar[str] = "oful"
    is_exact: ClassVar[bool] = True

    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> ExactState:
        dtype = default_dtype(dtype)
        refuse_if_too_large(dim, dtype)
        columns = dim + -dim % 16 if dim > 8 else dim  # Whole vectors are twice as fast.
        factor = jnp.eye(dim, columns, dtype=dtype) / jnp.sqrt(jnp.asarray(self.ridge, dtype))
        deferred = None
        if dim > _LARGEST_UNBLOCKED:
            right = jnp.zeros((_BLOCK, columns), dtype)
            deferred = Deferred(right.T, right, jnp.int32(0))
        return ExactState(factor, jnp.zeros_like(factor), deferred)

    def whiten(self, state: ExactState, vectors: Array) -> Array:
        whitened = matmul(vectors.astype(state.factor.dtype), state.factor)
        if state.deferred is None:
            return whitened
        return whitened - matmul(matmul(whitened, state.deferred.left), state.deferred.right)

    def append(self, state: ExactState, vectors: Array, index: Array | int) -> ExactState:
        image = self.whiten(state, vectors)[index]
        step = potter_gain(image) * image
        if state.deferred is None:
            return _subtract(state, jnp.outer(matmul(state.factor, step), image))
        left, right, pending = state.deferred
        column = step - matmul(left, matmul(right, step))
        left = lax.dynamic_update_index_in_dim(left, column, pending, 1)
        right = lax.dynamic_update_index_in_dim(right, image, pending, 0)
        return state._replace(deferred=Deferred(left, right, pending + 1))

    def noise(self, state: ExactState, draw: Callable[[int], Array], size: int) -> Array:
        return jnp.pad(draw(len(state.factor)), (0, size - len(state.factor)))

    def distance(self, state: ExactState, parameter: Array, reward_sum: Array) -> Array:
        dim = len(parameter)
        factor = self.whiten(state, jnp.eye(dim))[:, :dim]
        return jnp.linalg.norm(solve(factor, parameter) - matmul(reward_sum, factor))

    def period(self, state: ExactState) -> int:
        return _BLOCK

    def pending(self, state: ExactState) -> Array:
        return jnp.int32(0) if state.deferred is None else state.deferred.pending

    def compact(self, state: ExactState) -> ExactState:
        if state.deferred is None:
            return state
        change = matmul(matmul(state.factor, state.deferred.left), state.deferred.right)
        emptied = jax.tree.map(jnp.zeros_like, state.deferred)
        return _subtract(state, change)._replace(deferred=emptied)


def _subtract(state: ExactState, change: Array) -> ExactState:
    return ExactState(*compensated_add(state.factor, state.carry, -change), state.deferred)


def refuse_if_too_large(dim: int, dtype: jnp.dtype) -> None:
    matrix, memory = dim * dim * dtype.itemsize, _checks.device_memory()
    if 2 * matrix > memory:
        show = _checks.format_bytes
        raise _checks.TooLargeError(
            f"An exact policy at d = {dim:,} needs {2 * matrix:,} bytes (two d×d matrices of "
            f"{show(matrix)}), and the device has {show(memory)}. Use a sketched policy.",
            needed=2 * matrix,
        )


@pytree
class Spectral(FrequentDirections):
    """The whole matrix by its eigenvectors: a sketch too large to ever shrink."""

    own_radius: ClassVar[str] = "oful"
    is_exact: ClassVar[bool] = True

    def init(
        self, dim: int, *, key: Array | None = None, dtype: Any = None
    ) -> FrequentDirectionsState:
        refuse_if_too_large(dim, default_dtype(dtype))
        return super().init(dim, dtype=dtype)

    def rank(self, state: FrequentDirectionsState, dim: int) -> int:
        return dim


def exact(ridge: Any = 1.0, *, can_forget: bool = False) -> Sketch:
    """All of X'X + ridge × I, in O(d²) memory and time a row.

    A discount must spare the ridge, which a square root cannot do. `can_forget` keeps the
    eigenvectors instead, at O(d³) a row.
    """
    ridge = _checks.positive("ridge", ridge)
    if can_forget:
        return Spectral(ridge, size=2**24, capacity=2**24, block=1, compensate=False)
    return Exact(ridge)
