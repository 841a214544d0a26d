"""Incremental truncated SVD: Frequent Directions without the subtraction."""

from typing import Any

from jax import Array

from jaxsketch._core._pytree import pytree
from jaxsketch.sketches.low_rank import LowRank


@pytree
class TruncatedSVD(LowRank):
    name = "truncated_svd"

    def shrink(self, squares: Array, size: Array) -> Array:
        return squares


def truncated_svd(
    sketch_size: Any, ridge: Any = 1.0, block: int | str = 1, capacity: int | None = None
) -> TruncatedSVD:
    """Keep the strongest directions whole, and drop the others.

    The cost is that of `frequent_directions`. Its `shrinkage` sums the largest eigenvalue dropped
    at each step, and bounds the error. That sum has no bound of its own, because a direction that
    arrives in small pieces never enters the sketch.

    Args:
        sketch_size: m. One of the rows is left free for the next.
        ridge: λ > 0. It may be traced.
        block: the rows appended between two truncations.
        capacity: the number of rows to pad to, so that `sketch_size` may be traced.

    Returns:
        A sketch, with the state of `frequent_directions`.

    Examples:
        >>> sketch = js.sketches.truncated_svd(2)
        >>> state = sketch.update_batch(sketch.init(3), jnp.diag(jnp.array([3.0, 2.0, 0.0])))
        >>> print(np.float64(state.squared_singular_values).round(3))
        [9. 0.]
    """
    return TruncatedSVD.create(sketch_size, ridge, block, capacity)
