"""A network gives the means, and a sketch of its gradients gives the widths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import tick
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._pytree import checked, choose, pytree, static
from jaxsketch.arms import Arms, are_finite, check_arms, dense
from jaxsketch.estimators._training import Optimizer, Trainer
from jaxsketch.estimators.base import Belief, Feedback, SearchSpace
from jaxsketch.estimators.sketched import SketchEstimator, check_sketch, played, played_only
from jaxsketch.sketches import Sketch, frequent_directions
from jaxsketch.sketches.base import add_row

Apply = Callable[[Any, Array], Array]


@checked
class NeuralState(NamedTuple):
    params: Any
    optimizer: Any
    sketch: Any  # Of the chosen arms' gradients, each taken when the arm was chosen.
    recent_arms: Array  # (replay_size, d): a ring buffer
    recent_rewards: Array  # (replay_size,)
    round: Array  # (): the updates so far


@pytree
class Neural(SketchEstimator):
    params: Any  # None where `make_params` draws them.
    trainer: Trainer
    apply: Apply = static()
    make_params: Callable[[Array, int], Any] | None = static()
    replay_size: int = static()
    batch_size: int = static()
    steps: int = static()

    def init(
        self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None
    ) -> NeuralState:
        dtype = default_dtype(dtype)
        params_key, sketch_key = jax.random.split(jax.random.key(0) if key is None else key)
        params = self.params if self.make_params is None else self.make_params(params_key, dim)
        params = jax.tree.map(lambda leaf: jnp.array(leaf, dtype), params)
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

    def check_arms(self, state: NeuralState, arms: Any) -> Arms:
        return dense(check_arms(arms, state.recent_arms.shape[-1], state.recent_arms.dtype))

    def believe(self, state: NeuralState, arms: Arms) -> Belief:
        outputs, gradients = self._linearise(state, arms)
        return self.belief(state, jnp.where(are_finite(arms), outputs, jnp.nan), gradients)

    def append(self, state: NeuralState, feedback: Feedback) -> NeuralState:
        arms, action, reward, weight, key = played_only(feedback)
        key = jax.random.fold_in(jax.random.key(0), state.round) if key is None else key
        newest, live = state.round % self.replay_size, weight > 0
        rings, entry = (
            (state.recent_arms, state.recent_rewards),
            (played(arms, action, weight), reward),
        )
        recent_arms, recent_rewards = (
            ring.at[newest].set(jnp.where(live, value, ring[newest]))
            for ring, value in zip(rings, entry, strict=True)
        )
        state = state._replace(
            sketch=add_row(
                self.sketch, state.sketch, self._linearise(state, arms)[1], action, weight
            ),
            recent_arms=recent_arms,
            recent_rewards=recent_rewards,
            round=tick(state.round, weight, reward, cycle=self.replay_size),
        )
        filled = jnp.minimum(state.round, self.replay_size)
        batches = jax.random.randint(key, (self.steps, self.batch_size), 0, filled, jnp.int32)
        trained = self._train(state, batches.at[:, 0].set(newest))
        params, optimizer = choose(live, trained, (state.params, state.optimizer))
        return state._replace(params=params, optimizer=optimizer)

    def search_space(self) -> SearchSpace:
        return {"beta": (0.03, 0.1, 0.3)} | self.trainer.search_space((0.003, 0.01, 0.03))

    def _output(self, params: Any, arm: Array) -> Array:
        output = jnp.asarray(self.apply(params, arm), arm.dtype)
        if output.size != 1:
            raise ValueError(f"apply must give one number for one arm, got shape {output.shape}.")
        return output.reshape(())

    def _linearise(self, state: NeuralState, arms: Arms) -> tuple[Array, Array]:
        """The outputs (K,), and their gradients (K, number of weights)."""

        def one(arm: Array) -> tuple[Array, Array]:
            output, gradient = jax.value_and_grad(self._output)(state.params, arm)
            return output, ravel_pytree(gradient)[0]

        return jax.vmap(one)(dense(arms))

    def _train(self, state: NeuralState, batches: Array) -> tuple[Any, Any]:
        def step(carry: tuple[Any, Any], batch: Array) -> tuple[tuple[Any, Any], None]:
            def loss(params: Any) -> Array:
                outputs = jax.vmap(self._output, (None, 0))(params, state.recent_arms[batch])
                return jnp.mean((outputs - state.recent_rewards[batch]) ** 2) / 2

            return self.trainer.step(loss, *carry), None

        return lax.scan(step, (state.params, state.optimizer), batches)[0]


def neural(
    apply: Apply,
    params: Any,
    sketch: Sketch | None = None,
    learning_rate: Any = 0.01,
    optimizer: Optimizer = "adam",
    *,
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> Neural:
    """A neural network that is trained on recent rounds.

    An arm's width is the norm of the network's gradient at that arm, in the inverse of a sketch of
    past gradients.

    Args:
        apply: `apply(params, x)` is the estimated reward of one arm x of shape (d,).
        params: the first weights, or a function of (key, d) that draws them for each run.
        sketch: summarises the gradients, and holds the ridge. By default it is 32 rows of
            compensated Frequent Directions.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: as in `gradient`.
        replay_size: the number of recent rounds that are kept to train on.
        batch_size: the rounds in a step: the newest, and others drawn from those kept.
        steps: the gradient steps in a round.

    Returns:
        An estimator, for `compose`.

    Examples:
        >>> estimator = js.estimators.neural(lambda w, x: jnp.tanh(w @ x), jnp.zeros(2))
        >>> policy = js.compose(estimator, js.inverse_gap())
        >>> policy.predict(policy.init(2), jnp.eye(2)).width.tolist()
        [1.0, 1.0]

    References:
        Zhou, Li and Gu, "Neural Contextual Bandits with UCB-based Exploration", 2020.
    """
    if not callable(apply):
        raise ValueError(f"apply must be a function of (params, x), got {apply!r}.")
    if sketch is None:
        sketch = frequent_directions(32, block="size", compensate=True)
    # A model that is its own pytree of weights may be callable too.
    drawn = callable(params) and jax.tree_util.all_leaves([params])
    return Neural(
        sketch=check_sketch(sketch),
        params=None if drawn else params,
        trainer=Trainer.of(optimizer, learning_rate),
        apply=apply,
        make_params=params if drawn else None,
        replay_size=_checks.count("replay_size", replay_size),
        batch_size=_checks.count("batch_size", batch_size),
        steps=_checks.count("steps", steps),
    )
