"""The program of a sweep, which advances a batch of runs by one segment of rounds.

A batch has the shape (rows, width). A row is one seed, and holds `width` configurations.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._digest import digest
from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import Packed, is_key, without_keys, wrap_keys
from jaxsketch._simulation import _covariance
from jaxsketch._simulation._advance import GRAM, RunSetup, advance, with_arms_for
from jaxsketch._simulation._records import TOTALS, Asked
from jaxsketch.envs.base import Environment, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.choice import best_arm
from jaxsketch.simulation import first_state, is_imprecise, last_arms
from jaxsketch.sweeps import identity, traces
from jaxsketch.sweeps.grid import Config

CLOCK = jax.ShapeDtypeStruct((), jnp.int32)
SHORTEST_SEGMENT, LONGEST_SEGMENT = 128, 1024


class Spec(NamedTuple):
    """What one program is compiled from."""

    template: Config  # It holds the static arguments.
    traced: tuple[str, ...]  # The names of the arguments that differ within a batch.
    diagnostics: Asked  # The user's own, and the requested ones that this policy offers.
    horizon: int | None = None  # None, for any horizon, unless `init` needs a Python integer.
    width: int = 1
    length: int = SHORTEST_SEGMENT  # The most rounds in a call.

    @property
    def is_built_in(self) -> bool:
        """False if a user wrote any of it, in which case only its trace can identify it."""
        has_own_diagnostics = any(self.diagnostics.values())
        return not has_own_diagnostics and identity.built_in_id(self.template) is not None

    def code(self, env: Environment) -> str:
        """Identify what the policy computes, whatever the batch and the environment's data."""
        if self.is_built_in:
            return digest((identity.built_in_id(self.template, without=self.traced), self.traced))

        def whole(env: Packed, key: Array, values: dict[str, Array], *clock: Array) -> Any:
            horizon, start, stop = clock
            setup = RunSetup.of(key, env.unpack())
            inputs = Inputs(env, jax.vmap(lambda: setup, axis_size=1)(), values, horizon)
            state, *outputs = step(self, inputs, begin(self, inputs), start, stop)
            # The hash depends on the names of the traced arguments, but not of the state's fields.
            return jax.tree.leaves(state), outputs, values

        values = {name: np.full((1, 1), self.template.get(name)) for name in self.traced}
        key = jax.random.key(0, impl="threefry2x32")
        return traces.trace_id(whole, Packed.of(env), key, values, *[CLOCK] * 3)


class Inputs(NamedTuple):
    """The arguments that stay the same for all of a chunk's segments."""

    env: Packed
    setups: RunSetup  # One for each row.
    values: dict[str, Any]  # (rows, width) for each traced argument
    horizon: Any
    kept_every: Any = 1  # The spacing of the kept rounds.


class Carry(NamedTuple):
    """A run's state between segments. The worlds are None unless the environment reacts."""

    policy: Any
    world: Any = None
    uniform_world: Any = None  # The world as uniform play would have left it.
    gram: Any = None  # X'X, if its error is recorded.


class Outputs(NamedTuple):
    """What one segment returns. The first two axes of each array are (rows, width)."""

    state: Carry
    curves: dict[str, Array]  # One value a round.
    finals: dict[str, Array]  # The policy's `summarise` of its last state.
    failed: Any


def begin(spec: Spec, inputs: Inputs) -> Carry:
    """Return the first states."""

    def run(policy: Any, env: Environment, setup: RunSetup) -> Carry:
        world = setup.world if reacts(env) else None
        state = first_state(setup.init_key, policy, env, spec.horizon or inputs.horizon)
        gram = _covariance.first_gram(env) if _covariance.is_asked(spec.diagnostics) else None
        return Carry(state, world, world, gram)

    return each_run(run, spec, inputs)


def step(spec: Spec, inputs: Inputs, state: Carry, start: Array, stop: Array) -> Outputs:
    """Play from `start` to `stop`. At round 0, `state` is only a buffer, and is filled afresh."""
    totals = dict.fromkeys(TOTALS)

    def run(policy: Any, env: Environment, setup: RunSetup, carry: Carry) -> Outputs:
        own = setup._replace(world=carry.world) if reacts(env) else setup
        if carry.gram is not None:
            clock = inputs.kept_every, inputs.horizon
            own = own._replace(covariance=_covariance.Covariance(carry.gram, *clock))
        asked = {**totals, **spec.diagnostics}
        trace = advance(own, policy, env, carry.policy, start, stop, spec.length, asked)
        after = Carry(trace.state, gram=trace.diagnostics.pop(GRAM, None))
        curves = {"reward": trace.reward, "regret": trace.regret, **trace.diagnostics}
        if reacts(env):  # Uniform play would meet other rounds, so it is played separately.
            other = setup._replace(world=carry.uniform_world)
            uniform = advance(other, _UniformPolicy(), env, None, start, stop, spec.length, totals)
            curves["uniform_reward"] = uniform.diagnostics["uniform_reward"]
            after = after._replace(world=trace.world, uniform_world=uniform.world)
        return Outputs(after, curves, adapt(policy).summarise(trace.state), trace.failed)

    state = lax.cond(start == 0, lambda _: begin(spec, inputs), lambda s: s, state)
    return each_run(run, spec, inputs, state)


def check(spec: Spec, inputs: Inputs, state: Carry) -> Array:
    """Whether rounding decides each run's choices, judged by its last state."""

    def run(policy: Any, env: Environment, setup: RunSetup, carry: Carry) -> Array:
        own = setup._replace(world=carry.world) if reacts(env) else setup
        arms = functools.partial(last_arms, own, with_arms_for(env, policy), inputs.horizon)
        return is_imprecise(policy, carry.policy, arms, inputs.horizon)

    return each_run(run, spec, inputs, state)


def setups(env: Packed, code: str | None, stream: int, seeds: list[int], together: int) -> RunSetup:
    """Make each seed's world and keys, `together` seeds at a time whatever the chunk's shape.

    With a fixed batch this compiles once a sweep, and a seed's world is always rounded alike.
    `code` identifies a user's environment.
    """
    distinct, places = np.unique(seeds, return_inverse=True)
    padded = np.pad(distinct, (0, -len(distinct) % together), "edge")
    words = np.array([[stream, seed] for seed in padded], np.uint32)
    with traces.cached_for(code):
        parts = [_setups(env, part) for part in words.reshape(-1, together, 2)]
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[places], *without_keys(parts))
    return with_keys(joined, parts[0])


@jax.jit
def _setups(env: Packed, words: Array) -> RunSetup:
    def setup(key_data: Array) -> RunSetup:
        key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
        return unbatched(RunSetup.of, key, env.unpack())

    return over(setup, len(words), words)


def with_keys(tree: Any, like: Any) -> Any:
    """Undo `without_keys`. The tree `like` says which leaves were keys."""
    return jax.tree.map(lambda x, was: wrap_keys(x, was.dtype) if is_key(was) else x, tree, like)


def over(function: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Apply `vmap`, but without an axis of length 1, which slows XLA's loops and scatters."""
    if size > 1:
        return jax.vmap(function, axis_size=size)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)


def each_run(function: Callable[..., Any], spec: Spec, inputs: Inputs, *mapped: Any) -> Any:
    """Map over seeds outside and configurations inside, so that a seed's rounds are made once."""

    def of_run(setup: RunSetup, values: dict[str, Array], *mapped: Any) -> Any:
        return function(spec.template.build(**values), inputs.env.unpack(), setup, *mapped)

    def of_seed(setup: RunSetup, *mapped: Any) -> Any:
        return over(functools.partial(of_run, setup), spec.width, *mapped)

    seeds = len(jax.tree.leaves(inputs.setups)[0])
    return over(of_seed, seeds, inputs.setups, inputs.values, *mapped)


class _UniformPolicy(NamedTuple):
    """Uniform play that never looks at the arms, so that their features need not be made."""

    def init(self, dim: int) -> None:
        return None

    def select(self, key: Array, state: None, arms: Array, mask: Array | None = None) -> Array:
        return best_arm(key, jnp.zeros(len(arms)), mask)

    def update(self, state: None, arms: Array, action: Array, reward: Array) -> None:
        return None
