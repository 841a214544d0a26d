"""A log in the two forms that estimates need: an environment, and float64 columns on the host."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxsketch.data import Log
from jaxsketch.envs import _rows
from jaxsketch.envs.logged import Replay, replay
from jaxsketch.offline._estimators import Sample

AnyLog: TypeAlias = Replay | Log
# Maps n row numbers to a table of shape (n, K), such as probabilities or predicted rewards.
RowFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

NUMBERS_AT_ONCE = 2**20  # The most numbers that a table of one batch of rows may hold.


class LogData(NamedTuple):
    """A log of T rows and K actions. Each array has shape (T,)."""

    env: Replay  # It makes the arms that policies see.
    actions: np.ndarray
    rewards: np.ndarray
    propensities: np.ndarray
    num_offered: np.ndarray
    row_weights: np.ndarray  # If the logger dropped rows, how many each stands for. The mean is 1.
    users: np.ndarray | None
    column_names: Mapping[int, str]
    fault: str  # A reason, found while the file was read, why the log cannot be trusted.

    @property
    def shape(self) -> tuple[int, int]:
        """(T, K)."""
        return self.env.horizon, len(self.env.labels)

    @property
    def has_items(self) -> bool:
        """Whether one table of items serves every row."""
        return self.env.has_contexts and self.env.items is not None

    @property
    def uniform_weights(self) -> np.ndarray:
        """The importance weights of uniform play."""
        return self.row_weights / (self.num_offered * self.propensities)

    def sample(self, rows: Any = slice(None), predicted: Any = 0.0, **settings: Any) -> Sample:
        """Take these rows as the sample from which policies' values are estimated."""
        users = None if self.users is None else self.users[rows]
        weights = self.row_weights[rows] / self.row_weights[rows].mean()
        return Sample(self.rewards[rows], predicted, users=users, row_weights=weights, **settings)

    def batches(self, rows: np.ndarray, width: int = 1) -> list[np.ndarray]:
        """Split the rows so that a batch's tables of K or `width` columns stay small."""
        most = max(1, NUMBERS_AT_ONCE // max(width, len(self.env.labels)))
        return np.array_split(rows, -(-len(rows) // most))

    def offered(self, rows: np.ndarray) -> np.ndarray:
        """Say which actions were on offer in these rows, as (n, K) booleans."""
        if self.env.offered is not None:
            return np.asarray(self.env.offered)[rows]
        return np.arange(len(self.env.labels)) < self.num_offered[rows, None]

    def uniform_probabilities(self, rows: np.ndarray) -> np.ndarray:
        """The probabilities of uniform play in these rows, (n, K)."""
        return self.offered(rows) / self.num_offered[rows, None]


def read_log(log: AnyLog) -> LogData:
    """Accept a log from `envs.replay` or from `data.load_log`."""
    env = log if isinstance(log, Replay) else _as_replay(log)
    if env.starts is not None:
        num_offered = np.diff(np.asarray(env.starts))
    elif env.offered is not None:
        num_offered = np.asarray(env.offered).sum(axis=1)
    else:
        num_offered = np.full(env.horizon, len(env.labels))
    weights = getattr(log, "weights", None)
    return LogData(
        env,
        np.asarray(env.actions),
        np.asarray(env.rewards, np.float64),
        np.asarray(env.propensities, np.float64),
        num_offered,
        np.ones(env.horizon) if weights is None else weights / weights.mean(),
        getattr(log, "users", None),
        getattr(log, "column_names", {}),
        getattr(log, "fault", ""),
    )


def _as_replay(log: Log) -> Replay:
    """Make the same arms as the log's encoding does, so that an agent can take over a state."""
    if not isinstance(log, Log):
        raise ValueError(
            f"log must come from envs.replay or data.load_log, got {type(log).__name__}."
        )
    columns, indices = (log.actions, log.rewards, log.propensities), np.arange(log.num_actions)
    env = replay(log.contexts, *columns, offered=log.offered, labels=indices)
    return dataclasses.replace(
        env,
        labels=log.encoding.actions or env.labels,
        items=None if log.items is None else _rows.as_rows(log.items),
        candidates=None if log.candidates is None else jnp.asarray(log.candidates),
        hash_dim=log.encoding.hash_dim,
    )
