"""What the rounds say of the units, the noise and the ridge. Models of one problem share it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._linalg import compensated_add, root
from jaxsketch.estimators._regressions import Surprise

# Ridges, over the rows' squared length. Each is also the noise's variance over the signal's.
GRID = 4.0 ** np.arange(-4, 4)
_MIDDLE = 4

# These were chosen on the arena's training problems, and on three one-hot arms.
_LEEWAY = 2.5  # In the log likelihood.
_RADIUS = 1.25
_ALONE = 3.0  # Added to the squared radius once the rounds that are played teach nothing new.


class Evidence(NamedTuple):
    sums: Array  # (2, 2, R): Σ e²/v and Σ ln v, over errors e of variance v; and their carry
    terms: Array  # (): how many those sums have, each by its weight
    lengths: Array  # (2,): a weighted sum of the rows' squared lengths, and its weight
    leverages: Array  # (R,): a mean over the later rounds, of v - 1 over v
    rewards: Array  # (3,): their count, their mean and their variance

    @classmethod
    def none(cls, dtype: Any) -> "Evidence":
        shapes = (2, 2, len(GRID)), (), 2, len(GRID), 3
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes))

    @property
    def unit(self) -> Array:
        """The squared length of a row that has something to teach; 0 before there was one."""
        return _ratio(*self.lengths)

    @property
    def origin(self) -> Array:
        return self.rewards[1]

    def ridges(self, unit: Array | None = None) -> Array:
        return GRID.astype(self.terms.dtype) * (self.unit if unit is None else unit)

    def choice(self) -> Array:
        """The smallest ridge that the marginal likelihood, at its best noise level, leaves open.

        One that is too large would give up on arms that a few rounds made look alike.
        """
        squares, logs = lax.stop_gradient(self.sums[0])
        ratios = _ratio(squares, squares.min())
        costs = (self.terms * jnp.log(jnp.where(ratios > 0, ratios, 1)) + logs) / 2
        return jnp.argmax(costs <= costs.min() + _LEEWAY)

    def noise(self, index: Array) -> Array:
        """Its standard deviation. The rewards' own spread stands in while the terms are few."""
        spread = self.rewards[2] / (self.terms + 1) ** 2
        return root(_ratio(self.sums[0, 0, index], self.terms) + spread)

    def radii(self, index: Array, widths: Array) -> Array:
        """The standard errors to allow each arm.

        Arms that change from round to round explore by themselves. But one that is far less known
        than those being played may have been dropped by bad luck, so its radius grows with the
        logarithm of its neglect, as in Garivier and Cappé's KL-UCB+.
        """
        least = 1 / jnp.maximum(self.rewards[0], 1)
        usual = self.leverages[index] + least
        neglect = jnp.log(jnp.maximum(widths**2 / usual, 1))
        return jnp.sqrt(_RADIUS**2 + neglect + _ALONE * least / usual)

    def record(
        self, surprise: Surprise, length: Array, reward: Array, weight: Array, counts: Array
    ) -> "Evidence":
        """A model's first round only sets its intercept: it has a `weight`, but no `counts`."""
        errors, leverages = surprise
        terms = jnp.stack([errors**2 / (1 + leverages), jnp.log1p(leverages)])
        news = leverages / (1 + leverages)
        rate = counts * jnp.minimum(1, 4 / (self.terms + 1))
        rewards = _pooled(self.rewards, jnp.stack([weight, reward, jnp.zeros_like(reward)]))
        return Evidence(
            jnp.stack(compensated_add(self.sums[0], self.sums[1], counts * terms)),
            self.terms + counts,
            self.lengths + news[_MIDDLE] * jnp.stack([length, jnp.ones_like(length)]),
            self.leverages + rate * (news - self.leverages),
            rewards,
        )

    def age(self, discount: Array) -> "Evidence":
        aged = {"sums": self.sums * discount, "terms": self.terms * discount}
        return self._replace(rewards=self.rewards.at[0].multiply(discount), **aged)

    def merge(self, other: "Evidence") -> "Evidence":
        """As of two experiments with one noise and one ridge, each on a grid in its own units."""
        lengths, terms = self.lengths + other.lengths, self.terms + other.terms
        grid = jnp.log(self.ridges(jnp.ones_like(terms)))

        def regrid(one: Evidence, curves: Array) -> Array:
            shift = jnp.log(jnp.where(one.unit > 0, _ratio(_ratio(*lengths), one.unit), 1))
            return jax.vmap(jnp.interp, (None, None, 0))(grid + shift, grid, curves)

        sums = sum(regrid(one, one.sums.sum(axis=0)) for one in (self, other))
        leverages = sum(regrid(one, one.leverages[None])[0] * one.terms for one in (self, other))
        return Evidence(
            jnp.stack([sums, jnp.zeros_like(sums)]),
            terms,
            lengths,
            _ratio(leverages, 2 * terms),  # Twice the rounds make them half as new.
            _pooled(self.rewards, other.rewards),
        )


def _pooled(first: Array, second: Array) -> Array:
    """The count, mean and variance of two samples together."""
    share = _ratio(second[0], first[0] + second[0])
    _, step, growth = second - first
    variance = first[2] + share * growth + (share * step) * ((1 - share) * step)
    return jnp.stack([first[0] + second[0], first[1] + share * step, variance])


def _ratio(numerator: Any, denominator: Array) -> Array:
    """0 where the denominator is."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)
