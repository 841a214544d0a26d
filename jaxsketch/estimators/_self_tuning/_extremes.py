"""The two highest and the two lowest values so far, which tell a range from one wild value."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core._pytree import choose

FEWEST = 8  # Among fewer values, the inner range is often small by chance.
WILD = 1e3  # Among those, a value is wild only if it is so many times as far out.
_FAR = 1e30


def largest(dtype: Any) -> float:
    """The largest value whose squares can safely be summed."""
    return float(jnp.finfo(dtype).max) ** 0.5 / 1e3


class Extremes(NamedTuple):
    lowest: Array
    low: Array  # The second lowest.
    high: Array  # The second highest.
    highest: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: Any) -> "Extremes":
        return cls(*(jnp.full(shape, value, dtype) for value in (_FAR, _FAR, -_FAR, -_FAR)))

    @property
    def range(self) -> Array:
        return jnp.maximum(self.highest - self.lowest, 0)

    @property
    def inner_range(self) -> Array:
        """The range without the highest and the lowest value, which one value cannot move."""
        return jnp.maximum(self.high - self.low, 0)

    def add(self, values: Array, counts: Array, twice: ArrayLike = False) -> "Extremes":
        flags = counts, counts & twice
        lowest, low = (jnp.where(flag, values, _FAR) for flag in flags)
        highest, high = (jnp.where(flag, values, -_FAR) for flag in flags)
        return self.merge(Extremes(lowest, low, high, highest))

    def merge(self, other: "Extremes") -> "Extremes":
        return Extremes(
            jnp.minimum(self.lowest, other.lowest),
            jnp.minimum(jnp.minimum(self.low, other.low), jnp.maximum(self.lowest, other.lowest)),
            jnp.maximum(
                jnp.maximum(self.high, other.high), jnp.minimum(self.highest, other.highest)
            ),
            jnp.maximum(self.highest, other.highest),
        )

    def beside(self, other: "Extremes") -> "Extremes":
        """Its own furthest values, around the inner range of both."""
        both = self.merge(other)
        lowest, highest = jnp.minimum(self.lowest, both.low), jnp.maximum(self.highest, both.high)
        is_wide = both.inner_range > 0
        return choose(is_wide, Extremes(lowest, both.low, both.high, highest), self)

    def spacing(self, values: Array) -> tuple[Array, Array]:
        """How far new values lie from the nearer extreme, and whether they lie beyond it.

        A value beyond it gets at least the inner range, so that a trend shows its whole extent.
        """
        gaps = jnp.minimum(self.highest - values, values - self.lowest)
        spacing = jnp.where(gaps < 0, jnp.maximum(-gaps, self.inner_range), gaps)
        return jnp.where(self.highest >= self.lowest, spacing, 0), gaps < 0

    @property
    def overshoot(self) -> Array:
        """How far the furthest value lies outside the inner range."""
        return jnp.maximum(self.highest - self.high, self.low - self.lowest)

    def have_wild(self, count: Array) -> Array:
        """Whether one of `count` values is so far out that its square outweighs all the others."""
        bound = jnp.where(count >= FEWEST, 1.25 * jnp.sqrt(count), WILD)
        return (self.inner_range > 0) & (self.overshoot > bound * self.inner_range)

    def mean_without_wild(self, mean: Array, count: Array) -> Array:
        """The `mean` of `count` values, as it would be without the furthest one."""
        is_high = self.highest - self.high > self.low - self.lowest
        wild = jnp.where(is_high, self.highest, self.lowest)
        return jnp.clip(mean + (mean - wild) / jnp.maximum(count - 1, 1), self.low, self.high)

    def held_to(self, overshoot: ArrayLike, where: Array) -> "Extremes":
        """With at most this overshoot, `where` that is asked."""
        return self._replace(
            lowest=jnp.where(where, jnp.maximum(self.lowest, self.low - overshoot), self.lowest),
            highest=jnp.where(
                where, jnp.minimum(self.highest, self.high + overshoot), self.highest
            ),
        )
