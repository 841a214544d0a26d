"""The logistic link that turns the linear scores of `linear` into click probabilities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtri

from jaxsketch._core import _checks


class Link(NamedTuple):
    """An arm x pays 1 with probability σ(slope × x'w* + offset)."""

    base_rate: Any
    signal: Any
    slope: Array
    offset: Array


def link(base_rate: Any, signal: Any, arm_scales: Array, parameter_scales: Array) -> Link:
    """The link that gives a mean probability of `base_rate`, and logits of deviation `signal`.

    The scales, each (rank,), are the standard deviations with which the arms and w* are drawn
    along each direction, before they are scaled to length 1.
    """
    base_rate = _checks.probability("base_rate", 0.5 if base_rate is None else base_rate)
    signal = _checks.non_negative("signal", 1.0 if signal is None else signal)
    return Link(base_rate, signal, *_solve(base_rate, signal, arm_scales, parameter_scales))


@jax.jit
def _solve(base_rate: Array, signal: Array, *scales: Array) -> tuple[Array, Array]:
    """The slope, and the offset by bisection over the quantiles of a normal logit."""
    arms, parameter = map(_second_moments, scales)
    quantiles = ndtri((jnp.arange(4096) + 0.5) / 4096)
    logits = (signal * quantiles).astype(arms.dtype)

    def bisect(offset: Array, step: Array) -> tuple[Array, None]:
        excess = jax.nn.sigmoid(logits + offset).mean() - base_rate
        return offset - (step * jnp.sign(excess)).astype(arms.dtype), None

    start = logit(base_rate).astype(arms.dtype)
    offset = jax.lax.scan(bisect, start, logits[-1] * 0.5 ** jnp.arange(24))[0]
    return (signal / jnp.sqrt(jnp.sum(arms * parameter))).astype(arms.dtype), offset


def _second_moments(scales: Array) -> Array:
    """E[zᵢ² / ‖z‖²] for a Gaussian z with these scales, using 1 / ‖z‖² = ∫ exp(-t‖z‖²) dt."""

    def integrand(t: Array) -> Array:  # The integral is taken over ln t.
        terms = 2 * t * scales**2 / jnp.sum(scales**2)
        return terms / (1 + terms) * jnp.exp(-jnp.log1p(terms).sum() / 2)

    moments = jax.vmap(integrand)(jnp.exp(jnp.arange(-10, 16, 0.5, scales.dtype))).sum(axis=0)
    return moments / moments.sum()
