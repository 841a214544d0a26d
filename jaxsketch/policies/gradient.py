"""A linear model that takes one gradient step a round, and explores by chance. Both cost O(d)."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype, matmul
from jaxsketch._pytree import pytree
from jaxsketch.policies._training import Optimizer, Trainer
from jaxsketch.policies.base import Prediction, best_arm, check_arms, check_feedback, check_mask


class GradientState(NamedTuple):
    weights: Array  # (d,)
    optimizer: Any
    round: Array  # (): the updates so far


@pytree
class GradientPolicy(abc.ABC):
    trainer: Trainer

    @abc.abstractmethod
    def chances(self, gaps: Array, num_allowed: Array) -> Array:
        """The chance of each arm, `gaps` behind the leader. The leader gets what is left."""

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: Any = None,
    ) -> GradientState:
        """The state before any round."""
        weights = jnp.zeros(_checks.count("dim", dim), default_dtype(dtype))
        return GradientState(weights, self.trainer.init(weights), jnp.int32(0))

    def predict(self, state: GradientState, arms: Array) -> Prediction:
        """Each arm's estimated reward. The widths are zero: this model keeps no uncertainty."""
        mean = matmul(check_arms(arms, state.weights.size, state.weights.dtype), state.weights)
        return Prediction(mean, jnp.zeros_like(mean))

    def scores(self, key: Array, state: GradientState, arms: Array) -> Array:
        """What `choose` decides by."""
        return self.predict(state, arms).mean

    def choose(self, key: Array, scores: Array, mask: Array | None = None) -> Array:
        """Draw an arm, given every arm's score."""
        allowed = check_mask(mask, len(scores))
        leader = best_arm(key, scores, mask)
        chances = self.chances(scores[leader] - scores, allowed.sum(dtype=scores.dtype))
        others = allowed & (jnp.arange(len(scores)) != leader)
        draw = jax.random.uniform(key, (), jnp.float32)
        passed = others & (draw < jnp.cumsum(jnp.where(others, chances, 0)))
        return jnp.where(passed.any(), jnp.argmax(passed).astype(jnp.int32), leader)

    def select(
        self, key: Array, state: GradientState, arms: Array, mask: Array | None = None
    ) -> Array:
        """Choose among `arms` (K, d), where `mask` (K,) allows."""
        return self.choose(key, self.scores(key, state, arms), mask)

    def update(
        self,
        state: GradientState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> GradientState:
        """Take one step on half the squared error of `arms[action]`."""
        arms = check_arms(arms, state.weights.size, state.weights.dtype)
        action, reward = check_feedback(action, reward, len(arms), arms.dtype)

        def loss(weights: Array) -> Array:
            return (matmul(arms[action], weights) - reward) ** 2 / 2

        weights, optimizer = self.trainer.step(loss, state.weights, state.optimizer)
        return GradientState(weights, optimizer, state.round + 1)


@pytree
class EpsilonGreedy(GradientPolicy):
    epsilon: Any

    def chances(self, gaps: Array, num_allowed: Array) -> Array:
        return jnp.full_like(gaps, self.epsilon / num_allowed)


@pytree
class SquareCB(GradientPolicy):
    gamma: Any

    def chances(self, gaps: Array, num_allowed: Array) -> Array:
        return 1 / (num_allowed + self.gamma * jnp.maximum(gaps, 0))


def epsilon_greedy(
    epsilon: Any = 0.05, learning_rate: Any = 0.1, optimizer: Optimizer = "adagrad"
) -> EpsilonGreedy:
    """Play the arm that looks best or, with chance `epsilon`, any allowed arm.

    Args:
        epsilon: from 0 to 1. It may be traced.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or a
            finished one, which keeps its own rate.
    """
    epsilon = _checks.number("epsilon", epsilon, "from 0 to 1", lambda x: 0 <= x <= 1)
    return EpsilonGreedy(Trainer.of(optimizer, learning_rate), epsilon)


def square_cb(
    gamma: Any = 300.0, learning_rate: Any = 0.1, optimizer: Optimizer = "adagrad"
) -> SquareCB:
    """SquareCB (Foster and Rakhlin): play an arm with chance 1 / (K + `gamma` × its gap).

    The arm that looks best gets the rest, so a larger `gamma` explores less. The other arguments
    are those of `epsilon_greedy`.
    """
    return SquareCB(Trainer.of(optimizer, learning_rate), _checks.non_negative("gamma", gamma))
