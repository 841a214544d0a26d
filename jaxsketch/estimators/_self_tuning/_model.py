"""One regression with its intercept and its units.

Rows and rewards are centred as they come, by Welford's steps. That is what an intercept with no
ridge does, and it keeps an offset in either out of the sketch and out of the rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import compensated_add, ratio, root
from jaxsketch._core._pytree import checked, choose
from jaxsketch.estimators._self_tuning._evidence import GRID, Evidence, Moments
from jaxsketch.estimators._self_tuning._regression import Block, Regression, Rounds
from jaxsketch.estimators._self_tuning._units import Units


class Mean(NamedTuple):
    value: Array
    carry: Array  # The Kahan compensation of `value`.

    def gap(self, values: Array) -> Array:
        """`values` less the mean, to which they may add a first axis."""
        value, carry = (jnp.broadcast_to(part, values.shape) for part in self)
        return values - value - carry

    def moved(self, change: Array) -> "Mean":
        return Mean(*compensated_add(*self, change))

    def replaced(self, where: Array, value: Array) -> "Mean":
        return choose(where, Mean(value, jnp.zeros_like(value)), self)


@checked
class Model(NamedTuple):
    regression: Regression
    units: Units
    centre: Mean  # (d,): of the rows
    level: Mean  # (): of the rewards
    seen: Array  # (): the rounds, each by its weight
    # Until its block is refitted, a round's error at the ridge that plays stands for every ridge's.
    provisional: Array  # (): what this block has added to the evidence in that way
    correction: Array  # (2, R): what the last refit found, until the next round passes it on
    wild: Moments  # Of the rewards of the wild rows, which were left out.
    rest: Any = None  # For sparse arms: the columns that have no slot.

    @classmethod
    def empty(cls, dim: int, kept: int, length: int, dtype: Any) -> "Model":
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, dtype)

        return cls(
            Regression.empty(dim, kept, length, dtype),
            Units.empty(dim, dtype),
            centre=Mean(zeros(dim), zeros(dim)),
            level=Mean(zeros(), zeros()),
            seen=zeros(),
            provisional=zeros(),
            correction=zeros(2, len(GRID)),
            wild=Moments(zeros(), zeros(), zeros()),
        )

    def recentred(self, row_gap: Array, reward_gap: Array, weight: Array) -> "Model":
        """Welford's step, for a row and a reward that lie so far from their means."""
        step = ratio(weight, self.seen + weight)
        centre, level = self.centre.moved(step * row_gap), self.level.moved(step * reward_gap)
        return self._replace(centre=centre, level=level, seen=self.seen + weight)

    def age(self, discount: Array) -> "Model":
        return self._replace(
            regression=self.regression.age(discount),
            units=self.units.age(discount),
            wild=self.wild._replace(size=self.wild.size * discount),
            seen=self.seen * discount,
            provisional=self.provisional * discount,
            correction=self.correction * discount,
            rest=self.rest and self.rest.age(discount),
        )

    def map_columns(self, function: Callable[[Array], Array]) -> "Model":
        """Apply `function` to all that has been learnt of each column, along a first axis."""
        return self._replace(
            regression=self.regression.map_columns(function),
            units=self.units.map_columns(function),
            centre=jax.tree.map(function, self.centre),
        )

    def without_columns(self, gone: Array) -> "Model":
        """As if the columns that are `gone` (d,) had always been 0."""
        return self.map_columns(lambda x: jnp.where(gone[:, *[None] * (x.ndim - 1)], 0, x))

    def without_wild(self, evidence: Evidence) -> "Model":
        """Undo the wild values that were learnt: forget a column, or truncate a reward."""
        level = self.level.value
        units, gone, mean = self.units.without_wild(self.centre.value, self.seen)
        model = self.without_columns(gone)
        factor, middle = evidence.late_truncation(level, self.seen)
        weights, block = factor * model.regression.weights, model.regression.block
        block = block._replace(targets=factor * block.targets)
        return model._replace(
            regression=model.regression._replace(weights=weights, block=block),
            units=model.units._replace(extremes=units.extremes, window=units.window),
            centre=self.centre.replaced(gone, mean),
            level=self.level.replaced(factor < 1, middle + factor * (level - middle)),
            provisional=factor**2 * self.provisional,
            correction=self.correction.at[0].multiply(factor**2),
            rest=self.rest and self.rest.without_weights(factor < 1),
        )

    def refreshed(self) -> "Model":
        """With the columns' scales found again."""
        sparse = () if self.rest is None else (self.rest.squares, self.regression.diagonal)
        return self._replace(units=self.units.refreshed(*sparse))

    def as_rounds(self) -> Rounds:
        return self.regression.as_rounds(self.units.scales.columns)

    def factorised(self) -> "Model":
        """With the posterior that a new block starts from."""
        posterior = self.regression.posterior_at(self.units.scales.columns, is_empty=True)
        return self._replace(regression=self.regression._replace(posterior=posterior))

    def joined(self, other: "Model") -> tuple["Model", Rounds]:
        """The means and the units of both, and all their rounds, for a refit.

        The kept rounds of both come first, and the step between their means is the last round.
        """
        share = ratio(other.seen, self.seen + other.seen)
        scale = root(self.seen * share)
        row_gap = self.centre.gap(other.centre.value) + other.centre.carry
        reward_gap = self.level.gap(other.level.value) + other.level.carry
        targets, rest = jnp.full(len(GRID), reward_gap), None
        if self.rest is not None:
            targets += other.rest.levels - self.rest.levels
            rest = self.rest.merge(other.rest, self.units.scales, share)
        both = self.recentred(row_gap, reward_gap, other.seen)._replace(
            units=self.units.merge(other.units, scale * row_gap),
            provisional=self.provisional + other.provisional,
            correction=self.correction + other.correction,
            wild=self.wild.pooled(other.wild),
            rest=rest,
        )
        both, kept = both.refreshed(), self.regression.num_kept
        a, b = (one.regression.as_rounds(both.units.scales.columns) for one in (self, other))

        def stacked(first: Array, second: Array, last: Array) -> Array:
            parts = first[..., :kept], second[..., :kept], first[..., kept:], second[..., kept:]
            return jnp.concatenate([*parts, last], axis=-1)

        between = Block.empty(1, scale.dtype)._replace(targets=scale * targets[:, None])
        rounds = Rounds(
            stacked(a.loadings, b.loadings, scale * row_gap[:, None]),
            jax.tree.map(stacked, a.block, b.block, between),
            a.diagonal + b.diagonal,
            a.moments + b.moments,
            a.weights + share * (b.weights - a.weights),
        )
        return both, rounds
