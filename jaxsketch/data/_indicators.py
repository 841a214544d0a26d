"""One-hot encoding, for dense and for sparse matrices."""

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import quote
from jaxsketch.data._raw import Matrix


def one_hot(encoder: Encoder, matrix: Matrix) -> Matrix:
    """Replace each column of category codes by indicators. A NaN code sets no indicator."""
    if not (encoder.one_hot and encoder.nominals):
        return matrix
    starts = encoder.starts()
    rows, width = matrix.shape[0], int(starts[-1])
    _limits.check_columns(width)
    nominal = np.isin(np.arange(matrix.shape[1]), list(encoder.nominals))
    if isinstance(matrix, np.ndarray):
        widest = quote(encoder.input_names()[np.diff(starts).argmax()])
        remedy = f"That is after one-hot encoding: use --drop {widest} or --categories integer."
        _limits.check_cells(rows * width, remedy)
        encoded, codes = np.zeros((rows, width)), matrix[:, nominal]
        encoded[:, starts[:-1][~nominal]] = matrix[:, ~nominal]
        targets = starts[:-1][nominal] + np.nan_to_num(codes).astype(int)
        np.put_along_axis(encoded, targets, ~np.isnan(codes), axis=1)
        return encoded
    cells = matrix.tocoo()
    kept = np.where(nominal[cells.col], cells.data > 0, cells.data != 0)
    values, row, column = cells.data[kept], cells.row[kept], cells.col[kept]
    targets = starts[column] + np.where(nominal[column], values - 1, 0).astype(int)
    values = np.where(nominal[column], 1.0, values)
    return sparse.csc_array((values, (row, targets)), shape=(rows, width))
