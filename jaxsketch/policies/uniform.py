"""The baseline that plays at random and learns nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._clock import tick, tick_merged
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._pytree import checked, pytree
from jaxsketch.arms import Arms, are_finite, check_arms
from jaxsketch.estimators.base import Feedback
from jaxsketch.policies.base import FullPolicy, Prediction
from jaxsketch.policies.choice import Decision


@checked
class UniformState(NamedTuple):
    round: Array


@pytree
class Uniform(FullPolicy):
    takes_sparse_arms = True

    def init(self, dim: int, **known: object) -> UniformState:
        default_dtype(known.get("dtype"))  # type: ignore[arg-type]
        return UniformState(jnp.int32(0))

    def predict(self, state: UniformState, arms: Arms) -> Prediction:
        """A mean and a width of zero for every arm."""
        return Prediction(*jnp.zeros((2, len(check_arms(arms)))))

    def skips_zeros(self, state: UniformState) -> bool:
        return True

    def decide(self, state: UniformState, arms: Arms) -> Decision:
        scores = jnp.where(are_finite(check_arms(arms)), 0.0, jnp.nan)
        return Decision(len(scores), lambda key: (key, scores))

    def learn(self, state: UniformState, feedback: Feedback) -> UniformState:
        return UniformState(tick(state.round, feedback.weight, feedback.reward))

    def join(self, a: UniformState, b: UniformState) -> UniformState:
        return UniformState(tick_merged(a.round, b.round))

    def count(self, state: UniformState) -> Array:
        return state.round

    def settings(self) -> dict[str, bool]:
        return {"per_arm": True}  # It needs no features to tell the arms apart.


def uniform() -> Uniform:
    """Choose each allowed arm with equal probability.

    Returns:
        A policy.

    Examples:
        >>> policy = js.uniform()
        >>> policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2)).tolist()
        [0.5, 0.5]
    """
    return Uniform()
