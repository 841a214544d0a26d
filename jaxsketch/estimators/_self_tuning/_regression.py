"""Ridge regression with V = D + B'B, for a diagonal D and a few rows B, at several ridges.

Within a block only the ridge that plays is updated. A round costs one product with B, since the
estimate moves by steps along B's rows. `refit` then learns the whole block at every ridge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._linalg import cholesky, matmul, ratio, root, squared_norm
from jaxsketch._core._pytree import checked
from jaxsketch.estimators._self_tuning._evidence import GRID, USUAL
from jaxsketch.sketches.base import Distribution

# A leverage is a difference, which cancels if B'B is far above D. So D is kept above this many
# machine epsilons of the trace of B'B. That damps the weakest directions, and biases none.
_LEAST_DIAGONAL = 100
_MIXING, _SHIFT = 0.1, 1e-6  # See `shrink`.


class Block(NamedTuple):
    """The rounds since the last refit, whose rows follow the kept ones in B."""

    targets: Array  # (R, b): what each ridge has to explain
    variances: Array  # (R, b): any variance of a target beyond the noise's, which is 1
    weights: Array  # (b,): how much each round counts in the evidence

    @classmethod
    def empty(cls, length: int, dtype: Any) -> "Block":
        targets, variances = (jnp.zeros((len(GRID), length), dtype) for _ in range(2))
        return cls(targets, variances, jnp.zeros(length, dtype))


class Posterior(NamedTuple):
    """What is known at the ridge that plays, with the block's rounds."""

    inverse: Array  # (d,): 1 / D
    factor: Array  # (n, n): an upper triangle U, where UU' is the inverse of I + B D⁻¹ B'
    steps: Array  # (n,): since the last refit, the estimate has moved by D⁻¹B'U times these


class Projection(NamedTuple):
    """What the ridge that plays makes of K centred rows x."""

    mean: Array  # (K,)
    leverage: Array  # (K,): x'V⁻¹x, which is x'D⁻¹x less the squared length of `whitened`
    whitened: Array  # (K, n): U'B D⁻¹ x


class Rounds(NamedTuple):
    """All that a regression knows, as N rounds and a prior whose precision is diagonal."""

    loadings: Array  # (d, N): the rounds' rows, transposed
    block: Block  # Of length N. A kept row pays what the weights expect, and has a weight of 0.
    diagonal: Array  # (d,): the prior's precision, without a ridge
    moments: Array  # (d, R): its precision with the old ridge, times its mean
    weights: Array  # (d, R): the old estimates


@checked
class Regression(NamedTuple):
    loadings: Array  # (d, n): B', with which a product is faster than with B
    diagonal: Array  # (d,): the squared entries of what B has dropped
    weights: Array  # (d, R): the estimates as of the last refit
    scales: Array  # (d,): their ridges were `GRID` times these; 0 where that is not known
    decay: Array  # (): the share of those ridges that a discount has left since
    choice: Array  # (): the ridge that plays
    filled: Array  # (): the rounds in the block
    block: Block
    posterior: Posterior

    @classmethod
    def empty(cls, dim: int, kept: int, length: int, dtype: Any) -> "Regression":
        count = kept + length
        return cls(
            loadings=jnp.zeros((dim, count), dtype),
            diagonal=jnp.zeros(dim, dtype),
            weights=jnp.zeros((dim, len(GRID)), dtype),
            scales=jnp.ones(dim, dtype),
            decay=jnp.ones((), dtype),
            choice=jnp.int32(USUAL),
            filled=jnp.int32(0),
            block=Block.empty(length, dtype),
            posterior=Posterior(
                jnp.full(dim, 1 / GRID[USUAL], dtype),
                jnp.diag(jnp.arange(count) < kept).astype(dtype),
                jnp.zeros(count, dtype),
            ),
        )

    @property
    def num_kept(self) -> int:
        return self.loadings.shape[1] - len(self.block.weights)

    def estimate(self) -> Array:
        inverse, factor, steps = self.posterior
        return self.weights[:, self.choice] + inverse * matmul(self.loadings, matmul(factor, steps))

    def project(self, rows: Array) -> Projection:
        inverse, factor, steps = self.posterior
        scaled = rows * inverse[None]
        whitened = matmul(matmul(scaled, self.loadings), factor)
        whole = jnp.sum(scaled * rows, axis=1)
        leverage = jnp.maximum(whole - squared_norm(whitened), jnp.finfo(rows.dtype).eps * whole)
        mean = matmul(rows, self.weights[:, self.choice]) + matmul(whitened, steps)
        return Projection(mean, leverage, whitened)

    def covariance(self, rows: Array) -> tuple[Array, Array]:
        """x'V⁻¹y for each pair of `rows` (K, d), and the x'D⁻¹x from which it is a difference."""
        whitened = self.project(rows).whitened
        whole = matmul(rows * self.posterior.inverse[None], rows.T)
        return whole - matmul(whitened, whitened.T), jnp.diag(whole)

    def sample(self, key: Array, distribution: Distribution) -> Array:
        """A vector (d,) with covariance V⁻¹: a draw from the prior, conditioned on noisy rows."""
        (dim, count), (inverse, factor, _) = self.loadings.shape, self.posterior
        noise = distribution(key, (dim + count,), inverse.dtype)
        prior = noise[:dim] * jnp.sqrt(inverse)
        whitened = matmul(matmul(prior, self.loadings) + noise[dim:], factor)
        return prior - inverse * matmul(self.loadings, matmul(factor, whitened))

    def add(
        self, row: Array, projection: Projection, targets: Array, variances: Array, counts: Array
    ) -> "Regression":
        """Add a row, whose projection is given. If it does not count, it must be zeros."""
        (inverse, factor, steps), slot = self.posterior, self.num_kept + self.filled
        is_slot, deviation = jnp.arange(len(steps)) == slot, jnp.sqrt(1 + projection.leverage)
        border = counts * (is_slot - matmul(factor, projection.whitened)) / deviation
        error = targets[self.choice] - projection.mean
        step = error * deviation / (deviation**2 + variances[self.choice])
        is_place = is_slot[self.num_kept :]
        return self._replace(
            loadings=lax.dynamic_update_index_in_dim(self.loadings, row, slot, 1),
            filled=self.filled + counts,
            block=Block(
                jnp.where(is_place[None], targets[:, None], self.block.targets),
                jnp.where(is_place[None], variances[:, None], self.block.variances),
                jnp.where(is_place, counts, self.block.weights),
            ),
            posterior=Posterior(
                inverse,
                lax.dynamic_update_index_in_dim(factor, border, slot, 1),
                jnp.where(is_slot, step, steps),
            ),
        )

    def age(self, discount: Array) -> "Regression":
        """The ridge ages with the rows, which leaves the factor as it is, until the next refit."""
        block, (inverse, factor, steps), shrunk = self.block, self.posterior, root(discount)
        return self._replace(
            loadings=self.loadings * shrunk,
            diagonal=self.diagonal * discount,
            decay=self.decay * discount,
            block=block._replace(targets=block.targets * shrunk, weights=block.weights * discount),
            posterior=Posterior(inverse / discount, factor, steps * shrunk),
        )

    def posterior_at(self, scales: Array, is_empty: bool = False) -> Posterior:
        """The posterior, made afresh for other scales. `is_empty` says that the block is."""
        kept, total = self.num_kept, self.loadings.shape[1]
        loadings = self.loadings[:, :kept] if is_empty else self.loadings
        inverse = 1 / _diagonals(loadings, self.diagonal, self.decay * scales)[:, self.choice]
        identity = jnp.eye(loadings.shape[1], dtype=loadings.dtype)
        lower = cholesky(identity + matmul(loadings.T, loadings * inverse[:, None]))
        factor = unbatched(lambda: solve_triangular(lower, identity, lower=True)).T
        if is_empty:
            factor = jnp.pad(factor, (0, total - kept))
            return Posterior(inverse, factor, jnp.zeros_like(factor[0]))
        factor *= (jnp.arange(total) < kept + self.filled)[None]
        targets, variances = (part[self.choice] for part in self.block[:2])
        errors = targets - matmul(self.weights[:, self.choice], loadings)[kept:]
        return Posterior(inverse, factor, matmul(errors / (1 + variances), factor[kept:]))

    def map_columns(self, function: Callable[[Array], Array]) -> "Regression":
        """Apply `function` to all that has been learnt of each column, along a first axis."""
        return self._replace(
            loadings=function(self.loadings),
            diagonal=function(self.diagonal),
            weights=function(self.weights),
        )

    def as_rounds(self, scales: Array) -> Rounds:
        """`scales` are the new ones, which stand in where the old ones are not known."""
        scales = jnp.where(self.scales > 0, self.decay * self.scales, scales)
        kept, block = self.num_kept, self.block
        expected = matmul(self.weights.T, self.loadings)[:, :kept]
        block = Block(
            jnp.concatenate([expected, block.targets], axis=1),
            jnp.pad(block.variances, ((0, 0), (kept, 0))),
            jnp.pad(block.weights, (kept, 0)),
        )
        moments = (_ridges(scales) + self.diagonal[:, None]) * self.weights
        return Rounds(self.loadings, block, self.diagonal, moments, self.weights)


def refit(rounds: Rounds, scales: Array, choice: Array) -> tuple[Array, Array, Array]:
    """Return each ridge's weights (d, R), what the rounds add to the evidence, and B D⁻¹ B'.

    D is that of the ridge `choice`. For each other ridge a multiple of it stands in, so that all
    share one Gram matrix. That is exact while B has dropped nothing.
    """
    loadings, block = rounds.loadings, rounds.block
    inverses = 1 / _diagonals(loadings, rounds.diagonal, scales)
    scaled = loadings * inverses[:, choice, None]
    gram = matmul(loadings.T, scaled)
    leverages = matmul(rounds.diagonal + squared_norm(loadings), inverses)
    multiples = jnp.where(leverages > 0, ratio(leverages, leverages[choice]), 1)
    multiples /= jnp.maximum(multiples * jnp.trace(gram) * _least(gram), 1)

    precisions = _ridges(scales) + rounds.diagonal[:, None]
    means = rounds.weights + (rounds.moments - precisions * rounds.weights) * inverses

    def solve(multiple: Array, variances: Array, errors: Array) -> tuple[Array, Array]:
        lower = cholesky(multiple * gram + jnp.diag(1 + variances))
        # These are the errors of predicting each round from those before it, over √v.
        whitened = solve_triangular(lower, errors, lower=True)
        steps = solve_triangular(lower, whitened, lower=True, trans="T")
        squares = jnp.sum(jnp.where(block.weights > 0, whitened**2, 0))
        logs = 2 * jnp.sum(block.weights * jnp.log(jnp.diag(lower)))
        return multiple * steps, jnp.stack([squares, logs])

    errors = block.targets - matmul(means.T, loadings)
    steps, sums = unbatched(jax.vmap(solve), multiples, block.variances, errors)
    return means + matmul(scaled, steps.T), sums.T, gram


def shrink(loadings: Array, gram: Array, count: int) -> tuple[Array, Array]:
    """Reduce B' (d, n) to `count` strong rows of B. Also return the squares (d,) that are dropped.

    `gram` (n, n) holds the rows' products, and ranks their directions. The strong ones are found by
    one step of subspace iteration, from the rows that were kept before and a little of the others.
    """
    mixed = mixing(len(gram) - count, count)
    basis = jnp.asarray(np.concatenate([np.eye(count), mixed]), gram.dtype)
    # The shift keeps the basis of full rank, and so smooth in the rows, whatever their rank.
    shifted = ratio(gram, jnp.trace(gram)) + _SHIFT * jnp.eye(len(gram), dtype=gram.dtype)
    basis, upper = unbatched(jnp.linalg.qr, matmul(shifted, basis))
    basis *= jnp.where(jnp.diag(upper) < 0, -1, 1)[None]
    strongest = matmul(loadings, basis)
    return strongest, squared_norm(loadings - matmul(strongest, basis.T))


def mixing(block: int, kept: int) -> np.ndarray:
    """(block, kept): how much of each new row `shrink` adds to each kept one, to start from."""
    return _MIXING * np.random.RandomState(0).standard_normal((block, kept))


def _ridges(scales: Array) -> Array:
    """(d, R): each candidate's ridge for each column."""
    return GRID.astype(scales.dtype)[None] * scales[:, None]


def _diagonals(loadings: Array, diagonal: Array, scales: Array) -> Array:
    """(d, R): D at each ridge."""
    least = _least(loadings) * jnp.sum(squared_norm(loadings) / scales) * scales
    return jnp.maximum(_ridges(scales) + diagonal[:, None], least[:, None])


def _least(like: Array) -> Any:
    return _LEAST_DIAGONAL * jnp.finfo(like.dtype).eps
