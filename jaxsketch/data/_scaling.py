"""Standardise columns, and scale rows to length 1."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxsketch.data._errors import DataError, check_choice

SCALES = ("unit", "standard", "none")

# A standardised row this short is the mean row plus rounding, which must not be blown up.
_NEGLIGIBLE = 1e-10


def rescale(features: Any, scale: str = "unit") -> np.ndarray | sparse.csr_array:
    """A scaled float64 copy of `features` (rows, features).

    Args:
        features: An array or a SciPy sparse matrix of finite numbers. A sparse one stays sparse:
            its columns are divided by their standard deviations, but not centred.
        scale: "standard" gives each column mean 0 and variance 1, and makes constant ones zero.
            "unit" then scales each row that is not zero to length 1. "none" changes nothing.
    """
    check_choice("--scale", scale, SCALES)
    if np.iscomplexobj(features):
        raise DataError("Features must be real numbers, not complex ones.")
    try:
        if sparse.issparse(features):
            copy = sparse.csr_array(features, dtype=np.float64, copy=True)
            copy.sum_duplicates()
        else:
            copy = np.array(features, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"Features must be a matrix of numbers: {error}.") from error
    if copy.ndim != 2 or 0 in copy.shape:
        raise DataError(f"Features must have shape (rows, features), not {copy.shape}.")
    if not np.isfinite(copy.data if sparse.issparse(copy) else copy).all():
        raise DataError("Features must be finite; `from_arrays` fills missing values.")
    if scale != "none":
        (_scale_sparse if sparse.issparse(copy) else _scale_dense)(copy, unit=scale == "unit")
    return copy


def _scale_dense(matrix: np.ndarray, *, unit: bool) -> None:
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    matrix *= _normaliser(low, high)
    matrix -= matrix.mean(axis=0)
    matrix *= _inverse(np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix)), low < high)
    if unit:
        lengths = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
        matrix *= _inverse(lengths, lengths > _NEGLIGIBLE)[:, None]


def _scale_sparse(matrix: sparse.csr_array, *, unit: bool) -> None:
    rows, width = matrix.shape
    values, columns = matrix.data, matrix.indices
    low, high = (bound(axis=0).toarray().ravel() for bound in (matrix.min, matrix.max))
    values *= _normaliser(low, high)[columns]
    mean = np.bincount(columns, values, width) / rows
    zeros = rows - np.bincount(columns, minlength=width)
    squares = np.bincount(columns, (values - mean[columns]) ** 2, width) + zeros * mean**2
    values *= _inverse(np.sqrt(squares / rows), low < high)[columns]
    if unit:
        lengths = np.sqrt(matrix.power(2).sum(axis=1))
        values *= np.repeat(_inverse(lengths, lengths > 0), np.diff(matrix.indptr))
    matrix.eliminate_zeros()


def _normaliser(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Powers of two that bring each column near 1, so that its squares cannot overflow."""
    _, exponent = np.frexp(np.maximum(-low, high))
    return np.ldexp(1.0, -np.maximum(exponent, -1000))


def _inverse(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=where)
