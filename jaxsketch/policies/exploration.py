"""Ways to explore, which turn an estimator's belief into a choice and its probabilities."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._pytree import Part, pytree, static
from jaxsketch.estimators.base import Belief, Estimator, SearchSpace
from jaxsketch.policies.choice import best_arm, best_arm_law, evenly, leaders, usable
from jaxsketch.sketches.base import Distribution


class Exploration(Part, abc.ABC):
    """A way to explore. It scores the arms, and then chooses by their scores.

    A subclass writes `scores`. If the best score does not simply win, it writes `law` too.

    Examples:
        >>> class Softmax(js.Exploration):
        ...     uses_widths = is_random = False
        ...     def scores(self, key, belief, beta):
        ...         return belief.mean / beta
        ...     def law(self, scores, mask=None):
        ...         return jax.nn.softmax(scores, where=js.kit.usable(scores, mask))
        >>> policy = js.compose(js.estimators.gradient(), Softmax(), beta=0.1)
        >>> policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2)).tolist()
        [0.5, 0.5]
    """

    name: ClassVar[str] = ""  # The name in results.
    uses_beta: ClassVar[bool] = True
    uses_widths: ClassVar[bool] = True
    is_random: ClassVar[bool] = True  # If the scores use no key, probabilities need no sampling.
    events_per_round: ClassVar[int] = 0  # If not 0, a radius shares δ among this many a round.

    def check_estimator(self, estimator: Estimator) -> None:
        """Refuse an estimator that this rule cannot use, with the reason."""
        rule, kind = type(self).__name__, type(estimator).__name__
        if self.uses_widths and not estimator.has_widths:
            raise ValueError(
                f"{rule} explores by widths, and the {kind} estimator keeps no uncertainty. "
                "Use inverse_gap or epsilon."
            )
        if self.is_random and estimator.weighs_rewards:
            raise ValueError(
                f"The {kind} estimator needs exact probabilities, and {rule} has none, since its "
                "scores are random. If they are not, set its is_random to False."
            )

    @abc.abstractmethod
    def scores(self, key: Array, belief: Belief, beta: Array) -> Array:
        """One number for each arm, such as its mean plus `beta` times its width."""

    def law(self, scores: Array, mask: Array | None = None) -> Array:
        """The probability of each arm, given the scores. By default the best share it all."""
        return best_arm_law(scores, mask)

    def choose(self, key: Array, scores: Array, mask: Array | None = None) -> Array:
        """Draw an arm from `law`; -1 if it has none."""
        if type(self).law is Exploration.law:
            return best_arm(key, scores, mask)
        law = self.law(scores, mask)
        return jnp.where((law > 0).any(), jax.random.categorical(key, jnp.log(law)), -1).astype(
            jnp.int32
        )

    def search_space(self) -> SearchSpace:
        """Ascending values to try, for each argument that is worth tuning."""
        return {"beta": (0.1, 0.3, 1.0)} if self.uses_beta else {}


@pytree
class Optimism(Exploration):
    name: ClassVar[str] = "optimism"
    _kernel = "optimism"
    is_random: ClassVar[bool] = False

    def scores(self, key: Array, belief: Belief, beta: Array) -> Array:
        return belief.mean + beta * belief.width


@pytree
class Thompson(Exploration):
    distribution: Distribution = static()

    name: ClassVar[str] = "thompson"
    _kernel = "thompson"
    events_per_round: ClassVar[int] = 4

    def scores(self, key: Array, belief: Belief, beta: Array) -> Array:
        return belief.sampled(key, self.distribution, beta)


class ByGaps(Exploration):
    """An arm's probability depends on its gap to the best arm, which gets the remainder."""

    uses_beta: ClassVar[bool] = False
    uses_widths: ClassVar[bool] = False
    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def share(self, gaps: Array, num_allowed: Array) -> Array:
        """The probability of an arm that is `gaps` behind the leader."""

    def scores(self, key: Array, belief: Belief, beta: Array) -> Array:
        return belief.mean

    def law(self, scores: Array, mask: Array | None = None) -> Array:
        shares, tied = self._shares(scores, mask), leaders(scores, mask)
        return shares + (1 - shares.sum()) * evenly(tied, scores.dtype)

    def choose(self, key: Array, scores: Array, mask: Array | None = None) -> Array:
        leader = best_arm(key, scores, mask)
        others = jnp.where(jnp.arange(len(scores)) != leader, self._shares(scores, mask), 0)
        passed = (others > 0) & (jax.random.uniform(key, (), jnp.float32) < jnp.cumsum(others))
        return jnp.where(passed.any(), jnp.argmax(passed).astype(jnp.int32), leader)

    def _shares(self, scores: Array, mask: Array | None) -> Array:
        allowed = usable(scores, mask)
        gaps = jnp.where(allowed, jnp.max(jnp.where(allowed, scores, -jnp.inf)) - scores, 0)
        count = jnp.maximum(allowed.sum(dtype=scores.dtype), 1)
        return jnp.where(allowed, self.share(gaps, count), 0).astype(scores.dtype)


@pytree
class InverseGap(ByGaps):
    gamma: Any

    def share(self, gaps: Array, num_allowed: Array) -> Array:
        return 1 / (num_allowed + self.gamma * gaps)

    def search_space(self) -> SearchSpace:
        return {"gamma": (30.0, 300.0, 3000.0)}


@pytree
class Epsilon(ByGaps):
    epsilon: Any

    def share(self, gaps: Array, num_allowed: Array) -> Array:
        return jnp.full_like(gaps, self.epsilon / num_allowed)

    def search_space(self) -> SearchSpace:
        return {"epsilon": (0.01, 0.05, 0.2)}


def optimism() -> Exploration:
    """Optimism in the face of uncertainty, which plays the arm with the highest mean + β × width.

    Returns:
        A way to explore, for `compose`.

    References:
        Abbasi-Yadkori, Pál and Szepesvári, "Improved Algorithms for Linear Stochastic Bandits",
        2011.

    Examples:
        >>> policy = js.compose(js.estimators.ridge(js.sketches.exact()), js.optimism(), beta=2.0)
        >>> policy.scores(jax.random.key(0), policy.init(2), jnp.eye(2)).tolist()
        [2.0, 2.0]
    """
    return Optimism()


def thompson(distribution: Distribution = jax.random.normal) -> Exploration:
    """Thompson sampling, which draws weights around the estimate with covariance β²V⁻¹.

    Args:
        distribution: `distribution(key, shape, dtype)` draws the noise, which should have mean 0
            and covariance I.

    Returns:
        A way to explore, for `compose`.

    References:
        Agrawal and Goyal, "Thompson Sampling for Contextual Bandits with Linear Payoffs", 2013;
        Abeille and Lazaric, "Linear Thompson Sampling Revisited", 2017.

    Examples:
        >>> rule = js.thompson(jax.random.rademacher)
        >>> policy = js.compose(js.estimators.ridge(js.sketches.exact()), rule)
        >>> abs(policy.scores(jax.random.key(0), policy.init(2), jnp.eye(2))).tolist()
        [1.0, 1.0]
    """
    if not callable(distribution):
        raise ValueError(
            f"distribution must be a function of (key, shape, dtype), got {distribution!r}."
        )
    return Thompson(distribution)


def inverse_gap(gamma: Any = 300.0) -> Exploration:
    """Inverse gap weighting, which plays an arm with probability 1 / (K + γ × its gap).

    The gap is to the highest mean, whose arm gets the remaining probability. `beta` is ignored.

    Args:
        gamma: γ ≥ 0; a larger one explores less. It may be traced.

    Returns:
        A way to explore, for `compose`.

    References:
        This is the rule of SquareCB, by Foster and Rakhlin, 2020.

    Examples:
        >>> js.inverse_gap(gamma=2.0).law(jnp.array([0.0, 1.0])).tolist()
        [0.25, 0.75]
    """
    return InverseGap(_checks.non_negative("gamma", gamma))


def epsilon(epsilon: Any = 0.05) -> Exploration:
    """Play the arm that looks best or, with probability ε, any allowed arm.

    `beta` is ignored.

    Args:
        epsilon: ε, from 0 to 1. It may be traced.

    Returns:
        A way to explore, for `compose`.

    Examples:
        >>> js.epsilon(0.5).law(jnp.array([0.0, 1.0])).tolist()
        [0.25, 0.75]
    """
    return Epsilon(_checks.number("epsilon", epsilon, "from 0 to 1", lambda x: 0 <= x <= 1))
