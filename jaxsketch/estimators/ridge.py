"""Ridge regression: V⁻¹b, with the exact b and a sketch of V."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core._clock import tick, tick_merged
from jaxsketch._core._linalg import compensated_add, default_dtype
from jaxsketch._core._pytree import checked, pytree
from jaxsketch.arms import Arms, check_arms, weighted_sum
from jaxsketch.estimators.base import Batch, Belief, Feedback
from jaxsketch.estimators.sketched import (
    LinearEstimator,
    decay,
    expected_by,
    linear_settings,
    played,
    played_only,
)
from jaxsketch.sketches.base import Sketch, add_row, with_row


@checked
class LinearState(NamedTuple):
    sketch: Any
    reward_sum: Array  # (d,): b, the sum of arm × (reward, less the prior's prediction)
    reward_carry: Array  # (d,): the Kahan compensation of `reward_sum`
    information: Array  # (2,): Σ ln(1 + width²) over the chosen arms, and its compensation
    round: Array  # (): the updates so far
    horizon: Array  # (): 0 if it was not given


@pytree
class Ridge(LinearEstimator):
    has_radius: ClassVar[bool] = True
    learns_in_batches: ClassVar[bool] = True
    sketches_arms = True  # As they came, so that the sketch has a `covariance_error`.
    _kernel = "ridge"

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> LinearState:
        dtype = default_dtype(dtype)
        return LinearState(
            sketch=self.sketch.init(dim, key=key, dtype=dtype),
            reward_sum=jnp.zeros_like(self.prior(jnp.zeros(dim, dtype))),
            reward_carry=jnp.zeros(dim, dtype),
            information=jnp.zeros(2, dtype),
            round=jnp.int32(0),
            horizon=jnp.array(0 if horizon is None else horizon, jnp.int32),
        )

    def check_arms(self, state: LinearState, arms: Any) -> Arms:
        return check_arms(arms, state.reward_sum.size, state.reward_sum.dtype)

    def weights(self, state: LinearState) -> Array:
        change = self.sketch.solve(state.sketch, state.reward_sum[None], 0)
        return self.prior(state.reward_sum) + change

    def believe(self, state: LinearState, arms: Arms) -> Belief:
        products = self.sketch._products(state.sketch, arms, state.reward_sum)
        if products is None:
            return self.by_weights(state, arms, self.weights(state))
        mean = products + expected_by(self.prior_mean, arms)
        return self.belief(state, mean, with_row(arms, state.reward_sum))

    def append(self, state: LinearState, feedback: Feedback) -> LinearState:
        arms, action, reward, weight, _ = played_only(feedback)
        state, row = self.age(state, weight), played(arms, action, weight)
        term = (reward - expected_by(self.prior_mean, row)) * row
        if len(arms) > 1:  # These are the rows that `believe` whitened, so that work is shared.
            arms = with_row(arms, state.reward_sum)
        width = jnp.where(weight > 0, self.sketch.widths(state.sketch, arms)[action], 0)
        sketch = add_row(self.sketch, state.sketch, arms, action, weight)
        return _add(state, sketch, term, jnp.log1p(width**2), tick(state.round, weight, reward))

    def append_batch(self, state: LinearState, batch: Batch) -> LinearState:
        state, rows, rewards = self.discounted(state, batch)
        fit = self.sketch.fit(state.sketch, rows, rewards, jnp.zeros_like(state.reward_sum))
        term = weighted_sum(rewards - expected_by(self.prior_mean, rows), rows)
        round_ = tick(state.round, batch.weights.sum(dtype=jnp.int32), batch.rewards.sum())
        return _add(state, fit.state, term, fit.information, round_)

    def merge(self, a: LinearState, b: LinearState) -> LinearState:
        zeros = jnp.zeros_like(a.reward_sum)
        fit = self.sketch.join(a.sketch, b.sketch, zeros, zeros)
        a = a._replace(reward_carry=a.reward_carry + b.reward_carry)
        return _add(a, fit.state, b.reward_sum, fit.information, tick_merged(a.round, b.round))

    def age(self, state: LinearState, rounds: Array) -> LinearState:
        if self.discount is None:
            return state
        sketch, factor = self.sketch.forget(
            state.sketch, decay(self.discount, rounds, state.reward_sum.dtype)
        )
        total, carry = state.reward_sum * factor, state.reward_carry * factor
        return state._replace(sketch=sketch, reward_sum=total, reward_carry=carry)

    def knowledge(self, state: LinearState) -> dict[str, Any]:
        """The quantities that a confidence radius may depend on."""
        dim = state.reward_sum.size
        return {
            "round": state.round.astype(state.reward_sum.dtype),
            "dim": dim,
            "ridge": self.sketch.ridge,
            "rank": self.sketch._rank(state.sketch, dim),
            "shrinkage": self.sketch.shrinkage(state.sketch),
            "information": state.information[0],
        }

    def distance(self, state: LinearState, parameter: Array) -> Array:
        """The distance from the estimate to `parameter`, in the norm of V."""
        offset = parameter - self.prior(state.reward_sum)
        return self.sketch._distance(state.sketch, offset, state.reward_sum)


def _add(state: LinearState, sketch: Any, term: Array, gain: Array, round_: Array) -> LinearState:
    total, carry = compensated_add(state.reward_sum, state.reward_carry, term)
    information = jnp.stack(compensated_add(state.information[0], state.information[1], gain))
    return LinearState(sketch, total, carry, information, round_, state.horizon)


def ridge(sketch: Sketch, *, discount: Any = None, prior_mean: ArrayLike | None = None) -> Ridge:
    """Ridge regression, which is the estimator of OFUL and SOFUL.

    Args:
        sketch: the sketch of the chosen arms. It holds the ridge.
        discount: the weight that past rounds keep at each new one, or None to forget nothing.
        prior_mean: (d,): where the estimate starts, and where a discount returns it. By default 0.

    Returns:
        An estimator, for `compose`.

    References:
        Abbasi-Yadkori, Pál and Szepesvári, "Improved Algorithms for Linear Stochastic Bandits",
        2011; and with a sketch, Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits
        through Matrix Sketching", 2019.

    Examples:
        >>> policy = js.compose(js.estimators.ridge(js.sketches.exact(ridge=1.0)), js.optimism())
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.weights(state)).round(3))
        [1.5 0. ]
    """
    return Ridge(*linear_settings(sketch, discount, prior_mean))
