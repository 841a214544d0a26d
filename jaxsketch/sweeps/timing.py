"""Measuring the time of a round: to pace the calls, and to report the cost of a brief run."""

import threading
import time
from collections.abc import Callable

BRIEF_SECONDS = 0.25  # The time of a shorter run is mostly the cost of calling the program.

_SECONDS_IN_A_CALL = 1.0
_REPEATS = 5
_ENOUGH_SECONDS = 0.03  # Repeating stops once it has taken this long.
_CLEAR_SECONDS = 0.005  # What the rounds must add to a call, to stand out from its noise.
# Held while tracing, and while timing. A thread that traces keeps the GIL from one that has
# finished a call, for far longer than a brief call takes.
python_busy = threading.Lock()


class Pace:
    """How far a program can play in about a second, by the time that its last call took."""

    def __init__(self, block: int) -> None:
        self.block = block  # A part of a block costs as much as the whole.
        self.seconds: float | None = None  # Of a round.

    def stop(self, start: int, end: int) -> int:
        reach = start + (int(_SECONDS_IN_A_CALL / self.seconds) if self.seconds else 0)
        return min(max(reach // self.block, start // self.block + 1) * self.block, end)

    def note(self, rounds: int, seconds: float) -> None:
        self.seconds = seconds / rounds


def seconds_a_round(play: Callable[[int], object], rounds: int, most: int, length: int) -> float:
    """Time `rounds` rounds, or up to `most` if those are too quick to measure.

    `play(n)` starts a batch and plays n rounds, in a call that has room for `length`.
    """
    with python_busy:
        empty, full = _fastest(play, 0), _fastest(play, rounds)
        while full - empty < _CLEAR_SECONDS and rounds < most:
            rounds = min(8 * rounds, most)
            full = _fastest(play, rounds)
    # An empty call pays for the set-up and for all `length` slots of its outputs. A long run
    # would pay for the slots that these rounds fill, so that share is not subtracted.
    return (full - min(empty, full) * (1 - rounds / length)) / rounds


def _fastest(play: Callable[[int], object], rounds: int) -> float:
    times: list[float] = []
    while len(times) < _REPEATS and len(times) * min(times, default=0) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        play(rounds)
        times.append(time.perf_counter() - began)
    return min(times)
