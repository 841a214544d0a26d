"""The doubly robust estimator's reward model: a ridge regression on the host.

The model only lowers the variance, so it may be rough. It is fitted to a sample of a large log,
and needs no compilation.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxsketch.offline._log import LogData, RowFunction

_RIDGES = (1e4, 1e3, 1e2, 10.0, 1.0, 0.1)  # These suit rows of length about 1.
_MOST_ROWS, _MOST_NUMBERS = 50_000, 4_000_000  # The limits of a fit, and of each of its arrays.
_MOST_LISTED_COLUMNS = 128  # The actions' features that are kept, where rows list their actions.
_HELD_OUT, _SOLVER_STEPS = 5, 25


class _Scaling:
    """Scales rows to a length of about 1, whatever their units, and appends a constant."""

    def __init__(self, table: Any, most_columns: int) -> None:
        step = max(1, table.shape[0] * _width(table) // _MOST_NUMBERS)
        sample = table[::step].astype(np.float64)
        if sparse.issparse(sample):
            # Centring would make it dense, and a standard deviation would inflate rare columns.
            centre, sizes = np.zeros(table.shape[1]), abs(sample).max(axis=0).toarray().ravel()
            squares = (sample * sample).mean(axis=0)
        else:
            centre, sizes = sample.mean(axis=0), sample.std(axis=0)
            squares = sizes**2
        varied = np.flatnonzero(sizes > 1e-9 * abs(centre))
        shares = squares[varied] / sizes[varied] ** 2
        kept = np.sort(np.argsort(-shares, kind="stable")[:most_columns])
        self.columns, self.centre = varied[kept], centre[varied[kept]]
        self.factors = 1 / (sizes[self.columns] * np.sqrt(shares[kept].sum()))

    def __call__(self, rows: Any) -> Any:
        rows, ones = rows[:, self.columns], np.ones((rows.shape[0], 1))
        if sparse.issparse(rows):
            return sparse.hstack([rows * self.factors, ones], format="csr")
        return np.hstack([(rows - self.centre) * self.factors, ones])


class RewardModel:
    """Predicts a reward as intercept + x'Wz, from a row's features x and its action's features z.

    If actions have no features, z is the action's indicator. If each row has arms of its own, x is
    the arm and z is 1.
    """

    def __init__(self, log: LogData) -> None:
        env = log.env
        if not env.finite:
            raise ValueError("The log's features are not all finite, so no model can be fitted.")
        self._log, self._env, self._table = log, env, env.rows.on_host()
        count = len(env.labels)
        if env.items is not None:
            items = env.items.on_host()
            most = _MOST_NUMBERS // count if env.candidates is None else _MOST_LISTED_COLUMNS
            self._actions = _Scaling(items, most)(items)
        elif env.has_contexts:
            self._actions = sparse.hstack([sparse.eye_array(count), np.ones((count, 1))], "csr")
        else:
            self._actions = np.ones((count, 1))
        self._scaling = _Scaling(self._table, _MOST_NUMBERS // self._actions.shape[1])
        self._width = max(_width(self._table), self._actions.shape[1])
        self._range = log.rewards.min(), log.rewards.max()
        # How many numbers a prediction holds in memory for each row.
        self.row_size = self._width * (1 if env.has_contexts else count)

    def fit(self, rows: np.ndarray) -> RowFunction:
        """Fit with the ridge that best predicts a fifth of the rows, and return the predictor."""
        most = min(_MOST_ROWS, max(_HELD_OUT, _MOST_NUMBERS // self._width))
        rows = rows[:: max(1, -(-len(rows) // most))]
        intercept = float(self._log.rewards[rows].mean()) if len(rows) else 0.0
        best = np.zeros((len(self._scaling.columns) + 1, self._actions.shape[1]))
        if len(rows) < _HELD_OUT:
            return partial(self._predict, intercept, best)
        train = self._regression(np.delete(rows, np.s_[::_HELD_OUT]), intercept)
        test = self._regression(rows[::_HELD_OUT], intercept)
        weights, least, chosen, misses = best, test.error(best), None, 0
        for ridge in _RIDGES:
            weights = train.solve(ridge, weights)
            if (error := test.error(weights)) < least:
                best, least, chosen, misses = weights, error, ridge, 0
            elif (misses := misses + 1) == 2:
                break
        if chosen is not None:
            best = self._regression(rows, intercept).solve(chosen, best)
        return partial(self._predict, intercept, best)

    def _predict(self, intercept: float, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self._env.has_contexts:
            found = (self._actions @ (self._scaling(self._table[rows]) @ weights).T).T
        elif self._env.candidates is not None:
            listed = np.asarray(self._env.candidates)[rows]
            projected = self._scaling(self._table[rows]) @ weights
            found = np.stack([(self._actions[own] * projected).sum(axis=1) for own in listed.T], 1)
        else:
            indices = self._env.places(rows[:, None], np.arange(len(self._env.labels)))
            found = (self._scaling(self._table[indices.ravel()]) @ weights).reshape(indices.shape)
        return np.clip(intercept + found, *self._range)

    def _regression(self, rows: np.ndarray, intercept: float) -> "_Regression":
        actions, indices = self._log.actions[rows], rows
        if self._env.candidates is not None:
            actions = np.asarray(self._env.candidates)[rows, actions]
        elif not self._env.has_contexts:
            indices = self._env.places(rows, actions)
        played = self._actions[actions]
        played = played.toarray() if sparse.issparse(played) else played
        targets = self._log.rewards[rows] - intercept
        # An estimate multiplies a row's error by its weight, so a rare action's rows matter most.
        importance = self._log.uniform_weights[rows].clip(max=np.sqrt(len(rows)))
        return _Regression(self._scaling(self._table[indices]), played, targets, importance)


class _Regression(NamedTuple):
    """A weighted least-squares problem for W, which conjugate gradients solve."""

    features: Any
    actions: np.ndarray
    targets: np.ndarray
    importance: np.ndarray

    def predict(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("ne,ne->n", self.features @ weights, self.actions)

    def error(self, weights: np.ndarray) -> float:
        return float(self.importance @ (self.targets - self.predict(weights)) ** 2)

    def solve(self, ridge: float, start: np.ndarray) -> np.ndarray:
        def transposed(values: np.ndarray) -> np.ndarray:
            return np.ravel(self.features.T @ ((self.importance * values)[:, None] * self.actions))

        def normal(flat: np.ndarray) -> np.ndarray:
            return transposed(self.predict(flat.reshape(start.shape))) + ridge * flat

        matrix = linalg.LinearOperator((start.size, start.size), normal, dtype=np.float64)
        found, _ = linalg.cg(
            matrix, transposed(self.targets), start.ravel(), rtol=1e-2, maxiter=_SOLVER_STEPS
        )
        return found.reshape(start.shape)


def _width(table: Any) -> int:
    """How many numbers a row stores, on average."""
    return max(1, table.nnz // table.shape[0]) if sparse.issparse(table) else table.shape[1]
