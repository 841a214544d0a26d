"""Widths and solves with V = D + B'B, for a diagonal D and a few rows B.

x'V⁻¹x is the least of ‖a‖² + ‖x - B'a‖² in D⁻¹, over a. That sum is used in place of Woodbury's
difference: it cannot cancel, and an error in a changes it only to second order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch._core._linalg import decomposition, matmul, squared_norm
from jaxsketch._core._transforms import with_tangent
from jaxsketch.arms import Arms, SparseArms, dense, dot, squared
from jaxsketch.sketches._many_arms import project, unless_cancelled


class Inverse(NamedTuple):
    rows: Array  # (n, d): B
    scales: Array  # (d,): 1 / D
    factor: Array  # (n, n): a lower triangle T, where T'T is the inverse of I + B D⁻¹ B'

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The best a, (..., n), and the residuals (..., d)."""
        inside: Any = 0
        outside, scales = vectors, jnp.broadcast_to(self.scales, vectors.shape)
        for _ in range(2):  # One pass is too rough once a row's squared length is over 10³ D.
            slope = project(self.rows, outside * scales) - inside
            step = matmul(matmul(slope, self.factor.T), self.factor)
            inside, outside = inside + step, outside - matmul(step, self.rows)
        return inside, outside

    def leverages(self, arms: Arms) -> Array:
        """x'V⁻¹x. Sparse arms take Woodbury's difference, unless it cancels."""

        def careful() -> Array:
            inside, outside = self.split(dense(arms))
            return squared_norm(inside) + matmul(outside * outside, self.scales)

        if not isinstance(arms, SparseArms):
            return careful()
        whole = dot(squared(arms), self.scales)
        scaled = SparseArms(arms.indices, arms.values * self.scales[arms.indices], arms.dim)
        held = squared_norm(matmul(project(self.rows, scaled), self.factor.T))
        return unless_cancelled(whole - held, whole, careful, arms)

    def whiten(self, vectors: Array) -> Array:
        inside, outside = self.split(vectors)
        return jnp.concatenate([inside, outside * jnp.sqrt(self.scales)[None]], axis=-1)

    def border(self, row: Array, slot: Array) -> Array:
        """The factor's row `slot`, for a new row of B."""
        inside, outside = self.split(row)
        leverage = squared_norm(inside) + matmul(outside * outside, self.scales)
        return ((jnp.arange(len(self.rows)) == slot) - inside) * lax.rsqrt(1 + leverage)


def _by_cholesky(matrix: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


_inverse_root = decomposition(_by_cholesky)


def factorise(rows: Array, scales: Array) -> Array:
    """Compute `Inverse.factor` from the rows."""
    gram = matmul(rows * scales[None], rows.T)
    # Rounding must not leave two long rows that are alike without a positive pivot.
    margin = len(rows) * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    factor = _inverse_root(lax.stop_gradient(gram + jnp.diag(1 + margin)))
    return with_tangent(_factor_tangent, factor, factor, gram)


def _factor_tangent(factor: Array, change: Array) -> Array:
    inner = matmul(matmul(factor, change), factor.T)
    return -matmul(jnp.tril(inner) - jnp.diag(jnp.diag(inner)) / 2, factor)
