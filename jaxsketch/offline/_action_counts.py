"""A test of whether each action is played as often as its propensities say.

Over any span of rows in which action k is on offer, 1{action = k} / propensity has expectation 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsketch.offline._log import LogData

FALSE_ALARMS = 1e-4  # The probability that a test raises any alarm on a valid log.
_TOLERANCE = 0.2  # A smaller relative difference is not reported.


class ActionCounts(NamedTuple):
    """The test's results for S spans of rows and K actions."""

    spans: np.ndarray  # (S, 2): each span's first row, and the row after its last
    ratios: np.ndarray  # (S, K): the weighted count of plays, divided by its expectation
    too_few: np.ndarray  # (S, K): where that is significantly below 1
    too_many: np.ndarray  # (S, K): where it is significantly above 1


def count_actions(log: LogData, num_parts: int) -> ActionCounts:
    """Cut the log into equal parts, and test every span of consecutive parts."""
    actions, propensities, row_weights = log.actions, log.propensities, log.row_weights
    count, edges = len(log.env.labels), np.arange(num_parts + 1) * len(actions) // num_parts
    parts = list(map(slice, edges[:-1], edges[1:]))
    firsts, lasts = np.triu_indices(num_parts + 1, 1)
    spans = np.stack([edges[firsts], edges[lasts]], axis=1)

    def over_spans(sums: list[np.ndarray]) -> np.ndarray:
        totals = np.cumsum([np.zeros_like(sums[0]), *sums], axis=0)
        return totals[lasts] - totals[firsts]

    weights = row_weights / propensities
    played = over_spans([np.bincount(actions[part], weights[part], count) for part in parts])
    offered = np.ones((len(actions), 1)) if log.env.offered is None else np.asarray(log.env.offered)
    expected = over_spans([row_weights[part] @ offered[part] for part in parts])
    ratios = np.where(expected > 0, played / np.maximum(expected, 1), 1)

    # If no propensity is below c, a sum is at most as noisy as a Poisson count in steps of 1 / c.
    least = np.full(count, np.inf)
    np.minimum.at(least, actions, propensities / row_weights)
    least[least > 1] = 0
    # The log does not show an action's propensity where it was not played, so guess a low one.
    unplayed = (1 - propensities) / np.maximum(log.num_offered - 1, 1)
    unplayed = over_spans([unplayed[part].sum(keepdims=True) for part in parts]) / np.diff(spans)
    low, level = np.minimum(least, unplayed) / 2, FALSE_ALARMS / played.size
    too_few = special.gammaincc(played * low + 1, expected * low) < level
    too_many = special.gammainc(played * least, expected * least) < level
    return ActionCounts(
        spans, ratios, too_few & (ratios < 1 - _TOLERANCE), too_many & (ratios > 1 + _TOLERANCE)
    )
