"""A table's eigenvalues and its longest row, computed in little extra memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_LARGEST_EXACT = 2048  # The largest Gram matrix that is decomposed exactly.
_MOST_EIGENVALUES, _FEWEST_EIGENVALUES = 256, 16  # How many are estimated for a larger one.
_OVERSAMPLING, _PASSES = 10, 3
_ENTRIES = 2**21  # The most entries in a temporary float64 array.
_SPARSE_PRODUCTS = 2**25  # Limits a sparse table's entries times the eigenvalues sought.


def spectrum(table: Any) -> np.ndarray:
    """The eigenvalues of the mean of xx', largest first. For a large table, only the largest.

    `table` is (n, d): a NumPy array, or SciPy's compressed sparse rows.
    """
    rows, side = table.shape[0], min(table.shape)
    if not isinstance(table, np.ndarray):
        table = _without_empty_columns(table)
    if table.shape[0] < table.shape[1]:  # XX' has the same eigenvalues, and is the smaller.
        table = table.T if isinstance(table, np.ndarray) else table.T.tocsr()
    if table.shape[1] > _LARGEST_EXACT:
        values = _largest_eigenvalues(table)
    else:
        gram = np.zeros(table.shape[1:] * 2)
        for block in _blocks(table):
            gram += block.T @ block
        count = side if side <= _LARGEST_EXACT else _MOST_EIGENVALUES
        values = np.pad(np.linalg.eigvalsh(gram)[::-1], (0, count))[:count]
    return np.maximum(values, 0) / rows


def largest_norm(table: Any) -> float:
    squares = [(block * block).sum(axis=1) for block in _blocks(table)]
    return float(np.sqrt(np.nanmax(np.concatenate(squares))))


def _blocks(table: Any, width: int = 1) -> Iterator[Any]:
    """Consecutive blocks of rows in float64, sized so that a product of `width` columns fits."""
    if isinstance(table, np.ndarray):
        width = max(width, table.shape[1])
    step = max(1, _ENTRIES // width)
    for start in range(0, table.shape[0], step):
        yield table[start : start + step].astype(np.float64)


def _without_empty_columns(table: Any) -> Any:
    used = np.zeros(table.shape[1], bool)
    used[table.indices] = True
    columns = (np.cumsum(used, dtype=table.indices.dtype) - 1)[table.indices]
    return type(table)((table.data, columns, table.indptr), (table.shape[0], max(1, used.sum())))


def _largest_eigenvalues(table: Any) -> np.ndarray:
    """Estimate the largest eigenvalues of X'X by randomised subspace iteration.

    Only the table's shorter side gets a basis, which keeps the memory small.

    References:
        Halko, Martinsson and Tropp, "Finding Structure with Randomness", 2011.
    """
    from scipy import linalg

    side = table.shape[1]
    affordable = min(_ENTRIES // side, _SPARSE_PRODUCTS // max(getattr(table, "nnz", 0), 1))
    count = int(np.clip(affordable, _FEWEST_EIGENVALUES, _MOST_EIGENVALUES))
    image: Any = np.random.default_rng(0).normal(size=(side, count + _OVERSAMPLING))
    for left in range(_PASSES, -1, -1):
        # Only the last basis must be orthonormal. LU keeps the earlier ones independent, faster.
        basis = linalg.lu(image, permute_l=True)[0] if left else np.linalg.qr(image)[0]
        image = sum(block.T @ (block @ basis) for block in _blocks(table, basis.shape[1]))
    return np.linalg.eigvalsh(basis.T @ image)[::-1][:count]
