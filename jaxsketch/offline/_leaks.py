"""The search for a column that was filled in only after the decision.

If the logger took action k with its logged propensity p, then 1{action = k} / p has expectation 1
at most, whatever was known beforehand. A bet on it is then fair, and by Ville's inequality fair
bets seldom multiply a stake by much. So bets that go by a column and win show that the column knew
more than the logger did. A column that the logger itself went by wins nothing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxsketch.envs.logged import Replay
from jaxsketch.offline._columns import Columns, on_offer

_RISK = 1e-4  # Of a false alarm, over all columns.
_STAKES = np.array([0.003, 0.03, 0.1, 0.3, 0.9])
_MOST_ROWS, _MOST_CELLS = 50_000, 5_000_000
_MOST_VALUES, _MOST_QUANTILES = 256, 16
_FEWEST_ROWS = 20


def surely_exceeds_one(weights: np.ndarray, risk: float = _RISK) -> bool:
    """Whether these weights are too large to have expectation 1, however heavy their tail."""
    winnings = [np.log1p(stake * (weights - 1)).sum() for stake in _STAKES]
    return bool(max(winnings) > np.log(len(_STAKES) / risk))


def find_leak(log: Replay, columns: Columns) -> tuple[int, str] | None:
    """A column of the contexts, and what it gives away: "action" or "reward"."""
    if log.starts is not None or log.rows.shape[0] != log.horizon:
        return None
    table = log.rows.on_host()
    most = np.clip(_MOST_CELLS * log.horizon // max(table.size, 1), _MOST_ROWS // 10, _MOST_ROWS)
    rows = np.arange(0, log.horizon, -(-log.horizon // most))
    if columns.users is not None and _users_keep_their_actions(columns):
        # Only a user's first row is then a fresh draw.
        rows = np.unique(columns.users, return_index=True)[1]
    found, rewards = {}, np.unique(columns.rewards[rows], return_inverse=True)[1]
    draws = _draws(log, columns, rows)
    for column, values in _varied(table[rows]):
        groupings = _groupings(values)
        if _tells_clicks(groupings[0], rewards):
            return column, "reward"
        winnings = [_winnings(*draw, groups) for draw in draws for groups in groupings]
        found[column] = max(winnings) - np.log(len(winnings))
    best = max(found, key=found.__getitem__, default=None)
    return (
        (best, "action") if best is not None and found[best] > np.log(len(found) / _RISK) else None
    )


def _users_keep_their_actions(columns: Columns) -> bool:
    """Whether a user's last action comes again more often than the propensities allow."""
    users: Any = columns.users
    order = np.argsort(users, kind="stable")
    repeats = (np.diff(columns.actions[order]) == 0) / columns.propensities[order][1:]
    return surely_exceeds_one(repeats[np.diff(users[order]) == 0], risk=0.05)


def _draws(
    log: Replay, columns: Columns, rows: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each way to tell actions apart: the rows' actions, 1 / their chances, and the weights."""
    places, odds, sampled = (
        columns.actions[rows],
        1 / columns.propensities[rows],
        columns.weights[rows],
    )
    found = [(places, odds, sampled)]
    if log.candidates is not None and log.items is not None:
        # A listed action is known by its features, or by their columns if their values change.
        items, listed = sparse.csr_array(log.items.on_host()), np.asarray(log.candidates)[rows]
        owners = np.repeat(np.arange(items.shape[0]), np.diff(items.indptr))
        kinds = np.unique(np.bincount(owners, np.sqrt(items.indices + 1.0)), return_inverse=True)[1]
        for names in (listed, kinds[listed]):
            actions = names[np.arange(len(rows)), places]
            alike = (names == actions[:, None]) & on_offer(log, rows)
            found.append((actions, odds / alike.sum(axis=1), sampled))
    return found


def _varied(table: np.ndarray | sparse.csr_array) -> Iterator[tuple[int, np.ndarray]]:
    """Each column's values. Of a sparse table, only the commonest columns are tried."""
    if isinstance(table, np.ndarray):
        yield from enumerate(table.T)
        return
    columns, counts = np.unique(table.indices, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[: _MOST_CELLS // table.shape[0]]
    owners = np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))
    by_column = np.split(np.argsort(table.indices, kind="stable"), np.cumsum(counts))
    for place in commonest[counts[commonest] >= _FEWEST_ROWS]:
        entries = by_column[place]
        yield int(columns[place]), np.bincount(owners[entries], table.data[entries], table.shape[0])


def _groupings(values: np.ndarray) -> list[np.ndarray]:
    """A group for each value, if they are few; and the commonest value, with the others by size."""
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    found = [codes] * (len(distinct) <= _MOST_VALUES)
    counts[usual := counts.argmax()] = 0
    quantiles = np.clip(counts.sum() // (2 * _FEWEST_ROWS), 2, _MOST_QUANTILES)
    if len(distinct) > quantiles + 1:
        ranks = (np.cumsum(counts) - counts) * quantiles // counts.sum()
        found.append(np.where(codes == usual, 0, 1 + ranks[codes]))
    return found


def _tells_clicks(groups: np.ndarray, rewards: np.ndarray) -> bool:
    """Whether one value of the column marks exactly the rows with a click, or those with none."""
    if rewards.max() != 1 or np.bincount(rewards).min() < _FEWEST_ROWS:
        return False
    sides = groups[rewards == 0], groups[rewards == 1]
    return any(np.ptp(own) == 0 and own[0] not in other for own, other in (sides, sides[::-1]))


def _winnings(
    actions: np.ndarray, odds: np.ndarray, sampled: np.ndarray, groups: np.ndarray
) -> float:
    """The logarithm of what 1 grows to, when it is bet on all groups, actions and stakes."""
    # Propensities that are too small in all rows alike are not one column's doing.
    odds = odds / np.maximum(np.bincount(actions, odds * sampled) / sampled.sum(), 1)[actions]
    count, sampled = actions.max() + 1, sampled / sampled.max()
    cells, played = np.unique(groups.astype(np.int64) * count + actions, return_inverse=True)
    owners, mixed = cells // count, np.full(groups.max() + 1, -np.inf)
    for stake in _STAKES:
        lost = np.log1p(-stake * sampled)
        won = np.log1p(stake * sampled * (odds - 1)) - lost
        np.logaddexp.at(mixed, owners, np.bincount(groups, lost)[owners] + np.bincount(played, won))
    mixed -= np.log(len(np.unique(actions)) * len(_STAKES))
    share = 1 / (len(mixed) + 1)  # Of the money, that is bet in each group.
    return float(np.logaddexp(np.log1p(-share), np.log(share) + mixed).sum())
