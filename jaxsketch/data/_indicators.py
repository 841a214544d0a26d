"""One-hot encoding, for dense and for sparse matrices."""

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import quote
from jaxsketch.data._raw import Matrix


class OneHot:
    """Replaces each column of category codes by indicators."""

    def __init__(self, encoder: Encoder) -> None:
        self._applies = encoder.one_hot and bool(encoder.nominals)
        if not self._applies:
            return
        self._starts = starts = encoder.starts()
        _limits.check_columns(int(starts[-1]))
        self._is_nominal = np.isin(np.arange(len(encoder.inputs)), list(encoder.nominals))
        self._inputs = np.repeat(np.arange(len(encoder.inputs)), np.diff(starts))  # By feature.
        self._is_indicator = self._is_nominal[self._inputs]
        self._codes = np.arange(starts[-1], dtype=float) - starts[self._inputs]
        widest = quote(encoder.input_names()[np.diff(starts).argmax()])
        self._remedy = (
            f"That is after one-hot encoding: use --drop {widest} or --categories integer."
        )

    def __call__(self, matrix: Matrix) -> Matrix:
        if not self._applies:
            return matrix
        rows, width = matrix.shape[0], len(self._inputs)
        if isinstance(matrix, np.ndarray):
            _limits.check_cells(rows * width, self._remedy)
            features = matrix.take(self._inputs, axis=1)
            np.copyto(features, features == self._codes, where=self._is_indicator)
            return features
        cells = matrix.tocoo()
        cells.eliminate_zeros()
        is_code = self._is_nominal[cells.col]
        columns = self._starts[cells.col] + np.where(is_code, cells.data - 1, 0).astype(int)
        values = np.where(is_code, 1.0, cells.data)
        return sparse.csc_array((values, (cells.row, columns)), shape=(rows, width))
