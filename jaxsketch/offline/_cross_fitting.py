"""Folds of a log, so that no row tests a policy or a reward model that was trained on it."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxsketch._core._pytree import is_key
from jaxsketch.offline._estimators import Target
from jaxsketch.offline._log import LogData
from jaxsketch.offline._reward_model import RewardModel

# Maps n row numbers to a table of shape (n, K), such as probabilities or predicted rewards.
RowFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

_RANDOM_PARTS, _TIME_PARTS = 5, 10


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray


def shuffled(key: Array, length: int) -> np.ndarray:
    bits = jax.random.key_data(key) if is_key(key) else key
    return np.random.default_rng(np.asarray(bits)).permutation(length)


def random_folds(order: np.ndarray, users: np.ndarray | None = None) -> list[Fold]:
    """Put five parts in a ring, and test on each part what was trained on the next two.

    If two parts were each in the other's training set, their errors would be correlated, and the
    variance could be double what the rows show. All the rows of one user are in one part.
    """
    parts = np.array_split(order, _RANDOM_PARTS)
    if users is not None:
        _, first_rows, owners = np.unique(users[order], return_index=True, return_inverse=True)
        part_of_row = np.argsort(np.argsort(first_rows))[owners] % _RANDOM_PARTS
        parts = [order[part_of_row == part] for part in range(_RANDOM_PARTS)]
    return [
        Fold(np.concatenate((parts * 2)[i + 1 : i + 3]), np.sort(part))
        for i, part in enumerate(parts)
        if len(part)
    ]


def time_folds(length: int) -> list[Fold]:
    """Cut the log into ten parts, and test on each what was trained on all earlier rows."""
    rows = np.arange(length)
    return [Fold(rows[: part[0]], part) for part in np.array_split(rows, _TIME_PARTS)[1:]]


class HeldOut:
    """The test rows of each fold, with a function that predicts their rewards.

    Attributes:
        rows: the test rows of each fold in turn. All other arrays follow this order.
        predicted: the predicted reward of each row's logged action.
    """

    def __init__(self, log: LogData, folds: list[tuple[list[np.ndarray], RowFunction]]) -> None:
        """`folds` has, for each fold, its batches of test rows and its predictor."""
        self._log, self._folds = log, folds
        batches = [(rows, predict) for batches, predict in folds for rows in batches]
        self.rows = np.concatenate([rows for rows, _ in batches])
        self.predicted = np.concatenate(
            [log.at_logged_actions(rows, predict(rows)) for rows, predict in batches]
        ).astype(np.float64)

    @classmethod
    def cross_fitted(cls, log: LogData, folds: list[Fold]) -> "HeldOut":
        """Fit the reward model once on each fold's training rows."""
        model = RewardModel(log)
        batches = [log.batches(fold.test, model.numbers_per_row) for fold in folds]
        predictors = [functools.partial(model.predict, model.fit(fold.train)) for fold in folds]
        return cls(log, list(zip(batches, predictors, strict=True)))

    def target(self, policies: Iterable[RowFunction]) -> Target:
        """Apply one policy to each fold. `policies` may be longer than the folds, or endless."""
        log, weights, expected = self._log, [], []
        for (batches, predict), probabilities in zip(self._folds, policies, strict=False):
            for rows in batches:
                table = probabilities(rows)
                weights.append(log.at_logged_actions(rows, table) / log.propensities[rows])
                expected.append(np.einsum("nk,nk->n", table, predict(rows)))
        return Target(np.concatenate(weights), np.concatenate(expected))
