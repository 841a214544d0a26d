"""OFUL as a compiled loop: for one d, with fast maths, over seeds on every core.

It uses Sherman and Morrison's update, which is cheaper than ours and less accurate, and it is told
beforehand which rows each round offers.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def timer(env: Any, seeds: int, horizon: int) -> Callable[[], float]:
    """A function that gives the microseconds of a run-round on a table of classes."""
    table, random = np.asarray(env.rows.values), np.random.default_rng(0)
    starts, counts = np.asarray(env.starts), np.asarray(env.counts)
    offers = np.asarray(env.order)[starts + random.integers(counts, size=(seeds, horizon, 10))]
    targets = random.integers(10, size=seeds)
    # Which order of the loops is the faster depends on d.
    loops = [_compiled(table.shape[1], 10, by_dots) for by_dots in (True, False)]

    def microseconds(play: Callable[..., np.ndarray]) -> float:
        play(table, offers[:1], targets)
        began = time.perf_counter()
        play(table, offers, targets)
        return (time.perf_counter() - began) / (seeds * horizon) * 1e6

    return lambda: min(map(microseconds, loops))


def _compiled(dim: int, arms: int, by_dots: bool) -> Callable[..., np.ndarray]:
    import numba

    zero, one = np.float32(0), np.float32(1)

    @numba.njit(fastmath=True, error_model="numpy")
    def run(table: np.ndarray, offers: np.ndarray, target: int, gains: np.ndarray) -> None:
        inverse, weights = np.eye(dim, dtype=np.float32), np.zeros(dim, np.float32)
        solved = np.zeros((arms, dim), np.float32)
        for t in range(len(offers)):
            action, best, its_mean, its_square = 0, -np.float32(1e30), zero, zero
            for k in range(arms):
                row, mean, square = offers[t, k], zero, zero
                if by_dots:
                    for i in range(dim):
                        total = zero
                        for j in range(dim):
                            total += inverse[i, j] * table[row, j]
                        solved[k, i] = total
                else:
                    for i in range(dim):
                        solved[k, i] = zero
                    for j in range(dim):
                        entry = table[row, j]
                        for i in range(dim):
                            solved[k, i] += entry * inverse[j, i]
                for i in range(dim):
                    mean += table[row, i] * weights[i]
                    square += table[row, i] * solved[k, i]
                score = mean + np.sqrt(square)
                if score > best:
                    action, best, its_mean, its_square = k, score, mean, square
            gains[t] = one if action == target else zero
            for i in range(dim):
                gain = solved[action, i] / (one + its_square)
                weights[i] += gain * (gains[t] - its_mean)
                for j in range(dim):
                    inverse[i, j] -= gain * solved[action, j]

    @numba.njit(parallel=True)
    def play(table: np.ndarray, offers: np.ndarray, targets: np.ndarray) -> np.ndarray:
        gains = np.zeros(offers.shape[:2], np.float32)
        for seed in numba.prange(len(offers)):
            run(table, offers[seed], targets[seed], gains[seed])
        return gains

    return play
