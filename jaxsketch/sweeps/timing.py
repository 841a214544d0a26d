"""Measuring the time of a round: to pace the calls, and to report the cost of a brief run."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")

BRIEF_SECONDS = 0.25  # The time of a shorter run is mostly the cost of calling the program.
SAMPLES = "timings"  # The name under which a checkpoint holds the `moments` of its times.

_SECONDS_IN_A_CALL = 1.0
_REPEATS = 5
_ENOUGH_SECONDS = 0.03  # Repeating stops once it has taken this long.
_CLEAR_SECONDS = 0.005  # The time that rounds must add to an empty call to be measurable.
# Held while tracing, and while timing. A thread that traces keeps the GIL from one that has
# finished a call, for far longer than a brief call takes.
python_busy = threading.Lock()


class Pace:
    """How fast one compiled program has been found to play."""

    def __init__(self, block: int) -> None:
        self.block = block  # Calls stop at multiples of this, since part of a block costs as much.
        self.seconds: float | None = None  # The time of a round in the last call.
        self.brief_timings: dict[int, np.ndarray] = {}  # Cached results of `seconds_a_round`.

    def stop(self, start: int, end: int) -> int:
        """Where a call should stop, to take about a second."""
        reach = start + (int(_SECONDS_IN_A_CALL / self.seconds) if self.seconds else 0)
        return min(max(reach // self.block, start // self.block + 1) * self.block, end)


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """Call a function, and return its result and the seconds that it took."""
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def seconds_a_round(
    play: Callable[[int], object], rounds: int, most: int, length: int
) -> np.ndarray:
    """Time `rounds` rounds a few times, or up to `most` if those are too quick to measure.

    `play(n)` starts a batch and plays n rounds, in a call that has room for `length`.
    """
    with python_busy:
        empty, full = _times(play, 0, 1).min(), _times(play, rounds, 2)
        while full.min() - empty < _CLEAR_SECONDS and rounds < most:
            rounds = min(8 * rounds, most)
            full = _times(play, rounds, 2)
    # An empty call pays for the set-up and for all `length` slots of its outputs. A long run
    # would pay for the slots that these rounds fill, so that share is not subtracted.
    return (full - min(empty, full.min()) * (1 - rounds / length)) / rounds


def _times(play: Callable[[int], object], rounds: int, fewest: int) -> np.ndarray:
    times: list[float] = []
    while len(times) < fewest or (len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS):
        times.append(timed(play, rounds)[1])
    return np.array(times)


def moments(rates: ArrayLike, rounds: int) -> np.ndarray:
    """Σw, Σwx, Σwx² and Σw², where x are the `rates` and their weights w sum to `rounds`."""
    rates = np.asarray(rates)
    weight = rounds / rates.size
    return np.array([rounds, weight * rates.sum(), weight * (rates**2).sum(), weight * rounds])


def deviation(moments: np.ndarray) -> np.ndarray:
    """The standard deviation of the times whose `moments` lie along the last axis, or NaN."""
    weight, total, squares, repeats = np.moveaxis(moments, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = np.where(repeats < 0.999 * weight**2, weight - repeats / weight, np.nan)
        return np.sqrt(np.maximum(squares - total**2 / weight, 0) / freedom)
