"""Neural bandits, for your own network or for a small built-in one."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch import estimators, sketches
from jaxsketch._core import _checks
from jaxsketch._core._linalg import matmul
from jaxsketch.estimators._training import Optimizer
from jaxsketch.estimators.neural import Apply
from jaxsketch.policies.compose import Composed, compose
from jaxsketch.policies.exploration import optimism, thompson
from jaxsketch.sketches import Sketch

Params: TypeAlias = Any  # A pytree of arrays.


def neural_ucb(
    apply: Apply,
    params: Params | Callable[[Array, int], Params],
    sketch: Sketch | None = None,
    beta: ArrayLike = 0.1,
    learning_rate: ArrayLike = 0.01,
    optimizer: Optimizer = "adam",
    *,
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> Composed:
    """NeuralUCB, with any sketch in place of the matrix of gradients.

    It departs from the paper in four ways. It takes a few steps on recent rounds, and does not
    refit on all of them. The weights are not pulled towards their first values. The gradients are
    not scaled by the network's width. β is constant.

    Args:
        apply: `apply(params, x)` is the estimated reward of one arm x of shape (d,).
        params: the first weights, or a function of (key, d) that draws them for each run.
        sketch: summarises the gradients, and holds the ridge. By default it is 32 rows of
            compensated Frequent Directions.
        beta: how much to explore: a number, which may be traced.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        replay_size: the number of recent rounds that are kept to train on.
        batch_size: the rounds in a step: the newest, and others drawn from those kept.
        steps: the gradient steps in a round.

    Returns:
        A policy.

    Examples:
        >>> policy = js.neural_ucb(lambda w, x: jnp.tanh(w @ x), jnp.zeros(2))
        >>> policy.predict(policy.init(2), jnp.eye(2)).width.tolist()
        [1.0, 1.0]

    References:
        Zhou, Li and Gu, "Neural Contextual Bandits with UCB-based Exploration", 2020.
    """
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    estimator = estimators.neural(apply, params, sketch, learning_rate, optimizer, **training)
    return compose(estimator, optimism(), beta)


def neural_ts(
    apply: Apply,
    params: Params | Callable[[Array, int], Params],
    sketch: Sketch | None = None,
    beta: ArrayLike = 0.1,
    learning_rate: ArrayLike = 0.01,
    optimizer: Optimizer = "adam",
    *,
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> Composed:
    """Neural Thompson sampling, with any sketch in place of the matrix of gradients.

    It departs from the paper as `neural_ucb` does. In addition, one perturbation of the weights
    scores all the arms, so the scores of similar arms move together.

    Args:
        apply: `apply(params, x)` is the estimated reward of one arm x of shape (d,).
        params: the first weights, or a function of (key, d) that draws them for each run.
        sketch: summarises the gradients, and holds the ridge. By default it is 32 rows of
            compensated Frequent Directions.
        beta: how much to explore: a number, which may be traced.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        replay_size: the number of recent rounds that are kept to train on.
        batch_size: the rounds in a step: the newest, and others drawn from those kept.
        steps: the gradient steps in a round.

    Returns:
        A policy.

    Examples:
        >>> policy = js.neural_ts(lambda w, x: jnp.tanh(w @ x), jnp.zeros(2))
        >>> policy.predict(policy.init(2), jnp.eye(2)).width.tolist()
        [1.0, 1.0]

    References:
        Zhang, Zhou, Li and Gu, "Neural Thompson Sampling", 2021.
    """
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    estimator = estimators.neural(apply, params, sketch, learning_rate, optimizer, **training)
    return compose(estimator, thompson(), beta)


def mlp_ucb(
    sketch_size: ArrayLike = 32,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 0.1,
    block: int | str = "size",
    compensate: bool = True,
    *,
    diagonal: bool = False,
    hidden: int = 16,
    learning_rate: ArrayLike = 0.01,
    optimizer: Optimizer = "adam",
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> Composed:
    """`neural_ucb` with a network that has one hidden layer of ReLU units.

    Args:
        sketch_size: m, the size of the Frequent Directions sketch of the gradients.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        compensate: add the total shrinkage to the ridge.
        diagonal: keep only the diagonal, and ignore `sketch_size`, `block` and
            `compensate`.
        hidden: the number of units. The network has hidden × (d + 2) + 1 weights.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        replay_size: the number of recent rounds that are kept to train on.
        batch_size: the rounds in a step: the newest, and others drawn from those kept.
        steps: the gradient steps in a round.

    Returns:
        A policy.

    Examples:
        >>> js.mlp_ucb(hidden=4).init(10).params["hidden"].shape
        (4, 10)

    References:
        Zhou, Li and Gu, "Neural Contextual Bandits with UCB-based Exploration", 2020.
    """
    sketch, init = _sketch_and_initialiser(sketch_size, ridge, block, compensate, diagonal, hidden)
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    return neural_ucb(_apply, init, sketch, beta, learning_rate, optimizer, **training)


def mlp_ts(
    sketch_size: ArrayLike = 32,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 0.1,
    block: int | str = "size",
    compensate: bool = True,
    *,
    diagonal: bool = False,
    hidden: int = 16,
    learning_rate: ArrayLike = 0.01,
    optimizer: Optimizer = "adam",
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> Composed:
    """`neural_ts` with a network that has one hidden layer of ReLU units.

    Args:
        sketch_size: m, the size of the Frequent Directions sketch of the gradients.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        compensate: add the total shrinkage to the ridge.
        diagonal: keep only the diagonal, and ignore `sketch_size`, `block` and
            `compensate`.
        hidden: the number of units. The network has hidden × (d + 2) + 1 weights.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        replay_size: the number of recent rounds that are kept to train on.
        batch_size: the rounds in a step: the newest, and others drawn from those kept.
        steps: the gradient steps in a round.

    Returns:
        A policy.

    Examples:
        >>> js.mlp_ts(hidden=4).init(10).params["hidden"].shape
        (4, 10)

    References:
        Zhang, Zhou, Li and Gu, "Neural Thompson Sampling", 2021.
    """
    sketch, init = _sketch_and_initialiser(sketch_size, ridge, block, compensate, diagonal, hidden)
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    return neural_ts(_apply, init, sketch, beta, learning_rate, optimizer, **training)


def _sketch_and_initialiser(
    sketch_size: ArrayLike,
    ridge: ArrayLike,
    block: int | str,
    compensate: bool,
    diagonal: bool,
    hidden: int,
) -> tuple[Sketch, Callable[[Array, int], Params]]:
    init = _initialiser(_checks.count("hidden", hidden))
    if _checks.flag("diagonal", diagonal):
        return sketches.diagonal(ridge), init
    return sketches.frequent_directions(sketch_size, ridge, block, compensate=compensate), init


def _apply(params: Params, arm: Array) -> Array:
    hidden = jax.nn.relu(matmul(params["hidden"], arm) + params["hidden_bias"])
    return matmul(params["output"], hidden) + params["output_bias"]


@functools.cache  # Return the same function each time, so that policies share their compilation.
def _initialiser(hidden: int) -> Callable[[Array, int], Params]:
    def init(key: Array, dim: int) -> Params:
        hidden_key, output_key = jax.random.split(key)
        return {
            "hidden": jax.random.normal(hidden_key, (hidden, dim), jnp.float32) * dim**-0.5,
            "hidden_bias": jnp.zeros(hidden),
            "output": jax.random.normal(output_key, (hidden,), jnp.float32) * hidden**-0.5,
            "output_bias": jnp.zeros(()),
        }

    return init
