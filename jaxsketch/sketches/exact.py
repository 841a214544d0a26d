"""The whole matrix, as a square root of its inverse."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import compensated_add, default_dtype, matmul, potter_gain
from jaxsketch._pytree import pytree
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.frequent_directions import FrequentDirections, FrequentDirectionsState

_BLOCK = 8


class ExactState(NamedTuple):
    """V⁻¹ = FF', with F = `factor` (I - `left` `right`)."""

    factor: Array  # (d, d)
    carry: Array  # (d, d): changes that are still too small for `factor` to register
    left: Array  # (d, block)
    right: Array  # (block, d): the whitened rows that are not yet folded into `factor`
    pending: Array  # ()


@pytree
class Exact(Sketch[ExactState]):
    """Potter's square-root update, which unlike Sherman and Morrison's cannot lose definiteness.

    Updates are folded in by blocks, so that a round reads the factor once and does not write it.
    """

    ridge: Any
    own_radius: ClassVar[str] = "oful"

    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> ExactState:
        dtype = default_dtype(dtype)
        refuse_if_too_large(dim, dtype)
        return ExactState(
            factor=jnp.eye(dim, dtype=dtype) / jnp.sqrt(jnp.asarray(self.ridge, dtype)),
            carry=jnp.zeros((dim, dim), dtype),
            left=jnp.zeros((dim, _BLOCK), dtype),
            right=jnp.zeros((_BLOCK, dim), dtype),
            pending=jnp.int32(0),
        )

    def whiten(self, state: ExactState, vectors: Array) -> Array:
        whitened = matmul(vectors.astype(state.factor.dtype), state.factor)
        return whitened - matmul(matmul(whitened, state.left), state.right)

    def append(self, state: ExactState, row: Array, whitened: Array) -> ExactState:
        column = whitened - matmul(state.left, matmul(state.right, whitened))
        slot = jnp.arange(len(state.right)) == state.pending
        return state._replace(
            left=jnp.where(slot, potter_gain(whitened) * column[:, None], state.left),
            right=jnp.where(slot[:, None], whitened, state.right),
            pending=state.pending + 1,
        )

    def period(self, state: ExactState) -> int:
        return state.right.shape[-2]

    def pending(self, state: ExactState) -> Array:
        return state.pending

    def compact(self, state: ExactState) -> ExactState:
        change = matmul(matmul(state.factor, state.left), state.right)
        factor, carry = compensated_add(state.factor, state.carry, -change)
        emptied = (jnp.zeros_like(leaf) for leaf in (state.left, state.right, state.pending))
        return ExactState(factor, carry, *emptied)


def refuse_if_too_large(dim: int, dtype: jnp.dtype) -> None:
    matrix, memory = dim * dim * dtype.itemsize, _checks.device_memory()
    if 2 * matrix > memory:
        show = _checks.format_bytes
        raise _checks.TooLargeError(
            f"An exact policy at d = {dim:,} needs {2 * matrix:,} bytes (two d×d matrices of "
            f"{show(matrix)}), and the device has {show(memory)}. Use a sketched policy.",
            needed=2 * matrix,
        )


@pytree
class Spectral(FrequentDirections):
    """The whole matrix by its eigenvectors: a sketch too large to ever shrink."""

    own_radius: ClassVar[str] = "oful"

    def init(
        self, dim: int, *, key: Array | None = None, dtype: Any = None
    ) -> FrequentDirectionsState:
        refuse_if_too_large(dim, default_dtype(dtype))
        return super().init(dim, dtype=dtype)

    def rank(self, state: FrequentDirectionsState, dim: int) -> int:
        return dim


def exact(ridge: Any = 1.0, *, can_forget: bool = False) -> Sketch:
    """All of X'X + ridge × I, in O(d²) memory and time a row.

    A discount must spare the ridge, which a square root cannot do. `can_forget` keeps the
    eigenvectors instead, at O(d³) a row.
    """
    ridge = _checks.positive("ridge", ridge)
    if can_forget:
        return Spectral(ridge, size=2**24, capacity=2**24, block=1, compensate=False)
    return Exact(ridge)
