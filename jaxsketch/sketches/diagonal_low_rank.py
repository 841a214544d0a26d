"""A sketch of a few strong directions, and the diagonal of all the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks, _hashing
from jaxsketch._core._linalg import decomposition, default_dtype, matmul, root, weighted
from jaxsketch._core._pytree import checked, pytree, static
from jaxsketch._core._transforms import with_tangent
from jaxsketch.arms import Arms
from jaxsketch.sketches._many_arms import in_chunks
from jaxsketch.sketches._woodbury import Inverse, factorise
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.exact import refuse_if_too_large

_TIE = 64  # Eigenvalues within this many machine epsilons count as equal.


@checked
class DiagonalLowRankState(NamedTuple):
    rows: Array  # (m + block, d): the directions that were kept, and then the rows since
    diagonal: Array  # (d,): the squared entries of all that was dropped
    factor: Array  # (m + block, m + block)
    pending: Array  # ()


State = DiagonalLowRankState


@pytree
class DiagonalLowRank(Sketch[State]):
    ridge: Any
    size: int | None = static()  # None stands for d.
    block: int = static()

    name = _kernel = "diagonal_low_rank"
    takes_sparse_arms = True

    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
        dtype = default_dtype(dtype)
        count = (kept := self.num_kept(dim, dtype)) + self.block
        factor = jnp.diag(jnp.arange(count) < kept).astype(dtype)
        return State(jnp.zeros((count, dim), dtype), jnp.zeros(dim, dtype), factor, jnp.int32(0))

    def num_kept(self, dim: int, dtype: jnp.dtype) -> int:
        """The number of rows that a shrink keeps."""
        if self.size is None:
            refuse_if_too_large(dim, dtype)
        return min(self.size or dim, dim)

    def whiten(self, state: State, vectors: Array) -> Array:
        return self._inverse(state).whiten(vectors.astype(state.rows.dtype))

    def widths(self, state: State, arms: Arms, ridge: ArrayLike | None = None) -> Array:
        inverse = self._inverse(state, ridge)
        return root(in_chunks(inverse.leverages, arms.astype(state.rows.dtype)))

    def append(
        self, state: State, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> State:
        row = weighted(vectors[index].astype(state.rows.dtype), weight)
        live, slot = jnp.asarray(weight) > 0, self._slot(state)
        border = self._inverse(state).border(row, slot)
        return state._replace(
            rows=lax.dynamic_update_index_in_dim(state.rows, row, slot, 0),
            factor=lax.dynamic_update_index_in_dim(state.factor, border * live, slot, 0),
            pending=state.pending + live,
        )

    def period(self, state: State) -> int:
        return self.block

    def pending(self, state: State) -> Array:
        return state.pending

    def compact(self, state: State) -> State:
        rows, kept = state.rows, len(state.rows) - self.block
        # A lone column, however strong, is served by the diagonal, and should take no row.
        squares = state.diagonal + jnp.sum(rows**2, axis=0)
        even = squares + squares.mean()
        rows = matmul(_rotation(matmul(rows / jnp.where(even > 0, even, 1)[None], rows.T)), rows)
        # Fixed signs, so that a draw does not depend on how the decomposition came out.
        probe = _hashing.mix(jnp.uint32(1), jnp.arange(rows.shape[1])).astype(rows.dtype)
        signs = jnp.where(matmul(rows[:kept], probe) < 0, -1, 1)
        state = state._replace(
            rows=jnp.pad(signs[:, None] * rows[:kept], ((0, self.block), (0, 0))),
            diagonal=state.diagonal + jnp.sum(rows[kept:] ** 2, axis=0),
            pending=jnp.zeros_like(state.pending),
        )
        return state._replace(factor=self._factor(state, self.ridge, kept))

    def dim(self, state: State) -> int:
        return state.rows.shape[-1]

    def rows(self, state: State, dim: int) -> Array:
        # Whole blocks, so that no zero row takes a place in the buffer.
        return jnp.pad(state.rows, ((0, -len(state.rows) % self.block), (0, 0)))

    def floor(self, state: State) -> Array:
        return state.diagonal + jnp.asarray(self.ridge, state.diagonal.dtype)

    def _merge_floors(self, state: State, other: State) -> State:
        state = state._replace(diagonal=state.diagonal + other.diagonal)
        return state._replace(factor=self._factor(state, self.ridge))

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        discount = jnp.asarray(discount, state.rows.dtype)
        aged = state._replace(rows=state.rows * root(discount), diagonal=state.diagonal * discount)
        factor = jnp.where(discount < 1, self._factor(aged, self.ridge), state.factor)
        return aged._replace(factor=factor), discount

    def summarise(self, state: State) -> dict[str, Array]:
        return {}

    def settings(self) -> dict[str, Any]:
        if self.size is None:
            return super().settings() | {"exact": True}
        return super().settings() | {"sketch_size": self.size, "block": self.block}

    def _whitener(self, state: State, dim: int, ridge: Any) -> Callable[[Array], Array]:
        return lambda vectors: self._inverse(state, ridge).whiten(vectors.astype(state.rows.dtype))

    def _inverse(self, state: State, ridge: Any = None) -> Inverse:
        if ridge is None:
            return Inverse(state.rows, 1 / self.floor(state), state.factor)
        state = state._replace(factor=self._factor(state, ridge))
        return dataclasses.replace(self, ridge=ridge)._inverse(state)

    def _factor(self, state: State, ridge: Any, count: int | None = None) -> Array:
        """The factor at this ridge. `count` says that only so many rows are in use."""
        scales = 1 / (state.diagonal + jnp.asarray(ridge, state.diagonal.dtype))
        factor = factorise(state.rows[:count], scales)
        factor = jnp.pad(factor, (0, len(state.rows) - len(factor)))
        return jnp.where((jnp.arange(len(factor)) < self._slot(state))[:, None], factor, 0)

    def _slot(self, state: State) -> Array:
        return len(state.rows) - self.block + state.pending


def _descending(gram: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(gram, symmetrize_input=False)
    return values[::-1], vectors.T[::-1]


_eigh = decomposition(_descending)


def _rotation(gram: Array) -> Array:
    """The eigenvectors, as rows, strongest first."""
    values, vectors = _eigh(lax.stop_gradient(gram))
    return with_tangent(_rotation_tangent, vectors, (values, vectors), gram)


def _rotation_tangent(known: tuple[Array, Array], change: Array) -> Array:
    """Equal directions may turn among themselves at will, so they are held still."""
    values, vectors = known
    gaps = values[:, None] - values[None]
    apart = abs(gaps) > _TIE * jnp.finfo(gaps.dtype).eps * values[0]
    turn = matmul(matmul(vectors, change), vectors.T) * (apart / jnp.where(apart, gaps, 1))
    return matmul(turn, vectors)


def diagonal_low_rank(
    sketch_size: int | None, ridge: Any = 1.0, block: int | None = None
) -> DiagonalLowRank:
    """V = ridge × I + diag(u) + B'B, where B holds the strongest directions.

    The squared entries of the other directions are added to u, so the diagonal of V is always
    exact. All of V is exact while X has rank m or less, and for one-hot rows. It suits
    `estimators.recursive` and `self_tuning`. In float32, a row's squared length should stay below
    10⁵ times the ridge.

    Args:
        sketch_size: m, or None to keep every direction.
        ridge: λ > 0. It may be traced.
        block: the rows appended between two shrinks; each affects the answers at once. By default
            it is three quarters of m.

    Returns:
        A sketch, whose state has the `rows` B and the `diagonal` u.

    References:
        This is the filter of Chang, Durán-Martín, Shestopaloff, Jones and Murphy, arXiv 2305.19535.
        Here it works in blocks, and scales the columns alike before it ranks the directions.

    Examples:
        >>> sketch = js.sketches.diagonal_low_rank(1, block=2)
        >>> state = sketch.update_batch(sketch.init(3), jnp.array([[2.0, 2, 0], [0, 0, 3]]))
        >>> print(np.float64(state.rows[0]).round(3), np.float64(state.diagonal).round(3))
        [2. 2. 0.] [0. 0. 9.]
    """
    size = None if sketch_size is None else _checks.count("sketch_size", sketch_size)
    block = -(-3 * (size or 32) // 4) if block is None else _checks.count("block", block)
    return DiagonalLowRank(_checks.positive("ridge", ridge), size, block)
