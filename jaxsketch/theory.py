"""The paper's radii and bounds, with explicit constants, to hold against what a run measures.

Arguments broadcast and may be traced. Settings are checked where they can be read. Measurements
are not, so that the NaN of a failed run passes through.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import _checks
from jaxsketch.policies.radii import Knowledge, Radius, radius

__all__ = [
    "GAUSSIAN",
    "Knowledge",
    "Radius",
    "SamplingConstants",
    "effective_size",
    "gap_regret_bound",
    "leverage_bound",
    "log_det_bound",
    "radius",
    "regret_bound",
    "spectral_error",
    "thompson_regret_bound",
]


class SamplingConstants(NamedTuple):
    """What the bound on Thompson sampling needs to know of its noise η, in d dimensions."""

    p: float  # u'η ≥ 1 with chance p or more, for every u of length 1.
    c: float  # ‖η‖² ≤ c d ln(c' d/δ) with chance 1 - δ or more.
    c_prime: float


# Abeille and Lazaric, "Linear Thompson Sampling Revisited", 2017.
GAUSSIAN = SamplingConstants(p=1 / (4 * math.sqrt(math.e * math.pi)), c=2.0, c_prime=2.0)


def spectral_error(eigenvalues: Any, sketch_size: Any, ridge: Any) -> Array:
    """ε: the least, over k < m, of the sum of all but the k largest eigenvalues over λ(m - k).

    Whatever the block, the total shrinkage is at most λε.

    Args:
        eigenvalues: those of X'X, along the last axis and in any order. Zeros may be left out.
        sketch_size: m.
        ridge: λ.
    """
    eigenvalues = jnp.asarray(eigenvalues)
    if not eigenvalues.ndim:
        raise ValueError(f"eigenvalues must have an axis, got the scalar {eigenvalues}.")
    return _least_tail(eigenvalues, _counts("sketch_size", sketch_size)) / _positives(
        "ridge", ridge
    )


@jax.jit
def _least_tail(eigenvalues: Array, size: Array) -> Array:
    # Summed from the small end, where a solver's rounding may have left some below zero.
    ascending = jnp.insert(jnp.sort(jnp.maximum(eigenvalues, 0)), 0, 0, axis=-1)
    tails = jnp.cumsum(ascending, axis=-1)[..., ::-1]
    spare = size[..., None] - jnp.arange(tails.shape[-1])
    return jnp.min(jnp.where(spare > 0, tails / jnp.maximum(spare, 1), jnp.inf), axis=-1)


def effective_size(error: Any, *, sketch_size: Any, dim: Any) -> Array:
    """m̃ = m + d ln(1 + ε), which takes the place of d in the regret. `error` is ε."""
    return _counts("sketch_size", sketch_size) + _counts("dim", dim) * jnp.log1p(jnp.asarray(error))


def log_det_bound(
    shrinkage: Any,
    *,
    sketch_size: Any,
    dim: Any,
    horizon: Any,
    ridge: Any,
    arm_norm: Any = 1.0,
    block: Any = 1,
) -> Array:
    """A bound on ln det(V/λ) after T rounds: d ln(1 + ρ̄/λ) + r ln(1 + TL²/(rλ)).

    ρ̄ is `shrinkage`, L is `arm_norm`, and r = m + block - 1 is the most rows of the sketch.
    """
    ridge = _positives("ridge", ridge)
    lost = _counts("dim", dim) * jnp.log1p(jnp.asarray(shrinkage) / ridge)
    return lost + _volume(sketch_size, block, horizon, ridge, arm_norm)


def leverage_bound(
    error: Any,
    *,
    sketch_size: Any,
    dim: Any,
    horizon: Any,
    ridge: Any,
    arm_norm: Any = 1.0,
    block: Any = 1,
) -> Array:
    """A bound on Λ = Σ min(1, width²) over T rounds: 2(1 + ε)(m̃ + r ln(1 + TL²/(rλ))).

    ε is `error`, from `spectral_error`. L and r are as in `log_det_bound`.
    """
    size = effective_size(error, sketch_size=sketch_size, dim=dim)
    volume = _volume(sketch_size, block, horizon, _positives("ridge", ridge), arm_norm)
    return 2 * (1 + jnp.asarray(error)) * (size + volume)


def regret_bound(
    beta: Any, leverage: Any, *, horizon: Any, ridge: Any, arm_norm: Any = 1.0
) -> Array:
    """2Mβ√(TΛ), with M = max(1, L/√λ): the regret of optimism, if its ellipsoid never misses.

    Args:
        beta: β, the largest radius of the run.
        leverage: Λ = Σ min(1, width²), as measured or from `leverage_bound`.
        horizon: T.
        ridge: λ.
        arm_norm: L, a bound on the length of an arm.
    """
    return 2 * jnp.asarray(beta) * _total_width(leverage, horizon, ridge, arm_norm)


def gap_regret_bound(
    beta: Any, leverage: Any, *, gap: Any, ridge: Any, arm_norm: Any = 1.0
) -> Array:
    """4M²β²Λ/Δ, where a round's regret is 0 or at least the `gap` Δ. See `regret_bound`."""
    scale = jnp.maximum(1, _widest(ridge, arm_norm)) * jnp.asarray(beta)
    return 4 * scale**2 * jnp.asarray(leverage) / _positives("gap", gap)


def thompson_regret_bound(
    beta: Any,
    leverage: Any,
    *,
    dim: Any,
    horizon: Any,
    ridge: Any,
    arm_norm: Any = 1.0,
    delta: Any = 0.05,
    constants: SamplingConstants = GAUSSIAN,
) -> Array:
    """(4γ/p + γ + β) M √(TΛ) + (4γ/p) √(8L²T ln(2/δ)/λ), which holds with chance 1 - δ.

    γ = β √(c d ln(c'd/δ')) bounds how far a sample strays. β must be taken at δ' = δ/(4T), as a
    Thompson policy takes its radius. The rest is as in `regret_bound`.
    """
    beta, dim, horizon = jnp.asarray(beta), _counts("dim", dim), _counts("horizon", horizon)
    delta = _each(_checks.fraction, "delta", delta)
    p, c, c_prime = constants
    gamma = beta * jnp.sqrt(c * dim * jnp.log(c_prime * dim * 4 * horizon / delta))
    widths = _total_width(leverage, horizon, ridge, arm_norm)
    azuma = _widest(ridge, arm_norm) * jnp.sqrt(8 * horizon * jnp.log(2 / delta))
    return (gamma + beta) * widths + 4 * gamma / p * (widths + azuma)


def _volume(sketch_size: Any, block: Any, horizon: Any, ridge: Array, arm_norm: Any) -> Array:
    size = _counts("sketch_size", sketch_size)
    block = size if isinstance(block, str) and block == "size" else _counts("block", block)
    rank = size + block - 1
    mass = _counts("horizon", horizon, least=0) * _positives("arm_norm", arm_norm) ** 2
    return rank * jnp.log1p(mass / (rank * ridge))


def _widest(ridge: Any, arm_norm: Any) -> Array:
    return _positives("arm_norm", arm_norm) / jnp.sqrt(_positives("ridge", ridge))


def _total_width(leverage: Any, horizon: Any, ridge: Any, arm_norm: Any) -> Array:
    """M √(TΛ), which bounds the sum of the chosen widths, by Cauchy and Schwarz."""
    root = jnp.sqrt(_counts("horizon", horizon, least=0) * jnp.asarray(leverage))
    return jnp.maximum(1, _widest(ridge, arm_norm)) * root


def _each(check: Callable[[str, Any], Any], name: str, values: Any) -> Array:
    """Check every entry that can be read. Counts become floats, whose products cannot overflow."""
    if not _checks.is_traced(values):
        for value in np.unique(values).tolist():
            check(name, value)
    return jnp.asarray(values, float)


def _positives(name: str, values: Any) -> Array:
    return _each(_checks.positive, name, values)


def _counts(name: str, values: Any, least: int = 1) -> Array:
    return _each(lambda name, value: _checks.count(name, value, least), name, values)
