"""Which rows teach, and which rows judge."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

_PARTS, _STRETCHES = 5, 10


class Fold(NamedTuple):
    taught: np.ndarray
    judged: np.ndarray


def shuffled(key: Array, length: int) -> np.ndarray:
    bits = (
        jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    )
    return np.random.default_rng(np.asarray(bits)).permutation(length)


def crossed(order: np.ndarray, users: np.ndarray | None = None) -> list[Fold]:
    """Five parts in a ring, each of which judges what the next two taught.

    If two parts each taught the other's policy, the luck that they share would count twice, and
    the variance could be double what the rows show. Here no two do, so errors are uncorrelated.
    All the rows of one user are in one part.
    """
    parts = np.array_split(order, _PARTS)
    if users is not None:
        _, firsts, owners = np.unique(users[order], return_index=True, return_inverse=True)
        turns = np.argsort(np.argsort(firsts))[owners] % _PARTS
        parts = [order[turns == part] for part in range(_PARTS)]
    return [
        Fold(np.concatenate([parts[(i + 1) % _PARTS], parts[(i + 2) % _PARTS]]), np.sort(part))
        for i, part in enumerate(parts)
        if len(part)
    ]


def in_time(length: int) -> list[Fold]:
    """Ten stretches, of which each but the first judges what all before it taught."""
    rows = np.arange(length)
    return [Fold(rows[: part[0]], part) for part in np.array_split(rows, _STRETCHES)[1:]]
