"""Synthetic environments, in which the mean reward or the click logit is linear in the arm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype, matmul
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import dot
from jaxsketch.envs import _clicks, _rows
from jaxsketch.envs._inputs import as_floats
from jaxsketch.envs.base import Features, Round, Scalar

_NOISES = ("gaussian", "bounded")
_LARGEST_BASIS = 256  # Up to this rank, a product with a stored basis is faster than an FFT.


class World(NamedTuple):
    signs: Array  # (d,): random signs, which give each seed its own basis
    arms: Array | None  # (K, d), if they are fixed
    parameters: Array  # (2, d): w* at the start, and the direction in which it turns
    key: Array  # Draws w* after each switch.


@pytree
class Linear:
    """See `linear`. Vectors are drawn in `rank` dimensions, and then rotated into d."""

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
    link: _clicks.Link | None = None  # For Bernoulli rewards.

    finite = True

    @property
    def fresh_arms(self) -> bool:
        return not self.fixed_arms

    @property
    def bounds(self) -> dict[str, float]:
        if self.link is not None:  # No w* makes the rewards linear.
            return {"noise": 0.5, "arm_norm": 1.0}
        return {"noise": float(self.noise), "parameter_norm": 1.0, "arm_norm": 1.0}

    def spectrum(self) -> np.ndarray:
        """The arms' eigenvalues before they are scaled to length 1, which evens them a little."""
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
        if self.link is None:
            return linear_round(noise_key, arms, parameter, self.noise, self.noise_type)
        expected = jax.nn.sigmoid(self.link.slope * matmul(arms, parameter) + self.link.offset)
        clicks = jax.random.uniform(noise_key, expected.shape, jnp.float32) < expected
        return Round(arms, clicks.astype(expected.dtype), expected)

    def _parameters(self, key: Array, signs: Array) -> Array:
        first, second = self._unit_vectors(key, signs, 2, self.scales**self.alignment)
        second -= matmul(first, second) * first
        return jnp.stack([first, second / jnp.maximum(jnp.linalg.norm(second), 1e-3)])

    def _unit_vectors(self, key: Array, signs: Array, count: int, scales: Array) -> Array:
        # Drawn in float32, so that a seed meets the same rounds in either precision.
        normal = jax.random.normal(key, (count, len(scales)), jnp.float32)
        coordinates = (normal * scales[None]).astype(signs.dtype)
        coordinates /= jnp.linalg.norm(coordinates, axis=-1, keepdims=True)
        if self.basis is not None:
            return matmul(coordinates, self.basis) * signs[None]
        transformed = jnp.fft.fft(coordinates, n=self.dim, norm="ortho")
        return (transformed.real - transformed.imag) * signs[None]


@pytree
class Fixed(_rows.Tabular):
    """See `fixed`."""

    parameter: Array
    noise: Any
    noise_type: str = static()

    @property
    def arms(self) -> Any:
        return self.rows.take_all()

    @property
    def bounds(self) -> dict[str, float]:
        length = float(np.linalg.norm(self.parameter))
        return {"noise": float(self.noise), "parameter_norm": length, **super().bounds}

    def draw(self, key: Array, world: None, t: Array) -> Round:
        return linear_round(key, self.arms, self.parameter, self.noise, self.noise_type)


def linear_round(key: Array, arms: Any, parameter: Array, *noise: Any) -> Round:
    """The `noisy_round` in which each arm x has the mean x'w*."""
    return noisy_round(key, arms, dot(arms, parameter), *noise)._replace(parameter=parameter)


def noisy_round(
    key: Array, arms: Any, expected: Array, noise: Any, noise_type: str = "gaussian"
) -> Round:
    """The round in which each arm pays its mean plus noise."""
    if noise_type == "gaussian":
        unit = jax.random.normal(key, expected.shape, jnp.float32)
    else:
        unit = jax.random.uniform(key, expected.shape, jnp.float32, minval=-1)
    return Round(arms, expected + (noise * unit).astype(expected.dtype), expected)


def linear(
    dim: int,
    num_arms: int = 10,
    rank: int | None = None,
    noise: Scalar = 0.1,
    *,
    decay: Scalar = 0.0,
    noise_type: str = "gaussian",
    fixed_arms: bool = False,
    alignment: Scalar = 0.0,
    drift: Scalar | None = None,
    switch_every: int | None = None,
    base_rate: Scalar | None = None,
    signal: Scalar | None = None,
) -> Linear:
    """Random arms of length 1, and a random w* of length 1 in their span, for each seed.

    Args:
        dim: d.
        num_arms: K.
        rank: the dimension of the arms' span; by default d. No direction is along an axis.
        noise: the standard deviation of Gaussian noise, or the half-width of bounded noise.
        decay: the arms' i-th eigenvalue is proportional to i to the power -decay.
        noise_type: "gaussian"; "bounded" for uniform noise; or "bernoulli" for clicks, whose logit
            is linear in x'w*. Clicks ignore `noise`, and `expected` is their probability.
        fixed_arms: offer the same arms in every round. Fresh arms explore by themselves, so greedy
            play does well on them; on fixed arms it sticks to the first that pays.
        alignment: 0 draws w* uniformly from the arms' span, and 1 draws it like an arm, so that it
            favours their strong directions.
        drift: the angle in radians by which w* turns each round.
        switch_every: draw a new w* once in this many rounds.
        base_rate: for "bernoulli": the mean probability if logits are normal. By default 0.5.
        signal: for "bernoulli": the logit's standard deviation, over arms and seeds. By default 1.

    Returns:
        An environment with no natural horizon, which knows its `bounds`.

    Examples:
        >>> js.envs.linear(dim=8, num_arms=4, rank=2).bounds
        {'noise': 0.1, 'parameter_norm': 1.0, 'arm_norm': 1.0}
    """
    dim, dtype = _checks.count("dim", dim), default_dtype()
    rank = dim if rank is None else _checks.count("rank", rank)
    if rank > dim:
        raise ValueError(f"rank must be at most dim ({dim}), got {rank}.")
    if drift is not None and rank < 2:
        raise ValueError("w* cannot drift within a span of rank 1.")
    num_arms = _checks.count("num_arms", num_arms)
    _check_memory(dim, num_arms, rank, np.dtype(dtype).itemsize)
    basis = _hartley_rows(rank, dim, dtype) if rank <= _LARGEST_BASIS else None
    deviations = np.arange(1, rank + 1) ** (-_checks.non_negative("decay", decay) / 2)
    scales, alignment = jnp.asarray(deviations, dtype), _checks.non_negative("alignment", alignment)
    link = None
    if _checks.one_of("noise_type", noise_type, (*_NOISES, "bernoulli")) == "bernoulli":
        link = _clicks.link(base_rate, signal, scales, scales**alignment)
    elif base_rate is not None or signal is not None:
        raise ValueError(f"base_rate and signal need noise_type 'bernoulli', got {noise_type!r}.")
    return Linear(
        scales=scales,
        basis=basis,
        noise=_checks.non_negative("noise", noise),
        drift=None if drift is None else _checks.non_negative("drift", drift),
        alignment=alignment,
        dim=dim,
        num_arms=num_arms,
        noise_type=str(noise_type),
        fixed_arms=_checks.flag("fixed_arms", fixed_arms),
        switch_every=None if switch_every is None else _checks.count("switch_every", switch_every),
        link=link,
    )


def _check_memory(dim: int, num_arms: int, rank: int, itemsize: int) -> None:
    # Count rows of d numbers: two copies of the basis, and the arms and w* with their temporaries.
    rows = (2 * rank if rank <= _LARGEST_BASIS else 0) + 8 * (num_arms + 4)
    needed, memory = rows * dim * itemsize, _checks.device_memory()
    if needed > memory:
        raise _checks.TooLargeError(
            f"Rounds of {num_arms:,} arms, with dim {dim:,} and rank {rank:,}, need {needed:,} "
            f"bytes ({_checks.format_bytes(needed)}), and the device has "
            f"{_checks.format_bytes(memory)}. Use fewer arms, or a smaller dim.",
            needed,
        )


def _hartley_rows(rank: int, dim: int, dtype: Any) -> Array:
    basis = np.empty((rank, dim), dtype)
    for row in range(rank):  # One at a time, since the angles need float64.
        angles = 2 * np.pi / dim * (row * np.arange(dim) % dim)
        basis[row] = (np.cos(angles) + np.sin(angles)) / np.sqrt(dim)
    return jnp.asarray(basis)


def fixed(
    arms: Features, parameter: ArrayLike, noise: Scalar = 0.1, *, noise_type: str = "gaussian"
) -> Fixed:
    """The given arms in every round, whose rewards are linear in the given w*.

    Args:
        arms: (K, d), dense or sparse.
        parameter: (d,): w*.
        noise: the standard deviation of Gaussian noise, or the half-width of bounded noise.
        noise_type: "gaussian", or "bounded" for uniform noise.

    Returns:
        An environment with no natural horizon, which knows its `bounds`.

    Examples:
        >>> js.envs.fixed(np.eye(2), [3.0, 4.0]).bounds["parameter_norm"]
        5.0
    """
    rows, parameter = _rows.as_rows(arms, "arms"), as_floats("parameter", parameter, ndim=1)
    if parameter.shape != rows.shape[1:]:
        raise ValueError(f"parameter must have shape {rows.shape[1:]}, got {parameter.shape}.")
    noise = _checks.non_negative("noise", noise)
    return Fixed(rows, parameter, noise, _checks.one_of("noise_type", noise_type, _NOISES))
