"""The program of a sweep, which advances a batch of runs by one segment of rounds.

A batch has the shape (rows, width). A row is one seed, and holds `width` configurations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import Packed, is_key
from jaxsketch._simulation import _covariance
from jaxsketch._simulation._advance import GRAM, Stage, advance, suited
from jaxsketch._simulation._records import TOTALS, Asked
from jaxsketch.envs.base import Environment, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.choice import best_arm
from jaxsketch.simulation import first_state, is_imprecise, last_arms
from jaxsketch.sweeps import identity, traces
from jaxsketch.sweeps.grid import Config

CLOCK = jax.ShapeDtypeStruct((), jnp.int32)


class Spec(NamedTuple):
    """What one program is compiled from."""

    template: Config  # It holds the static arguments.
    traced: tuple[str, ...]  # The names of the arguments that differ within a batch.
    diagnostics: Asked  # Those asked for that this policy offers, and the user's own.
    horizon: int | None  # None unless `init` needs a Python integer, so that horizons can share.

    @property
    def is_built_in(self) -> bool:
        """False if a user wrote any of it, in which case only its trace can identify it."""
        has_own_diagnostics = any(self.diagnostics.values())
        return not has_own_diagnostics and identity.built_in_id(self.template) is not None


class Inputs(NamedTuple):
    """The arguments that stay the same for all of a chunk's segments."""

    env: Packed
    stages: Stage  # One for each row.
    values: dict[str, Any]  # (rows, width) for each traced argument
    horizon: Any
    kept_every: Any = 1  # The rounds between two that are kept.


class Carry(NamedTuple):
    """What a run takes from one segment to the next. The worlds are None unless they react."""

    policy: Any
    world: Any = None
    uniform_world: Any = None  # The one that uniform play would have made.
    gram: Any = None  # X'X, if its error is recorded.


class _UniformPolicy(NamedTuple):
    """Uniform play that never looks at the arms, so that their features need not be made."""

    def init(self, dim: int) -> None:
        return None

    def select(self, key: Array, state: None, arms: Array, mask: Array | None = None) -> Array:
        return best_arm(key, jnp.zeros(len(arms)), mask)

    def update(self, state: None, arms: Array, action: Array, reward: Array) -> None:
        return None


class Outputs(NamedTuple):
    """What one segment returns. The first two axes of each array are (rows, width)."""

    state: Carry
    curves: dict[str, Array]  # One value a round.
    finals: dict[str, Array]  # What the policy says of its last state.
    failed: Array


@jax.jit
def _stage(env: Packed, key_data: Array) -> Stage:
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return unbatched(Stage.of, key, env.unpack())


_stages = jax.jit(jax.vmap(_stage, (None, 0)))


def stages(env: Packed, code: str | None, stream: int, seeds: list[int], together: int) -> Stage:
    """Make each seed's world and keys, `together` seeds at a time whatever the chunk's shape.

    This therefore compiles once for a whole sweep, and a seed's world is always rounded alike.
    `code` identifies a user's environment.
    """

    def join(*leaves: Array) -> Any:
        keyed = is_key(leaves[0])
        parts = jax.device_get([jax.random.key_data(leaf) if keyed else leaf for leaf in leaves])
        data = np.stack(parts) if together == 1 else np.concatenate(parts)[: len(distinct)]
        data = data[places]
        if not keyed:
            return data
        return jax.random.wrap_key_data(jnp.asarray(data), impl=jax.random.key_impl(leaves[0]))

    distinct, places = np.unique(seeds, return_inverse=True)
    padded = [*distinct, *[distinct[-1]] * (-len(distinct) % together)]
    words = np.array([[stream, seed] for seed in padded], np.uint32)
    with traces.cached_for(code):
        if together == 1:
            each = [_stage(env, pair) for pair in words]
        else:
            each = [_stages(env, pairs) for pairs in words.reshape(-1, together, 2)]
    return jax.tree.map(join, *each)


def over_batch(function: Any, width: int, inputs: Inputs, *mapped: Any) -> Any:
    """Map over seeds outside and configurations inside, so that a seed's rounds are made once."""
    inner = over(function, width, shares_first=True)
    return over(inner, len(jax.tree.leaves(inputs.stages)[0]))(
        inputs.stages, inputs.values, *mapped
    )


def over(function: Any, size: int, shares_first: bool = False) -> Any:
    """`vmap`, but without an axis of length 1, which slows XLA's loops and scatters."""

    def mapped(*arguments: Any) -> Any:
        shared, own = arguments[:shares_first], arguments[shares_first:]
        each = functools.partial(function, *shared)
        if size > 1:
            return jax.vmap(each, axis_size=size)(*own)
        result = each(*jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)

    return mapped


def begin(spec: Spec, width: int, inputs: Inputs, periods: list[Any] | None = None) -> Any:
    """Return the first states. Tracing this also appends the policy's period to `periods`."""

    def run(stage: Stage, values: dict[str, Array]) -> Any:
        policy, horizon = spec.template.build(**values), spec.horizon or inputs.horizon
        env = inputs.env.unpack()
        world = stage.world if reacts(env) else None
        state = first_state(stage.init_key, policy, env, horizon)
        if periods is not None:
            periods.append(adapt(policy).period(state))
        gram = _covariance.first_gram(env) if _covariance.is_asked(spec.diagnostics) else None
        return Carry(state, world, world, gram)

    return over_batch(run, width, inputs)


def step(
    spec: Spec, width: int, length: int, inputs: Inputs, state: Any, start: Array, stop: Array
) -> Outputs:
    """Play from `start` to `stop`. At round 0, `state` is only a buffer, and is filled afresh."""

    def run(stage: Stage, values: dict[str, Array], carry: Carry) -> Outputs:
        policy, env = spec.template.build(**values), inputs.env.unpack()
        asked = {**dict.fromkeys(TOTALS), **spec.diagnostics}
        own = stage._replace(world=carry.world) if reacts(env) else stage
        if carry.gram is not None:
            clock = inputs.kept_every, inputs.horizon
            own = own._replace(covariance=_covariance.Covariance(carry.gram, *clock))
        trace = advance(own, policy, env, carry.policy, start, stop, length, asked)
        after = Carry(trace.state, gram=trace.diagnostics.pop(GRAM, None))
        curves = {"reward": trace.reward, "regret": trace.regret, **trace.diagnostics}
        if reacts(env):  # The mean of what this policy left on offer is not uniform play's reward.
            other = stage._replace(world=carry.uniform_world)
            totals = dict.fromkeys(TOTALS)
            uniform = advance(other, _UniformPolicy(), env, None, start, stop, length, totals)
            curves["uniform_reward"] = uniform.diagnostics["uniform_reward"]
            after = after._replace(world=trace.world, uniform_world=uniform.world)
        finals = adapt(policy).summarise(trace.state)
        return Outputs(after, curves, finals, trace.failed)

    state = lax.cond(start == 0, lambda _: begin(spec, width, inputs), lambda s: s, state)
    return over_batch(run, width, inputs, state)


def check(spec: Spec, width: int, inputs: Inputs, state: Any) -> Array:
    """Whether rounding decides each run's choices."""

    def run(stage: Stage, values: dict[str, Array], carry: Carry) -> Array:
        policy, env = spec.template.build(**values), inputs.env.unpack()
        own = stage._replace(world=carry.world) if reacts(env) else stage
        arms = functools.partial(last_arms, own, suited(env, policy), inputs.horizon)
        return is_imprecise(policy, carry.policy, arms, inputs.horizon)

    return over_batch(run, width, inputs, state)


def trace_id(spec: Spec, env: Environment) -> str:
    """Hash what a user's policy computes, whatever the batch and the environment's data."""

    def whole(env: Packed, key: Array, values: dict[str, Array], *clock: Array) -> Any:
        horizon, start, stop = clock
        stage = Stage.of(key, env.unpack())
        inputs = Inputs(env, jax.vmap(lambda: stage, axis_size=1)(), values, horizon)
        state, *outputs = step(spec, 1, 128, inputs, begin(spec, 1, inputs), start, stop)
        # The names of the traced arguments count, and those within the state do not.
        return jax.tree.leaves(state), outputs, values

    values = {name: np.full((1, 1), spec.template.get(name)) for name in spec.traced}
    key = jax.random.key(0, impl="threefry2x32")
    return traces.trace_id(whole, Packed.of(env), key, values, *[CLOCK] * 3)
