"""Very large sweeps, each in a process of its own, and the latency of a single step."""

import resource
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxsketch as js
from benchmarks.timing import in_fresh_process, print_target, time_sweep

_SMALL = {"policy": "soful", "sketch_size": 8, "block": 8}
_LARGE = {"policy": "soful", "sketch_size": 32, "block": 32}


def main() -> None:
    pairs = {
        "10,000 seeds": [(_SMALL, 64, seeds, 1000) for seeds in (1000, 10_000)],
        "10⁷ rounds": [({"policy": "oful"}, 8, 1, horizon) for horizon in (10**6, 10**7)],
    }
    for name, sizes in pairs.items():
        (tenth, _), (whole, peak) = (in_fresh_process(_measure, *size) for size in sizes)
        print_target(f"{name} ({whole:.0f} s): peak memory, GB", peak, 2, at_most=True)
        print_target(f"{name}: time over that of a tenth", whole / tenth, 11, at_most=True)
    seconds, peak = in_fresh_process(_measure, _LARGE, 100_000, 8, 128)
    print_target(f"d = 100,000, m = 32 ({seconds:.0f} s): peak memory, GB", peak, 2, at_most=True)

    print("\nOne select and one update, each jitted, from NumPy arms (µs: median, 99th percentile)")
    steps = {"oful": js.oful(), "soful(32)": js.soful(32), "sketched_ucb": js.sketched_ucb()}
    for name, policy in steps.items():
        print(f"  {name:<14}", *(f"d={d}: {_latency(policy, d)}" for d in (64, 1024)), sep="   ")


def _measure(config: dict[str, Any], dim: int, seeds: int, horizon: int) -> tuple[float, float]:
    timed = time_sweep(config, js.envs.linear(dim, rank=8), seeds, horizon, repeats=1)
    if timed.results.failed.any():
        raise RuntimeError(f"A run of {config} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return timed.microseconds * seeds * horizon / 1e6, peak


def _latency(policy: Any, dim: int) -> str:
    select, update = jax.jit(policy.select), jax.jit(policy.update, donate_argnums=0)
    state, times = jax.jit(policy.init, static_argnums=0)(dim), []
    random = np.random.default_rng(0)
    for key in list(jax.random.split(jax.random.key(0), 700)):
        arms = random.standard_normal((10, dim), np.float32) / np.float32(dim**0.5)
        began = time.perf_counter()
        action = int(select(key, state, arms))
        state = jax.block_until_ready(update(state, arms, action, float(arms[action, 0])))
        times.append(time.perf_counter() - began)
    return "{:,.0f}, {:,.0f}".format(*np.percentile(times[50:], (50, 99)) * 1e6)
