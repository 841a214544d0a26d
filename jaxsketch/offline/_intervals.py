"""Confidence intervals for a weighted mean, which hold where rewards are rare and weights uneven.

The normal interval fails there, because a log that happens to lack the clicks of its heavy rows
shows both a low mean and a low variance. Wilson's interval for a proportion avoids that by testing
each candidate value against the variance that would go with it. These intervals do the same for any
weights and rewards. They take the variance to grow with the distance from the estimate, at a rate
that is estimated from third moments.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# On the side where the variance shrinks, this share of the rate matches Poisson's exact bound.
_SHORT_SIDE = 2 / 3
# The strength, in rows, of a prior that rows of large weight are as noisy as the others.
_PRIOR_ROWS = 4


class VarianceCurve(NamedTuple):
    """An estimate's variance, as a function of the true value.

    If the truth lay h above the estimate, it would be `variance + rise × h - curvature × h²`.
    For a truth below the estimate, `fall` takes the place of `rise`.
    """

    variance: float
    rise: float
    fall: float
    curvature: float = 0.0

    @classmethod
    def of(cls, errors: np.ndarray) -> "VarianceCurve":
        """Estimate the curve from each row's contribution to the estimate's error."""
        return cls(float(errors @ errors), *_rise_and_fall([moment_ratio(errors)]))

    @classmethod
    def weighted(
        cls, errors: np.ndarray, shares: np.ndarray, residuals: np.ndarray, skew: float
    ) -> "VarianceCurve":
        """Estimate the curve for a sum of `shares × residuals`. A share may be negative."""
        squares, noise = shares**2, residuals**2
        variance, rates = float(errors @ errors), [moment_ratio(errors)]
        if total := squares.sum():
            pooled = total * np.average(noise, weights=abs(shares))
            heavy_rows = total**2 / (squares @ squares)
            variance += max(pooled - squares @ noise, 0) * _PRIOR_ROWS / (_PRIOR_ROWS + heavy_rows)
            # A large residual that the log happens to lack would matter most on a heavy row.
            sides = shares.clip(min=0), shares.clip(max=0)
            rates += [skew * moment_ratio(side) for side in sides]
        return cls(variance, *_rise_and_fall(rates))

    def interval(self, value: float, critical: float) -> tuple[float, float]:
        """The true values from which `value` lies at most `critical` standard errors away."""
        if not np.isfinite(critical):
            return -np.inf, np.inf
        scale = critical**-2 + self.curvature
        below, above = (
            (rate + np.sqrt(rate**2 + 4 * scale * self.variance)) / (2 * scale)
            for rate in (self.fall, self.rise)
        )
        return float(value - below), float(value + above)


def moment_ratio(values: np.ndarray) -> float:
    """Σx³ / Σx², which is the signed size of a typical large value."""
    squares = values * values
    return float(squares @ values / total) if (total := squares.sum()) else 0.0


def _rise_and_fall(rates: list[float]) -> tuple[float, float]:
    rise, fall = (rate if rate > 0 else _SHORT_SIDE * rate for rate in (max(rates), -min(rates)))
    return rise, fall


def effective_size(weights: np.ndarray) -> float:
    return float(abs(weights).sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def critical_value(confidence: float, freedom: float = np.inf) -> float:
    """The two-sided quantile of Student's t with these degrees of freedom."""
    return float(special.stdtrit(freedom, (1 + confidence) / 2)) if freedom > 0 else np.inf


def mean_weight_interval(weights: np.ndarray, critical: float) -> tuple[float, float]:
    """An interval for the weights' expectation, which is 1 if the log covers the policy."""
    mean = weights.mean()
    return VarianceCurve.of((weights - mean) / len(weights)).interval(mean, critical)


def simultaneous_confidence(errors: np.ndarray, confidence: float, draws: int = 50_000) -> float:
    """The level that each of P intervals needs, for all of them to hold at `confidence`.

    `errors` (P, T) has each row's contribution to each estimate's error. The level comes from the
    largest of P correlated normals, so similar policies cost little more than a single one.
    """
    covariance = errors @ errors.T
    sizes = np.sqrt(np.diag(covariance))
    if np.count_nonzero(sizes) < 2:
        return confidence
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    normals = np.random.default_rng(0).standard_normal((draws, len(sizes)))
    largest = abs(normals @ (vectors * np.sqrt(values.clip(min=0))).T).max(axis=1)
    return max(confidence, float(2 * special.ndtr(np.quantile(largest, confidence)) - 1))
