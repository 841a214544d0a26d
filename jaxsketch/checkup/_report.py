"""The list of checks, and the line that is printed for each."""

import concurrent.futures as futures
import functools
import importlib.metadata
import os
import platform
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from jaxsketch._core._checks import format_bytes
from jaxsketch._kernels import library
from jaxsketch._version import __version__
from jaxsketch.checkup import _accuracy, _sweeps
from jaxsketch.sweeps import machines

_VARIABLES = ("XLA_FLAGS", "JAX_PLATFORMS", "NVIDIA_TF32_OVERRIDE", "JAX_DEFAULT_MATMUL_PRECISION")
_TIMED = ("oful", "soful", "sketched_ucb")  # The first is exact.
_LONGEST_ERROR = 300
_MOST_THREADS = 4

_Check = Callable[[], tuple[bool, str]]


class Finding(NamedTuple):
    """The outcome of one check."""

    section: str
    name: str
    passed: bool
    text: str


def describe() -> list[str]:
    """Describe the software and the device, without naming the user or the host."""
    host = machines.this_host()
    versions = ", ".join(f"{n} {importlib.metadata.version(n)}" for n in ("jax", "jaxlib", "numpy"))
    device = f"{host.devices} × {host.device}, {format_bytes(host.device_memory)} usable by JAX"
    if host.platform != "cpu":
        device += "; " + " ".join(machines.local_devices()[0].client.platform_version.split())
    return [
        f"jaxsketch {__version__}, {versions}, Python {platform.python_version()}",
        f"{platform.system()} {platform.machine()}, {host.cores} cores, "
        f"{format_bytes(host.memory.size)}",
        f"Device: {'the CPU' if host.platform == 'cpu' else device}",
        library.describe(),
        *(f"{name}={os.environ[name]}" for name in _VARIABLES if os.environ.get(name)),
    ]


def findings() -> Iterator[Finding]:
    """Run the checks and yield their outcomes in order. Timings come last, and run alone."""
    with futures.ThreadPoolExecutor(min(machines.cores(), _MOST_THREADS)) as pool:
        # XLA compiles without the GIL.
        yield from pool.map(lambda check: _run_check(*check), _checks())
    yield from (_run_check(*check) for check in _sweep_checks())


def _run_check(section: str, name: str, check: _Check) -> Finding:
    """A check that raises has failed, and the others go on."""
    try:
        with jax.enable_x64(False):
            passed, text = check()
    except Exception as error:
        passed, text = False, " ".join(f"{type(error).__name__}: {error}".split())
    return Finding(section, name, passed, text[:_LONGEST_ERROR])


def _checks() -> Iterator[tuple[str, str, _Check]]:
    def within(limit: float, measure: Callable[..., float], *arguments: object) -> _Check:
        def check() -> tuple[bool, str]:
            error = measure(*arguments)
            return error <= limit, f"{error:.1e} (at most {limit:.0e})"

        return check

    section = "Relative error, against NumPy in float64"
    for name in _accuracy.FORMULAS:
        yield section, name, within(_accuracy.ROUNDING, _accuracy.against_formula, name, False)
        raw = within(_accuracy.RAW_ROUNDING, _accuracy.against_formula, name, True)
        yield section, f"{name}, unscaled", raw
    yield section, "sketched_ts, its draws", within(_accuracy.SAMPLING, _accuracy.of_sampling)
    yield section, "a batch of 33,000 rows", within(_accuracy.ROUNDING, _accuracy.of_a_large_batch)

    section = "Relative error, against the same policy in float64 on the CPU"
    for name in _accuracy.OTHERS:
        yield section, name, within(_accuracy.ROUNDING, _accuracy.against_itself, name)


def _sweep_checks() -> Iterator[tuple[str, str, _Check]]:
    section = "Sweeps"
    yield section, "a batch against single runs", lambda: _all_agree(*_sweeps.runs_that_differ())
    yield section, "a resume, bit for bit", lambda: _all_agree(*_sweeps.runs_changed_by_a_resume())

    section = f"Time of a run-round, at d = {_sweeps.TIMED_DIM} and m = {_sweeps.TIMED_SIZE}"
    times: dict[str, float] = {}
    for name in _TIMED:
        yield section, name, functools.partial(_timed, name, times)


def _all_agree(differing: int, runs: int) -> tuple[bool, str]:
    return not differing, f"{differing} of {runs} runs differ"


def _timed(name: str, times: dict[str, float]) -> tuple[bool, str]:
    times[name], seeds = _sweeps.seconds_a_round(name)
    text, exact = f"{times[name] * 1e6:,.2f} µs, over {seeds} seeds", _TIMED[0]
    if name != exact and exact in times:
        text += f"; {times[exact] / times[name]:.2f} times the speed of {exact}"
    return True, text
