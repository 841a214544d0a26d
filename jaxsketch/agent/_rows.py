"""Rows of features on the host, dense or sparse, padded so that few shapes are compiled."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsketch.arms import SparseArms, entries, on_host

Rows: TypeAlias = Any  # A NumPy array (n, d), or `SparseArms` that hold NumPy arrays.


def padded(count: int) -> int:
    """Round a size up to 8, 16, 32 and so on."""
    return max(8, 1 << (count - 1).bit_length())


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


@np.errstate(over="ignore")  # `check_finite` reports an overflow, with its row.
def as_rows(value: Any, dim: int, dtype: np.dtype) -> Rows:
    """Convert (n, d) or (d,) features to rows. The result may share the caller's memory."""
    rows: Any = value if is_sparse(value) else as_numbers("The features", value)
    if rows.ndim not in (1, 2) or rows.shape[-1] != dim:
        raise ValueError(f"This agent takes rows of {dim} features, got shape {rows.shape}.")
    if isinstance(rows, np.ndarray):
        return rows.astype(dtype, copy=False).reshape(-1, dim)
    if not isinstance(rows, SparseArms):
        rows = on_host((rows.reshape(1, -1) if rows.ndim == 1 else rows).tocsr())
    indices, values = np.atleast_2d(rows.indices, as_numbers("arms", rows.values))
    return joined([SparseArms(indices.astype(np.int32), values.astype(dtype), dim)])


@functools.cache
def largest(dtype: np.dtype) -> float:
    """The largest feature or reward for which sums of squares stay finite over any run."""
    return float(np.finfo(dtype).max) ** (1 / 3)


def check_finite(rows: Rows, numbers: Sequence[int]) -> None:
    """Refuse features that are not finite or too large. `numbers` names each row in the message."""
    values, limit = entries(rows), largest(rows.dtype)
    if float(np.vdot(values, values)) < limit**2 or (valid := abs(values) <= limit).all():
        return
    row, column = np.argwhere(~valid)[0]
    raise ValueError(
        f"Features must be finite, and within ±{limit:.0e}; "
        f"but row {numbers[row]} (from 0) holds {values[row, column]:g}."
    )


def take(rows: Rows, index: Any) -> Rows:
    """Index the rows on the host. `SparseArms.__getitem__` would move them to the device."""
    return jax.tree.map(lambda x: x[index], rows) if isinstance(rows, SparseArms) else rows[index]


def joined(parts: Sequence[Rows]) -> Rows:
    """Concatenate rows. The result is sparse if any part is, with a `padded` number of entries."""
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array

        parts = [part if is_sparse(part) else on_host(csr_array(part)) for part in parts]
        width = padded(max(part.values.shape[1] for part in parts))
        parts = jax.tree.map(lambda x: np.pad(x, ((0, 0), (0, width - x.shape[1]))), parts)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
