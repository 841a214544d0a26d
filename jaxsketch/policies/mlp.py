"""Neural bandits on a small network, made from numbers alone so that a sweep can name them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks, sketches
from jaxsketch._linalg import matmul
from jaxsketch.policies._training import Optimizer
from jaxsketch.policies.exploration import thompson
from jaxsketch.policies.neural import NeuralPolicy, neural_ucb

Params = dict[str, Array]


def _apply(params: Params, arm: Array) -> Array:
    hidden = jax.nn.relu(matmul(params["hidden"], arm) + params["hidden_bias"])
    return matmul(params["output"], hidden) + params["output_bias"]


@functools.cache  # The same function each time, or each policy would compile anew.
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


def mlp_ucb(
    sketch_size: Any = 32,
    ridge: Any = 1.0,
    beta: Any = 0.1,
    block: int | str = "size",
    compensate: bool = True,
    *,
    diagonal: bool = False,
    hidden: int = 16,
    learning_rate: Any = 0.01,
    optimizer: Optimizer = "adam",
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> NeuralPolicy:
    """`neural_ucb` on one layer of `hidden` ReLU units, which has hidden × (d + 2) + 1 weights.

    The gradients go to `frequent_directions` or, with `diagonal`, to `sketches.diagonal`, which
    has no use for `sketch_size`, `block` and `compensate`.
    """
    sketch: sketches.Sketch
    if _checks.flag("diagonal", diagonal):
        sketch = sketches.diagonal(ridge)
    else:
        sketch = sketches.frequent_directions(sketch_size, ridge, block, compensate=compensate)
    init = _initialiser(_checks.count("hidden", hidden))
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    return neural_ucb(_apply, init, sketch, beta, learning_rate, optimizer, **training)


def mlp_ts(
    sketch_size: Any = 32,
    ridge: Any = 1.0,
    beta: Any = 0.1,
    block: int | str = "size",
    compensate: bool = True,
    *,
    diagonal: bool = False,
    hidden: int = 16,
    learning_rate: Any = 0.01,
    optimizer: Optimizer = "adam",
    replay_size: int = 256,
    batch_size: int = 16,
    steps: int = 1,
) -> NeuralPolicy:
    """`neural_ts` on the network of `mlp_ucb`."""
    policy = mlp_ucb(
        sketch_size,
        ridge,
        beta,
        block,
        compensate,
        diagonal=diagonal,
        hidden=hidden,
        learning_rate=learning_rate,
        optimizer=optimizer,
        replay_size=replay_size,
        batch_size=batch_size,
        steps=steps,
    )
    return dataclasses.replace(policy, exploration=thompson())
