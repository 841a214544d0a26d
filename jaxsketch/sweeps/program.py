"""The compiled step of a sweep: a batch of runs, advanced by one segment of rounds."""

import collections
import functools
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._pytree import Packed
from jaxsketch.simulation import Stage, advance, first_state
from jaxsketch.sweeps.groups import Group

# Options of one compilation, not global settings. Chunks already fill the cores, and their
# arrays are small: wide vectors and plain loops beat threads, tree reductions and library calls.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # As fast as 3 here, and compiles a quarter sooner.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_MOST_PROGRAMS = 64
TOTALS = ("uniform_reward", "observed")  # Of these, only the sum is kept.


class Inputs(NamedTuple):
    env: Packed
    stages: Stage  # One for each row.
    values: dict[str, Any]  # (rows, width) for each traced argument
    horizon: Any


class Outputs(NamedTuple):
    """Each array leads with (rows, width)."""

    state: Any
    curves: dict[str, Array]  # One value a round.
    finals: dict[str, Array]  # What the policy says of its last state.
    failed: Array


class Program(NamedTuple):
    step: Any  # (inputs, state, start, stop) -> Outputs
    state: Any  # The shapes of a batch's state.


@jax.jit
def _stage(env: Packed, key_data: Array) -> Stage:
    return Stage.of(jax.random.wrap_key_data(key_data, impl="threefry2x32"), env.unpack())


def stages(env: Packed, stream: int, seeds: list[int]) -> Stage:
    """Made outside the step and seed by seed, so that this compiles once for a whole sweep."""

    def stack(*leaves: Array) -> Any:
        if not jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
            return np.stack(leaves)
        data = np.stack([jax.random.key_data(leaf) for leaf in leaves])
        return jax.random.wrap_key_data(jnp.asarray(data), impl=jax.random.key_impl(leaves[0]))

    return jax.tree.map(stack, *(_stage(env, np.array([stream, s], np.uint32)) for s in seeds))


def _over_batch(function: Any, width: int, inputs: Inputs, *mapped: Any) -> Any:
    """Map over seeds outside and configurations inside, so that a seed's rounds are made once."""

    def alone(stage: Stage, *arguments: Any) -> Any:  # An axis of length 1 slows XLA's loops.
        result = function(stage, *jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)

    inner = jax.vmap(function, (None, 0, *[0] * len(mapped)), axis_size=width)
    return jax.vmap(alone if width == 1 else inner)(inputs.stages, inputs.values, *mapped)


def _begin(group: Group, width: int, inputs: Inputs) -> Any:
    def begin(stage: Stage, values: dict[str, Array]) -> Any:
        policy = group.template.build(**values)
        return first_state(stage.init_key, policy, inputs.env.unpack(), inputs.horizon)

    return _over_batch(begin, width, inputs)


def step(
    group: Group, width: int, length: int, inputs: Inputs, state: Any, start: Array, stop: Array
) -> Outputs:
    """Play from `start` to `stop`. At round 0, `state` is only a buffer, and is filled afresh."""

    def play(stage: Stage, values: dict[str, Array], state: Any) -> Outputs:
        policy, env = group.template.build(**values), inputs.env.unpack()
        trace = advance(stage, policy, env, state, start, stop, length, TOTALS + group.diagnostics)
        curves = {"reward": trace.reward, "regret": trace.regret, **trace.diagnostics}
        finals = policy.summarise(trace.state) if hasattr(policy, "summarise") else {}
        return Outputs(trace.state, curves, finals, trace.failed)

    state = lax.cond(start == 0, lambda _: _begin(group, width, inputs), lambda s: s, state)
    return _over_batch(play, width, inputs, state)


_programs: collections.OrderedDict[Any, list[Any]] = collections.OrderedDict()
_registry_lock = threading.Lock()


def compiled(
    group: Group, width: int, length: int, inputs: Inputs, env_id: str, device: Any
) -> tuple[Program, float]:
    """The program for these shapes, and the seconds that this call spent compiling it."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    key = (group.id, group.diagnostics, width, length, env_id, shapes, device, jax.enable_x64.value)
    with _registry_lock:
        slot = _programs.setdefault(key, [threading.Lock(), None])
        _programs.move_to_end(key)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    with slot[0]:
        if slot[1] is not None:
            return slot[1], 0.0
        began = time.perf_counter()
        slot[1] = program = _compile(group, width, length, inputs, device.platform)
        return program, time.perf_counter() - began


def _compile(group: Group, width: int, length: int, inputs: Inputs, platform: str) -> Program:
    state = jax.eval_shape(functools.partial(_begin, group, width), inputs)
    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
    clock = jax.ShapeDtypeStruct((), jnp.int32)
    function = jax.jit(functools.partial(step, group, width, length), donate_argnums=1)
    lowered = function.lower(inputs, state, clock, clock)
    try:
        return Program(lowered.compile(_CPU_OPTIONS if platform == "cpu" else None), state)
    except jax.errors.JaxRuntimeError:  # Another version of XLA may not know an option.
        return Program(lowered.compile(), state)
