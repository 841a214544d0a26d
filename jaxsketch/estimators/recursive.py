"""A sketch as the preconditioner of recursive least squares.

SOFUL divides the exact b by a matrix that has lost mass, so its estimate stays biased. Here each
round corrects the estimate by its own error instead, so that what the sketch loses only slows the
learning.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core._clock import tick, tick_merged
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._pytree import checked, pytree
from jaxsketch.arms import Arms, check_arms
from jaxsketch.estimators.base import Batch, Belief, Feedback
from jaxsketch.estimators.sketched import LinearEstimator, decay, linear_settings, played_only
from jaxsketch.sketches.base import Sketch, add_row


@checked
class RecursiveState(NamedTuple):
    sketch: Any
    weights: Array  # (d,): the estimate of w*
    round: Array  # ()


@pytree
class Recursive(LinearEstimator):
    learns_in_batches: ClassVar[bool] = True
    sketches_arms = True
    _kernel = "recursive"

    def init(
        self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None
    ) -> RecursiveState:
        dtype = default_dtype(dtype)
        sketch = self.sketch.init(dim, key=key, dtype=dtype)
        return RecursiveState(sketch, self.prior(jnp.zeros(dim, dtype)), jnp.int32(0))

    def check_arms(self, state: RecursiveState, arms: Any) -> Arms:
        return check_arms(arms, state.weights.size, state.weights.dtype)

    def weights(self, state: RecursiveState) -> Array:
        return state.weights

    def believe(self, state: RecursiveState, arms: Arms) -> Belief:
        return self.by_weights(state, arms, state.weights)

    def append(self, state: RecursiveState, feedback: Feedback) -> RecursiveState:
        arms, action, reward, weight, _ = played_only(feedback)
        state = self.age(state, weight)
        mean, width, *_ = Recursive.believe(self, state, arms)  # Before any link.
        step, weight_of_row = self.correction(mean[action], width[action] ** 2, reward, weight)
        change = jnp.where(weight > 0, step * self.sketch.solve(state.sketch, arms, action), 0)
        return RecursiveState(
            add_row(self.sketch, state.sketch, arms, action, weight_of_row),
            state.weights + change,
            tick(state.round, weight, reward),
        )

    def correction(
        self, mean: Array, variance: Array, reward: Array, weight: Array
    ) -> tuple[Array, Array]:
        """The estimate's step along V⁻¹x, and the weight with which x then enters V."""
        return (reward - mean) / (1 + variance), weight

    def append_batch(self, state: RecursiveState, batch: Batch) -> RecursiveState:
        state, rows, rewards = self.discounted(state, batch)
        sketch, weights, _ = self.sketch.fit(state.sketch, rows, rewards, state.weights)
        count = batch.weights.sum(dtype=jnp.int32)
        return RecursiveState(sketch, weights, tick(state.round, count, batch.rewards.sum()))

    def merge(self, a: RecursiveState, b: RecursiveState) -> RecursiveState:
        prior = self.prior(a.weights)
        fit = self.sketch.join(a.sketch, b.sketch, a.weights - prior, b.weights - prior)
        return RecursiveState(fit.state, prior + fit.weights, tick_merged(a.round, b.round))

    def age(self, state: RecursiveState, rounds: Array) -> RecursiveState:
        if self.discount is None:
            return state
        sketch, factor = self.sketch.forget(
            state.sketch, decay(self.discount, rounds, state.weights.dtype)
        )
        # The ridge is not discounted, so it gains weight and moves the estimate towards the prior.
        regained = (1 - factor) * jnp.asarray(self.sketch.ridge, factor.dtype)
        correction = self.sketch._prior_correction(
            sketch, state.weights - self.prior(state.weights)
        )
        return state._replace(sketch=sketch, weights=state.weights - regained * correction)


def recursive(
    sketch: Sketch, *, discount: Any = None, prior_mean: ArrayLike | None = None
) -> Recursive:
    """Recursive least squares: w ← w + V⁻¹x (y - x'w) / (1 + x'V⁻¹x), with a sketch for V.

    While the sketch has lost nothing, this is `ridge`. After that it stays unbiased.

    Args:
        sketch: the sketch of the chosen arms. It holds the ridge.
        discount: the weight that past rounds keep at each new one, or None to forget nothing.
        prior_mean: (d,): where the estimate starts, and where a discount returns it. By default 0.

    Returns:
        An estimator, for `compose`.

    References:
        The idea of a sketch as a preconditioner is from Luo, Agarwal, Cesa-Bianchi and Langford,
        "Efficient Second Order Online Learning by Sketching", 2016.

    Examples:
        >>> estimator = js.estimators.recursive(js.sketches.partly_compensated(4))
        >>> policy = js.compose(estimator, js.thompson(), beta=0.3)
        >>> print(np.float64(policy.update(policy.init(2), jnp.eye(2), 0, 3.0).weights).round(3))
        [1.5 0. ]
    """
    return Recursive(*linear_settings(sketch, discount, prior_mean))
