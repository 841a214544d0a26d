"""Tests for patterns along a log's rows that luck would not make.

In any stretch of rows in which action k is on offer, 1{action = k} / propensity has expectation 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsketch.envs.logged import Replay
from jaxsketch.offline._columns import Columns

_RISK = 1e-4  # Of a false alarm, over all actions and stretches.
_TOLERANCE = 0.2  # The least miss that matters.


class Tally(NamedTuple):
    """For each run of whole stretches, and each action: (runs, K)."""

    spans: np.ndarray  # (runs, 2): the first row, and the one past the last
    weights: np.ndarray  # Σ 1{action = k} / propensity
    offers: np.ndarray  # What that should come to.
    least: np.ndarray  # (K,): each action's smallest propensity
    spare: np.ndarray  # (runs, 1): the mean probability of an action that was not played

    @classmethod
    def of(cls, log: Replay, columns: Columns, stretches: int) -> "Tally":
        actions, _, propensities, choices, sampled, *_ = columns
        count, edges = len(log.labels), np.arange(stretches + 1) * log.horizon // stretches
        parts = list(map(slice, edges[:-1], edges[1:]))
        firsts, lasts = np.triu_indices(stretches + 1, 1)

        def over_runs(sums: list[np.ndarray]) -> np.ndarray:
            totals = np.cumsum([np.zeros_like(sums[0]), *sums], axis=0)
            return totals[lasts] - totals[firsts]

        weights = over_runs(
            [np.bincount(actions[p], sampled[p] / propensities[p], count) for p in parts]
        )
        spans = np.stack([edges[firsts], edges[lasts]], axis=1)
        lengths = np.ptp(spans, axis=1, keepdims=True)
        offers = over_runs([sampled[part].sum(keepdims=True) for part in parts])
        if log.offered is not None:
            offers = over_runs([sampled[part] @ np.asarray(log.offered)[part] for part in parts])
        least = np.full(count, np.inf)
        np.minimum.at(least, actions, propensities / sampled)
        spare = (1 - propensities) / np.maximum(choices - 1, 1)
        spare = over_runs([spare[part].sum(keepdims=True) for part in parts]) / lengths
        return cls(spans, weights, offers, np.where(least <= 1, least, 0), spare)

    @property
    def whole(self) -> int:
        return int(np.ptp(self.spans, axis=1).argmax())

    def means(self) -> np.ndarray:
        return np.where(self.offers > 0, self.weights / np.maximum(self.offers, 1), 1)

    def surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """Where an action is played far too seldom, and far too often.

        If no propensity is below c, the sum is at most as noisy as Poisson's in steps of 1 / c.
        """
        risk, means = _RISK / self.weights.size, self.means()
        # The log does not show how unlikely an action was when it was not played.
        floor = np.minimum(self.least, self.spare) / 2
        scarce = special.gammaincc(self.weights * floor + 1, self.offers * floor) < risk
        plenty = special.gammainc(self.weights * self.least, self.offers * self.least) < risk
        return scarce & (means < 1 - _TOLERANCE), plenty & (means > 1 + _TOLERANCE)


def is_sorted(values: np.ndarray) -> bool:
    """Whether equal values stand together, or all rise or fall, beyond what luck could do."""
    counts, steps = np.unique(values, return_counts=True)[1], np.diff(values)
    luck = special.gammaln(counts + 1).sum() - special.gammaln(len(values) + 1)
    if (steps >= 0).all() or (steps <= 0).all():
        return bool(luck + np.log(2) < np.log(_RISK))
    is_grouped = np.count_nonzero(steps) == len(counts) - 1
    return bool(is_grouped and luck + special.gammaln(len(counts) + 1) < np.log(_RISK))
