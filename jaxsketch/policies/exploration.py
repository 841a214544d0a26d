"""Ways to explore: what is added to each arm's estimated reward."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg import squared_norm
from jaxsketch._pytree import pytree, static
from jaxsketch.sketches import Sketch

Distribution = Callable[[Array, tuple[int, ...], Any], Array]


class Exploration(abc.ABC):
    """An arm's score is its mean plus beta times its `bonus`."""

    events_per_round: ClassVar[int] = 0  # If not 0, a radius shares δ among this many a round.

    @abc.abstractmethod
    def bonus(self, key: Array, whitened: Array, sketch: Sketch, state: Any) -> Array:
        """One number for each of the whitened arms (K, r). `state` is the sketch's."""


@pytree
class Optimism(Exploration):
    def bonus(self, key: Array, whitened: Array, sketch: Sketch, state: Any) -> Array:
        return jnp.sqrt(squared_norm(whitened))


@pytree
class Thompson(Exploration):
    distribution: Distribution = static()
    events_per_round: ClassVar[int] = 4

    def bonus(self, key: Array, whitened: Array, sketch: Sketch, state: Any) -> Array:
        def draw(size: int) -> Array:
            return self.distribution(key, (size,), whitened.dtype)

        return jnp.sum(whitened * sketch.noise(state, draw, whitened.shape[-1]), axis=-1)


def optimism() -> Exploration:
    """Score each arm by the best that the confidence ellipsoid allows it."""
    return Optimism()


def thompson(distribution: Distribution = jax.random.normal) -> Exploration:
    """Score the arms by one parameter, drawn around the estimate with covariance β²V⁻¹.

    `distribution(key, shape, dtype)` draws the noise, which should have mean 0 and covariance I.
    """
    if not callable(distribution):
        raise ValueError(
            f"distribution must be a function of (key, shape, dtype), got {distribution!r}."
        )
    return Thompson(distribution)
