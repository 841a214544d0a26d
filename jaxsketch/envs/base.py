"""What an environment is."""

import warnings
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import _checks


class Round(NamedTuple):
    """One round, with the outcome of every arm. The policy sees only `arms` and `mask`."""

    arms: Array  # (K, d)
    rewards: Array  # (K,): what each arm would pay
    expected: Array | None = None  # (K,): None where regret is unknown
    mask: Array | None = None  # (K,): the arms that may be chosen
    observed: Array | None = None  # (K,): the arms whose reward would be revealed
    parameter: Array | None = None  # (d,): w*, where it is known


class Environment(Protocol):
    """Any object with these two methods. A NamedTuple's arrays enter `jit` as arguments.

    It may also have: `horizon`, its natural length; `limit`, the most rounds that it can give;
    `bounds`, the keywords of `theory.radius` that it knows; `finite`, true if no arm can hold a
    NaN; and `spectrum()`, the eigenvalues of an arm's second moment.
    """

    def init(self, key: Array) -> Any:
        """Draw what stays fixed for a whole run, such as w*."""

    def draw(self, key: Array, world: Any, t: Array) -> Round:
        """Round `t`, counted from 0. `key` is that round's own; `world` came from `init`."""


def probe(env: Environment) -> Round:
    """The shapes of a round."""
    for method in ("init", "draw"):
        if not hasattr(env, method):
            raise ValueError(f"An environment needs a method {method}; {type(env)} has none.")

    def first() -> Round:
        key = jax.random.key(0)
        return env.draw(key, env.init(key), jnp.int32(0))

    shapes = jax.eval_shape(first)
    if not isinstance(shapes, Round) or shapes.arms.ndim != 2:
        raise ValueError("An environment's draw must return a Round whose arms have shape (K, d).")
    for name in ("rewards", "expected", "mask", "observed"):
        field = getattr(shapes, name)
        if field is not None and field.shape != shapes.arms.shape[:1]:
            raise ValueError(
                f"A round has {len(shapes.arms)} arms, but its {name} has shape {field.shape}."
            )
    return shapes


def check_horizon(env: Environment, horizon: int | None, start: Any = 0) -> int:
    """The rounds to play from `start`: `horizon`, or else all that the environment has."""
    start = 0 if _checks.is_traced(start) else _checks.count("start", start, least=0)
    if horizon is None:
        natural = getattr(env, "horizon", None)
        if natural is None:
            raise ValueError("This environment has no natural length, so give a horizon.")
        horizon = natural - start
    horizon = _checks.count("horizon", horizon)
    limit = getattr(env, "limit", None) or 2**31 - 2**20
    if start + horizon > limit:
        raise ValueError(
            f"The environment has {limit:,} rounds, but the horizon asks for {start + horizon:,}."
        )
    natural = getattr(env, "horizon", None)
    if natural and getattr(env, "reshuffles", False) and start + horizon > natural:
        warnings.warn(
            f"The horizon of {start + horizon:,} is longer than the {natural:,} rounds that the "
            "data give, so rows are reshuffled and met again.",
            stacklevel=3,
        )
    return horizon


def as_floats(name: str, values: Any, ndim: int) -> Array:
    """An array of the working precision. float32 is kept even where float64 is enabled."""
    array = values if isinstance(values, jax.Array) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}.")
    if array.ndim != ndim or 0 in array.shape:
        raise ValueError(f"{name} must have {ndim} axes, none empty; got shape {array.shape}.")
    dtype = array.dtype if array.dtype == np.float32 else jax.dtypes.canonicalize_dtype(float)
    return jnp.asarray(array, dtype)


def known_finite(array: Array) -> bool:
    return not _checks.is_traced(array) and bool(np.isfinite(np.asarray(array)).all())
