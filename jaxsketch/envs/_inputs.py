"""Checks and conversions of the arrays from which environments are made."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core import _checks

# Shares of the rewards' spread: the rounding that is refused, and the spacing that is warned of.
_MOST_ROUNDING, _MOST_SPACING = 0.05, 0.01


def as_floats(name: str, values: Any, ndim: int) -> Array:
    """An array of the working precision. float32 is kept even where float64 is enabled."""
    array = values if isinstance(values, jax.Array) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}.")
    if array.ndim != ndim or 0 in array.shape:
        raise ValueError(f"{name} must have {ndim} axes, none empty; got shape {array.shape}.")
    dtype = array.dtype if array.dtype == np.float32 else jax.dtypes.canonicalize_dtype(float)
    return jnp.asarray(array, dtype)


def as_rewards(name: str, values: Any, ndim: int) -> Array:
    """`as_floats`, for values whose differences along the last axis must survive their offset."""
    rounded = as_floats(name, values, ndim)
    if _checks.is_traced(rounded) or _checks.is_traced(values):
        return rounded
    exact = np.ma.masked_invalid(np.asarray(values, np.float64))
    spread = float(np.sqrt(np.ma.filled(exact.var(axis=-1).mean(), 0)))
    if not spread > 1e-12 * np.ma.filled(abs(exact).max(), 0):  # They are all the same.
        return rounded
    size = float(np.sqrt((exact**2).mean()))
    error = float(np.sqrt(np.mean((np.asarray(rounded)[~exact.mask] - exact.compressed()) ** 2)))
    cause = f"{name} are near {size:.3g} and differ by about {spread:.3g}"
    remedy = "Subtract their offset, or enable float64 (JAX_ENABLE_X64=1)."
    if error > _MOST_ROUNDING * spread:
        raise ValueError(f"{cause}, which {rounded.dtype} cannot hold. {remedy}")
    if size * np.finfo(rounded.dtype).eps > _MOST_SPACING * spread:
        warnings.warn(
            f"{cause}, so in {rounded.dtype} a policy can hardly tell them apart. {remedy}",
            stacklevel=3,
        )
    return rounded


def known_finite(array: Array) -> bool:
    return not _checks.is_traced(array) and bool(np.isfinite(np.asarray(array)).all())


def check_length(name: str, values: Any, length: int) -> None:
    if np.shape(values) != (length,):
        raise ValueError(
            f"{name} must hold one value for each of the {length} rows, "
            f"got shape {np.shape(values)}."
        )


def numbers(name: str, values: Any, length: int) -> np.ndarray:
    """A number for each of `length` rows, in float64."""
    check_length(name, values := np.asarray(values), length)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, got {values.dtype}.")
    return values.astype(np.float64)


def names(name: str, values: Any, length: int) -> np.ndarray:
    """A label of any type for each of `length` rows."""
    if _checks.is_traced(values):
        raise ValueError(f"{name} set the number of arms, so they cannot be traced.")
    check_length(name, values := np.asarray(values), length)
    if values.dtype == object:
        import pandas as pd  # It is slow to import, and only objects can be None or pd.NA.

        missing = pd.isna(values)
    else:
        missing = values != values
    if missing.any():
        raise ValueError(f"{name} has no value in row {int(np.argmax(missing))} (from 0).")
    return values


def require(name: str, values: np.ndarray, good: np.ndarray, wanted: str) -> None:
    """Refuse a column by the first of its rows that is not `good`."""
    if not good.all():
        row = int(np.argmin(good))
        raise ValueError(f"{name} must be {wanted}, but row {row} (from 0) has {values[row]:g}.")
