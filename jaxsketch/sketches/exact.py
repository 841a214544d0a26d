"""The whole matrix V, held as a square root of its inverse."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import (
    compensated_add,
    decomposition,
    default_dtype,
    kahan_add,
    matmul,
    potter_gain,
    root,
    solve,
    squared_norm,
    weighted,
)
from jaxsketch._core._pytree import checked, pytree
from jaxsketch._core._transforms import no_derivative
from jaxsketch.arms import Arms, SparseArms
from jaxsketch.sketches._many_arms import in_chunks, project
from jaxsketch.sketches.base import Fit, Sketch, in_batches
from jaxsketch.sketches.frequent_directions import FrequentDirections
from jaxsketch.sketches.low_rank import State

_BLOCK = 16
_BATCH = 128
_LARGEST_UNBLOCKED = 32  # Up to this d, rewriting the factor each round is the faster way.


class Deferred(NamedTuple):
    """Updates that are not yet applied. The true factor is `factor` (I - `left` `right`)."""

    left: Array  # (d, block)
    right: Array  # (block, d)
    pending: Array  # ()


@checked
class ExactState(NamedTuple):
    factor: Array  # (d, d): F, where FF' is the inverse of V. Columns of zeros pad it.
    carry: Array  # (d, d): the Kahan compensation of `factor`
    deferred: Deferred | None


@pytree
class Exact(Sketch[ExactState]):
    """Potter's square-root update, which unlike Sherman and Morrison's cannot lose definiteness.

    Updates are applied in blocks, so that a round reads the factor once and does not write it.
    """

    ridge: Any
    name: ClassVar[str] = "exact"
    own_radius: ClassVar[str] = "oful"
    is_exact: ClassVar[bool] = True
    takes_sparse_arms: ClassVar[bool] = True
    _kernel = "exact"

    def init(
        self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None
    ) -> ExactState:
        dtype = default_dtype(dtype)
        refuse_if_too_large(dim, dtype)
        columns = dim + -dim % 16 if dim > 8 else dim  # Rows fill whole SIMD vectors.
        factor = jnp.eye(dim, columns, dtype=dtype) / jnp.sqrt(jnp.asarray(self.ridge, dtype))
        deferred = None
        if dim > _LARGEST_UNBLOCKED:
            right = jnp.zeros((_BLOCK, columns), dtype)
            deferred = Deferred(jnp.zeros_like(right.T), right, jnp.int32(0))
        return ExactState(factor, jnp.zeros_like(factor), deferred)

    def whiten(self, state: ExactState, vectors: Array) -> Array:
        return _whiten_padded(state, vectors)[:, : len(state.factor)]

    def widths(self, state: ExactState, arms: Arms, ridge: ArrayLike | None = None) -> Array:
        if ridge is not None or not isinstance(arms, SparseArms):
            return super().widths(state, arms, ridge)

        def widths(some: Arms) -> Array:
            return root(squared_norm(_apply_deferred(state, project(state.factor.T, some))))

        return in_chunks(widths, arms)

    def append(
        self, state: ExactState, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> ExactState:
        image = weighted(_whiten_padded(state, vectors)[index], weight)
        step = potter_gain(image) * image
        if state.deferred is None:
            return _subtract(state, jnp.outer(matmul(state.factor, step), image))
        left, right, pending = state.deferred
        column = step - matmul(left, matmul(right, step))
        left = lax.dynamic_update_index_in_dim(left, column, pending, 1)
        right = lax.dynamic_update_index_in_dim(right, image, pending, 0)
        return state._replace(deferred=Deferred(left, right, pending + (jnp.asarray(weight) > 0)))

    def fit(self, state: ExactState, rows: Arms, targets: Array, weights: Array) -> Fit:
        def step(fit: Fit, rows: Array, targets: Array) -> Fit:
            factor, errors = fit.state.factor, targets - matmul(rows, fit.weights)
            left, right, errors, gain = _block_update(matmul(rows, factor), errors)
            gains = matmul(factor, left.T)
            state = _subtract(fit.state, matmul(gains, right))
            return Fit(state, fit.weights + matmul(gains, errors), fit.information + gain)

        given = Fit(self.compact(state), weights, jnp.zeros_like(weights[0])), rows, targets
        start, rows, targets = no_derivative("update_batch or merge", given)
        return in_batches(
            step, start, min(_BATCH, len(rows), max(len(weights), _BLOCK)), rows, targets
        )

    def dim(self, state: ExactState) -> int:
        return state.factor.shape[-2]

    def _distance(self, state: ExactState, parameter: Array, reward_sum: Array) -> Array:
        factor = self.whiten(state, jnp.eye(len(parameter)))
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


def _whiten_padded(state: ExactState, vectors: Array) -> Array:
    return _apply_deferred(state, matmul(vectors.astype(state.factor.dtype), state.factor))


def _apply_deferred(state: ExactState, products: Array) -> Array:
    """Turn products with `state.factor` into products with the true factor."""
    if state.deferred is None:
        return products
    return products - matmul(matmul(products, state.deferred.left), state.deferred.right)


def _subtract(state: ExactState, change: Array) -> ExactState:
    add = compensated_add if state.deferred is None else kahan_add  # No block is skipped.
    return ExactState(*add(state.factor, state.carry, -change), state.deferred)


def _by_qr(whitened: Array, errors: Array) -> tuple[Array, ...]:
    stack = jnp.concatenate([whitened.T, jnp.eye(len(whitened), dtype=whitened.dtype)])
    orthogonal, upper = jnp.linalg.qr(stack)
    signs = jnp.sign(jnp.diag(upper))[:, None]
    return _andrews((signs * upper).T, signs * orthogonal[: -len(upper)].T, whitened, errors)


def _by_cholesky(whitened: Array, errors: Array) -> tuple[Array, ...]:
    lower = jnp.linalg.cholesky(matmul(whitened, whitened.T) + jnp.eye(len(whitened)))
    return _andrews(lower, solve_triangular(lower, whitened, lower=True), whitened, errors)


def _andrews(lower: Array, left: Array, whitened: Array, errors: Array) -> tuple[Array, ...]:
    """Potter's update for many rows W: with LL' = I + WW', F becomes F (I - left' right)."""
    right = solve_triangular(lower + jnp.eye(len(lower), dtype=lower.dtype), whitened, lower=True)
    errors = solve_triangular(lower, errors, lower=True)
    return left, right, errors, 2 * jnp.log(jnp.diag(lower)).sum()


_block_update = decomposition(_by_qr, _by_cholesky)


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
    """The whole matrix, by its eigenvectors. It is Frequent Directions that never shrinks."""

    name: ClassVar[str] = "exact"
    own_radius: ClassVar[str] = "oful"
    is_exact: ClassVar[bool] = True

    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
        refuse_if_too_large(dim, default_dtype(dtype))
        return super().init(dim, dtype=dtype)

    def _rank(self, state: State, dim: int) -> int:
        return dim

    def settings(self) -> dict[str, Any]:
        return Sketch.settings(self)


def exact(ridge: Any = 1.0, *, can_forget: bool = False) -> Sketch:
    """All of X'X + ridge × I, in O(d²) memory and time a row.

    Args:
        ridge: λ > 0. It may be traced.
        can_forget: keep the eigenvectors in place of a square root, at O(d³) a row. A discount
            needs them, since it must not change the ridge. They also make `ridge=` cheap.

    Returns:
        A sketch that loses nothing.

    Examples:
        >>> sketch = js.sketches.exact(ridge=7.0)
        >>> state = sketch.update(sketch.init(2), jnp.array([3.0, 0.0]))
        >>> round(sketch.widths(state, jnp.eye(2))[0].item(), 4)
        0.25
    """
    ridge = _checks.positive("ridge", ridge)
    if can_forget:
        return Spectral(ridge, size=2**24, capacity=2**24, block=1, compensate=False)
    return Exact(ridge)
