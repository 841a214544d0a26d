"""Frequent Directions that chooses its own size."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._pytree import pytree
from jaxsketch.sketches.frequent_directions import FrequentDirections
from jaxsketch.sketches.low_rank import State, nth_largest


@pytree
class Adaptive(FrequentDirections):
    """`size` is the initial size. The state's size only grows, so it bounds every past rank."""

    budget: Any

    name = "adaptive"

    def _shrunk(self, state: State, eigenvalues: Array) -> State:
        size = state.size
        for _ in range((self.capacity - 1).bit_length()):
            over = state.shrinkage + nth_largest(eigenvalues, size) > self._budget(state)
            size = jnp.where(over, jnp.minimum(2 * size, self.capacity), size)
        return super()._shrunk(state._replace(size=size), eigenvalues)

    def summarise(self, state: State) -> dict[str, Array]:
        over_budget = state.shrinkage > self._budget(state)
        return super().summarise(state) | {"size": state.size, "over_budget": over_budget}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"sketch_size": 0, "budget": self.budget}  # The size is found.

    def _budget(self, state: State) -> Array:
        return jnp.asarray(self.budget, state.shrinkage.dtype)


def adaptive(
    budget: Any = 1.0,
    capacity: int = 64,
    ridge: Any = 1.0,
    block: int | str = "size",
    compensate: bool = False,
    *,
    initial_size: int = 2,
) -> Adaptive:
    """Frequent Directions that doubles its size whenever its shrinkage would pass `budget`.

    Shapes are static, so time and memory are those of `capacity` rows from the start. `summarise`
    gives the `size` reached, and `over_budget` if the capacity was too small.

    Args:
        budget: the error to tolerate in any eigenvalue of X'X. It may be traced.
        capacity: the size at which doubling stops.
        ridge: λ > 0. It may be traced.
        block: the rows appended between two shrinks; "size" means `capacity`.
        compensate: add the total shrinkage to the ridge.
        initial_size: the size to start from.

    Returns:
        A sketch, with the state of `frequent_directions`.

    References:
        The idea of doubling to meet an error is from Dyadic Block Sketching, by Wen, Yin, Zhang,
        Zhao, Zhang and Wei, arXiv 2410.10258. Here one sketch grows in place.

    Examples:
        >>> sketch = js.sketches.adaptive(budget=0.5, capacity=8, block=1)
        >>> sketch.update_batch(sketch.init(10), jnp.eye(3, 10)).size.item()
        4
    """
    budget = _checks.positive("budget", budget)
    capacity = _checks.count("capacity", capacity)
    full = Adaptive.create(capacity, ridge, block, capacity, compensate, budget=budget)
    return dataclasses.replace(
        full, size=min(_checks.count("initial_size", initial_size), capacity)
    )
