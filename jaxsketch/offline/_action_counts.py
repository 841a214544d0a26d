"""A test of whether each action is played as often as its propensities say.

Over any span of rows in which action k is on offer, 1{action = k} / propensity has expectation 1.
"""

import numpy as np
from scipy import special

from jaxsketch.offline._log import LogData
from jaxsketch.offline._words import listed

FALSE_ALARMS = 1e-4  # The probability that a test raises any alarm on a valid log.
_SLACK = 0.2  # A smaller relative difference is not reported.


def find_wrong_count(log: LogData, num_parts: int) -> str:
    """Cut the log into equal parts, test every span of consecutive parts, and describe a fault."""
    actions, propensities, row_weights = log.actions, log.propensities, log.row_weights
    count, edges = len(log.env.labels), np.arange(num_parts + 1) * len(actions) // num_parts
    parts = list(map(slice, edges[:-1], edges[1:]))
    firsts, lasts = np.triu_indices(num_parts + 1, 1)
    lengths = edges[lasts] - edges[firsts]

    def over_spans(sums: list[np.ndarray]) -> np.ndarray:
        """Turn a row of sums for each part into a row for each span."""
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
    unplayed = over_spans([unplayed[part].sum(keepdims=True) for part in parts]) / lengths[:, None]
    low, level = np.minimum(least, unplayed) / 2, FALSE_ALARMS / played.size
    too_few = (special.gammaincc(played * low + 1, expected * low) < level) & (ratios < 1 - _SLACK)
    too_many = (special.gammainc(played * least, expected * least) < level) & (ratios > 1 + _SLACK)

    labels, whole = log.env.labels, lengths.argmax()
    if len(missing := np.flatnonzero((too_few & (ratios < ratios[whole] / 2)).any(axis=0))):
        rare = too_few[:, missing[0]]
        absent = rare & (ratios < ratios[whole] / 4)[:, missing[0]]
        span = np.argmax(lengths * (absent if absent.any() else rare))
        return (
            f"Actions come and go ({listed([labels[action] for action in missing])}): "
            f"{labels[missing[0]]} is all but absent from rows {edges[firsts[span]]:,} to "
            f"{edges[lasts[span]] - 1:,} (from 0), so estimates mistake what a policy could have "
            "played there. Say which actions were on offer in each row, by offered= or jaxsketch "
            "evaluate --offered."
        )
    if not (wrong := (too_few | too_many)[whole]).any():
        return ""
    action = np.argmax(wrong * abs(np.log(ratios[whole].clip(1e-9))))
    return (
        f"Action {labels[action]} is played {ratios[whole, action]:.2g} times as often as its "
        "propensities say. Either they are not the logger's, or it was not always on offer, or "
        "rows were dropped unevenly."
    )
