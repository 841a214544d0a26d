"""What the rewards say of the noise and the ridge. The models of `per_arm` share it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._linalg import compensated_add, ratio, root
from jaxsketch._core._pytree import checked
from jaxsketch.estimators._self_tuning._extremes import FEWEST, Extremes, largest

# The ridges, over the rows' squared length. Each is also the noise's variance over the signal's.
GRID = 4.0 ** np.arange(-4, 4)

USUAL = 3  # The ridge that plays until the evidence rules it out.
_LIKELIHOOD_MARGIN = 2.5  # How far a ridge's log likelihood may be below the best.
_OVERSHOOT = 4.0  # In inner ranges: about the 16 deviations to which `truncated` holds a reward.
_RADIUS = 0.5
_FIXED_ARMS_BONUS = 5.0  # Added to the squared radius once new rounds teach nothing new.


class Moments(NamedTuple):
    size: Array
    mean: Array
    variance: Array

    def pooled(self, other: "Moments") -> "Moments":
        """Those of two samples together."""
        share, step = ratio(other.size, self.size + other.size), other.mean - self.mean
        variance = self.variance + share * (other.variance - self.variance)
        between = (share * step) * ((1 - share) * step)
        return Moments(self.size + other.size, self.mean + share * step, variance + between)


@checked
class Evidence(NamedTuple):
    sums: Array  # (2, R): Σ e²/v and Σ ln v, over errors e of variance v
    carry: Array  # (2, R): their Kahan compensation
    terms: Array  # (): how many terms those sums have, each by its weight
    novelty: Array  # (): the mean of (v - 1) / v over the later rounds
    rewards: Moments
    extremes: Extremes  # Of the rewards.

    @classmethod
    def empty(cls, dtype: Any) -> "Evidence":
        sums, carry = (jnp.zeros((2, len(GRID)), dtype) for _ in range(2))
        terms, novelty, *moments = (jnp.zeros((), dtype) for _ in range(5))
        return cls(sums, carry, terms, novelty, Moments(*moments), Extremes.empty((), dtype))

    def choice(self) -> Array:
        """The ridge nearest the usual one, of those that the marginal likelihood leaves open.

        The likeliest would often be too large, and give up on arms that a few rounds made alike.
        """
        squares, logs = lax.stop_gradient(self.sums)
        ratios = ratio(squares, squares.min())
        costs = (self.terms * jnp.log(jnp.where(ratios > 0, ratios, 1)) + logs) / 2
        distances = jnp.where(
            costs <= costs.min() + _LIKELIHOOD_MARGIN, abs(np.arange(len(GRID)) - USUAL), 99
        )
        return jnp.argmin(distances).astype(jnp.int32)

    def noise(self, index: Array) -> Array:
        """Its standard deviation. The rewards' own spread stands in while the terms are few."""
        spread = self.rewards.variance / (self.terms + 1) ** 2
        return root(ratio(jnp.maximum(self.sums[0, index], 0), self.terms) + spread)

    def radii(self, widths: Array) -> Array:
        """The standard errors to allow each arm.

        Arms that change from round to round explore by themselves. But one that is far less known
        than those being played may have been dropped by bad luck, so its radius grows with the
        logarithm of its neglect, as in Garivier and Cappé's KL-UCB+.
        """
        least = 1 / jnp.maximum(self.rewards.size, 1)
        usual = self.novelty + least
        neglect = jnp.log(jnp.maximum(widths**2 / (1 + widths**2) / usual, 1))
        return jnp.sqrt(_RADIUS**2 + neglect + _FIXED_ARMS_BONUS * least / usual)

    def truncated(self, reward: Array) -> Array:
        """The reward, held to a bound that grows with the rounds, as in a truncated mean.

        Each reward that reaches the bound widens it, so large rewards that recur count in full.
        """
        count, mean, variance = self.rewards
        bound = 2 * root(variance * jnp.maximum(count, FEWEST**2))
        bound = jnp.where((count >= FEWEST) & (variance > 0), bound, largest(reward.dtype))
        # Under a discount, the variance may have forgotten the last large reward.
        least = jnp.minimum(mean - bound, self.extremes.lowest)
        most = jnp.maximum(mean + bound, self.extremes.highest)
        return jnp.where(jnp.isfinite(reward), jnp.clip(reward, least, most), reward)

    def record(self, reward: Array, weight: Array, novelty: Array, counts: Array) -> "Evidence":
        """A model's first round only sets its intercept: it has a `weight`, but no `counts`."""
        rate = counts * jnp.minimum(1, 4 / (self.terms + 1))
        return self._replace(
            terms=self.terms + counts,
            novelty=self.novelty + rate * (novelty - self.novelty),
            rewards=self.rewards.pooled(Moments(weight, reward, jnp.zeros_like(reward))),
            extremes=self.extremes.add(reward, weight > 0),
        )

    def plus(self, sums: Array) -> "Evidence":
        """With (2, R) more in its sums."""
        sums, carry = compensated_add(self.sums, self.carry, sums)
        return self._replace(sums=sums, carry=carry)

    def late_truncation(self, mean: Array, count: Array) -> tuple[Array, Array]:
        """How to truncate, after the fact, a wild reward that came before there was a bound.

        All that was learnt from `count` rewards with this `mean` is then nearly proportional to
        the wild one. So it is multiplied by the factor returned, which is otherwise 1, and so is
        the mean's distance from the second value returned.
        """
        extremes, inner = self.extremes, self.extremes.inner_range
        middle = extremes.low + inner / 2
        # Under `per_arm`, another model may already have taken that reward out of the extremes.
        is_outside = (self.rewards.size >= FEWEST) & (inner > 0) & (abs(mean - middle) > 2 * inner)
        wild = jnp.where(is_outside, abs(mean - middle) * count, 0)
        wild = jnp.where(extremes.have_wild(self.rewards.size), extremes.overshoot, wild)
        is_wild = wild > _OVERSHOOT * inner
        return jnp.where(is_wild, ratio(_OVERSHOOT * inner, wild), 1), jnp.where(is_wild, middle, 0)

    def without_wild(self) -> "Evidence":
        (count, mean, variance), extremes = self.rewards, self.extremes
        factor, middle = self.late_truncation(mean, count)
        return self._replace(
            sums=self.sums.at[0].multiply(factor**2),
            carry=self.carry.at[0].multiply(factor**2),
            rewards=Moments(count, middle + factor * (mean - middle), factor**2 * variance),
            extremes=extremes.held_to(_OVERSHOOT * extremes.inner_range, factor < 1),
        )

    def beside(self, other: "Evidence") -> "Evidence":
        """For telling whether a reward is wild: its own extremes, against the rewards of both."""
        size = self.rewards.size + other.rewards.size
        extremes = self.extremes.beside(other.extremes)
        return self._replace(rewards=self.rewards._replace(size=size), extremes=extremes)

    def age(self, discount: Array) -> "Evidence":
        return self._replace(
            sums=self.sums * discount,
            carry=self.carry * discount,
            terms=self.terms * discount,
            rewards=self.rewards._replace(size=self.rewards.size * discount),
        )

    def merge(self, other: "Evidence") -> "Evidence":
        """The evidence of two experiments that have one noise level and one ridge."""
        terms = self.terms + other.terms
        # Novelty falls as 1 / t, and the longer history knows better by what factor.
        novelty = jnp.maximum(self.novelty * self.terms, other.novelty * other.terms)
        return Evidence(
            self.sums + other.sums,
            self.carry + other.carry,
            terms,
            ratio(novelty, terms),
            self.rewards.pooled(other.rewards),
            self.extremes.merge(other.extremes),
        )
