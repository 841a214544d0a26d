"""Standardise columns, and scale rows."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxsketch.data._errors import DataError, check_choice

Rows: TypeAlias = np.ndarray | sparse.csr_array
Numbers: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix

SCALES = ("unit", "standard", "longest", "none")

# A standardised row this short is the mean row plus rounding, and is set to zero.
_NEGLIGIBLE = 1e-10
_HUGE = 1e150  # The largest standardised value. Its square still fits in a float.


class Standardiser(NamedTuple):
    """Column j is standardised as (x * power[j] - centre[j]) * factor[j]."""

    power: np.ndarray
    centre: np.ndarray
    factor: np.ndarray


def rescale(features: Numbers, scale: str = "unit") -> np.ndarray | sparse.csr_array:
    """Scale a matrix as `load` does.

    Args:
        features: (rows, features), an array or a SciPy sparse matrix of finite numbers. A sparse
            one stays sparse: its columns are divided by their standard deviations, but not centred.
        scale: "standard" gives each column mean 0 and variance 1, and makes constant ones zero.
            "unit" then scales each row that is not zero to length 1. "longest" only divides all
            the rows by the length of the longest. "none" changes nothing.

    Returns:
        A scaled float64 copy, (rows, features).

    Examples:
        >>> js.data.rescale([[1, 7], [3, 7]], "standard").tolist()
        [[-1.0, 0.0], [1.0, 0.0]]
    """
    check_choice("--scale", scale, SCALES)
    try:
        if np.iscomplexobj(features):
            raise TypeError("they are complex")
        if sparse.issparse(features):
            matrix = sparse.csr_array(features, dtype=np.float64, copy=True)
            matrix.sum_duplicates()
        else:
            matrix = np.array(features, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"Features must be a matrix of real numbers: {error}.") from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise DataError(f"Features must have shape (rows, features), not {matrix.shape}.")
    if not np.isfinite(entries(matrix)[0]).all():
        raise DataError("Features must be finite; `from_arrays` fills missing values.")
    return apply(matrix, fit(matrix, scale), scale, intercept=False)


def entries(matrix: Rows) -> tuple[np.ndarray, Any]:
    """A view of the stored values, and an index that selects the column of each."""
    if isinstance(matrix, np.ndarray):
        return matrix, slice(None)
    return matrix.data, matrix.indices


def fit(matrix: Rows, scale: str) -> Standardiser | None:
    """Find how to standardise the columns. Sparse ones are not centred, and so stay sparse."""
    rows, width = matrix.shape
    if scale == "none" or width == 0:
        return None
    low, high = (sparse.coo_array(x).toarray().ravel() for x in (matrix.min(0), matrix.max(0)))
    sizes = np.maximum(-low, high)
    # Powers of two bring the values near 1 without rounding, so that squares cannot overflow.
    _, exponents = np.frexp(np.full(width, sizes.max()) if scale == "longest" else sizes)
    power, matrix = np.ldexp(1.0, -np.maximum(exponents, -1000)), matrix.copy()
    values, columns = entries(matrix)
    values *= power[columns]
    if scale == "longest":
        factor = 1 / (np.sqrt((matrix * matrix).sum(axis=1).max()) or 1)
        return Standardiser(power, np.zeros(width), np.full(width, factor))
    if isinstance(matrix, np.ndarray):
        matrix -= (centre := matrix.mean(axis=0))
        squares = np.einsum("ij,ij->j", matrix, matrix)
    else:
        centre, mean = np.zeros(width), np.bincount(columns, values, width) / rows
        zeros = rows - np.bincount(columns, minlength=width)
        squares = np.bincount(columns, (values - mean[columns]) ** 2, width) + zeros * mean**2
    return Standardiser(power, centre, _inverse(np.sqrt(squares / rows), low < high))


def apply(matrix: Rows, standardiser: Standardiser | None, scale: str, intercept: bool) -> Rows:
    """Standardise columns, scale rows and add the intercept. This may overwrite `matrix`."""
    if isinstance(matrix, np.ndarray):
        matrix = np.ascontiguousarray(matrix)  # The layout affects how sums are rounded.
    values, columns = entries(matrix)
    if standardiser is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            values *= standardiser.power[columns]
            values -= standardiser.centre[columns]
            values *= standardiser.factor[columns]
        if not (np.abs(values) < _HUGE).all():
            raise DataError("A value is too far from those of the table to be scaled like them.")
    ones = np.ones((matrix.shape[0], 1))
    if isinstance(matrix, np.ndarray):
        if scale == "unit":
            matrix *= _inverse(lengths := _lengths(matrix), lengths > _NEGLIGIBLE)[:, None]
        return np.concatenate([matrix, ones], axis=1) if intercept else matrix
    if scale == "unit":
        lengths = np.repeat(_lengths(matrix), np.diff(matrix.indptr))
        values *= _inverse(lengths, lengths > 0)
    if scale != "none":
        matrix.eliminate_zeros()
    return sparse.hstack([matrix, sparse.csr_array(ones)], format="csr") if intercept else matrix


def _lengths(matrix: Rows) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt(matrix.power(2).sum(axis=1))


def _inverse(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=where)
