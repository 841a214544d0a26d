"""Widths of arms that are many or sparse, without d numbers of scratch memory for each."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._transforms import in_any_run
from jaxsketch.arms import Arms, SparseArms

T = TypeVar("T")

_FEW = 32  # Up to this many arms, whitening them all costs no more than a solve.
_CHUNK = 256
_MOST_CANCELLED = 64  # A difference may lose six bits.


def are_few(arms: Arms) -> bool:
    return not isinstance(arms, SparseArms) and len(arms) <= _FEW


def project(rows: Array, arms: Arms) -> Array:
    """The products (K, n) of the arms with `rows` (n, d). Sparse arms cost only their entries."""
    if isinstance(arms, SparseArms):
        return jax.vmap(arms.__matmul__, out_axes=-1)(rows)
    return jnp.inner(arms, rows, precision=lax.Precision.HIGHEST)


def in_chunks(function: Callable[[Arms], T], arms: Arms) -> T:
    """`function(arms)`, which gives one value for each arm, computed a chunk at a time."""
    total = len(arms)
    count = -(-total // _CHUNK)
    if count <= 1:
        return function(arms)
    size = -(-total // count)

    def chunk(start: Array) -> T:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), arms))

    def join(parts: Array) -> Array:
        # The last chunk overlaps the one before it, since padding would copy all the arms.
        return jnp.concatenate([parts[:-1].ravel(), parts[-1, count * size - total :]])

    return jax.tree.map(join, lax.map(chunk, size * jnp.arange(count)))


def unless_cancelled(rough: Array, term: Array, careful: Callable[[], Array], arms: Arms) -> Array:
    """`rough` (K,), which is a difference from `term`, or `careful()` where it has cancelled."""
    cancelled = rough * _MOST_CANCELLED < term
    is_needed = in_any_run(cancelled.any())
    if not isinstance(arms, SparseArms):  # An accelerator's host would wait to take the branch.
        is_needed = lax.platform_dependent(cpu=lambda: is_needed, default=lambda: is_needed | True)
    return lax.cond(is_needed, lambda: jnp.where(cancelled, careful(), rough), lambda: rough)
