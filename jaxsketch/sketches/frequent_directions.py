"""Frequent Directions, which subtracts the m-th largest eigenvalue from all of them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._pytree import pytree
from jaxsketch.sketches.low_rank import LowRank, State


@pytree
class FrequentDirections(LowRank):
    name = _kernel = "frequent_directions"

    @property
    def own_radius(self) -> str:  # type: ignore[override]
        return "dimension_free" if self.compensate else "soful"

    def shrink(self, squares: Array, size: Array) -> Array:
        return squares - squares[size - 1]


@pytree
class PartlyCompensated(FrequentDirections):
    share: Any  # Of the total shrinkage, which is added to the ridge.

    name = "partly_compensated"
    _kernel = "frequent_directions"
    own_radius = None  # type: ignore[assignment]

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"compensation": self.share}

    def floor(self, state: State) -> Array:
        return jnp.asarray(self.ridge + self.share * state.shrinkage, state.basis.dtype)


def frequent_directions(
    sketch_size: Any,
    ridge: Any = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    compensate: bool = False,
) -> FrequentDirections:
    """Frequent Directions, which approximates X'X by B'B, where B has `sketch_size` rows.

    New rows are appended to B. A shrink then subtracts the m-th largest eigenvalue of B'B from all
    of them, which frees a row. The error in any eigenvalue is at most the total `shrinkage`.

    Args:
        sketch_size: m. The sketch is exact while X has rank below m. It may be traced, given
            `capacity`.
        ridge: λ > 0. It may be traced.
        block: the number of rows between two shrinks. Each row affects the answers at once. A
            block of 1 costs O(m²d) a row. "size" means m, and costs O(md) a row.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensate: add the total shrinkage to the ridge, so that the matrix never gets smaller.

    Returns:
        A sketch, whose state has `matrix`, which is B, and `shrinkage`.

    References:
        Ghashami, Liberty, Phillips and Woodruff, "Frequent Directions: Simple and Deterministic
        Matrix Sketching", 2016.

    Examples:
        >>> sketch = js.sketches.frequent_directions(2)
        >>> state = sketch.update_batch(sketch.init(3), jnp.diag(jnp.array([3.0, 2.0, 0.0])))
        >>> round(state.shrinkage.item(), 4)
        4.0
    """
    return FrequentDirections.create(sketch_size, ridge, block, capacity, compensate)


def partly_compensated(
    sketch_size: Any,
    ridge: Any = 1.0,
    block: int | str = "size",
    capacity: int | None = None,
    compensation: Any = 0.05,
) -> FrequentDirections:
    """Frequent Directions with a share of the total shrinkage added to the ridge.

    It suits `estimators.recursive`, which would learn slowly if all the shrinkage were added.

    Args:
        sketch_size: m, as in `frequent_directions`.
        ridge: λ > 0. It may be traced.
        block: the rows appended between two shrinks.
        capacity: the number of rows to pad to.
        compensation: the share, 0 or more. It may be traced.

    Returns:
        A sketch, with the state of `frequent_directions`.

    Examples:
        >>> sketch = js.sketches.partly_compensated(2, ridge=1.0, compensation=0.25)
        >>> state = sketch.update_batch(sketch.init(3), jnp.diag(jnp.array([3.0, 2.0, 0.0]))[:2])
        >>> round(sketch.floor(state).item(), 4)
        2.0
    """
    share = _checks.non_negative("compensation", compensation)
    return PartlyCompensated.create(sketch_size, ridge, block, capacity, True, share=share)
