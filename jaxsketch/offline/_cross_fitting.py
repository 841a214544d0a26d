"""Folds of a log, so that no row tests a policy or a reward model that was trained on it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsketch._core._pytree import without_keys
from jaxsketch.offline._estimators import Target
from jaxsketch.offline._log import LogData, RowFunction
from jaxsketch.offline._reward_model import RewardModel

_RANDOM_PARTS, _TIME_PARTS = 5, 10


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray


def shuffled(key: Array, length: int) -> np.ndarray:
    bits = without_keys(key)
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
    """The test rows of each fold in turn, on which targets are judged.

    Attributes:
        sample: the test rows. Their rewards are predicted from their folds' training rows, unless
            a table of `predictions` (T, K) is given.
    """

    def __init__(
        self, log: LogData, folds: list[Fold], settings: dict[str, Any], predictions: Any = None
    ) -> None:
        self._log, self._rows = log, np.concatenate([fold.test for fold in folds])
        if predictions is None:
            model = RewardModel(log)
            self._folds = [(log.batches(f.test, model.row_size), model.fit(f.train)) for f in folds]
        else:
            self._folds = [(log.batches(fold.test), predictions.__getitem__) for fold in folds]
        found = [self._logged(rows, own(rows)) for batches, own in self._folds for rows in batches]
        self.sample = log.sample(self._rows, np.concatenate(found, dtype=np.float64), **settings)

    def target(self, policies: Iterable[RowFunction]) -> Target:
        """Apply one policy to each fold."""
        chances, expected = [], []
        for (batches, predict), probabilities in zip(self._folds, policies, strict=True):
            for rows in batches:
                chances.append(self._logged(rows, table := probabilities(rows)))
                expected.append(np.einsum("nk,nk->n", table, predict(rows)))
        weights = np.concatenate(chances) / self._log.propensities[self._rows]
        return Target(weights, np.concatenate(expected))

    def _logged(self, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
        return table[np.arange(len(rows)), self._log.actions[rows]]
