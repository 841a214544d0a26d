"""Rewards that are truly linear in the arms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype, matmul
from jaxsketch._pytree import pytree, static
from jaxsketch.envs.base import Round, as_floats

_NOISES = ("gaussian", "bounded")
_LARGEST_TABLE = 256  # Up to this rank, a product with the basis is faster than an FFT.


class World(NamedTuple):
    signs: Array  # (d,): turns the basis differently for each seed
    arms: Array | None  # (K, d), if they are fixed
    parameters: Array  # (2, d): w* at the start, and the direction in which it turns
    key: Array  # Draws w* after each switch.


@pytree
class Linear:
    scales: Array  # (rank,): the standard deviation of an arm along each direction
    basis: Array | None  # (rank, d): the first rows of the Hartley transform
    noise: Any
    drift: Any
    alignment: Any
    dim: int = static()
    num_arms: int = static()
    noise_type: str = static()
    fixed_arms: bool = static()
    switch_every: int | None = static()

    finite = True

    @property
    def bounds(self) -> dict[str, float]:
        return {"noise": float(self.noise), "parameter_norm": 1.0, "arm_norm": 1.0}

    def spectrum(self) -> np.ndarray:
        """Before the arms are scaled to length 1, which flattens it a little."""
        variances = np.asarray(self.scales, np.float64) ** 2
        return variances / variances.sum()

    def init(self, key: Array) -> World:
        sign_key, arm_key, parameter_key, switch_key = jax.random.split(key, 4)
        signs = jax.random.rademacher(sign_key, (self.dim,), self.scales.dtype)
        arms = None
        if self.fixed_arms:
            arms = self._unit_vectors(arm_key, signs, self.num_arms, self.scales)
        return World(signs, arms, self._parameters(parameter_key, signs), switch_key)

    def draw(self, key: Array, world: World, t: Array) -> Round:
        arm_key, noise_key = jax.random.split(key)
        arms = world.arms
        if arms is None:
            arms = self._unit_vectors(arm_key, world.signs, self.num_arms, self.scales)
        first, second = world.parameters
        if self.switch_every:
            phase_key = jax.random.fold_in(world.key, t // self.switch_every)
            first, second = self._parameters(phase_key, world.signs)
        parameter = first
        if self.drift is not None:
            angle = jnp.asarray(self.drift * t, arms.dtype)
            parameter = jnp.cos(angle) * first + jnp.sin(angle) * second
        return _pay(noise_key, arms, parameter, self.noise, self.noise_type)

    def _parameters(self, key: Array, signs: Array) -> Array:
        first, second = self._unit_vectors(key, signs, 2, self.scales**self.alignment)
        second -= matmul(first, second) * first
        return jnp.stack([first, second / jnp.maximum(jnp.linalg.norm(second), 1e-3)])

    def _unit_vectors(self, key: Array, signs: Array, count: int, scales: Array) -> Array:
        # Drawn in float32, so that a seed meets the same rounds in either precision.
        normal = jax.random.normal(key, (count, len(scales)), jnp.float32)
        inside = (normal * scales).astype(signs.dtype)
        inside /= jnp.linalg.norm(inside, axis=-1, keepdims=True)
        if self.basis is not None:
            return matmul(inside, self.basis) * signs
        waves = jnp.fft.fft(inside, n=self.dim, norm="ortho")
        return (waves.real - waves.imag) * signs


@pytree
class Fixed:
    arms: Array
    parameter: Array
    noise: Any
    noise_type: str = static()

    @property
    def bounds(self) -> dict[str, float]:
        return {
            "noise": float(self.noise),
            "parameter_norm": float(np.linalg.norm(self.parameter)),
            "arm_norm": float(np.linalg.norm(self.arms, axis=1).max()),
        }

    def init(self, key: Array) -> None:
        return None

    def draw(self, key: Array, world: None, t: Array) -> Round:
        return _pay(key, self.arms, self.parameter, self.noise, self.noise_type)


def _pay(key: Array, arms: Array, parameter: Array, noise: Any, noise_type: str) -> Round:
    expected = matmul(arms, parameter)
    if noise_type == "gaussian":
        unit = jax.random.normal(key, expected.shape, jnp.float32)
    else:
        unit = jax.random.uniform(key, expected.shape, jnp.float32, minval=-1)
    rewards = expected + (noise * unit).astype(expected.dtype)
    return Round(arms, rewards, expected, parameter=parameter)


def linear(
    dim: int,
    num_arms: int = 10,
    rank: int | None = None,
    noise: Any = 0.1,
    *,
    decay: Any = 0.0,
    noise_type: str = "gaussian",
    fixed_arms: bool = False,
    alignment: Any = 0.0,
    drift: Any = None,
    switch_every: int | None = None,
) -> Linear:
    """Random arms of length 1, and a random w* of length 1 in their span, for each seed.

    Args:
        dim: d.
        num_arms: K.
        rank: the dimension of the arms' span; by default d. No direction is along an axis.
        noise: the standard deviation of Gaussian noise, or the half-width of bounded noise.
        decay: the arms' i-th eigenvalue is proportional to i to the power -decay.
        noise_type: "gaussian", or "bounded" for uniform noise.
        fixed_arms: offer the same arms in every round. Fresh arms explore by themselves, so greedy
            play does well on them; on fixed arms it sticks to the first that pays.
        alignment: 0 draws w* evenly from the span, and 1 draws it as an arm is drawn.
        drift: the angle in radians by which w* turns each round.
        switch_every: draw a new w* after every so many rounds.
    """
    dim, dtype = _checks.count("dim", dim), default_dtype()
    rank = dim if rank is None else _checks.count("rank", rank)
    if rank > dim:
        raise ValueError(f"rank must be at most dim ({dim}), got {rank}.")
    if drift is not None and rank < 2:
        raise ValueError("w* cannot drift within a span of rank 1.")
    basis = None
    if rank <= _LARGEST_TABLE:
        angles = 2 * np.pi / dim * (np.outer(np.arange(rank), np.arange(dim)) % dim)
        basis = jnp.asarray((np.cos(angles) + np.sin(angles)) / np.sqrt(dim), dtype)
    scales = np.arange(1, rank + 1) ** (-_checks.non_negative("decay", decay) / 2)
    return Linear(
        scales=jnp.asarray(scales, dtype),
        basis=basis,
        noise=_checks.non_negative("noise", noise),
        drift=None if drift is None else _checks.non_negative("drift", drift),
        alignment=_checks.non_negative("alignment", alignment),
        dim=dim,
        num_arms=_checks.count("num_arms", num_arms),
        noise_type=_checks.one_of("noise_type", noise_type, _NOISES),
        fixed_arms=_checks.flag("fixed_arms", fixed_arms),
        switch_every=None if switch_every is None else _checks.count("switch_every", switch_every),
    )


def fixed(arms: Any, parameter: Any, noise: Any = 0.1, *, noise_type: str = "gaussian") -> Fixed:
    """The given arms (K, d) in every round, with the given w* (d,). Noise is as in `linear`."""
    arms, parameter = as_floats("arms", arms, ndim=2), as_floats("parameter", parameter, ndim=1)
    if parameter.shape != arms.shape[1:]:
        raise ValueError(f"parameter must have shape {arms.shape[1:]}, got {parameter.shape}.")
    noise = _checks.non_negative("noise", noise)
    return Fixed(arms, parameter, noise, _checks.one_of("noise_type", noise_type, _NOISES))
