"""The policy that learns nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._pytree import pytree
from jaxsketch.policies.base import Prediction, best_arm, check_arms


class UniformState(NamedTuple):
    round: Array


@pytree
class Uniform:
    def init(self, dim: int, **_: object) -> UniformState:
        return UniformState(jnp.int32(0))

    def predict(self, state: UniformState, arms: Array) -> Prediction:
        zeros = jnp.zeros(len(check_arms(arms)))
        return Prediction(zeros, zeros)

    def select(
        self, key: Array, state: UniformState, arms: Array, mask: Array | None = None
    ) -> Array:
        return best_arm(key, self.predict(state, arms).mean, mask)

    def update(
        self,
        state: UniformState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> UniformState:
        return UniformState(state.round + 1)


def uniform() -> Uniform:
    """Choose each allowed arm with equal chance."""
    return Uniform()
