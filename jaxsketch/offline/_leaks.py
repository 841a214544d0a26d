"""The search for a leak: a column that was filled in only after the decision.

The test bets on the logged actions, and the wealth that it reaches is an e-value.

If the logger took action k with its logged propensity p, then 1{action = k} / p has expectation at
most 1, given anything that was known beforehand. A bet on the action at those odds is therefore
fair, and by Ville's inequality fair bets seldom multiply a stake by much. If bets that depend on a
column do win, the column knew more than the logger did. A column that the logger used wins nothing.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxsketch.offline._log import LogData

FALSE_ALARMS = 1e-4  # The probability that a test raises any alarm on a valid log.
_STAKES = np.array([0.003, 0.03, 0.1, 0.3, 0.9])
_MOST_ROWS, _MOST_CELLS = 50_000, 5_000_000
_MOST_VALUES, _MOST_QUANTILES = 256, 16
_FEWEST_ROWS = 20


def surely_exceeds_one(weights: np.ndarray, level: float = FALSE_ALARMS) -> bool:
    """Whether these weights are too large to have expectation 1, however heavy their tail."""
    log_wealth = [np.log1p(stake * (weights - 1)).sum() for stake in _STAKES]
    return bool(max(log_wealth) > np.log(len(_STAKES) / level))


def find_leak(log: LogData) -> str:
    """Describe a column of the contexts that gives away the action or the reward, if one does."""
    length = len(log.actions)
    if log.env.starts is not None or log.env.rows.shape[0] != length:
        return ""
    table = log.env.rows.on_host()
    most = np.clip(_MOST_CELLS * length // max(table.size, 1), _MOST_ROWS // 10, _MOST_ROWS)
    rows = np.arange(0, length, -(-length // most))
    if log.users is not None and _users_keep_their_actions(log, log.users):
        # Only a user's first row is then an independent draw.
        rows = np.unique(log.users, return_index=True)[1]
    evidence, rewards = {}, np.unique(log.rewards[rows], return_inverse=True)[1]
    bets, row_weights = _actions_and_odds(log, rows), log.row_weights[rows]
    for column, values in _columns(table[rows]):
        groupings = _groupings(values)
        if _marks_clicks(groupings[0], rewards):
            return _message(log, column, "whether the row paid, whatever the action was")
        wealth = [_log_wealth(*bet, row_weights, groups) for bet in bets for groups in groupings]
        evidence[column] = max(wealth) - np.log(len(wealth))
    if not (evidence and max(evidence.values()) > np.log(len(evidence) / FALSE_ALARMS)):
        return ""
    column = max(evidence, key=evidence.__getitem__)
    return (
        f"{_message(log, column, 'the action better than the logged propensities allow')} If it "
        "was known beforehand, then either these propensities are not the logger's, or each user "
        "was kept on one action and --user must name them."
    )


def _message(log: LogData, column: int, told: str) -> str:
    name = log.column_names.get(column)
    start = f"Feature {column} (from 0)" if name is None else f"The column {name!r}"
    return (
        f"{start} tells {told}, so it was known only after the decision. Leave it out, as --drop "
        "does."
    )


def _users_keep_their_actions(log: LogData, users: np.ndarray) -> bool:
    """Whether a user's last action is repeated more often than the propensities allow."""
    order = np.argsort(users, kind="stable")
    repeats = (np.diff(log.actions[order]) == 0) / log.propensities[order][1:]
    return surely_exceeds_one(repeats[np.diff(users[order]) == 0], level=0.05)


def _actions_and_odds(log: LogData, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each way to identify an action, give the rows' actions and 1 / their probabilities."""
    env, positions, odds = log.env, log.actions[rows], 1 / log.propensities[rows]
    found = [(positions, odds)]
    if env.candidates is not None and env.items is not None:
        # A listed action is identified by its features, or by their columns if the values change.
        items, listed = sparse.csr_array(env.items.on_host()), np.asarray(env.candidates)[rows]
        owners = np.repeat(np.arange(items.shape[0]), np.diff(items.indptr))
        kinds = np.unique(np.bincount(owners, np.sqrt(items.indices + 1.0)), return_inverse=True)[1]
        for names in (listed, kinds[listed]):
            actions = names[np.arange(len(rows)), positions]
            alike = (names == actions[:, None]) & log.offered(rows)
            found.append((actions, odds / alike.sum(axis=1)))
    return found


def _columns(table: np.ndarray | sparse.csr_array) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column's index and values. Of a sparse table, yield only the fullest columns."""
    if isinstance(table, np.ndarray):
        yield from enumerate(table.T)
        return
    columns, places, counts = np.unique(table.indices, return_inverse=True, return_counts=True)
    used = sparse.csr_array((table.data, places, table.indptr), (table.shape[0], len(columns)))
    used = used.tocsc()
    fullest = np.argsort(-counts, kind="stable")[: _MOST_CELLS // table.shape[0]]
    for place in fullest[counts[fullest] >= _FEWEST_ROWS]:
        yield int(columns[place]), used[:, [place]].toarray().ravel()


def _groupings(values: np.ndarray) -> list[np.ndarray]:
    """Group the rows by value if there are few values, and by quantile if there are many.

    Among the quantiles, the commonest value has a group of its own.
    """
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    found = [codes] if len(distinct) <= _MOST_VALUES else []
    counts[commonest := counts.argmax()] = 0
    quantiles = np.clip(counts.sum() // (2 * _FEWEST_ROWS), 2, _MOST_QUANTILES)
    if len(distinct) > quantiles + 1:
        ranks = (np.cumsum(counts) - counts) * quantiles // counts.sum()
        found.append(np.where(codes == commonest, 0, 1 + ranks[codes]))
    return found


def _marks_clicks(groups: np.ndarray, rewards: np.ndarray) -> bool:
    """Whether one value of the column marks exactly the rows with a click, or those with none."""
    if rewards.max() != 1 or np.bincount(rewards).min() < _FEWEST_ROWS:
        return False
    sides = groups[rewards == 0], groups[rewards == 1]
    return any(np.ptp(one) == 0 and one[0] not in other for one, other in (sides, sides[::-1]))


def _log_wealth(
    actions: np.ndarray, odds: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> float:
    """The logarithm of what 1 grows to, when it is spread over all groups, actions and stakes."""
    # If the propensities are too small in all rows alike, no single column is to blame.
    odds = odds / np.maximum(np.bincount(actions, odds * weights) / weights.sum(), 1)[actions]
    count, weights = actions.max() + 1, weights / weights.max()
    cells, played = np.unique(groups.astype(np.int64) * count + actions, return_inverse=True)
    owners, mixed = cells // count, np.full(groups.max() + 1, -np.inf)
    for stake in _STAKES:
        lost = np.log1p(-stake * weights)
        won = np.log1p(stake * weights * (odds - 1)) - lost
        np.logaddexp.at(mixed, owners, np.bincount(groups, lost)[owners] + np.bincount(played, won))
    mixed -= np.log(len(np.unique(actions)) * len(_STAKES))
    share = 1 / (len(mixed) + 1)  # The share of the wealth that is bet in each group.
    return float(np.logaddexp(np.log1p(-share), np.log(share) + mixed).sum())
