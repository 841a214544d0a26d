"""Rows of features on the host, dense or sparse, padded so that few shapes are compiled."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsketch.arms import SparseArms, on_host

Rows: TypeAlias = Any  # A NumPy array (n, d), or `SparseArms` that hold NumPy arrays.

_SMALLEST = 8


def padded(count: int) -> int:
    """Round a size up to 8, 16, 32 and so on."""
    return max(_SMALLEST, 1 << (count - 1).bit_length())


def is_sparse(value: Any) -> bool:
    return isinstance(value, SparseArms) or hasattr(value, "tocsr")


def as_numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array
        if array.dtype.kind in "OV" and not any(isinstance(x, str | None) for x in array.flat):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be numbers in an array's shape, got {value!r:.80}.")


def as_rows(value: Any, dim: int, dtype: np.dtype) -> Rows:
    """Convert (n, d) or (d,) features to rows. The result may share the caller's memory."""
    if type(value) is np.ndarray and value.dtype == dtype and value.shape[1:] == (dim,):
        return value
    rows = value if is_sparse(value) else as_numbers("The features", value)
    if rows.ndim not in (1, 2) or rows.shape[-1] != dim:
        raise ValueError(f"This agent takes rows of {dim} features, got shape {rows.shape}.")
    if isinstance(rows, np.ndarray):
        return cast(rows, dtype).reshape(-1, dim)
    if not isinstance(rows, SparseArms):
        rows = on_host((rows.reshape(1, -1) if rows.ndim == 1 else rows).tocsr())
    indices, entries = np.atleast_2d(rows.indices, as_numbers("arms", rows.values))
    rows = SparseArms(indices.astype(np.int32), cast(entries, dtype), dim)  # type: ignore[arg-type]
    return _widened(rows, padded(entries.shape[1]))


def cast(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):  # `check_finite` names the row.
        return array.astype(dtype)


def values(rows: Rows) -> np.ndarray:
    return rows.values if isinstance(rows, SparseArms) else rows  # type: ignore[return-value]


@functools.cache
def largest(dtype: np.dtype) -> float:
    """The largest feature or reward for which sums of squares stay finite over any run."""
    return float(np.finfo(dtype).max) ** (1 / 3)


def check_finite(rows: Rows, first: int = 0) -> None:
    """Refuse features that are not finite or too large. `first` is the number of the first row."""
    entries = values(rows)
    limit = largest(entries.dtype)
    if float(np.vdot(entries, entries)) < limit**2 or (valid := abs(entries) <= limit).all():
        return
    row, column = np.argwhere(~valid)[0]
    raise ValueError(
        f"Features must be finite, and within ±{limit:.0e}; "
        f"but row {first + row} (from 0) holds {entries[row, column]:g}."
    )


def take(rows: Rows, index: Any) -> Rows:
    """Index the rows on the host. `SparseArms.__getitem__` would move them to the device."""
    if isinstance(rows, np.ndarray) or hasattr(rows, "tocsr"):
        return rows[index]
    return jax.tree.map(lambda array: array[index], rows)


def zeroed_except(rows: Rows, kept: np.ndarray) -> Rows:
    return jax.tree.map(lambda array: np.where(kept[:, None], array, 0), rows)


def lengthened(rows: Rows, count: int) -> Rows:
    """Append rows of zeros, up to `count` rows."""
    if isinstance(rows, SparseArms):
        return jax.tree.map(lambda array: lengthened(array, count), rows)
    zeros = np.zeros((count - len(rows), rows.shape[1]), rows.dtype)
    return np.concatenate([rows, zeros]) if len(zeros) else rows


def joined(parts: Sequence[Rows]) -> Rows:
    """Concatenate rows. The result is sparse if any part is."""
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array

        parts = [part if is_sparse(part) else on_host(csr_array(part)) for part in parts]
        width = padded(max(part.values.shape[1] for part in parts))
        parts = [_widened(part, width) for part in parts]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _widened(rows: Rows, width: int) -> Rows:
    return jax.tree.map(lambda array: np.pad(array, ((0, 0), (0, width - array.shape[1]))), rows)
