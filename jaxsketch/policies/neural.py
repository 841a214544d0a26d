"""Neural bandits: a network gives the means, and a sketch of its gradients gives the widths."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype, squared_norm
from jaxsketch._pytree import pytree, static
from jaxsketch.policies._sketched import SketchPolicy
from jaxsketch.policies._training import Optimizer, Trainer
from jaxsketch.policies.base import Prediction, check_arms, check_feedback
from jaxsketch.policies.exploration import Exploration, optimism, thompson
from jaxsketch.sketches import Sketch, frequent_directions

Apply = Callable[[Any, Array], Array]


class NeuralState(NamedTuple):
    params: Any
    optimizer: Any
    sketch: Any  # Of the chosen arms' gradients, each taken when the arm was chosen.
    recent_arms: Array  # (replay_size, d): a ring
    recent_rewards: Array  # (replay_size,)
    round: Array  # (): the updates so far


@pytree
class NeuralPolicy(SketchPolicy):
    params: Any  # None where `make_params` draws them.
    sketch: Sketch
    exploration: Exploration
    beta: Any
    trainer: Trainer
    apply: Apply = static()
    make_params: Callable[[Array, int], Any] | None = static()
    replay_size: int = static()
    batch_size: int = static()
    steps: int = static()

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: Any = None,
    ) -> NeuralState:
        """The state before any round."""
        dim, dtype = _checks.count("dim", dim), default_dtype(dtype)
        params_key, sketch_key = jax.random.split(jax.random.key(0) if key is None else key)
        params = self.params if self.make_params is None else self.make_params(params_key, dim)
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)
        num_weights = sum(leaf.size for leaf in jax.tree.leaves(params))
        if not num_weights:
            raise ValueError("params holds no weights to train.")
        return NeuralState(
            params=params,
            optimizer=self.trainer.init(params),
            sketch=self.sketch.init(num_weights, key=sketch_key, dtype=dtype),
            recent_arms=jnp.zeros((self.replay_size, dim), dtype),
            recent_rewards=jnp.zeros(self.replay_size, dtype),
            round=jnp.int32(0),
        )

    def predict(self, state: NeuralState, arms: Array) -> Prediction:
        """The network's outputs, and the lengths of their gradients in the inverse matrix."""
        mean, gradients = self._linearise(state, arms)
        return Prediction(mean, jnp.sqrt(squared_norm(self.sketch.whiten(state.sketch, gradients))))

    def scores(self, key: Array, state: NeuralState, arms: Array) -> Array:
        """What `select` maximises: upper bounds, or one Thompson sample."""
        mean, gradients = self._linearise(state, arms)
        whitened = self.sketch.whiten(state.sketch, gradients)
        bonus = self.exploration.bonus(key, whitened, self.sketch, state.sketch)
        return mean + jnp.asarray(self.beta, mean.dtype) * bonus

    def append(
        self,
        state: NeuralState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> NeuralState:
        """`key` draws the rounds to train on again."""
        arms = _check_arms(state, arms)
        action, reward = check_feedback(action, reward, len(arms), arms.dtype)
        key = jax.random.fold_in(jax.random.key(0), state.round) if key is None else key
        newest = state.round % self.replay_size
        state = state._replace(
            sketch=self.sketch.append(state.sketch, self._linearise(state, arms)[1], action),
            recent_arms=state.recent_arms.at[newest].set(arms[action]),
            recent_rewards=state.recent_rewards.at[newest].set(reward),
            round=state.round + 1,
        )
        filled = jnp.minimum(state.round, self.replay_size)
        batches = jax.random.randint(key, (self.steps, self.batch_size), 0, filled, jnp.int32)
        return self._train(state, batches.at[:, 0].set(newest))

    def diagnose(self, state: NeuralState, arms: Array, action: Array) -> dict[str, Array]:
        """Scalars that describe a decision."""
        return self.summarise(state) | {"width": self.predict(state, arms).width[action]}

    def _output(self, params: Any, arm: Array) -> Array:
        output = jnp.asarray(self.apply(params, arm), arm.dtype)
        if output.size != 1:
            raise ValueError(f"apply must give one number for one arm, got shape {output.shape}.")
        return output.reshape(())

    def _linearise(self, state: NeuralState, arms: Array) -> tuple[Array, Array]:
        """The outputs (K,), and their gradients (K, number of weights)."""

        def one(arm: Array) -> tuple[Array, Array]:
            output, gradient = jax.value_and_grad(self._output)(state.params, arm)
            return output, ravel_pytree(gradient)[0]

        return jax.vmap(one)(_check_arms(state, arms))

    def _train(self, state: NeuralState, batches: Array) -> NeuralState:
        def step(carry: tuple[Any, Any], batch: Array) -> tuple[tuple[Any, Any], None]:
            def loss(params: Any) -> Array:
                outputs = jax.vmap(self._output, (None, 0))(params, state.recent_arms[batch])
                return jnp.mean((outputs - state.recent_rewards[batch]) ** 2) / 2

            return self.trainer.step(loss, *carry), None

        (params, optimizer), _ = lax.scan(step, (state.params, state.optimizer), batches)
        return state._replace(params=params, optimizer=optimizer)


def _check_arms(state: NeuralState, arms: Array) -> Array:
    return check_arms(arms, state.recent_arms.shape[-1], state.recent_arms.dtype)


def neural_ucb(
    apply: Apply,
    params: Any,
    sketch: Sketch | None = None,
    beta: Any = 0.1,
    learning_rate: Any = 0.01,
    optimizer: Optimizer = "adam",
    *,
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> NeuralPolicy:
    """NeuralUCB (Zhou, Li and Gu), with any sketch in place of the matrix of gradients.

    Args:
        apply: `apply(params, x)` is the estimated reward of one arm x of shape (d,).
        params: the first weights, or a function of (key, d) that draws them for each run.
        sketch: holds the ridge. By default, 32 rows of compensated Frequent Directions.
        beta: how much to explore. It may be traced.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: as in `epsilon_greedy`.
        replay_size: the number of recent rounds that are kept to train on.
        batch_size: the rounds in a step: the newest, and others drawn from those kept.
        steps: the gradient steps in a round.
    """
    if not callable(apply):
        raise ValueError(f"apply must be a function of (params, x), got {apply!r}.")
    if sketch is None:
        sketch = frequent_directions(32, block="size", compensate=True)
    if not isinstance(sketch, Sketch):
        raise ValueError(f"sketch must be a sketch, such as sketches.diagonal(); got {sketch!r}.")
    if callable(beta):
        raise ValueError("No radius is proved for this policy; pass a number as beta.")
    # A model that is its own pytree of weights may be callable too.
    drawn = callable(params) and jax.tree_util.all_leaves([params])
    return NeuralPolicy(
        params=None if drawn else params,
        sketch=sketch,
        exploration=optimism(),
        beta=_checks.non_negative("beta", beta),
        trainer=Trainer.of(optimizer, learning_rate),
        apply=apply,
        make_params=params if drawn else None,
        replay_size=_checks.count("replay_size", replay_size),
        batch_size=_checks.count("batch_size", batch_size),
        steps=_checks.count("steps", steps),
    )


def neural_ts(
    apply: Apply,
    params: Any,
    sketch: Sketch | None = None,
    beta: Any = 0.1,
    learning_rate: Any = 0.01,
    optimizer: Optimizer = "adam",
    *,
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> NeuralPolicy:
    """Neural Thompson sampling (Zhang, Zhou, Li and Gu), with the arguments of `neural_ucb`.

    One perturbation of the weights scores all the arms, so arms that are alike move together.
    """
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    policy = neural_ucb(apply, params, sketch, beta, learning_rate, optimizer, **training)
    return dataclasses.replace(policy, exploration=thompson())
