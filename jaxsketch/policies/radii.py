"""Radii of the confidence ellipsoid, evaluated each round. Any of them can be passed as `beta`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch._core._pytree import pytree, static


class Knowledge(NamedTuple):
    """The quantities that a radius may depend on, as they stand before a round."""

    round: Any  # t: the rows seen so far
    dim: Any  # d
    ridge: Any  # λ
    rank: Any = 0  # m + block - 1: the most rows that the sketch holds
    shrinkage: Any = 0.0  # ρ̄
    information: Any = 0.0  # Γ = Σ ln(1 + width²), which is ln det(V/λ) for an exact policy
    events: Any = 1.0  # δ is shared among this many events: 4T for Thompson sampling


@pytree
class Radius:
    """The name of a radius formula, with the bounds that it assumes. See `radius`."""

    name: str = static()
    noise: Any  # R: the noise is R-subgaussian
    parameter_norm: Any  # S ≥ ‖w*‖
    arm_norm: Any  # L ≥ ‖x‖
    delta: Any  # δ: the probability that the ellipsoid ever misses w*

    def __call__(self, known: Knowledge) -> Array:
        if self.name not in _FORMULAS:
            raise ValueError("The radius 'own' has no formula until a policy receives it.")
        return _FORMULAS[self.name](self, known)

    def resolve(self, name: str | None) -> "Radius":
        """Replace the name "own" by `name`, the radius that is proved for a policy."""
        if self.name != "own":
            return self
        if name is None:
            raise ValueError("No radius is proved for this policy; pass a number as beta.")
        return dataclasses.replace(self, name=name)


def _confidence(radius: Radius, known: Knowledge) -> Array:
    return 2 * jnp.log(known.events / radius.delta)


def _log_volume(radius: Radius, known: Knowledge, rank: Any) -> Array:
    return rank * jnp.log1p(known.round * radius.arm_norm**2 / (rank * known.ridge))


def _sketched_noise(radius: Radius, known: Knowledge) -> Array:
    lost = known.dim * jnp.log1p(known.shrinkage / known.ridge)
    volume = _log_volume(radius, known, known.rank) + lost
    return radius.noise * jnp.sqrt(volume + _confidence(radius, known))


def _exact(radius: Radius, known: Knowledge, log_det: Array) -> Array:
    noise = radius.noise * jnp.sqrt(log_det + _confidence(radius, known))
    return noise + radius.parameter_norm * jnp.sqrt(known.ridge)


def _soful(radius: Radius, known: Knowledge) -> Array:
    growth = 1 + known.shrinkage / known.ridge
    bias = radius.parameter_norm * jnp.sqrt(known.ridge) * (1 + 1 / known.ridge) * growth
    return _sketched_noise(radius, known) * jnp.sqrt(growth) + bias


def _cbscfd(radius: Radius, known: Knowledge) -> Array:
    bias = radius.parameter_norm * jnp.sqrt(known.ridge + known.shrinkage)
    return _sketched_noise(radius, known) + bias


def _dimension_free(radius: Radius, known: Knowledge) -> Array:
    noise = radius.noise**2 * (known.information + _confidence(radius, known))
    return jnp.sqrt(noise + (known.ridge + known.shrinkage) * radius.parameter_norm**2)


_FORMULAS: dict[str, Callable[[Radius, Knowledge], Array]] = {
    "oful": lambda radius, known: _exact(radius, known, _log_volume(radius, known, known.dim)),
    "log_det": lambda radius, known: _exact(radius, known, known.information),
    "soful": _soful,
    "cbscfd": _cbscfd,
    "dimension_free": _dimension_free,
}
RADIUS_NAMES = tuple(_FORMULAS)


def radius(
    name: str = "own",
    noise: ArrayLike = 1.0,
    parameter_norm: ArrayLike = 1.0,
    arm_norm: ArrayLike = 1.0,
    delta: ArrayLike = 0.05,
) -> Radius:
    """A confidence radius from the theory, to pass to a policy as `beta`.

    Thompson sampling evaluates it at δ/(4T). The manual's page on the paper gives each formula.

    Args:
        name: "oful", "log_det", "soful", "cbscfd", "dimension_free", or "own" for the one that is
            proved for the policy that receives it.
        noise: R, where the noise is R-subgaussian.
        parameter_norm: S, a bound on ‖w*‖.
        arm_norm: L, a bound on the length of an arm.
        delta: the probability allowed that the ellipsoid ever misses w*.

    Returns:
        A function of a `Knowledge`, which the policy evaluates before each choice.

    Examples:
        >>> policy = js.oful(beta=js.theory.radius(noise=0.0, parameter_norm=2.0))
        >>> policy.radius(policy.init(3)).item()
        2.0

    References:
        Abbasi-Yadkori, Pál and Szepesvári, "Improved Algorithms for Linear Stochastic Bandits",
        2011.

        Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits through Matrix Sketching",
        2019.

        Chen, Luo, Zhang, Yu and Lian, "Efficient and Robust High-Dimensional Linear Contextual
        Bandits", IJCAI 2020.
    """
    return Radius(
        _checks.one_of("A radius's name", name, ("own", *_FORMULAS)),
        _checks.non_negative("noise", noise),
        _checks.non_negative("parameter_norm", parameter_norm),
        _checks.positive("arm_norm", arm_norm),
        _checks.number("delta", delta, "between 0 and 1", lambda x: 0 < x < 1),
    )
