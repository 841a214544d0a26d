"""The sketch of PSI-LinUCB: a factor of V⁻¹ that is the identity less a matrix of low rank."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype, matmul, potter_gain, weighted
from jaxsketch._core._pytree import checked, pytree, static
from jaxsketch._core._transforms import no_derivative
from jaxsketch.sketches.base import Fit, Sketch


@checked
class ProjectorSplittingState(NamedTuple):
    """V⁻¹ = F'F, where F = (I - `left`' `right`) / √ridge."""

    left: Array  # (2r, d): the r rows that were kept, and then one for each row of X since
    right: Array  # (2r, d): the first r are orthonormal, once there are any
    pending: Array  # ()


State = ProjectorSplittingState


@pytree
class ProjectorSplitting(Sketch[State]):
    ridge: Any
    size: int = static()

    name = "projector_splitting"

    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
        shape, dtype = (2 * min(self.size, dim), dim), default_dtype(dtype)
        return State(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype), jnp.int32(0))

    def whiten(self, state: State, vectors: Array) -> Array:
        scale = lax.rsqrt(jnp.asarray(self.ridge, state.left.dtype))
        return scale * (vectors - matmul(matmul(vectors, state.right.T), state.left))

    def append(
        self, state: State, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> State:
        image = weighted(self.whiten(state, vectors)[index], weight)
        slot = self.period(state) + state.pending
        return State(
            state.left.at[slot].set(potter_gain(image) * image),
            state.right.at[slot].set(image - matmul(matmul(state.left, image), state.right)),
            state.pending + (jnp.asarray(weight) > 0),
        )

    def period(self, state: State) -> int:
        return state.left.shape[-2] // 2

    def pending(self, state: State) -> Array:
        return state.pending

    def compact(self, state: State) -> State:
        """A step of Lubich and Oseledets' integrator, whose three parts come to one projection."""
        left, right, pending = no_derivative("projector_splitting", state)
        kept, new = jnp.split(right, 2)
        # The first block has nothing before it, and its own span serves.
        start = jnp.where(kept.any(), kept, jnp.linalg.qr(new.T)[0].T * new.any())
        columns = jnp.linalg.qr(matmul(left.T, matmul(right, start.T)))[0]
        rows, mixing = jnp.linalg.qr(matmul(right.T, matmul(left, columns)))
        padding = (0, len(kept)), (0, 0)
        left, right = jnp.pad(matmul(mixing, columns.T), padding), jnp.pad(rows.T, padding)
        return State(left, right * left.any(), jnp.zeros_like(pending))

    def join(self, a: State, b: State, weights: Array, others: Array) -> Fit:
        raise NotImplementedError("projector_splitting has no merge, since it keeps no rows of X.")

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"sketch_size": self.size, "block": self.size}

    def summarise(self, state: State) -> dict[str, Array]:
        return {}


def projector_splitting(sketch_size: int, ridge: Any = 1.0) -> ProjectorSplitting:
    """Keep V⁻¹ as F'F, where F is the identity less a matrix of rank r, over √ridge.

    Each row adds 1 to that rank, exactly. At 2r, a projector-splitting step takes it back to r. A
    row costs O(rd). The error has no bound, and there is no merge, discount or derivative.

    Args:
        sketch_size: r. The sketch is exact until it has 2r rows, and always if r ≥ d.
        ridge: λ > 0. It may be traced.

    Returns:
        A sketch, whose state has the factors `left` and `right`.

    References:
        Shustova and others, on PSI-LinUCB, arXiv:2510.19349. It was checked against a description
        of the authors' code, and not against the paper.

    Examples:
        >>> sketch = js.sketches.projector_splitting(2, ridge=7.0)
        >>> state = sketch.update(sketch.init(3), jnp.array([3.0, 0.0, 0.0]))
        >>> round(sketch.widths(state, jnp.eye(3))[0].item(), 4)
        0.25
    """
    size = _checks.count("sketch_size", sketch_size)
    return ProjectorSplitting(_checks.positive("ridge", ridge), size)
