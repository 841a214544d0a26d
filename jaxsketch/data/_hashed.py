"""Hash named features into the columns of a sparse matrix."""

import itertools
import math
from collections.abc import Iterable, Mapping, Set
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from jaxsketch.data._errors import DataError, quote

Pairs: TypeAlias = list[tuple[str, float]]

DEFAULT_DIM = 2**18
LARGEST = float(np.finfo(np.float32).max)


def hash_features(rows: Any, dim: int = DEFAULT_DIM) -> sparse.csr_array:
    """Give each named feature a column by its hash, so that no vocabulary is needed.

    A number is its name's value, and text is a feature "name=text" of value 1. Mappings and lists
    may nest: {"tags": ["new", "red"]} has "tags=new" and "tags=red", and a list of numbers is a
    vector. None and NaN give nothing. So an id that is a number must be given as text.

    Each name also has a sign, so that collisions cancel on average. The hash is that of
    scikit-learn's `FeatureHasher`, and is the same in every process.

    Args:
        rows: One mapping, a DataFrame, or any number of rows, each a mapping or a list of tokens.
        dim: The number of columns, below 2³¹. A larger number takes no more memory.

    Returns:
        (rows, dim), in float64. Every policy takes it as arms.

    Raises:
        DataError: If a value is infinite, or neither a number, text, a list nor a mapping.

    References:
        Weinberger et al., 2009.

    Examples:
        >>> arms = js.data.hash_features([{"price": 2.5, "colour": "red"}, ["on", "sale"]], 2**20)
        >>> arms.shape, abs(arms).sum(axis=1).tolist()
        ((2, 1048576), [3.5, 2.0])
    """
    check_dim(dim)

    def read(number: int, row: Any) -> Pairs:
        try:
            if isinstance(row, str | bytes) or not isinstance(row, Iterable):
                raise DataError(f"it is a {type(row).__name__}, not a mapping or a list of tokens.")
            return named(row)
        except DataError as error:
            raise DataError(f"Row {number}: {error}") from None

    return hashed((read(number, row) for number, row in enumerate(records(rows), 1)), dim)


def check_dim(dim: Any) -> None:
    if isinstance(dim, bool) or not (isinstance(dim, int | np.integer) and 0 < dim < 2**31):
        raise DataError(f"dim must be a whole number from 1 to 2³¹ - 1, not {dim!r}.")


def is_record(value: Any) -> bool:
    """Whether this is one row with names: a mapping, a named tuple or a row of a DataFrame."""
    if isinstance(value, Mapping):
        return not hasattr(value, "nnz")  # SciPy's `dok_array` is a mapping too.
    return hasattr(value, "_asdict") or _is_series(value)


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def records(rows: Any) -> Iterable[Any]:
    """One row or a collection of rows, as an iterable of rows."""
    if _is_series(rows) and len(rows) and all(isinstance(row, list | Mapping) for row in rows):
        return rows  # A column of rows.
    if is_record(rows) or isinstance(rows, str | bytes) or not np.iterable(rows):
        return [rows]
    return to_dict("records") if (to_dict := getattr(rows, "to_dict", None)) else rows


def named(value: Any, *, comments: bool = False) -> Pairs:
    """Flatten nested mappings and lists into pairs of name and value.

    Args:
        value: A mapping, a list, text or a number.
        comments: Whether a key that starts with "_" is no feature, and "_text" holds tokens, as in
            Vowpal Wabbit's JSON.
    """
    pairs: Pairs = []

    def add(path: str, value: Any) -> None:  # `path` is empty, or ends in "=".
        if isinstance(value, str):
            pairs.append((path + value, 1.0))
        elif isinstance(value, float | int | np.number | np.bool_ | Decimal):
            if abs(number := float(value)) > LARGEST:
                raise DataError(f"{quote(path[:-1])} is {number:g}, which is too large.")
            if number and not math.isnan(number):
                pairs.append((path[:-1], number))
        elif is_record(value):
            for key, field in (value._asdict() if hasattr(value, "_asdict") else value).items():
                if not (comments and str(key).startswith("_")):
                    add(f"{path}{key}=", field)
                elif key == "_text" and isinstance(field, str):
                    add(path, field.split())
        elif isinstance(value, Set):
            add(path, sorted(map(str, value)))
        elif isinstance(value, Iterable) and not isinstance(value, bytes):
            for index, entry in enumerate(value):
                add(path if isinstance(entry, str | Mapping) else f"{path}[{index}]=", entry)
        elif value is not None and type(value).__name__ not in ("NAType", "NaTType"):
            raise DataError(
                f"{quote(path[:-1])} holds a {type(value).__name__}. Give a number or text."
            )

    add("", value)
    return pairs


def hashed(rows: Iterable[Pairs], dim: int, dtype: type = np.float64) -> sparse.csr_array:
    from sklearn.feature_extraction import FeatureHasher

    # FeatureHasher refuses an empty input, so one empty row is added and removed again.
    hasher = FeatureHasher(int(dim), input_type="pair", dtype=dtype)
    matrix = sparse.csr_array(hasher.transform(itertools.chain(rows, [[]])))
    matrix.resize(matrix.shape[0] - 1, dim)
    return matrix
