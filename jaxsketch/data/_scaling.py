"""Standardise columns, and scale rows."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxsketch.data._encoder import Standardiser
from jaxsketch.data._errors import DataError, check_choice

Rows: TypeAlias = np.ndarray | sparse.csr_array
Numbers: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix

SCALES = ("unit", "standard", "longest", "none")

# A standardised row this short is the mean row plus rounding, and is set to zero.
_NEGLIGIBLE = 1e-10
_HUGE = 1e150  # Its square still fits in a float.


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
        matrix = _copy(features)
    except (TypeError, ValueError) as error:
        raise DataError(f"Features must be a matrix of real numbers: {error}.") from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise DataError(f"Features must have shape (rows, features), not {matrix.shape}.")
    if not np.isfinite(values_of(matrix)).all():
        raise DataError("Features must be finite; `from_arrays` fills missing values.")
    return apply(matrix, fit(matrix, scale), scale, intercept=False)


def fit(features: Numbers, scale: str) -> Standardiser | None:
    """Find how to standardise the columns. Sparse ones are not centred, and so stay sparse."""
    matrix = _copy(features)
    values, (rows, width) = values_of(matrix), matrix.shape
    if scale == "none" or width == 0:
        return None
    if scale == "longest":
        values *= (power := _powers_of_two(values.min(initial=0), values.max(initial=0)))
        factor = 1 / (np.sqrt((matrix * matrix).sum(axis=1).max()) or 1)
        return Standardiser(*(np.full(width, x) for x in (power, 0.0, factor)))
    if isinstance(matrix, np.ndarray):
        low, high = matrix.min(axis=0), matrix.max(axis=0)
        matrix *= (power := _powers_of_two(low, high))
        matrix -= (centre := matrix.mean(axis=0))
        squares = np.einsum("ij,ij->j", matrix, matrix)
    else:
        low, high = (bound(axis=0).toarray().ravel() for bound in (matrix.min, matrix.max))
        power, centre, columns = _powers_of_two(low, high), np.zeros(width), matrix.indices
        values *= power[columns]
        mean = np.bincount(columns, values, width) / rows
        zeros = rows - np.bincount(columns, minlength=width)
        squares = np.bincount(columns, (values - mean[columns]) ** 2, width) + zeros * mean**2
    return Standardiser(power, centre, _inverse(np.sqrt(squares / rows), low < high))


def apply(
    features: Numbers, standardiser: Standardiser | None, scale: str, intercept: bool
) -> Rows:
    """A copy of `features`, standardised, scaled to length 1 if asked, and given an intercept."""
    matrix = _copy(features)
    if standardiser is not None:
        values = values_of(matrix)
        columns = slice(None) if isinstance(matrix, np.ndarray) else matrix.indices
        with np.errstate(over="ignore", invalid="ignore"):
            values *= standardiser.power[columns]
            values -= standardiser.centre[columns]
            values *= standardiser.factor[columns]
        if not (np.abs(values) < _HUGE).all():
            raise DataError("A value is too far from those of the table to be scaled like them.")
    ones = np.ones((matrix.shape[0], 1))
    if isinstance(matrix, np.ndarray):
        if scale == "unit":
            lengths = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
            matrix *= _inverse(lengths, lengths > _NEGLIGIBLE)[:, None]
        return np.concatenate([matrix, ones], axis=1) if intercept else matrix
    if scale == "unit":
        lengths = np.sqrt(matrix.power(2).sum(axis=1))
        matrix.data *= np.repeat(_inverse(lengths, lengths > 0), np.diff(matrix.indptr))
    if scale != "none":
        matrix.eliminate_zeros()
    return sparse.hstack([matrix, sparse.csr_array(ones)], format="csr") if intercept else matrix


def _copy(features: Numbers) -> Rows:
    if not sparse.issparse(features):
        return np.array(features, dtype=np.float64, order="C")
    copy = sparse.csr_array(features, dtype=np.float64, copy=True)
    copy.sum_duplicates()
    return copy


def values_of(matrix: Rows) -> np.ndarray:
    """A view of the values that a dense or a sparse matrix stores."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _powers_of_two(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Powers of two that bring each column near 1, so that its squares cannot overflow."""
    _, exponent = np.frexp(np.maximum(-low, high))
    return np.ldexp(1.0, -np.maximum(exponent, -1000))


def _inverse(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=where)
