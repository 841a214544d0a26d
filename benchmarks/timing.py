"""How jaxsketch is timed."""

import concurrent.futures
import functools
import importlib.util
import multiprocessing
import platform
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import xarray as xr

import jaxsketch as js

_FIRST_ROUNDS = 96  # Whole blocks, for every policy that is timed.


class Timed(NamedTuple):
    microseconds: float  # Of wall time, a run-round.
    compile_seconds: float
    results: xr.Dataset


class Ratio(NamedTuple):
    """The arguments of `print_target`."""

    name: str
    measured: float
    target: float
    at_most: bool = False


def time_sweep(
    config: dict[str, Any], env: Any, seeds: int, horizon: int, repeats: int = 3, **options: Any
) -> Timed:
    """The best wall time from the call of `sweep` to its last round, once it has compiled."""
    warm = js.sweep([config], env, seeds, 1, **options)
    best, marks = float("inf"), []

    def mark(done: int, total: int) -> None:
        marks.append(time.perf_counter())

    for _ in range(repeats):
        began = time.perf_counter()
        results = js.sweep([config], env, seeds, horizon, progress=mark, **options)
        best = min(best, marks[-1] - began)
    return Timed(best / (seeds * horizon) * 1e6, float(warm.compile_seconds[0]), results)


def time_rounds(
    config: dict[str, Any], env: Any, seeds: int, horizon: int, repeats: int = 3, **options: Any
) -> Timed:
    """What `horizon` more rounds add to a short sweep, so that no set-up counts."""
    short, long = short_and_long(config, env, seeds, horizon, repeats, **options)
    return long._replace(
        microseconds=long.microseconds - short.microseconds, compile_seconds=short.compile_seconds
    )


def short_and_long(
    config: dict[str, Any], env: Any, seeds: int, horizon: int, repeats: int, **options: Any
) -> list[Timed]:
    """The times of a short sweep and of one with `horizon` more rounds, both over those rounds."""
    warnings.filterwarnings("ignore", "The horizon of")
    found = []
    for rounds in (_FIRST_ROUNDS, _FIRST_ROUNDS + horizon):
        timed = time_sweep(config, env, seeds, rounds, repeats, points=rounds // 32, **options)
        found.append(timed._replace(microseconds=timed.microseconds * rounds / horizon))
    return found


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def is_installed(peer: str) -> bool:
    if not (found := importlib.util.find_spec(peer) is not None):
        print(f"  {peer} is not installed; it is in the extra 'peers'")
    return found


def machine() -> str:
    from jaxsketch.sweeps.machines import cores  # The release, which runs this file too, lacks it.

    name, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].split(": ")[1] if lines else name
    return f"{name}, {cores()} cores; JAX {jax.__version__} on {jax.devices()[0].device_kind}"


@functools.cache
def product_rate() -> float:
    """Operations a microsecond, with which XLA multiplies square float32 matrices here."""
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix, times = jax.numpy.ones((size, size), "float32"), []
    for _ in range(6):
        began = time.perf_counter()
        jax.numpy.matmul(matrix, matrix, precision="highest").block_until_ready()
        times.append(time.perf_counter() - began)
    return 2 * size**3 / min(times) / 1e6


def print_time(name: str, microseconds: float, flops: float = 0, rest: str = "") -> None:
    """`flops` are those of a round's products with the arms and the state."""
    share = f"{flops / microseconds / product_rate():.0%}" if flops else ""
    print(f"  {name:<42}{microseconds:>16.3f}{share:>9}{rest}", flush=True)


def print_target(name: str, measured: float, target: float, at_most: bool = False) -> None:
    met = measured <= target if at_most else measured >= target
    bound = f"{'≤' if at_most else '≥'} {target:.3g}"
    print(f"{name:<72}{measured:>9.2f}  {bound:<7}{'met' if met else 'MISSED'}", flush=True)


def print_targets(ratios: list[Ratio]) -> None:
    print(f"\n{'':<72}{'measured':>9}  target")
    for ratio in ratios:
        print_target(*ratio)
