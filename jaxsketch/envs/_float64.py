"""Play an environment's usual rounds against a policy that computes in float64."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core._pytree import Packed, pytree, static
from jaxsketch.envs.base import Environment, Round, probe, reacts
from jaxsketch.envs.reacting import Wrapper


@pytree
class Float64(Wrapper):
    """Draws each round in its original precision, and then converts the arms to float64.

    Drawing under `enable_x64` would turn the same key into different random numbers.
    """

    enable_x64: bool = static()  # The setting under which the rounds are drawn.
    dtype: Any = static()  # The arms' type before the conversion.

    def init(self, key: Array) -> Any:
        with jax.enable_x64(self.enable_x64):
            return jax.tree.map(jnp.asarray, self.env.init(key))

    def draw(self, key: Array, world: Any, t: Array) -> Round:
        with jax.enable_x64(self.enable_x64):
            round_ = jax.tree.map(jnp.asarray, self.env.draw(key, world, t))
        return round_._replace(arms=round_.arms.astype(jnp.float64))


@pytree
class ReactingFloat64(Float64):
    def react(self, world: Any, round_: Round, action: Array) -> Any:
        drawn = round_._replace(arms=round_.arms.astype(self.dtype))
        with jax.enable_x64(self.enable_x64):
            return self.env.react(world, drawn, action)


def in_float64(env: Environment) -> Float64:
    """Wrap `env` so that it gives its present rounds when it is played under `enable_x64`."""
    packed = Packed.of(env)
    rounded = dataclasses.replace(packed, arrays=[jnp.asarray(array) for array in packed.arrays])
    kind = ReactingFloat64 if reacts(env) else Float64
    return kind(rounded.unpack(), jax.enable_x64.value, probe(env).arms.dtype)
