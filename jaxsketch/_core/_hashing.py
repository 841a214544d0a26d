"""Cheap random integers for ties and shuffles, where Threefry would dominate a round."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsketch._core._transforms import batch_of, varying_as

_GOLDEN = np.uint32(0x9E3779B9)
_SWAPS = 16  # A position is left where it was with probability 2⁻¹⁶ more than is fair.


def mix(seed: Array, counter: Array | int) -> Array:
    """Hash two 32-bit words into one, with MurmurHash3's finaliser."""
    return _finalise(seed + jnp.asarray(counter).astype(jnp.uint32) * _GOLDEN)


def hash_pairs(left: Any, right: Any, dim: int) -> tuple[Any, Any]:
    """A column below `dim` and a sign for each pair of columns, in NumPy or in JAX alike.

    Stored agents depend on these values.
    """
    word = _finalise(
        _finalise(left.astype(np.uint32) + _GOLDEN) + right.astype(np.uint32) * _GOLDEN
    )
    return ((word >> 1) % np.uint32(dim)).astype(np.int32), 1 - 2 * (word & 1).astype(np.int8)


def _finalise(word: Any) -> Any:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def seed_of(key: Array) -> Array:
    """Fold a key into one word."""
    seed = jnp.uint32(0x2545F491)
    for word in jax.random.key_data(key):
        seed = mix(seed, word)
    return seed


@jax.jit  # Traced once, though a sweep asks for the shapes of a round several times.
def shuffled(seed: Array, position: Array, size: Array) -> Array:
    """Where `position` goes under the permutation of range(`size`) that `seed` picks.

    This is the swap-or-not shuffle of Hoang, Morris and Rogaway. It needs no table, so a round
    can be drawn from its number alone. The arguments broadcast to a vector.
    """
    return _shuffle_each(*jnp.broadcast_arrays(seed, position, size))


@custom_vmap
def _shuffle_each(seed: Array, position: Array, size: Array) -> Array:
    def swap(step: Array, position: Array) -> Array:
        word = mix(seed, step)
        unit = (word >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
        pivot = jnp.minimum((unit * size).astype(jnp.int32), size - 1)
        partner = jnp.where(pivot < position, pivot + size, pivot) - position
        return jnp.where(mix(word, jnp.maximum(position, partner)) >> 31, partner, position)

    return lax.fori_loop(0, _SWAPS, swap, varying_as(seed, position), unroll=4)


@_shuffle_each.def_vmap
def _as_one_vector(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """Short rows would leave vector lanes empty."""
    flat = (array.ravel() for array in batch_of(size, batched, arrays))
    return _shuffle_each(*flat).reshape(size, -1), True
