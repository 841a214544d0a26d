"""Rounds that are given, not drawn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._pytree import pytree, static
from jaxsketch.envs import _rows
from jaxsketch.envs.base import Round, as_floats, known_finite


@pytree
class FromArrays:
    rounds: Round  # With a leading axis of time.
    finite: bool = static()

    @property
    def horizon(self) -> int:
        return len(self.rounds.arms)

    limit = horizon

    def init(self, key: Array) -> None:
        return None

    def draw(self, key: Array, world: None, t: Array) -> Round:
        return jax.tree.map(lambda array: array[t], self.rounds)

    def spectrum(self) -> np.ndarray:
        arms = self.rounds.arms
        return _rows.spectrum(_rows.DenseRows(arms.reshape(-1, arms.shape[-1]), self.finite))


def from_arrays(arms: Any, rewards: Any, *, expected: Any = None, mask: Any = None) -> FromArrays:
    """The same rounds for every seed.

    Args:
        arms: (T, K, d).
        rewards: (T, K): what each arm pays.
        expected: (T, K): the means from which regret is counted; by default, `rewards`.
        mask: (T, K) of bool: the arms that may be chosen.
    """
    arms, rewards = as_floats("arms", arms, ndim=3), as_floats("rewards", rewards, ndim=2)
    expected = rewards if expected is None else as_floats("expected", expected, ndim=2)
    mask = None if mask is None else jnp.asarray(mask, bool)
    for name, array in {"rewards": rewards, "expected": expected, "mask": mask}.items():
        if array is not None and array.shape != arms.shape[:2]:
            raise ValueError(
                f"{name} must have shape {arms.shape[:2]} to match arms, got {array.shape}."
            )
    return FromArrays(Round(arms, rewards, expected, mask), known_finite(arms))
