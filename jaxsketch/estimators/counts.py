"""Estimators that ignore the features, and keep sums for each action's index."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import tick, tick_merged
from jaxsketch._core._linalg import compensated_add, default_dtype
from jaxsketch._core._pytree import checked, choose, pytree, static
from jaxsketch.arms import Arms, are_finite, check_arms
from jaxsketch.estimators.base import Batch, Belief, Estimator, Feedback
from jaxsketch.sketches.base import Distribution

_HUGE = 1e18  # In place of infinity, which a β of 0 would turn into NaN.
_PROPOSALS = 6  # For a gamma variate. All are rejected less than once in 10⁷ draws.


@checked
class CountsState(NamedTuple):
    sums: Array  # (3, K): for each arm, its rounds, its total reward, and its total of 1 - reward
    carry: Array  # (3, K): the Kahan compensation of `sums`
    extremes: Array  # (2,): the largest reward so far, and minus the smallest
    round: Array  # ()

    @property
    def pulls(self) -> Array:
        """(K,): the rounds of each arm."""
        return self.sums[..., 0, :]


@pytree
class ContextFree(Estimator[CountsState]):
    """Keeps compensated sums for each arm. A subclass turns them into estimates in `belief`."""

    num_arms: int | None = static()

    learns_in_batches: ClassVar[bool] = True
    takes_sparse_arms: ClassVar[bool] = True

    @abc.abstractmethod
    def belief(self, state: CountsState) -> Belief:
        """The belief about each of the K actions."""

    def for_arms(self, num_arms: int | None) -> Self:
        """A copy of this estimator for `num_arms` arms, if that number is known."""
        if num_arms is None:
            return self
        if self.num_arms not in (None, num_arms):
            raise ValueError(f"This policy was made for {self.num_arms} arms, got {num_arms}.")
        return dataclasses.replace(self, num_arms=_checks.count("num_arms", num_arms))

    def init(
        self, dim: int, *, num_arms: int | None = None, dtype: DTypeLike | None = None
    ) -> CountsState:
        if (num_arms := self.for_arms(num_arms).num_arms) is None:
            raise ValueError(
                "A policy that ignores the features needs the number of arms: "
                "init(dim, num_arms=K), or an Agent's actions=."
            )
        sums, carry = (jnp.zeros((3, num_arms), default_dtype(dtype)) for _ in range(2))
        return CountsState(sums, carry, jnp.full(2, -_HUGE, sums.dtype), jnp.int32(0))

    def check_arms(self, state: CountsState, arms: Any) -> Arms:
        return check_arms(arms, dtype=state.sums.dtype)

    def skips_zeros(self, state: CountsState) -> bool:
        return True

    def believe(self, state: CountsState, arms: Arms) -> Belief:
        belief = self.belief(state)
        finite = are_finite(self._check_num_arms(state, arms))
        return belief._replace(mean=jnp.where(finite, belief.mean, jnp.nan))

    def append(self, state: CountsState, feedback: Feedback) -> CountsState:
        self._check_num_arms(state, feedback.arms)
        return self._add(state, feedback.action, feedback.reward, feedback.weight)

    def append_batch(self, state: CountsState, batch: Batch) -> CountsState:
        if batch.actions is None:
            raise ValueError("This policy learns by the action, so update_batch needs actions=.")
        # Add them one by one, since a plain float32 sum of a long batch would stop growing.
        rounds = batch.actions, batch.rewards, batch.weights
        return lax.scan(lambda state, one: (self._add(state, *one), None), state, rounds)[0]

    def merge(self, a: CountsState, b: CountsState) -> CountsState:
        sums, carry = compensated_add(a.sums, a.carry + b.carry, b.sums)
        extremes = jnp.maximum(a.extremes, b.extremes)
        return CountsState(sums, carry, extremes, tick_merged(a.round, b.round))

    def num_actions(self, state: CountsState) -> int:
        return state.sums.shape[-1]

    def settings(self) -> dict[str, Any]:
        return {"per_arm": True, "estimator": type(self).__name__}

    def checked_reward(self, reward: Array) -> Array:
        """The value to add for this reward, or NaN if the reward must make the state invalid."""
        return reward

    def _add(self, state: CountsState, action: Array, reward: Array, weight: Array) -> CountsState:
        reward = jnp.where(weight > 0, self.checked_reward(reward), 0)
        before = state.sums[:, action], state.carry[:, action], state.extremes
        after = (
            *compensated_add(*before[:2], jnp.stack([jnp.ones_like(reward), reward, 1 - reward])),
            jnp.maximum(state.extremes, jnp.stack([reward, -reward])),
        )
        sums, carry, extremes = choose(weight > 0, after, before)
        return CountsState(
            jnp.asarray(state.sums).at[:, action].set(sums),
            jnp.asarray(state.carry).at[:, action].set(carry),
            extremes,
            tick(state.round, weight, reward),
        )

    def _check_num_arms(self, state: CountsState, arms: Arms) -> Arms:
        if len(arms) != self.num_actions(state):
            raise ValueError(
                f"This state was made for {self.num_actions(state)} arms, got {len(arms)}."
            )
        return arms


@pytree
class Counts(ContextFree):
    def belief(self, state: CountsState) -> Belief:
        pulls, rewards, _ = state.sums
        tried, spread = jnp.maximum(pulls, 1), jnp.maximum(state.extremes.sum(), 1)
        width = spread * jnp.sqrt(2 * jnp.log(jnp.maximum(pulls.sum(), 1)) / tried)
        width = jnp.where(pulls > 0, width, _HUGE)

        def draw(key: Array, distribution: Distribution) -> Array:
            return width * distribution(key, width.shape, width.dtype)

        return Belief(rewards / tried, width, draw)


@pytree
class BetaBernoulli(ContextFree):
    successes: Any
    failures: Any
    clip: bool = static()

    @property
    def reward_range(self) -> tuple[float, float]:  # type: ignore[override]
        return (-math.inf, math.inf) if self.clip else (0, 1)

    def checked_reward(self, reward: Array) -> Array:
        clipped = jnp.clip(reward, 0, 1)
        return jnp.where(jnp.isfinite(reward) if self.clip else clipped == reward, clipped, jnp.nan)

    def belief(self, state: CountsState) -> Belief:
        prior = jnp.array([[self.successes], [self.failures]], state.sums.dtype)
        shapes = prior + state.sums[1:]
        total = shapes.sum(axis=0)
        mean, rest = shapes / total[None]

        def draw(key: Array, distribution: Distribution) -> Array:
            if distribution is not jax.random.normal:
                raise ValueError(
                    "beta_bernoulli draws from its own posterior, so thompson can be given no "
                    "distribution. estimators.counts takes one."
                )
            wins, losses = _log_gamma(key, shapes)
            return jax.nn.sigmoid(wins - losses) - mean

        return Belief(mean, jnp.sqrt(mean * rest / (total + 1)), draw)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"successes": self.successes, "failures": self.failures}


def _log_gamma(key: Array, shapes: Array) -> Array:
    """Logs of gamma variates, by the method of Marsaglia and Tsang.

    JAX's sampler loops until a proposal is accepted, and at large shapes rounding decides its test.
    This one makes a fixed number of proposals.
    """
    normal_key, uniform_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, (_PROPOSALS, *shapes.shape), shapes.dtype)
    logs = -jax.random.exponential(uniform_key, (_PROPOSALS + 1, *shapes.shape), shapes.dtype)
    scale = (shapes + 2 / 3)[None]  # For a shape greater by 1, which the last line undoes.
    step = normal / jnp.sqrt(9 * scale)
    growth = 3 * jnp.log1p(jnp.where(step > -1, step, 0))
    excess = growth - step * (3 + step * (3 + step))
    accepted = (step > -1) & (logs[1:] < normal**2 / 2 + scale * excess)
    first = jnp.take_along_axis(growth, jnp.argmax(accepted, axis=0)[None], axis=0)
    return (jnp.log(scale) + first)[0] + logs[0] / shapes


@pytree
class ImportanceWeighted(ContextFree):
    has_widths: ClassVar[bool] = False
    weighs_rewards: ClassVar[bool] = True

    def belief(self, state: CountsState) -> Belief:
        pulls, rewards, _ = state.sums
        # The totals grow without bound and only their differences matter, so subtract the largest.
        total = (rewards - rewards.max()) + state.carry[1]
        return Belief(rewards / jnp.maximum(pulls.sum(), 1), jnp.zeros_like(total), total=total)


def counts(num_arms: int | None = None) -> Counts:
    """Each arm's mean reward, with UCB1's width √(2 ln t / n) after n of t rounds.

    That width assumes rewards within a range of 1. If the rewards so far have a larger range, the
    width is multiplied by it. An arm that was never played has a mean of 0 and a width of 10¹⁸.

    Args:
        num_arms: K. It may be given to `init` instead, as `simulate` does.

    Returns:
        An estimator, for `compose`. With `epsilon` it is the classic ε-greedy.

    Examples:
        >>> policy = js.compose(js.estimators.counts(2), js.epsilon(0.5))
        >>> state = policy.update(policy.init(1), jnp.ones((2, 1)), 1, 1.0)
        >>> policy.probabilities(jax.random.key(0), state, jnp.ones((2, 1))).tolist()
        [0.25, 0.75]

    References:
        Auer, Cesa-Bianchi and Fischer, "Finite-time Analysis of the Multiarmed Bandit Problem",
        2002.
    """
    return Counts(None).for_arms(num_arms)


def beta_bernoulli(
    successes: ArrayLike = 1.0,
    failures: ArrayLike = 1.0,
    num_arms: int | None = None,
    *,
    clip: bool = False,
) -> BetaBernoulli:
    """A Beta posterior for each arm's probability of a reward.

    The width is the posterior's standard deviation. A reward r from 0 to 1 counts as r of a success
    and 1 - r of a failure. Any other reward is refused; if it is traced, it makes the state invalid
    and the run fails.

    Args:
        successes: the prior's number of successes, above 0. It may be traced.
        failures: the prior's number of failures, above 0. It may be traced.
        num_arms: K. It may be given to `init` instead, as `simulate` does.
        clip: take a reward below 0 as 0, and one above 1 as 1.

    Returns:
        An estimator, for `compose`.

    Examples:
        >>> policy = js.compose(js.estimators.beta_bernoulli(1.0, 3.0), js.optimism(), beta=2.0)
        >>> policy.predict(policy.init(1, num_arms=2), jnp.ones((2, 1))).mean.tolist()
        [0.25, 0.25]

    References:
        Agrawal and Goyal, "Analysis of Thompson Sampling for the Multi-armed Bandit Problem", 2012.
    """
    prior = _checks.positive("successes", successes), _checks.positive("failures", failures)
    return BetaBernoulli(None, *prior, _checks.flag("clip", clip)).for_arms(num_arms)


def importance_weighted(num_arms: int | None = None) -> ImportanceWeighted:
    """EXP3's estimate: each reward, divided by the probability with which its arm was drawn.

    It is unbiased for what each arm would have paid in the rounds that allowed it, even if the
    rewards change. It has no widths.

    Args:
        num_arms: K. It may be given to `init` instead, as `simulate` does.

    Returns:
        An estimator, for `compose` with `exponential_weights`, `epsilon` or `inverse_gap`.

    Examples:
        >>> policy = js.compose(js.estimators.importance_weighted(2), js.epsilon(0.1))
        >>> state = policy.update(policy.init(1), jnp.ones((2, 1)), 1, 1.0)
        >>> policy.predict(state, jnp.ones((2, 1))).mean.tolist()
        [0.0, 2.0]

    References:
        Auer, Cesa-Bianchi, Freund and Schapire, "The Nonstochastic Multiarmed Bandit Problem",
        2002.
    """
    return ImportanceWeighted(None).for_arms(num_arms)
