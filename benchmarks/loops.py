"""jaxsketch against NumPy loops and other libraries: float32, 10 arms, 256 runs."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import jaxsketch as js
from benchmarks import catalogue, libraries, numpy_loops
from benchmarks.problems import classes
from benchmarks.timing import (
    Ratio,
    in_fresh_process,
    is_installed,
    print_targets,
    print_time,
    time_rounds,
)
from jaxsketch.sweeps.machines import cores

RUNS = 256
SCORED = 256  # Every side's reward is over this many first rounds of seed 0.
_MANY_ARMS = 500


class Work(NamedTuple):
    name: str
    config: dict[str, Any]
    dim: int
    horizon: int
    loops: dict[str, tuple[Callable[..., np.ndarray], float]]  # Each with its target.
    library_target: float | None = None


def _exact(dim: int, horizon: int, library_target: float) -> Work:
    loops = {"OFUL": (numpy_loops.oful, 1)}
    config = {"policy": "oful"}
    return Work(f"oful, d={dim}", config, dim, horizon, loops, library_target)


def _sketch(size: int, dim: int, horizon: int, target: float) -> Work:
    loops = {"SVD": (functools.partial(numpy_loops.paper_sketch, size=size), target)}
    config = {"policy": "soful", "sketch_size": size}
    return Work(f"soful({size}), d={dim}", config, dim, horizon, loops)


BLOCKED = Work(
    "soful(32, block=32), d=1024",
    {"policy": "soful", "sketch_size": 32, "block": 32},
    1024,
    256,
    {
        "OFUL": (numpy_loops.oful, 40),
        "buffered": (functools.partial(numpy_loops.buffered_sketch, size=32), 4),
    },
)
WORKS = (
    _exact(16, 16384, 250),
    _exact(57, 4096, 50),
    _sketch(8, 16, 8192, 50),
    _sketch(34, 57, 1024, 15),
    _sketch(32, 1024, 256, 10),
    BLOCKED,
)


def main() -> None:
    print(f"{'':<44}{'µs a run-round':>16}{'':>9}{'reward':>9}{'compile, s':>12}")
    ratios: list[Ratio] = []
    times = {work.name: _race(work, ratios) for work in WORKS}
    print("soful(32, block=32), d=10,240")
    wide = _ours("jaxsketch", BLOCKED.config, classes(10_240, 640), 128, 1)
    blocked = times[BLOCKED.name]
    ratios.append(Ratio("blocked sketch: time at d=10,240 over d=1024", wide / blocked, 12, True))
    if hasattr(os, "sched_setaffinity") and jax.default_backend() == "cpu" and cores() > 1:
        for work in (WORKS[0], WORKS[3], BLOCKED):
            # In turns, since a shared machine is slow for many seconds at a time.
            turns = [in_fresh_process(_on_cores, work, count) for count in (1, 2, 1, 2)]
            gain = min(turns[::2]) / min(turns[1::2])
            ratios.append(Ratio(f"{work.name}: two cores against one", gain, 1.8))
    ratios.append(Ratio("compilations of one vmap over 8 sketch sizes", _compilations(), 1, True))
    print_targets([*ratios, _many_arms(), *catalogue.ratios()])


def _race(work: Work, ratios: list[Ratio]) -> float:
    print(work.name)
    env = classes(work.dim)
    ours = _ours("jaxsketch", work.config, env, work.horizon)
    for name, (loop, target) in work.loops.items():
        for tuned in (False, True):
            title = f"{'tuned' if tuned else 'plain'} NumPy {name} loop"
            theirs = _theirs(title, functools.partial(loop, tuned=tuned), env, work.horizon)
            ratios.append(
                Ratio(f"{work.name}: against the {title}", theirs / ours, 1 if tuned else target)
            )
    if work.library_target and (fastest := _libraries(env)):
        ratios.append(
            Ratio(
                f"{work.name}: against the fastest library",
                fastest / ours,
                work.library_target,
            )
        )
        step = _theirs("jaxsketch, one jitted step at a time", _one_step_at_a_time(), env, 512)
        print(f"  A single step is {fastest / step:.1f} times as fast as the fastest library's.")
    return ours


def _many_arms() -> Ratio:
    """Thompson sampling needs no widths, so it should cost little more than the means."""
    print(f"{_MANY_ARMS} arms, d=1024")
    env, times = classes(1024, count=_MANY_ARMS), []
    for config, seeds in (
        ({"policy": "square_cb"}, 32),
        (BLOCKED.config | {"policy": "sketched_ts"}, 32),
        ({"policy": "linear_ts"}, 4),
    ):
        times.append(time_rounds(config, env, seeds, 256).microseconds)
        print_time(config["policy"], times[-1])
    return Ratio("sketched_ts, many arms: time over square_cb's", times[1] / times[0], 2, True)


def _libraries(env: Any) -> float | None:
    guessing = js.envs.multiclass(env.rows.values, np.arange(env.rows.shape[0]) % 10)
    times = []
    for name, own_env in (("coba", env), ("contextualbandits", guessing), ("mabwiser", guessing)):
        if is_installed(name):
            title = name if own_env is env else f"{name}, a model an arm"
            times.append(_theirs(title, getattr(libraries, name), own_env, 512))
    _ours("jaxsketch, a model an arm", {"policy": "oful"}, guessing, 512, 1, wrap=js.per_arm)
    return min(times, default=None)


def _one_step_at_a_time() -> Callable[..., np.ndarray]:
    """`oful` as the libraries are called: one run, from Python, on NumPy arms."""
    policy, keys = js.oful(), list(jax.random.split(jax.random.key(0), 512))
    select, update = jax.jit(policy.select), jax.jit(policy.update, donate_argnums=0)

    def loop(arms: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        state, gains = policy.init(arms.shape[-1]), np.zeros(len(arms))
        for t, offered in enumerate(arms):
            action = int(select(keys[t], state, offered))
            gains[t] = rewards[t, action]
            state = update(state, offered, action, rewards[t, action])
        return gains

    return loop


def _ours(
    title: str,
    config: dict[str, Any],
    env: Any,
    horizon: int,
    repeats: int = 3,
    **options: Any,
) -> float:
    timed = time_rounds(config, env, RUNS, horizon, repeats, **options)
    curve = timed.results.reward[0, 0]
    reward = f"{float(curve.sel(round=SCORED)):.0f}" if horizon >= SCORED else ""
    print_time(title, timed.microseconds, rest=f"{reward:>9}{timed.compile_seconds:>12.1f}")
    return timed.microseconds


def _theirs(title: str, loop: Callable[..., np.ndarray], env: Any, horizon: int) -> float:
    """The better of one BLAS thread and all, each kept up for a second or more, as ours are."""
    rounds = js.rounds(jax.random.key(0), env, min(horizon, 2048))
    arms, rewards, best = np.array(rounds.arms), np.array(rounds.rewards), float("inf")
    loop(arms[:2], rewards[:2])  # Any compilation is set-up.
    for threads in (1, cores()):
        with threadpool_limits(threads):
            began, played = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - began) < 1:
                gains = loop(arms, rewards)
                played += len(arms)
            best = min(best, elapsed / played * 1e6)
    print_time(title, best, rest=f"{gains[:SCORED].sum():>9.0f}")
    return best


def _on_cores(work: Work, count: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    env = classes(work.dim)
    return time_rounds(work.config, env, RUNS, work.horizon).microseconds


def _compilations() -> int:
    env, key, sizes, seen = classes(57), jax.random.key(0), jnp.arange(4, 33, 4), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
    run = jax.vmap(lambda m: js.simulate(key, js.soful(m, capacity=32), env, 100).regret)
    jax.jit(run)(sizes).block_until_ready()
    return sum(event.endswith("backend_compile_duration") for event in seen)
