"""One-hot encoding, for dense and for sparse matrices."""

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import quote
from jaxsketch.data._raw import Matrix


class OneHot:
    """Replaces each column of category codes by indicators. A dense NaN makes all of them NaN."""

    def __init__(self, encoder: Encoder) -> None:
        self._applies = encoder.one_hot and bool(encoder.nominals)
        if not self._applies:
            return
        self._starts = starts = encoder.starts()
        _limits.check_columns(int(starts[-1]))
        self._is_nominal = np.isin(np.arange(len(encoder.inputs)), list(encoder.nominals))
        self._inputs = np.repeat(np.arange(len(encoder.inputs)), np.diff(starts))  # By feature.
        self._codes = np.arange(starts[-1], dtype=float) - starts[self._inputs]
        self._widest = quote(encoder.input_names()[np.diff(starts).argmax()])

    def __call__(self, matrix: Matrix) -> Matrix:
        if not self._applies:
            return matrix
        rows, width = matrix.shape[0], len(self._inputs)
        if isinstance(matrix, np.ndarray):
            remedy = f"use --drop {self._widest} or --categories integer"
            _limits.check_cells(rows * width, f"That is after one-hot encoding: {remedy}.")
            features = matrix.take(self._inputs, axis=1)
            is_code = self._is_nominal[self._inputs] & ~np.isnan(features)
            np.copyto(features, features == self._codes, where=is_code)
            return features
        cells = matrix.tocoo()
        cells.eliminate_zeros()
        is_code = self._is_nominal[cells.col]
        columns = self._starts[cells.col] + np.where(is_code, cells.data - 1, 0).astype(int)
        values = np.where(is_code, 1.0, cells.data)
        return sparse.csc_array((values, (cells.row, columns)), shape=(rows, width))
