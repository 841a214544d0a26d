"""Confidence radii and regret bounds for sketched linear bandits, with explicit constants.

Arguments broadcast and may be traced. A setting is checked unless it is traced. A measured value
is never checked, so that the NaN of a failed run passes through. The manual's page on the paper
lists where these formulas correct the printed ones.

References:
    Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits through Matrix Sketching", 2019.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks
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
    """The constants of Thompson sampling's d-dimensional noise η that its regret bound needs.

    Attributes:
        p: u'η ≥ 1 with probability p or more, for every u of length 1.
        c: ‖η‖² ≤ c d ln(c' d/δ) with probability 1 - δ or more.
        c_prime: c' in the same inequality.

    Examples:
        >>> js.theory.GAUSSIAN._replace(p=0.15)
        SamplingConstants(p=0.15, c=2.0, c_prime=2.0)
    """

    p: float
    c: float
    c_prime: float


GAUSSIAN = SamplingConstants(p=1 / (4 * math.sqrt(math.e * math.pi)), c=2.0, c_prime=2.0)
"""The constants of standard normal noise.

They are credited to Abeille and Lazaric, "Linear Thompson Sampling Revisited", 2017. The tests
check them against the normal and χ² tails; they were not checked against that paper.
"""


def spectral_error(eigenvalues: ArrayLike, sketch_size: ArrayLike, ridge: ArrayLike) -> Array:
    """The spectral error ε, which measures how much of X'X a sketch of size m must lose.

    It is the minimum, over k < m, of the sum of all but the k largest eigenvalues, divided by
    λ(m - k). The total shrinkage is at most λε, for any block.

    Args:
        eigenvalues: (..., n): the eigenvalues of X'X, in any order. Zeros may be left out.
        sketch_size: m, the size of the sketch.
        ridge: λ > 0.

    Returns:
        ε, in the shape to which `sketch_size`, `ridge` and the leading axes of `eigenvalues`
        broadcast.

    Examples:
        >>> js.theory.spectral_error([9.0, 2.0, 1.0], sketch_size=[1, 2, 4], ridge=1.0).tolist()
        [12.0, 3.0, 0.0]
    """
    eigenvalues = jnp.asarray(eigenvalues)
    if not eigenvalues.ndim:
        raise ValueError(f"eigenvalues must have an axis, got the scalar {eigenvalues}.")
    tail = _least_tail(eigenvalues, _counts("sketch_size", sketch_size))
    return tail / _positives("ridge", ridge)


@jax.jit
def _least_tail(eigenvalues: Array, size: Array) -> Array:
    # Sum from the small end for accuracy. A solver's rounding may have left some values below 0.
    ascending = jnp.insert(jnp.sort(jnp.maximum(eigenvalues, 0)), 0, 0, axis=-1)
    tails = jnp.cumsum(ascending, axis=-1)[..., ::-1]
    spare = size[..., None] - jnp.arange(tails.shape[-1])
    return jnp.min(jnp.where(spare > 0, tails / jnp.maximum(spare, 1), jnp.inf), axis=-1)


def effective_size(error: ArrayLike, *, sketch_size: ArrayLike, dim: ArrayLike) -> Array:
    """The effective size m̃ = m + d ln(1 + ε), which takes the place of d in the regret bounds.

    Args:
        error: ε, from `spectral_error`.
        sketch_size: m, the size of the sketch.
        dim: d, the number of features.

    Returns:
        m̃, in the shape to which the arguments broadcast.

    Examples:
        >>> round(js.theory.effective_size(0.1, sketch_size=8, dim=100).item(), 1)
        17.5
    """
    return _counts("sketch_size", sketch_size) + _counts("dim", dim) * jnp.log1p(jnp.asarray(error))


def log_det_bound(
    shrinkage: ArrayLike,
    *,
    sketch_size: ArrayLike,
    dim: ArrayLike,
    horizon: ArrayLike,
    ridge: ArrayLike,
    arm_norm: ArrayLike = 1.0,
    block: ArrayLike | Literal["size"] = 1,
) -> Array:
    """A bound on ln det(V/λ) after T rounds: d ln(1 + ρ̄/λ) + r ln(1 + TL²/(rλ)).

    Args:
        shrinkage: ρ̄, the sketch's total shrinkage.
        sketch_size: m, the size of the sketch.
        dim: d, the number of features.
        horizon: T, the number of rounds.
        ridge: λ > 0.
        arm_norm: L, a bound on the norm of an arm.
        block: the rows between two shrinks, or "size" for m. The sketch holds at most
            r = m + block - 1 rows.

    Returns:
        The bound, in the shape to which the arguments broadcast.

    Examples:
        >>> bound = js.theory.log_det_bound(0.5, sketch_size=8, dim=100, horizon=1000, ridge=1.0)
        >>> round(bound.item(), 1)
        79.2
    """
    ridge = _positives("ridge", ridge)
    lost = _counts("dim", dim) * jnp.log1p(jnp.asarray(shrinkage) / ridge)
    return lost + _log_volume(sketch_size, block, horizon, ridge, arm_norm)


def leverage_bound(
    error: ArrayLike,
    *,
    sketch_size: ArrayLike,
    dim: ArrayLike,
    horizon: ArrayLike,
    ridge: ArrayLike,
    arm_norm: ArrayLike = 1.0,
    block: ArrayLike | Literal["size"] = 1,
) -> Array:
    """A bound on Λ = Σ min(1, width²) over T rounds: 2(1 + ε)(m̃ + r ln(1 + TL²/(rλ))).

    Args:
        error: ε, from `spectral_error`.
        sketch_size: m, the size of the sketch.
        dim: d, the number of features.
        horizon: T, the number of rounds.
        ridge: λ > 0.
        arm_norm: L, a bound on the norm of an arm.
        block: the rows between two shrinks, or "size" for m. The sketch holds at most
            r = m + block - 1 rows.

    Returns:
        The bound, in the shape to which the arguments broadcast.

    Examples:
        >>> bound = js.theory.leverage_bound(0.1, sketch_size=8, dim=100, horizon=1000, ridge=1.0)
        >>> round(bound.item(), 1)
        123.7
    """
    size = effective_size(error, sketch_size=sketch_size, dim=dim)
    volume = _log_volume(sketch_size, block, horizon, _positives("ridge", ridge), arm_norm)
    return 2 * (1 + jnp.asarray(error)) * (size + volume)


def regret_bound(
    beta: ArrayLike,
    leverage: ArrayLike,
    *,
    horizon: ArrayLike,
    ridge: ArrayLike,
    arm_norm: ArrayLike = 1.0,
) -> Array:
    """A bound on the regret of an optimistic policy: 2Mβ√(TΛ), with M = max(1, L/√λ).

    It holds on every run in which the confidence ellipsoid always contains w*.

    Args:
        beta: β, the largest radius of the run.
        leverage: Λ = Σ min(1, width²), as measured or from `leverage_bound`.
        horizon: T, the number of rounds.
        ridge: λ > 0.
        arm_norm: L, a bound on the norm of an arm.

    Returns:
        A bound on the regret over T rounds, in the shape to which the arguments broadcast.

    Examples:
        >>> js.theory.regret_bound(beta=2.0, leverage=25.0, horizon=10_000, ridge=1.0).item()
        2000.0
    """
    return 2 * jnp.asarray(beta) * _total_width(leverage, horizon, ridge, arm_norm)


def gap_regret_bound(
    beta: ArrayLike,
    leverage: ArrayLike,
    *,
    gap: ArrayLike,
    ridge: ArrayLike,
    arm_norm: ArrayLike = 1.0,
) -> Array:
    """A bound on the regret of an optimistic policy, given a gap Δ: 4M²β²Λ/Δ.

    M is max(1, L/√λ). The bound holds on the same runs as `regret_bound`.

    Args:
        beta: β, the largest radius of the run.
        leverage: Λ = Σ min(1, width²), as measured or from `leverage_bound`.
        gap: Δ > 0. A round's regret is 0 or at least this.
        ridge: λ > 0.
        arm_norm: L, a bound on the norm of an arm.

    Returns:
        A bound on the regret, in the shape to which the arguments broadcast.

    Examples:
        >>> js.theory.gap_regret_bound(beta=2.0, leverage=25.0, gap=0.5, ridge=1.0).item()
        800.0
    """
    scale = jnp.maximum(1, _largest_width(ridge, arm_norm)) * jnp.asarray(beta)
    return 4 * scale**2 * jnp.asarray(leverage) / _positives("gap", gap)


def thompson_regret_bound(
    beta: ArrayLike,
    leverage: ArrayLike,
    *,
    dim: ArrayLike,
    horizon: ArrayLike,
    ridge: ArrayLike,
    arm_norm: ArrayLike = 1.0,
    delta: ArrayLike = 0.05,
    constants: SamplingConstants = GAUSSIAN,
) -> Array:
    """A bound on the regret of Thompson sampling, which holds with probability 1 - δ.

    It is (4γ/p + γ + β) M √(TΛ) + (4γ/p) √(8L²T ln(2/δ)/λ). Here M = max(1, L/√λ), and
    γ = β √(c d ln(c'd/δ')) bounds a sample's distance from the estimate. β must be the radius at
    δ' = δ/(4T), which is the one that a Thompson policy uses.

    Args:
        beta: β, the largest radius of the run.
        leverage: Λ = Σ min(1, width²), as measured or from `leverage_bound`.
        dim: d, the number of features.
        horizon: T, the number of rounds.
        ridge: λ > 0.
        arm_norm: L, a bound on the norm of an arm.
        delta: δ, the probability that the bound fails.
        constants: p, c and c' of the noise that the policy samples.

    Returns:
        A bound on the regret over T rounds, in the shape to which the arguments broadcast.

    Examples:
        >>> bound = js.theory.thompson_regret_bound(2.0, 25.0, dim=4, horizon=10_000, ridge=1.0)
        >>> f"{bound:.2e}"
        '1.10e+06'

    References:
        Abeille and Lazaric, "Linear Thompson Sampling Revisited", 2017.
    """
    beta, dim, horizon = jnp.asarray(beta), _counts("dim", dim), _counts("horizon", horizon)
    delta = _check_each(_checks.fraction, "delta", delta)
    p, c, c_prime = constants
    gamma = beta * jnp.sqrt(c * dim * jnp.log(c_prime * dim * 4 * horizon / delta))
    widths = _total_width(leverage, horizon, ridge, arm_norm)
    azuma = _largest_width(ridge, arm_norm) * jnp.sqrt(8 * horizon * jnp.log(2 / delta))
    return (gamma + beta) * widths + 4 * gamma / p * (widths + azuma)


def _log_volume(
    sketch_size: ArrayLike,
    block: ArrayLike | Literal["size"],
    horizon: ArrayLike,
    ridge: Array,
    arm_norm: ArrayLike,
) -> Array:
    """r ln(1 + TL²/(rλ)), the largest log-determinant that T arms can give a rank of r."""
    size = _counts("sketch_size", sketch_size)
    block = size if isinstance(block, str) and block == "size" else _counts("block", block)
    rank = size + block - 1
    mass = _counts("horizon", horizon, least=0) * _positives("arm_norm", arm_norm) ** 2
    return rank * jnp.log1p(mass / (rank * ridge))


def _largest_width(ridge: ArrayLike, arm_norm: ArrayLike) -> Array:
    return _positives("arm_norm", arm_norm) / jnp.sqrt(_positives("ridge", ridge))


def _total_width(
    leverage: ArrayLike, horizon: ArrayLike, ridge: ArrayLike, arm_norm: ArrayLike
) -> Array:
    """M √(TΛ), which bounds the sum of the chosen widths, by the Cauchy-Schwarz inequality."""
    root = jnp.sqrt(_counts("horizon", horizon, least=0) * jnp.asarray(leverage))
    return jnp.maximum(1, _largest_width(ridge, arm_norm)) * root


def _check_each(check: Callable[[str, Any], Any], name: str, values: ArrayLike) -> Array:
    """Check each entry unless it is traced, and return floats so that products cannot overflow."""
    if not _checks.is_traced(values):
        for value in np.unique(values).tolist():
            check(name, value)
    return jnp.asarray(values, float)


def _positives(name: str, values: ArrayLike) -> Array:
    return _check_each(_checks.positive, name, values)


def _counts(name: str, values: ArrayLike, least: int = 1) -> Array:
    return _check_each(lambda name, value: _checks.count(name, value, least), name, values)
