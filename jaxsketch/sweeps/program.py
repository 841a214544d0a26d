"""The compiled step of a sweep: a batch of runs, advanced by one segment of rounds."""

import collections
import functools
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._pytree import Packed
from jaxsketch.simulation import advance, first_state
from jaxsketch.sweeps.groups import Group

# Options of one compilation, not global settings. Chunks already fill the cores, and their
# arrays are small: wide vectors and plain loops beat threads, tree reductions and library calls.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_MOST_PROGRAMS = 64


class Inputs(NamedTuple):
    env: Packed
    keys: Any  # (rows, 2): the data of each seed's key
    values: dict[str, Any]  # (rows, width) for each traced argument
    horizon: Any


class Outputs(NamedTuple):
    """Each array leads with (rows, width)."""

    state: Any
    curves: dict[str, Array]  # One value a round.
    totals: dict[str, Array]  # Sums over the segment.
    finals: dict[str, Array]  # What the policy says of its last state.
    failed: Array


class Program(NamedTuple):
    step: Any  # (inputs, state, start, stop) -> Outputs
    state: Any  # The shapes of a batch's state.


def _key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _over_batch(function: Any, inputs: Inputs, *mapped: Any) -> Any:
    """Map over seeds outside and configurations inside, so that a seed's rounds are made once."""
    width = jax.tree.leaves((inputs.values, mapped))[0].shape[1]
    inner = jax.vmap(function, (None, 0, *[0] * len(mapped)), axis_size=width)
    return jax.vmap(inner)(inputs.keys, inputs.values, *mapped)


def _begin(group: Group, width: int, inputs: Inputs) -> Any:
    def begin(key: Array, values: dict[str, Array], _: Array) -> Any:
        policy = group.template.build(**values)
        return first_state(_key(key), policy, inputs.env.unpack(), inputs.horizon)

    return _over_batch(begin, inputs, jnp.zeros((len(inputs.keys), width)))


def step(
    group: Group, width: int, length: int, inputs: Inputs, state: Any, start: Array, stop: Array
) -> Outputs:
    """Play from `start` to `stop`. At round 0, `state` is only a buffer, and is filled afresh."""
    extras = ("uniform_reward", "observed")

    def play(key: Array, values: dict[str, Array], state: Any, _: Array) -> Outputs:
        policy, env = group.template.build(**values), inputs.env.unpack()
        names = (*extras, *group.diagnostics)
        trace = advance(_key(key), policy, env, state, start, stop, length, names)
        records = {"reward": trace.reward, "regret": trace.regret, **trace.diagnostics}
        totals = {name: records[name].sum() for name in extras}
        totals["reward_squares"] = jnp.sum(trace.reward**2)
        curves = {name: records[name] for name in ("reward", "regret", *group.diagnostics)}
        finals = policy.summarise(trace.state) if hasattr(policy, "summarise") else {}
        return Outputs(trace.state, curves, totals, finals, trace.failed)

    state = lax.cond(start == 0, lambda _: _begin(group, width, inputs), lambda s: s, state)
    return _over_batch(play, inputs, state, jnp.zeros((len(inputs.keys), width)))


_programs: collections.OrderedDict[Any, list[Any]] = collections.OrderedDict()
_registry_lock = threading.Lock()


def compiled(
    group: Group, width: int, length: int, inputs: Inputs, env_id: str, device: Any
) -> tuple[Program, float]:
    """The program for these shapes, and the seconds that this call spent compiling it."""
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(inputs))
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
        slot[1] = _compile(group, width, length, inputs, device.platform)
        return slot[1], time.perf_counter() - began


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
