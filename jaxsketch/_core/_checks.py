"""Checks of settings. A traced value passes, since it cannot be read."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsketch._core import _memory


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def number(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> Any:
    """Return `value` as a scalar that `jit` traces, or refuse it by name."""
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not holds(float(array)):
        shown = repr(value) if isinstance(value, str) else value
        raise ValueError(f"{name} must be {wanted}, got {shown}.")
    return np.float64(array)


def positive(name: str, value: Any) -> Any:
    return number(name, value, "a finite number above 0", lambda x: 0 < x < math.inf)


def non_negative(name: str, value: Any) -> Any:
    return number(name, value, "a finite number, 0 or more", lambda x: 0 <= x < math.inf)


def fraction(name: str, value: Any) -> Any:
    return number(name, value, "above 0 and at most 1", lambda x: 0 < x <= 1)


def probability(name: str, value: Any) -> Any:
    return number(name, value, "above 0 and below 1", lambda x: 0 < x < 1)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as a Python integer. It sets a shape, so it cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} sets a shape, so it cannot be traced; pass a Python integer.")
    wanted = f"a whole number, {least} or more"
    return int(number(name, value, wanted, lambda x: x.is_integer() and x >= least))


def optional_vector(name: str, value: Any) -> Any:
    if value is None or is_traced(value):
        return value
    array = np.asarray(value)
    if array.ndim != 1 or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a vector of finite numbers, got {value!r:.80}.")
    return array.astype(np.float64)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return str(value)


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def device_memory() -> int:
    """The bytes of the default device."""
    stats = default_device().memory_stats() or {}
    return int(stats.get("bytes_limit") or _memory.limit().size)


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


class TooLargeError(ValueError, MemoryError):
    """What was asked for cannot fit in memory. `needed` is its size in bytes."""

    def __init__(self, message: str, needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed
