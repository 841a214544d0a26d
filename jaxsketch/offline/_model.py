"""The doubly robust estimator's model of the rewards: ridge regression, on the host.

It only lowers the variance, so it may be rough. It takes a sample of a large log, and needs no
compilation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxsketch.envs.logged import Replay
from jaxsketch.offline._columns import Columns

_RIDGES = (1e4, 1e3, 1e2, 10.0, 1.0, 0.1)  # For rows of length about 1.
_MOST_ROWS, _MOST_NUMBERS = 50_000, 4_000_000  # In a fit, and in any one of its arrays.
_MOST_LISTED_COLUMNS = 128  # Of the actions' features, where each row lists its own actions.
_HELD_OUT, _STEPS = 5, 25


class Scaling(NamedTuple):
    """Gives rows a length of about 1 whatever their units, and then a constant."""

    columns: np.ndarray
    centre: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, table: Any, most_columns: int) -> "Scaling":
        step = max(1, table.shape[0] * _width(table) // _MOST_NUMBERS)
        sample = table[::step].astype(np.float64)
        if sparse.issparse(sample):  # Centring would fill it, and a deviation blow up rare columns.
            centre, sizes = np.zeros(table.shape[1]), abs(sample).max(axis=0).toarray().ravel()
            squares = (sample * sample).mean(axis=0)
        else:
            centre, sizes = sample.mean(axis=0), sample.std(axis=0)
            squares = sizes**2
        varied = np.flatnonzero(sizes > 1e-9 * abs(centre))
        shares = squares[varied] / sizes[varied] ** 2
        kept = np.sort(np.argsort(-shares, kind="stable")[:most_columns])
        columns = varied[kept]
        return cls(columns, centre[columns], 1 / (sizes[columns] * np.sqrt(shares[kept].sum())))

    def __call__(self, rows: Any) -> Any:
        rows, ones = rows[:, self.columns], np.ones((rows.shape[0], 1))
        if sparse.issparse(rows):
            return sparse.hstack([rows * self.factors, ones], format="csr")
        return np.hstack([(rows - self.centre) * self.factors, ones])


class Fit(NamedTuple):
    level: float
    weights: np.ndarray  # (features, those of an action)


class RewardModel:
    """A reward is level + x'Wz, for a row's features x and its action's z.

    An action with no features has its indicator. Arms that are a row's own are x, and z is 1.
    """

    def __init__(self, log: Replay, columns: Columns) -> None:
        if not log.finite:
            raise ValueError("The log's features are not all finite, so no model can be fitted.")
        self._log, self._columns, self._table = log, columns, log.rows.on_host()
        count = len(log.labels)
        if log.items is not None:
            items = log.items.on_host()
            most = _MOST_NUMBERS // count if log.candidates is None else _MOST_LISTED_COLUMNS
            self._actions = Scaling.of(items, most)(items)
        elif log.has_contexts:
            self._actions = sparse.hstack([sparse.eye_array(count), np.ones((count, 1))], "csr")
        else:
            self._actions = np.ones((count, 1))
        self._scaling = Scaling.of(self._table, _MOST_NUMBERS // self._actions.shape[1])
        self._width = max(_width(self._table), self._actions.shape[1])
        self._range = columns.rewards.min(), columns.rewards.max()

    @property
    def numbers_in_a_row(self) -> int:
        """That `predict` holds."""
        return self._width * (1 if self._log.has_contexts else len(self._log.labels))

    def fit(self, rows: np.ndarray) -> Fit:
        """The ridge is the one that best predicts a fifth of the rows from the rest."""
        most = min(_MOST_ROWS, max(_HELD_OUT, _MOST_NUMBERS // self._width))
        rows = rows[:: max(1, -(-len(rows) // most))]
        best = np.zeros((len(self._scaling.columns) + 1, self._actions.shape[1]))
        if len(rows) < _HELD_OUT:
            return Fit(float(self._columns.rewards[rows].mean()) if len(rows) else 0.0, best)
        level, held = float(self._columns.rewards[rows].mean()), slice(None, None, _HELD_OUT)
        taught, judged = (self._sample(part, level) for part in (np.delete(rows, held), rows[held]))
        weights, least, chosen, misses = best, judged.error(best), None, 0
        for ridge in _RIDGES:
            weights = taught.solve(ridge, weights)
            if (error := judged.error(weights)) < least:
                best, least, chosen, misses = weights, error, ridge, 0
            elif (misses := misses + 1) == 2:
                break
        return Fit(level, best if chosen is None else self._sample(rows, level).solve(chosen, best))

    def predict(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        """(n, K)."""
        if self._log.has_contexts:
            found = (self._actions @ (self._scaling(self._table[rows]) @ fit.weights).T).T
        elif self._log.candidates is not None:
            listed = np.asarray(self._log.candidates)[rows]
            tastes = self._scaling(self._table[rows]) @ fit.weights
            found = np.stack([(self._actions[own] * tastes).sum(axis=1) for own in listed.T], 1)
        else:
            places = self._log.places(rows[:, None], np.arange(len(self._log.labels)))
            found = (self._scaling(self._table[places.ravel()]) @ fit.weights).reshape(places.shape)
        return np.clip(fit.level + found, *self._range)

    def _sample(self, rows: np.ndarray, level: float) -> "_Sample":
        actions = self._columns.actions[rows]
        places = rows
        if self._log.candidates is not None:
            actions = np.asarray(self._log.candidates)[rows, actions]
        elif not self._log.has_contexts:
            places = self._log.places(rows, actions)
        played = self._actions[actions]
        played = played.toarray() if sparse.issparse(played) else played
        targets = self._columns.rewards[rows] - level
        # An estimate multiplies a row's error by its weight, so a rare action's rows matter most.
        stress = self._columns.uniform_weights[rows].clip(max=np.sqrt(len(rows)))
        return _Sample(self._scaling(self._table[places]), played, targets, stress)


class _Sample(NamedTuple):
    features: Any
    actions: np.ndarray
    targets: np.ndarray
    stress: np.ndarray

    def predict(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("ne,ne->n", self.features @ weights, self.actions)

    def error(self, weights: np.ndarray) -> float:
        return float(self.stress @ (self.targets - self.predict(weights)) ** 2)

    def solve(self, ridge: float, start: np.ndarray) -> np.ndarray:
        def pull(values: np.ndarray) -> np.ndarray:
            return np.ravel(self.features.T @ ((self.stress * values)[:, None] * self.actions))

        def normal(flat: np.ndarray) -> np.ndarray:
            return pull(self.predict(flat.reshape(start.shape))) + ridge * flat

        matrix = linalg.LinearOperator((start.size, start.size), normal, dtype=np.float64)
        found, _ = linalg.cg(matrix, pull(self.targets), start.ravel(), rtol=1e-2, maxiter=_STEPS)
        return found.reshape(start.shape)


def _width(table: Any) -> int:
    """The numbers in a row."""
    return max(1, table.nnz // table.shape[0]) if sparse.issparse(table) else table.shape[1]
