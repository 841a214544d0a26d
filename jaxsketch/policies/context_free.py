"""Baselines that ignore the features, and learn by each arm's index."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch import estimators
from jaxsketch._core import _checks
from jaxsketch._core._pytree import pytree
from jaxsketch.estimators.base import Belief, Estimator, SearchSpace
from jaxsketch.policies.choice import evenly, usable
from jaxsketch.policies.compose import Composed, compose
from jaxsketch.policies.exploration import Exploration, optimism, thompson


@pytree
class ExponentialWeights(Exploration):
    gamma: Any

    name: ClassVar[str] = "exponential_weights"
    uses_beta: ClassVar[bool] = False
    uses_widths: ClassVar[bool] = False
    is_random: ClassVar[bool] = False

    def check_estimator(self, estimator: Estimator) -> None:
        if not estimator.weighs_rewards:
            raise ValueError(
                "exponential_weights needs each arm's total reward over all rounds, and the "
                f"{type(estimator).__name__} estimator keeps none. Use "
                "estimators.importance_weighted, or explore by inverse_gap."
            )

    def scores(self, key: Array, belief: Belief, beta: Array) -> Array:
        total = jnp.asarray(belief.total)
        return total * jnp.asarray(self.gamma / len(total), total.dtype)

    def law(self, scores: Array, mask: Array | None = None) -> Array:
        allowed, gamma = usable(scores, mask), jnp.asarray(self.gamma, scores.dtype)
        weights = jax.nn.softmax(jnp.where(allowed, scores, jnp.finfo(scores.dtype).min))
        return (1 - gamma) * weights * allowed + gamma * evenly(allowed, scores.dtype)

    def search_space(self) -> SearchSpace:
        return {"gamma": (0.03, 0.1, 0.3)}


def exponential_weights(gamma: ArrayLike = 0.1) -> Exploration:
    """EXP3's way to explore, which ignores `beta`.

    With probability γ it plays a uniformly random arm. Otherwise it draws an arm in proportion to
    exp(γG / K), where G is the arm's total importance-weighted reward. Under a mask, both draws are
    over the allowed arms, as in River's `Exp3`; the paper has no masks.

    Args:
        gamma: γ, above 0 and at most 1. It may be traced.

    Returns:
        A way to explore, for `compose` with `estimators.importance_weighted`.

    Examples:
        >>> js.exponential_weights(0.5).law(jnp.array([0.0, 100.0])).tolist()
        [0.25, 0.75]

    References:
        Auer, Cesa-Bianchi, Freund and Schapire, "The Nonstochastic Multiarmed Bandit Problem",
        2002.
    """
    return ExponentialWeights(_checks.fraction("gamma", gamma))


def ucb1(beta: ArrayLike = 1.0, *, num_arms: int | None = None) -> Composed:
    """UCB1: play each arm once, and then the arm with the highest mean + √(2 ln t / n).

    Here t counts all the rounds, and n those of that arm. Unlike in the paper, the square root is
    multiplied by the range of the rewards so far, once that range is above 1. The formula was
    checked against SMPyBandits' `UCB`.

    Args:
        beta: multiplies the square root; the published value is 1. It may be traced.
        num_arms: K. It may be given to `init` instead, as `simulate` does.

    Returns:
        A policy that ignores the features.

    Examples:
        >>> policy, arms = js.ucb1(num_arms=2), jnp.ones((2, 1))
        >>> state = policy.update(policy.init(1), arms, 0, 1.0)
        >>> policy.select(jax.random.key(0), state, arms).item()
        1

    References:
        Auer, Cesa-Bianchi and Fischer, "Finite-time Analysis of the Multiarmed Bandit Problem",
        2002.
    """
    return compose(estimators.counts(num_arms), optimism(), beta)


def beta_ts(
    successes: ArrayLike = 1.0,
    failures: ArrayLike = 1.0,
    *,
    num_arms: int | None = None,
    clip: bool = False,
) -> Composed:
    """Thompson sampling from a Beta posterior for each arm, for rewards from 0 to 1.

    A reward r counts as r of a success, whereas the papers toss a coin that succeeds with
    probability r. The posterior was checked against SMPyBandits' `Beta`.

    A reward outside 0 to 1 is refused, unless `clip` is true. If that reward is traced, it makes
    the state invalid and the run fails, as happens with the Gaussian rewards of `envs.linear`.

    Args:
        successes: the prior's number of successes, above 0. It may be traced.
        failures: the prior's number of failures, above 0. It may be traced.
        num_arms: K. It may be given to `init` instead, as `simulate` does.
        clip: take a reward below 0 as 0, and one above 1 as 1.

    Returns:
        A policy that ignores the features.

    Examples:
        >>> policy, arms = js.beta_ts(num_arms=2), jnp.ones((2, 1))
        >>> state = policy.update_batch(policy.init(1), arms, [1, 1], actions=[0, 0])
        >>> policy.predict(state, arms).mean.tolist()
        [0.75, 0.5]

    References:
        Thompson, "On the Likelihood that One Unknown Probability Exceeds Another in View of the
        Evidence of Two Samples", 1933.

        Agrawal and Goyal, "Analysis of Thompson Sampling for the Multi-armed Bandit Problem", 2012.
    """
    return compose(estimators.beta_bernoulli(successes, failures, num_arms, clip=clip), thompson())


def exp3(gamma: ArrayLike = 0.1, *, num_arms: int | None = None) -> Composed:
    """EXP3, for rewards that an adversary may choose.

    It divides each reward by the probability with which its arm was drawn. `simulate` knows that
    probability, even under masks and `delayed`. In your own loop, pass it to `update` as
    `probability` if you drew under a mask or from an earlier state.

    Rewards above 1 act as a larger learning rate. Nothing overflows, but the regret bound no longer
    holds. The formulas were checked against River's and SMPyBandits' `Exp3`.

    Args:
        gamma: the share of uniform play, above 0 and at most 1; the learning rate is γ / K. For
            T rounds of rewards from 0 to 1, the theory takes √(K ln K / ((e - 1) T)), which is near
            the default at K = 10 and T = 1,300. It may be traced.
        num_arms: K. It may be given to `init` instead, as `simulate` does.

    Returns:
        A policy that ignores the features.

    Examples:
        >>> policy, arms = js.exp3(num_arms=2), jnp.ones((2, 1))
        >>> state = policy.update(policy.init(1), arms, 0, 1.0, probability=0.25)
        >>> policy.predict(state, arms).mean.tolist()
        [4.0, 0.0]

    References:
        Auer, Cesa-Bianchi, Freund and Schapire, "The Nonstochastic Multiarmed Bandit Problem",
        2002.
    """
    return compose(estimators.importance_weighted(num_arms), exponential_weights(gamma))
