"""The diagonal of X'X alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import _checks
from jaxsketch._linalg import compensated_add, default_dtype
from jaxsketch._pytree import pytree
from jaxsketch.sketches.base import Sketch


class DiagonalState(NamedTuple):
    squares: Array  # (d,): each feature's sum of squares
    carry: Array  # (d,): what is still too small for `squares` to register


@pytree
class Diagonal(Sketch[DiagonalState]):
    ridge: Any

    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> DiagonalState:
        zeros = jnp.zeros(dim, default_dtype(dtype))
        return DiagonalState(zeros, zeros)

    def whiten(self, state: DiagonalState, vectors: Array) -> Array:
        return vectors.astype(state.squares.dtype) * lax.rsqrt(self._diagonal(state))

    def append(self, state: DiagonalState, vectors: Array, index: Array | int) -> DiagonalState:
        row = vectors[index].astype(state.squares.dtype)
        return DiagonalState(*compensated_add(*state, row * row))

    def period(self, state: DiagonalState) -> int:
        return 0

    def forget(self, state: DiagonalState, discount: Array) -> tuple[DiagonalState, Array]:
        factor = jnp.asarray(discount, state.squares.dtype)
        return DiagonalState(state.squares * factor, state.carry * factor), factor

    def distance(self, state: DiagonalState, parameter: Array, reward_sum: Array) -> Array:
        return jnp.linalg.norm(self.whiten(state, self._diagonal(state) * parameter - reward_sum))

    def _diagonal(self, state: DiagonalState) -> Array:
        return state.squares + jnp.asarray(self.ridge, state.squares.dtype)


def diagonal(ridge: Any = 1.0) -> Diagonal:
    """The diagonal of X'X + ridge × I, in O(d). It is exact for one-hot rows."""
    return Diagonal(_checks.positive("ridge", ridge))
