"""A linear model that takes one gradient step a round."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import tick
from jaxsketch._core._linalg import default_dtype, matmul
from jaxsketch._core._pytree import checked, choose, pytree
from jaxsketch.arms import Arms, SparseArms, blank, check_arms, dense, dot, pick
from jaxsketch.estimators._training import Optimizer, Trainer
from jaxsketch.estimators.base import Belief, Estimator, Feedback, SearchSpace
from jaxsketch.estimators.sketched import prior_like


@checked
class GradientState(NamedTuple):
    weights: Array  # (d,)
    optimizer: Any
    round: Array  # (): the updates so far


@pytree
class Gradient(Estimator[GradientState]):
    trainer: Trainer
    prior_mean: Array | None

    has_widths: ClassVar[bool] = False
    ignores_positions: ClassVar[bool] = True
    is_linear: ClassVar[bool] = True
    takes_sparse_arms: ClassVar[bool] = True

    def init(self, dim: int, *, dtype: DTypeLike | None = None) -> GradientState:
        weights = prior_like(self.prior_mean, jnp.zeros(dim, default_dtype(dtype)))
        return GradientState(weights, self.trainer.init(weights), jnp.int32(0))

    def check_arms(self, state: GradientState, arms: Any) -> Arms:
        return check_arms(arms, state.weights.size, state.weights.dtype)

    def weights(self, state: GradientState) -> Array:
        """The estimate of w*, (d,)."""
        return state.weights

    def believe(self, state: GradientState, arms: Arms) -> Belief:
        mean = dot(arms, state.weights)
        return Belief(mean, jnp.zeros_like(mean))

    def append(self, state: GradientState, feedback: Feedback) -> GradientState:
        arms, action, reward, weight, _ = feedback
        row, before = blank(arms[action], weight > 0), (state.weights, state.optimizer)
        if not self.trainer.has_sparse_updates:
            after = choose(weight > 0, self._step(dense(row), reward, *before), before)
        elif not isinstance(row, SparseArms):
            after = self._step(row, reward, *before)
        else:
            # Update only the row's columns. Padding gets an index out of range, and is dropped.
            columns = jnp.where(row.values != 0, row.indices, row.dim)
            part = jax.tree.map(lambda leaf: pick(leaf, row.indices), before)
            after = jax.tree.map(
                lambda leaf, new: leaf.at[columns].set(new, mode="drop"),
                before,
                self._step(row.values, reward, *part),
            )
        return GradientState(*after, tick(state.round, weight, reward))

    def skips_zeros(self, state: GradientState) -> bool:
        return self.trainer.has_sparse_updates

    def search_space(self) -> SearchSpace:
        return self.trainer.search_space((0.03, 0.1, 0.3))

    def _step(self, row: Array, reward: Array, weights: Array, optimizer: Any) -> tuple[Array, Any]:
        return self.trainer.step(lambda w: (matmul(row, w) - reward) ** 2 / 2, weights, optimizer)


def gradient(
    learning_rate: Any = 0.1,
    optimizer: Optimizer = "adagrad",
    *,
    prior_mean: ArrayLike | None = None,
) -> Gradient:
    """A linear model that takes one Optax step a round on half the squared error.

    It has no widths. With "sgd" or "adagrad", a round of sparse arms costs only their entries.

    Args:
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        prior_mean: (d,): where the estimate starts. By default 0.

    Returns:
        An estimator, for `compose` with `inverse_gap` or `epsilon`.

    Examples:
        >>> policy = js.compose(js.estimators.gradient(0.5, "sgd"), js.epsilon(0.1))
        >>> policy.update(policy.init(2), jnp.eye(2), 0, 3.0).weights.tolist()
        [1.5, 0.0]
    """
    prior_mean = _checks.optional_vector("prior_mean", prior_mean)
    return Gradient(Trainer.of(optimizer, learning_rate), prior_mean)
