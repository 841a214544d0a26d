"""Compiling a sweep's programs, each of them once."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._kernels import library
from jaxsketch._simulation import _stretches
from jaxsketch._simulation._advance import block_of
from jaxsketch.policies.adapter import adapt
from jaxsketch.sweeps import native_program, program, timing, traces
from jaxsketch.sweeps.program import CLOCK, Inputs, Spec

T = TypeVar("T")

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


class Program(NamedTuple):
    """The compiled functions for one shape of batch, and what has been measured of them."""

    step: Any  # (inputs, state, start, stop) -> Outputs
    check: Any  # (inputs, the last state) -> whether rounding decides each run's choices
    state: Any  # The shapes of a batch's state.
    repeatable: bool  # It has no side effects, so it may be run again to be timed.
    is_native: bool  # Whether it calls a kernel.
    pace: timing.Pace


class Cache:
    """An LRU cache in which threads that want the same entry wait for the first to make it."""

    def __init__(self, size: int = 64) -> None:
        self.slots: collections.OrderedDict[Any, list[Any]] = collections.OrderedDict()
        self._size, self._lock = size, threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the result under `key`, after making it if need be. None is not kept."""
        with self._lock:
            slot = self.slots.setdefault(key, [threading.Lock(), None])
            self.slots.move_to_end(key)
            if len(self.slots) > self._size:
                self.slots.popitem(last=False)
        with slot[0]:
            if slot[1] is None:
                slot[1] = make()
            return slot[1]


_programs, _drawings = Cache(), Cache()


def compiled(
    spec: Spec, code: str, setting: Hashable, inputs: Inputs, device: Any, is_own: bool
) -> tuple[Program, float]:
    """The program for these shapes, and the seconds that this call spent compiling it.

    `code` identifies the policy, and `setting` the environment and JAX's settings. `is_own` says
    that the program includes a user's code.
    """
    seconds, drawing = 0.0, (setting, device, _shapes(inputs[:2]))

    def make() -> Program:
        nonlocal seconds
        with library.one_thread(True), library.using(None if device.platform == "cpu" else "jax"):
            found, seconds = timing.timed(_compile, spec, inputs, device, is_own, drawing)
        return found

    key = (code, setting, tuple(spec.diagnostics), spec.width, spec.length, device, _shapes(inputs))
    return _programs.get(key, make), seconds


def _compile(spec: Spec, inputs: Inputs, device: Any, is_own: bool, drawing: Hashable) -> Program:
    options = quick = None
    if device.platform == "cpu":
        options, quick = cpu_options(), cpu_options() | quick_options()
    with timing.python_busy, traces.uncached(is_own):
        begin, policy = _jit(program.begin, spec).trace(inputs), spec.template.build()
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), begin.out_info)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), state.policy)
        if draw := _lowered_drawing(spec, policy, one, inputs, drawing):
            given, begin = (inputs, state, draw.out_info), begin.lower()
            step = _jit(native_program.play, spec, donate_argnums=1)
            step = step.trace(*given, native_program.CLOCK)
            check = _jit(native_program.check_precision, spec).lower(*given)
        else:
            step = _jit(program.step, spec, donate_argnums=1).trace(inputs, state, CLOCK, CLOCK)
            check = _jit(program.check, spec).lower(inputs, state)
            block = block_of(traces.while_tracing(adapt(policy).period, one), spec.length)
        lowered, repeatable = step.lower(), not step.jaxpr.effects
    step, check = lowered.compile(options), check.compile(quick)
    if draw:
        block = draw.out_info.seeds.shape[1]
        draw = _drawings.get(draw, functools.partial(draw.compile, options))
        parts = native_program.Parts(begin.compile(quick), draw, step, check, block)
        step, check = parts.step, parts.check
    is_native = library.TARGET in lowered.as_text()
    return Program(step, check, state, repeatable, is_native, timing.Pace(block))


def _lowered_drawing(spec: Spec, policy: Any, state: Any, inputs: Inputs, key: Hashable) -> Any:
    """Lower the function that draws a stretch of rounds. None if no kernel plays this policy."""
    if not _stretches.has_kernel(policy, state, spec.diagnostics):
        return None
    is_sparse, given = policy.takes_sparse_arms, (inputs.env, inputs.setups)
    one_round = functools.partial(native_program.one_round, is_sparse)
    shapes = _drawings.get((key, is_sparse), lambda: traces.while_tracing(one_round, *given))
    if not (stretch := _stretches.length_for(policy, state, shapes)):
        return None
    draw = _jit(native_program.draw, is_sparse, stretch, size_in_bytes(shapes[0]))
    lower = functools.partial(draw.lower, *given, native_program.CLOCK)
    return _drawings.get((key, is_sparse, stretch), lower)


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))


def _jit(function: Callable[..., Any], *fixed: Any, **options: Any) -> Any:
    return jax.jit(functools.partial(unbatched, function, *fixed), **options)


def cpu_options() -> dict[str, Any]:
    return known_options(**_CPU_OPTIONS)


def quick_options() -> dict[str, Any]:
    return known_options(**_QUICK_CPU_OPTIONS)


@functools.cache
def known_options(**options: Any) -> dict[str, Any]:
    """Keep the options that this version of XLA knows, since they change between versions."""
    try:
        jax.jit(lambda t: t).lower(CLOCK).compile(options)
    except (RuntimeError, ValueError, TypeError):
        several = options.items() if len(options) > 1 else ()
        return {name: value for name, value in several if known_options(**{name: value})}
    return options
