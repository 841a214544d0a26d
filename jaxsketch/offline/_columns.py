"""A log's columns, on the host and in float64."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.envs.logged import Replay
from jaxsketch.offline._estimators import Judge

_NUMBERS_AT_ONCE = 2**20


class Columns(NamedTuple):
    actions: np.ndarray
    rewards: np.ndarray
    propensities: np.ndarray
    choices: np.ndarray  # The number of actions on offer.
    weights: np.ndarray  # The decisions that each row stands for, with mean 1.
    users: np.ndarray | None
    column_names: Mapping[int, str]
    fault: str

    @classmethod
    def of(cls, log: Replay, source: Any = None) -> "Columns":
        """`source` is the `data.Log` that `log` was made from, if any."""
        if log.starts is not None:
            choices = np.diff(np.asarray(log.starts))
        elif log.offered is not None:
            choices = np.asarray(log.offered).sum(axis=1)
        else:
            choices = np.full(log.horizon, len(log.labels))
        weights = getattr(source, "weights", None)
        return cls(
            np.asarray(log.actions),
            np.asarray(log.rewards, np.float64),
            np.asarray(log.propensities, np.float64),
            choices,
            np.ones(log.horizon) if weights is None else weights / weights.mean(),
            getattr(source, "users", None),
            getattr(source, "column_names", {}),
            getattr(source, "fault", ""),
        )

    def judge(self, rows: Any = slice(None), predicted: Any = 0.0, **settings: Any) -> Judge:
        """What estimates a policy's value from these rows."""
        users = None if self.users is None else self.users[rows]
        sampled = self.weights[rows] / self.weights[rows].mean()
        return Judge(self.rewards[rows], predicted, users=users, sampled=sampled, **settings)

    @property
    def uniform_weights(self) -> np.ndarray:
        return self.weights / (self.choices * self.propensities)

    def logged(self, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The logged actions' entries in a table (n, K) of these rows."""
        return table[np.arange(len(rows)), self.actions[rows]]


def pieces(log: Replay, rows: np.ndarray | None = None, width: int = 1) -> list[np.ndarray]:
    """The rows, or all, cut so that a piece's tables of K or `width` columns are small."""
    rows = np.arange(log.horizon) if rows is None else rows
    most = max(1, _NUMBERS_AT_ONCE // max(width, len(log.labels)))
    return np.array_split(rows, -(-len(rows) // most))


def on_offer(log: Replay, rows: np.ndarray) -> np.ndarray:
    """(n, K) of bool."""
    if log.starts is not None:
        starts = np.asarray(log.starts)
        return np.arange(len(log.labels)) < (starts[rows + 1] - starts[rows])[:, None]
    if log.offered is None:
        return np.ones((len(rows), len(log.labels)), bool)
    return np.asarray(log.offered)[rows]
