"""Compiling a sweep's programs, each of them once."""

import collections
import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._kernels import library
from jaxsketch._simulation import _stretches
from jaxsketch._simulation._advance import block_of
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
_MOST_PROGRAMS = 64


class Program(NamedTuple):
    """The compiled functions for one shape of batch, and what has been measured of them."""

    step: Any  # (inputs, state, start, stop) -> Outputs
    check: Any  # (inputs, the last state) -> whether rounding decides each run's choices
    state: Any  # The shapes of a batch's state.
    repeatable: bool  # It prints nothing and calls nothing, so it may be run again to be timed.
    is_native: bool  # Whether it calls a kernel.
    rates: dict[int, Any]  # Seconds for one round of the batch, by the number of rounds timed.
    pace: timing.Pace


class _Memory:
    """The latest results of some slow work. Threads that want the same one wait for the first."""

    def __init__(self) -> None:
        self.slots: collections.OrderedDict[Any, list[Any]] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            slot = self.slots.setdefault(key, [threading.Lock()])
            self.slots.move_to_end(key)
            if len(self.slots) > _MOST_PROGRAMS:
                self.slots.popitem(last=False)
        with slot[0]:
            if len(slot) == 1:
                slot.append(make())
            return slot[1]


_programs, _drawings = _Memory(), _Memory()


def compiled(
    spec: Spec,
    code: tuple[Any, ...],
    width: int,
    length: int,
    inputs: Inputs,
    device: Any,
    own: bool,
) -> tuple[Program, float]:
    """The program for these shapes, and the seconds that this call spent compiling it.

    `code` identifies it but for its shapes: first the policy, and then the environment and the
    settings. `own` says that a user wrote some of it.
    """
    seconds = 0.0

    def make() -> Program:
        nonlocal seconds
        began, drawing = time.perf_counter(), (code[1:], device, _shapes(inputs[:2]))
        with library.one_thread(True), library.using(None if device.platform == "cpu" else "jax"):
            found = _compile(spec, width, length, inputs, device.platform, own, drawing)
        seconds = time.perf_counter() - began
        return found

    key = (code, tuple(spec.diagnostics), width, length, device, _shapes(inputs))
    return _programs.get(key, make), seconds


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))


def _compile(
    spec: Spec, width: int, length: int, inputs: Inputs, platform: str, own: bool, drawing: Hashable
) -> Program:
    options = quick = None
    if platform == "cpu":
        options, quick = cpu_options(), cpu_options() | quick_options()
    with timing.python_busy, traces.uncached(own):
        periods: list[int] = []
        begin = _jit(functools.partial(program.begin, periods=periods), spec, width).trace(inputs)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), begin.out_info)
        draw = _drawing(spec, inputs, state, drawing)
        if draw is None:
            traced = _jit(program.step, spec, width, length, donate_argnums=1)
            traced = traced.trace(inputs, state, CLOCK, CLOCK)
            step, check = traced.lower(), _jit(program.check, spec, width).lower(inputs, state)
        else:
            given, begin = (inputs, state, draw.out_info), begin.lower()
            play = _jit(native_program.play, spec, width, donate_argnums=1)
            step = play.lower(*given, native_program.CLOCK)
            check = _jit(native_program.judge, spec, width).lower(*given)
    ready = step.compile(options), check.compile(quick)
    if draw is None:
        pace, is_native = (
            timing.Pace(block_of(periods[0], length)),
            library.TARGET in step.as_text(),
        )
        return Program(*ready, state, not traced.jaxpr.effects, is_native, {}, pace)
    stretch, begin = draw.out_info.seeds.shape[1], begin.compile(quick)
    draw = _drawings.get(draw, functools.partial(draw.compile, options))
    parts = native_program.Parts(begin, draw, *ready, stretch)
    return Program(parts.step, parts.check, state, True, True, {}, timing.Pace(stretch))


def _drawing(spec: Spec, inputs: Inputs, state: Any, key: Hashable) -> Any:
    """The lowered drawing of a stretch, which policies share, or None if no kernel plays these."""
    policy = spec.template.build()
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), state.policy)
    if not _stretches.has_kernel(policy, one, spec.diagnostics):
        return None
    is_sparse, given = policy.takes_sparse_arms, inputs[:2]
    shapes = _drawings.get((key, is_sparse), lambda: native_program.one_round(is_sparse, *given))
    if not (stretch := _stretches.length_for(policy, one, shapes)):
        return None
    draw = _jit(native_program.draw, is_sparse, stretch, size_in_bytes(shapes[0]))
    return _drawings.get(
        (key, is_sparse, stretch), lambda: draw.lower(*given, native_program.CLOCK)
    )


def _jit(function: Callable[..., Any], *fixed: Any, **options: Any) -> Any:
    return jax.jit(functools.partial(unbatched, function, *fixed), **options)


def cpu_options() -> dict[str, Any]:
    return known_options(**_CPU_OPTIONS)


def quick_options() -> dict[str, Any]:
    return known_options(**_QUICK_CPU_OPTIONS)


@functools.cache
def known_options(**options: Any) -> dict[str, Any]:
    """Keep the options that this version of XLA knows, since they come and go."""

    def are_known(some: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda t: t).lower(CLOCK).compile(some)
        except (RuntimeError, ValueError, TypeError):
            return False
        return True

    if are_known(options):
        return options
    return {name: value for name, value in options.items() if are_known({name: value})}
