"""The diagonal of X'X alone."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import compensated_add, default_dtype, root, weighted
from jaxsketch._core._pytree import checked, pytree
from jaxsketch.arms import Arms, SparseArms, dot, squared
from jaxsketch.sketches.base import Fit, Sketch


@checked
class DiagonalState(NamedTuple):
    squares: Array  # (d,): each feature's sum of squares
    carry: Array  # (d,): the Kahan compensation of `squares`


@pytree
class Diagonal(Sketch[DiagonalState]):
    ridge: Any

    name = "diagonal"
    takes_sparse_arms = True

    def init(
        self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None
    ) -> DiagonalState:
        return DiagonalState(*jnp.zeros((2, dim), default_dtype(dtype)))

    def whiten(self, state: DiagonalState, vectors: Array) -> Array:
        return vectors.astype(state.squares.dtype) * lax.rsqrt(self._diagonal(state))[None]

    def widths(self, state: DiagonalState, arms: Arms, ridge: ArrayLike | None = None) -> Array:
        if not isinstance(arms, SparseArms):
            return super().widths(state, arms, ridge)
        return root(dot(squared(arms), 1 / self._at(ridge)._diagonal(state)))

    def append(
        self, state: DiagonalState, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> DiagonalState:
        row = weighted(vectors[index].astype(state.squares.dtype), weight)
        return DiagonalState(*compensated_add(*state, row * row))

    def join(self, a: DiagonalState, b: DiagonalState, weights: Array, others: Array) -> Fit:
        state = DiagonalState(*compensated_add(a.squares, a.carry + b.carry, b.squares))
        pooled = self._diagonal(a) * weights + self._diagonal(b) * others
        gain = jnp.log1p(b.squares / self._diagonal(a)).sum()
        return Fit(state, pooled / self._diagonal(state), gain)

    def dim(self, state: DiagonalState) -> int:
        return state.squares.shape[-1]

    def period(self, state: DiagonalState) -> int:
        return 0

    def forget(self, state: DiagonalState, discount: Array) -> tuple[DiagonalState, Array]:
        factor = jnp.asarray(discount, state.squares.dtype)
        return DiagonalState(state.squares * factor, state.carry * factor), factor

    def _distance(self, state: DiagonalState, parameter: Array, reward_sum: Array) -> Array:
        error = self._diagonal(state) * parameter - reward_sum
        return jnp.linalg.norm(self.whiten(state, error[None]))

    def _whitener(self, state: DiagonalState, dim: int, ridge: Any) -> Callable[[Array], Array]:
        return lambda vectors: self._at(ridge).whiten(state, vectors)

    def _at(self, ridge: Any) -> "Diagonal":
        return self if ridge is None else dataclasses.replace(self, ridge=ridge)

    def _diagonal(self, state: DiagonalState) -> Array:
        return state.squares + jnp.asarray(self.ridge, state.squares.dtype)


def diagonal(ridge: Any = 1.0) -> Diagonal:
    """The diagonal of X'X + ridge × I, in O(d). It is exact for one-hot rows.

    Args:
        ridge: λ > 0. It may be traced.

    Returns:
        A sketch, whose state has each feature's sum of `squares`.

    Examples:
        >>> sketch = js.sketches.diagonal()
        >>> sketch.update(sketch.init(2), jnp.array([1.0, 2.0])).squares.tolist()
        [1.0, 4.0]
    """
    return Diagonal(_checks.positive("ridge", ridge))
