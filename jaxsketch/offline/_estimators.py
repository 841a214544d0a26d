"""Off-policy estimators, from importance weights and rewards. They use only NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsketch._core import _checks
from jaxsketch.offline import _intervals
from jaxsketch.offline._intervals import VarianceCurve, critical_value, effective_size

_SURELY_BELOW = 3.3  # The standard errors by which a mean weight must fall short of 1 to count.
_FEW_ROWS = 10

_Bounds: TypeAlias = tuple[float, float, float]  # A value, and the two ends of its interval.


class Estimate(NamedTuple):
    """A policy's value, as estimated from a log.

    Attributes:
        value: the mean reward of a round.
        interval: the lower and upper ends of its confidence interval.
        effective_sample_size: (Σw)² / Σw², over the weights of the log's rows.
        rounds: the rounds that a replay played, or for a fixed policy the rows that were used.
    """

    value: float
    interval: tuple[float, float]
    effective_sample_size: float
    rounds: float


class Target(NamedTuple):
    """The policy whose value is wanted, described by two numbers for each row."""

    weights: np.ndarray  # Its probability of the logged action, divided by the logger's.
    expected: np.ndarray | float = 0.0  # The reward that the reward model predicts for it.


def check_settings(confidence: float, clip: float | None) -> dict[str, Any]:
    """Check a user's settings, and return them as arguments of `Sample`."""
    _checks.number("confidence", confidence, "between 0 and 1", lambda x: 0 < x < 1)
    if clip is not None:
        clip = float(_checks.number("clip", clip, "1 or more", lambda x: x >= 1))
    return {"confidence": float(confidence), "clip": clip}


@dataclasses.dataclass
class Sample:
    """Rows of a log, with the estimators of a target's value on them.

    Attributes:
        least, most: the range of possible rewards. All zeros, or all ones, are taken for clicks.
        is_binary: whether every reward is either `least` or `most`.
    """

    rewards: np.ndarray
    predicted: np.ndarray | float = 0.0  # The reward model's predictions for the logged actions.
    confidence: float = 0.95
    clip: float | None = None
    users: np.ndarray | None = None  # The rows of one user are one observation.
    row_weights: np.ndarray | float = 1.0  # How many decisions each row stands for; the mean is 1.

    def __post_init__(self) -> None:
        self.least, self.most = float(self.rewards.min()), float(self.rewards.max())
        if self.least == self.most and self.least in (0, 1):
            self.least, self.most = 0.0, 1.0
        self.is_binary = bool(((self.rewards == self.least) | (self.rewards == self.most)).all())

    @property
    def logger(self) -> Target:
        return Target(np.ones(len(self.rewards)), self.predicted)

    def importance_weighted(self, target: Target) -> Estimate:
        return dataclasses.replace(self, predicted=0.0).doubly_robust(Target(target.weights))

    def self_normalised(self, target: Target) -> Estimate:
        def bounds(cap: float) -> _Bounds:
            weights = self._capped(target, cap)
            value, curve = self.weighted_mean(weights)
            low, high = curve.interval(value, self.critical_value(weights))
            below, above = self._bias_bounds(target, cap, value)
            return value, low - below, high + above

        if not target.weights.any():
            return self._estimate(target, np.nan, self.least, self.most)
        return self._estimate(target, *self.clip_to_range(self._narrowest(bounds, target)))

    def doubly_robust(self, target: Target) -> Estimate:
        bounds = functools.partial(self._contrast, target, Target(np.zeros(len(self.rewards))))
        return self._estimate(target, *self.clip_to_range(self._narrowest(bounds, target)))

    def difference(self, target: Target, other: Target) -> Estimate:
        """The doubly robust estimate of how much more `target` earns than `other`, row by row."""
        bounds = functools.partial(self._contrast, target, other)
        value, low, high = self._narrowest(bounds, target, other)
        # The value of `other` plus the difference must be a possible reward.
        base, (lowest, highest), *_ = self.doubly_robust(other)
        value = float(np.clip(value, self.least - base, self.most - base))
        low, high = max(low, self.least - highest), min(high, self.most - lowest)
        return self._estimate(target, value, low, high)

    def clip_to_range(self, values: Sequence[float]) -> list[float]:
        """Clip values to the range of possible rewards."""
        return np.clip(values, self.least, self.most).tolist()

    def errors(self, target: Target, other: Target) -> np.ndarray:
        """Each observation's contribution to the error of `difference`."""
        terms = self._terms(target, other, self.clip or np.inf)[0]
        return self._sum_by_user((terms - self.row_weights * terms.mean()) / len(terms))

    def weighted_mean(self, weights: np.ndarray) -> tuple[float, VarianceCurve]:
        shares, value = weights / weights.sum(), float(np.average(self.rewards, weights=weights))
        residuals = self.rewards - value
        curve = self._curve(shares * residuals, shares, residuals)
        if self.is_binary:
            return value, curve._replace(curvature=float(shares @ shares))
        size = effective_size(weights)
        return value, curve._replace(variance=curve.variance * size / max(size - 1, 1e-9))

    def critical_value(self, weights: np.ndarray) -> float:
        """Use Student's t, unless independent binary rewards fix the variance by their mean."""
        if not weights.any() or (self.users is None and self.is_binary):
            return critical_value(self.confidence)
        return critical_value(self.confidence, effective_size(self._sum_by_user(abs(weights))) - 1)

    def _capped(self, target: Target, cap: float) -> np.ndarray:
        return np.minimum(target.weights, cap) * self.row_weights

    def _sum_by_user(self, values: np.ndarray) -> np.ndarray:
        return values if self.users is None else np.bincount(self.users, values)

    def _curve(
        self, errors: np.ndarray, shares: np.ndarray, residuals: np.ndarray
    ) -> VarianceCurve:
        skew = _intervals.moment_ratio(residuals)
        if not np.ptp(self.rewards):  # All rewards are equal, so assume a rare different one.
            skew = self.least + self.most - 2 * float(self.rewards[0])
        curve = VarianceCurve.weighted(errors, shares, residuals, skew)
        if self.users is None:
            return curve
        # One user's errors are correlated, which adds their covariances to the variance.
        sums, count = self._sum_by_user(errors), effective_size(self._sum_by_user(abs(shares)))
        covariances = sums @ sums * count / max(count - 1, 1) - errors @ errors
        _, rise, fall, _ = VarianceCurve.of(sums)  # A few very active users skew the estimate.
        variance = curve.variance + max(covariances, 0)
        return VarianceCurve(variance, max(curve.rise, rise), max(curve.fall, fall))

    def _terms(self, target: Target, other: Target, cap: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's doubly robust term for `target` minus `other`, and the weight in it."""
        weights = self._capped(target, cap) - self._capped(other, cap)
        expected = self.row_weights * (target.expected - other.expected)
        return expected + weights * (self.rewards - self.predicted), weights

    def _contrast(self, target: Target, other: Target, cap: float) -> _Bounds:
        terms, weights = self._terms(target, other, cap)
        value, count = float(terms.mean()), len(terms)
        errors = (terms - self.row_weights * value) / count
        curve = self._curve(errors, weights / count, self.rewards - self.predicted)
        low, high = curve.interval(value, self.critical_value(weights))
        below, above = self._bias_bounds(target, cap, np.mean(self.row_weights * target.expected))
        if other.weights.any():
            more = self._bias_bounds(other, cap, np.mean(self.row_weights * other.expected))
            below, above = below + more[1], above + more[0]
        return value, low - below, high + above

    def _bias_bounds(self, target: Target, cap: float, assumed: Any) -> tuple[float, float]:
        """How far the truth may lie below and above, because of play that the log does not cover.

        Weights have expectation 1. If their mean falls short, the gap is the share of the target's
        play that was clipped or never logged. The estimate gives that share the reward `assumed`,
        but it could earn any reward in the range.
        """
        weights = self._capped(target, cap)
        if target.weights.max() > cap:
            covered = _intervals.mean_weight_interval(weights, critical_value(self.confidence))[0]
        elif effective_size(weights) < _FEW_ROWS:  # Too few rows to give an interval.
            covered = float(weights.mean())
        else:
            covered = _intervals.mean_weight_interval(weights, _SURELY_BELOW)[1]
        share = float(np.clip(1 - covered, 0, 1)) if covered < 1 - 1e-6 else 0.0
        return share * max(assumed - self.least, 0), share * max(self.most - assumed, 0)

    def _narrowest(self, bounds: Callable[[float], _Bounds], *targets: Target) -> _Bounds:
        """Intersect the intervals from the whole and the clipped weights, since both are valid.

        Without `clip` the second set is clipped at √T, so that one huge weight cannot ruin a log.
        """
        (value, low, high), cap = bounds(np.inf), self.clip or np.sqrt(len(self.rewards))
        if all(target.weights.max() <= cap for target in targets):
            return value, low, high
        clipped_value, clipped_low, clipped_high = bounds(cap)
        value, ends = clipped_value if self.clip else value, (low, high, clipped_low, clipped_high)
        low, high = max(low, clipped_low), min(high, clipped_high)
        if low > high:
            low, high = min(ends), max(ends)
        return value, min(low, value), max(high, value)

    def _estimate(self, target: Target, value: float, low: float, high: float) -> Estimate:
        size = effective_size(self._capped(target, self.clip or np.inf))
        return Estimate(value, (min(low, value), max(high, value)), size, float(len(self.rewards)))
