"""Logistic regression with an intercept, by one Laplace approximation a round.

Each round moves the estimate to the mode of the Gaussian posterior times that round's likelihood.
The row then enters the sketch, weighted by the curvature at that mode. This equals the `recursive`
estimator on a reward that is linearised at the mode, so the state, discount and `merge` are shared.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.special import logit
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._pytree import pytree
from jaxsketch.arms import Arms, SparseArms, check_arms
from jaxsketch.estimators.base import Belief, Feedback, SearchSpace
from jaxsketch.estimators.recursive import Recursive, RecursiveState
from jaxsketch.estimators.sketched import linear_settings, played_only
from jaxsketch.sketches.base import Distribution, Sketch

_INTERCEPT_SCALE = 5.0  # The prior's standard deviation, in logits.
_NEWTON_STEPS = 8


@pytree
class Logistic(Recursive):
    """Its state has d + 1 features. The last is a constant, which carries the intercept."""

    base_rate: Any

    learns_in_batches: ClassVar[bool] = False  # A row's curvature depends on the rows before it.
    sketches_arms = False  # They are weighted by that curvature.
    reward_range: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def init(
        self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None
    ) -> RecursiveState:
        return super().init(dim + 1, key=key, dtype=dtype)

    def check_arms(self, state: RecursiveState, arms: Any) -> Arms:
        return check_arms(arms, state.weights.size - 1, state.weights.dtype)

    def weights(self, state: RecursiveState) -> Array:
        """The estimate of w*, (d,), in logits."""
        return state.weights[..., :-1]

    def intercept(self, state: RecursiveState) -> Array:
        """The logit of an arm of zeros, ()."""
        return state.weights[..., -1] * self._constant(state.weights.dtype)

    def sample(
        self,
        key: Array,
        state: RecursiveState,
        beta: ArrayLike = 1.0,
        distribution: Distribution = jax.random.normal,
    ) -> Array:
        """A weight vector (d,), drawn from the belief with its spread multiplied by β."""
        error = self.sketch.sample(key, state.sketch, state.weights.size, None, distribution)
        return self.weights(state) + beta * error[:-1]

    def prior(self, like: Array) -> Array:
        intercept = logit(jnp.asarray(self.base_rate, like.dtype)) / self._constant(like.dtype)
        return jnp.append(super().prior(like[:-1]), intercept)

    def believe(self, state: RecursiveState, arms: Arms) -> Belief:
        logits: Any = super().believe(state, self._extend(arms))
        slope = _slope(logits.mean)

        def draw(key: Array, distribution: Distribution) -> Array:
            return slope * logits.draw(key, distribution)

        # The sigmoid would turn an infinite arm into a valid probability, so mark it with NaN.
        mean = jnp.where(jnp.isfinite(logits.mean), sigmoid(logits.mean), jnp.nan)
        return Belief(mean, slope * logits.width, draw)

    def append(self, state: RecursiveState, feedback: Feedback) -> RecursiveState:
        feedback = played_only(feedback)
        arms, reward = self._extend(feedback.arms), feedback.reward
        reward = jnp.where((reward >= 0) & (reward <= 1), reward, jnp.nan)
        return super().append(state, feedback._replace(arms=arms, reward=reward))

    def correction(
        self, mean: Array, variance: Array, reward: Array, weight: Array
    ) -> tuple[Array, Array]:
        step, curvature = _laplace(mean, variance, reward)
        return step, jnp.where(weight > 0, curvature, 0)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"base_rate": self.base_rate}

    def search_space(self) -> SearchSpace:
        return {"ridge": (0.5, 2.0, 8.0)}

    def _constant(self, dtype: DTypeLike) -> Array:
        """The constant feature. It grows with the ridge, so the intercept's prior stays fixed."""
        return _INTERCEPT_SCALE * jnp.sqrt(jnp.asarray(self.sketch.ridge, dtype))

    def _extend(self, arms: Arms) -> Arms:
        column = jnp.full((len(arms), 1), self._constant(arms.dtype))
        if not isinstance(arms, SparseArms):
            return jnp.hstack([arms, column])
        indices = jnp.pad(arms.indices, ((0, 0), (0, 1)), constant_values=arms.dim)
        return SparseArms(indices, jnp.hstack([arms.values, column]), arms.dim + 1)


def _slope(logits: Array) -> Array:
    return sigmoid(logits) * sigmoid(-logits)


def _laplace(mean: Array, variance: Array, reward: Array) -> tuple[Array, Array]:
    """Find the posterior mode of a logit. Returns the step over `variance`, and the curvature."""

    def newton(_: Any, step_and_mode: tuple[Array, Array]) -> tuple[Array, Array]:
        mode = step_and_mode[1]
        error, slope = reward * sigmoid(-mode) - (1 - reward) * sigmoid(mode), _slope(mode)
        step = (error + slope * (mode - mean)) / (1 + slope * variance)
        return step, mean + variance * step

    # From between 0 and the mode, Newton's method never overshoots, however large the variance.
    start = jnp.where((reward - sigmoid(mean)) * mean > 0, mean, 0)
    step, mode = lax.fori_loop(0, _NEWTON_STEPS, newton, (start, start))
    return step, _slope(mode)


def logistic(
    sketch: Sketch,
    *,
    discount: Any = None,
    prior_mean: ArrayLike | None = None,
    base_rate: Any = 0.5,
) -> Logistic:
    """Logistic regression, in which an arm x pays 1 with probability p = σ(x'w + b).

    An arm's mean is p, and its width is p(1 - p) times the standard deviation of its logit. It
    learns the intercept b, so the arms need no constant column. `weights(state)` gives w, and
    `intercept(state)` gives b. A reward outside 0 to 1 is refused; if it is traced, it makes the
    state invalid and the run fails.

    Args:
        sketch: summarises the chosen arms. The intercept takes one of its directions. Its ridge is
            the prior precision of each weight.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where w starts, and where a discount returns it. By default 0.
        base_rate: the prior value of σ(b). The prior of b has a standard deviation of 5 logits, so
            a few dozen rounds outweigh it. It may be traced.

    Returns:
        An estimator, for `compose`.

    Examples:
        >>> estimator = js.estimators.logistic(js.sketches.exact())
        >>> policy = js.compose(estimator, js.inverse_gap(gamma=1000.0))
        >>> clicks = jnp.arange(400) % 10 == 0
        >>> state = policy.update_batch(policy.init(2), jnp.zeros((400, 2)), clicks)
        >>> round(jax.nn.sigmoid(policy.intercept(state)).item(), 1)
        0.1
    """
    base_rate = _checks.probability("base_rate", base_rate)
    return Logistic(*linear_settings(sketch, discount, prior_mean), base_rate)
