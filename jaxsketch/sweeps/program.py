"""The compiled program of a sweep, which advances a batch of runs by one segment of rounds.

A batch has the shape (rows, width). A row is one seed, and holds `width` configurations.
"""

import collections
import functools
import threading
import time
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import Packed, is_key
from jaxsketch._simulation._advance import Stage, advance, block_of
from jaxsketch._simulation._records import TOTALS, Asked
from jaxsketch.envs.base import Environment, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.choice import best_arm
from jaxsketch.simulation import first_state, is_imprecise
from jaxsketch.sweeps import identity, timing, traces
from jaxsketch.sweeps.grid import Config

# These apply to one compilation, and are not global. Chunks already fill the cores, and their
# arrays are small, so wide vectors and plain loops beat threads, tree reductions and library calls.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # As fast as 3 here, and compiles a quarter sooner.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
# Code that runs only once is compiled with these, in a fifth of the time.
_QUICK_CPU_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_MOST_PROGRAMS = 64
_CLOCK = jax.ShapeDtypeStruct((), jnp.int32)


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


class Carry(NamedTuple):
    """What a run takes from one segment to the next. The worlds are None unless they react."""

    policy: Any
    world: Any = None
    uniform_world: Any = None  # The one that uniform play would have made.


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


class Program(NamedTuple):
    """The compiled functions for one shape of batch, and what has been measured of them."""

    step: Any  # (inputs, state, start, stop) -> Outputs
    check: Any  # (inputs, the last state) -> whether rounding decides each run's choices
    state: Any  # The shapes of a batch's state.
    repeatable: bool  # It prints nothing and calls nothing, so it may be run again to be timed.
    rates: dict[int, float]  # Seconds for one round of the batch, by the number of rounds timed.
    pace: timing.Pace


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


def _over_batch(function: Any, width: int, inputs: Inputs, *mapped: Any) -> Any:
    """Map over seeds outside and configurations inside, so that a seed's rounds are made once."""
    inner = _over(function, width, shares_first=True)
    return _over(inner, len(inputs.stages.init_key))(inputs.stages, inputs.values, *mapped)


def _over(function: Any, size: int, shares_first: bool = False) -> Any:
    """`vmap`, but without an axis of length 1, which slows XLA's loops and scatters."""

    def mapped(*arguments: Any) -> Any:
        shared, own = arguments[:shares_first], arguments[shares_first:]
        each = functools.partial(function, *shared)
        if size > 1:
            return jax.vmap(each, axis_size=size)(*own)
        result = each(*jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)

    return mapped


def _begin(spec: Spec, width: int, inputs: Inputs, periods: list[Any] | None = None) -> Any:
    """Return the first states. Tracing this also appends the policy's period to `periods`."""

    def begin(stage: Stage, values: dict[str, Array]) -> Any:
        policy, horizon = spec.template.build(**values), spec.horizon or inputs.horizon
        env = inputs.env.unpack()
        world = stage.world if reacts(env) else None
        state = first_state(stage.init_key, policy, env, horizon)
        if periods is not None:
            periods.append(adapt(policy).period(state))
        return Carry(state, world, world)

    return _over_batch(begin, width, inputs)


def step(
    spec: Spec, width: int, length: int, inputs: Inputs, state: Any, start: Array, stop: Array
) -> Outputs:
    """Play from `start` to `stop`. At round 0, `state` is only a buffer, and is filled afresh."""

    def run(stage: Stage, values: dict[str, Array], carry: Carry) -> Outputs:
        policy, env = spec.template.build(**values), inputs.env.unpack()
        asked = {**dict.fromkeys(TOTALS), **spec.diagnostics}
        own = stage._replace(world=carry.world) if reacts(env) else stage
        trace = advance(own, policy, env, carry.policy, start, stop, length, asked)
        curves = {"reward": trace.reward, "regret": trace.regret, **trace.diagnostics}
        after = Carry(trace.state)
        if reacts(env):  # The mean of what this policy left on offer is not uniform play's reward.
            other = stage._replace(world=carry.uniform_world)
            totals = dict.fromkeys(TOTALS)
            uniform = advance(other, _UniformPolicy(), env, None, start, stop, length, totals)
            curves["uniform_reward"] = uniform.diagnostics["uniform_reward"]
            after = Carry(trace.state, trace.world, uniform.world)
        finals = adapt(policy).summarise(trace.state)
        return Outputs(after, curves, finals, trace.failed)

    state = lax.cond(start == 0, lambda _: _begin(spec, width, inputs), lambda s: s, state)
    return _over_batch(run, width, inputs, state)


def _check(spec: Spec, width: int, inputs: Inputs, state: Any) -> Array:
    def check(stage: Stage, values: dict[str, Array], carry: Carry) -> Array:
        policy, env = spec.template.build(**values), inputs.env.unpack()
        own = stage._replace(world=carry.world) if reacts(env) else stage
        return is_imprecise(own, policy, env, carry.policy, inputs.horizon)

    return _over_batch(check, width, inputs, state)


def trace_id(spec: Spec, env: Environment) -> str:
    """Hash what a user's policy computes, whatever the batch and the environment's data."""

    def whole(env: Packed, key: Array, values: dict[str, Array], *clock: Array) -> Any:
        horizon, start, stop = clock
        stage = Stage.of(key, env.unpack())
        inputs = Inputs(env, jax.vmap(lambda: stage, axis_size=1)(), values, horizon)
        state, *outputs = step(spec, 1, 128, inputs, _begin(spec, 1, inputs), start, stop)
        # The names of the traced arguments count, and those within the state do not.
        return jax.tree.leaves(state), outputs, values

    values = {name: np.full((1, 1), spec.template.get(name)) for name in spec.traced}
    key = jax.random.key(0, impl="threefry2x32")
    return traces.trace_id(whole, Packed.of(env), key, values, *[_CLOCK] * 3)


_programs: collections.OrderedDict[Any, list[Any]] = collections.OrderedDict()
_registry_lock = threading.Lock()


def compiled(
    spec: Spec, code: Hashable, width: int, length: int, inputs: Inputs, device: Any, own: bool
) -> tuple[Program, float]:
    """The program for these shapes, and the seconds that this call spent compiling it.

    `code` identifies the program but for its shapes. `own` says that a user wrote some of it.
    """
    leaves, structure = jax.tree.flatten(inputs)
    shapes = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    key = (code, tuple(spec.diagnostics), width, length, device, shapes)
    with _registry_lock:
        slot = _programs.setdefault(key, [threading.Lock(), None])
        _programs.move_to_end(key)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    with slot[0]:
        if slot[1] is not None:
            return slot[1], 0.0
        program, seconds = _compile(spec, width, length, inputs, device.platform, own)
        slot[1] = program
        return program, seconds


def _compile(
    spec: Spec, width: int, length: int, inputs: Inputs, platform: str, own: bool
) -> tuple[Program, float]:
    with timing.python_busy, traces.uncached(own):
        options = quick = None
        if platform == "cpu":
            options, quick = cpu_options(), cpu_options() | known_options(**_QUICK_CPU_OPTIONS)
        began = time.perf_counter()
        periods: list[Any] = []
        state = jax.eval_shape(functools.partial(_begin, spec, width, periods=periods), inputs)
        state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
        function = functools.partial(unbatched, step, spec, width, length)
        traced = jax.jit(function, donate_argnums=1).trace(inputs, state, _CLOCK, _CLOCK)
        lowered = traced.lower()
        check = jax.jit(functools.partial(unbatched, _check, spec, width)).lower(inputs, state)
    pace = timing.Pace(block_of(periods[0], length))
    ready = lowered.compile(options), check.compile(quick)
    program = Program(*ready, state, not traced.jaxpr.effects, {}, pace)
    return program, time.perf_counter() - began


def cpu_options() -> dict[str, Any]:
    return known_options(**_CPU_OPTIONS)


@functools.cache
def known_options(**options: Any) -> dict[str, Any]:
    """Keep the options that this version of XLA knows, since they come and go."""

    def is_known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda t: t + 1).lower(_CLOCK).compile({name: value})
        except (RuntimeError, ValueError, TypeError):
            return False
        return True

    return {name: value for name, value in options.items() if is_known(name, value)}
