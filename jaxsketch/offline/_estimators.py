"""From weights and rewards to estimates. This is NumPy alone, and knows nothing of policies."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsketch.offline._intervals import Scale, Spread, critical, effective_size, mean_weight

_SURELY = 3.3  # Standard errors, for a mean weight to be short of 1.
_FEW_ROWS = 10


class Estimate(NamedTuple):
    """What a log says of a policy.

    Attributes:
        value: the mean reward of a round.
        interval: its lower and upper ends.
        effective_sample_size: (Σw)² / Σw², over the weights of the log's rows.
        rounds: those that a run played; for a fixed policy, the rows that judged it.
    """

    value: float
    interval: tuple[float, float]
    effective_sample_size: float
    rounds: float


class Target(NamedTuple):
    """A policy, in each of a log's rows."""

    weights: np.ndarray  # Its probability of the logged action, over the logger's.
    expected: np.ndarray | float = 0.0  # What a model of the rewards expects it to earn.


class _Bounds(NamedTuple):
    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class Judge:
    """The rows that policies are judged on."""

    rewards: np.ndarray
    predicted: np.ndarray | float = 0.0  # By the model, for the logged actions.
    confidence: float = 0.95
    clip: float | None = None
    users: np.ndarray | None = None  # The rows of one user are one sample.
    sampled: np.ndarray | float = 1.0  # The decisions that each row stands for, with mean 1.

    @functools.cached_property
    def scale(self) -> Scale:
        return Scale.of(self.rewards)

    @property
    def mean_reward(self) -> float:
        return float(np.mean(self.sampled * self.rewards))

    @property
    def logger(self) -> Target:
        return Target(np.ones(len(self.rewards)), self.predicted)

    def importance_weighted(self, target: Target) -> Estimate:
        return dataclasses.replace(self, predicted=0.0).doubly_robust(Target(target.weights))

    def self_normalised(self, target: Target) -> Estimate:
        def bounds(cap: float) -> _Bounds:
            weights = np.minimum(target.weights, cap) * self.sampled
            value, spread = self.weighted_mean(weights)
            low, high = spread.around(value, self.critical(weights))
            below, above = self._unseen(target, cap, value)
            return _Bounds(value, low - below, high + above)

        if not target.weights.any():
            return Estimate(np.nan, self.within(-np.inf, np.inf), 0.0, float(len(self.rewards)))
        return self._value(bounds, target)

    def doubly_robust(self, target: Target) -> Estimate:
        nothing = Target(np.zeros(len(self.rewards)))
        return self._value(functools.partial(self._contrast, target, nothing), target)

    def difference(self, target: Target, other: Target) -> Estimate:
        """The doubly robust estimate of what `target` earns more than `other`, on the same rows."""
        largest = max(target.weights.max(), other.weights.max())
        value, low, high = self._narrowest(
            functools.partial(self._contrast, target, other), largest
        )
        # With the difference, `other` must come to a possible value too.
        base, (lowest, highest), *_ = self.doubly_robust(other)
        least, most, _ = self.scale
        value = float(np.clip(value, least - base, most - base))
        low, high = min(max(low, least - highest), value), max(min(high, most - lowest), value)
        return Estimate(value, (low, high), self._size(target), float(len(self.rewards)))

    def errors(self, target: Target, other: Target, cap: float | None = None) -> np.ndarray:
        """Each sample's part in the error of `difference`."""
        terms = self._terms(target, other, cap or self.clip or np.inf)[0]
        return self._by_user((terms - self.sampled * terms.mean()) / len(terms))

    def weighted_mean(self, weights: np.ndarray) -> tuple[float, Spread]:
        shares = weights / weights.sum()
        value = float(np.average(self.rewards, weights=weights))
        residuals = self.rewards - value
        skew = self.scale.skew(self.rewards, residuals)
        spread = self._spread(shares * residuals, shares, residuals, skew)
        if self.scale.is_binary:
            return value, spread._replace(bend=float(shares @ shares))
        size = effective_size(weights)
        return value, spread._replace(variance=spread.variance * size / max(size - 1, 1e-9))

    def critical(self, weights: np.ndarray) -> float:
        """Two values have their variance from their mean. For more, it has an error of its own."""
        if not weights.any():
            return critical(self.confidence)
        if self.users is None and self.scale.is_binary:
            return critical(self.confidence)
        return critical(self.confidence, effective_size(self._by_user(abs(weights))) - 1)

    def within(self, low: float, high: float) -> tuple[float, float]:
        """A mean reward lies between the least and the most that a round pays."""
        least, most, _ = self.scale
        return min(max(low, least), most), max(min(high, most), least)

    def _by_user(self, values: np.ndarray) -> np.ndarray:
        return values if self.users is None else np.bincount(self.users, values)

    def _spread(
        self, errors: np.ndarray, shares: np.ndarray, residuals: np.ndarray, skew: float
    ) -> Spread:
        """One user's errors go together, which adds their covariances to the variance."""
        spread = Spread.weighted(errors, shares, residuals, skew)
        if self.users is None:
            return spread
        sums, count = self._by_user(errors), effective_size(self._by_user(abs(shares)))
        together = sums @ sums * count / max(count - 1, 1) - errors @ errors
        _, rise, fall, _ = Spread.of(sums)  # A few keen users skew the estimate, as rare clicks do.
        variance = spread.variance + max(together, 0)
        return Spread(variance, max(spread.rise, rise), max(spread.fall, fall), spread.bend)

    def _terms(self, target: Target, other: Target, cap: float) -> tuple[np.ndarray, np.ndarray]:
        weights = np.minimum(target.weights, cap) - np.minimum(other.weights, cap)
        terms = target.expected - other.expected + weights * (self.rewards - self.predicted)
        return self.sampled * terms, self.sampled * weights

    def _contrast(self, target: Target, other: Target, cap: float) -> _Bounds:
        terms, weights = self._terms(target, other, cap)
        value, count, residuals = float(terms.mean()), len(terms), self.rewards - self.predicted
        skew = self.scale.skew(self.rewards, residuals)
        spread = self._spread(
            (terms - self.sampled * value) / count, weights / count, residuals, skew
        )
        low, high = spread.around(value, self.critical(weights))
        below, above = self._unseen(target, cap, self._expected(target))
        if other.weights.any():
            more_above, more_below = self._unseen(other, cap, self._expected(other))
            below, above = below + more_below, above + more_above
        return _Bounds(value, low - below, high + above)

    def _expected(self, target: Target) -> float:
        return float(np.mean(self.sampled * target.expected))

    def _unseen(self, target: Target, cap: float, assumed: float) -> tuple[float, float]:
        """How far the truth may lie below and above, for the play that the weights do not reach.

        Weights have expectation 1, so what their mean lacks is the share of the policy's play that
        was clipped, or that the logger never tried. That may pay anything, not only `assumed`.
        """
        weights = np.minimum(target.weights, cap) * self.sampled
        if target.weights.max() > cap:
            reached = mean_weight(weights, critical(self.confidence))[0]
        elif effective_size(weights) < _FEW_ROWS:  # Too few to say what they stand in for.
            reached = float(weights.mean())
        else:
            reached = mean_weight(weights, _SURELY)[1]
        share = float(np.clip(1 - reached, 0, 1)) if reached < 1 - 1e-6 else 0.0
        least, most, _ = self.scale
        return share * max(assumed - least, 0), share * max(most - assumed, 0)

    def _narrowest(self, bounds: Callable[[float], _Bounds], largest: float) -> _Bounds:
        """Both the whole and the clipped weights bound the truth, so take what both allow.

        With no `clip` the second are cut at √T, so that one stray weight cannot void a log.
        """
        whole, cap = bounds(np.inf), self.clip or np.sqrt(len(self.rewards))
        if largest <= cap:
            return whole
        clipped = bounds(cap)
        value = clipped.value if self.clip else whole.value
        low, high = max(whole.low, clipped.low), min(whole.high, clipped.high)
        if low > high:
            low, high = min(whole.low, clipped.low), max(whole.high, clipped.high)
        return _Bounds(value, min(low, value), max(high, value))

    def _value(self, bounds: Callable[[float], _Bounds], target: Target) -> Estimate:
        value, low, high = self._narrowest(bounds, target.weights.max())
        (low, high), value = self.within(low, high), self.within(value, value)[0]
        interval = min(low, value), max(high, value)
        return Estimate(value, interval, self._size(target), float(len(self.rewards)))

    def _size(self, target: Target) -> float:
        return effective_size(np.minimum(target.weights, self.clip or np.inf) * self.sampled)
