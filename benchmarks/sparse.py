"""Sparse rows of 50 entries, 10 arms a round: speed against Vowpal Wabbit, regret and memory."""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxsketch as js
from benchmarks import vowpal
from benchmarks.auto import auto_diagonal
from benchmarks.timing import in_fresh_process, is_installed, print_target, time_rounds

ROWS, ENTRIES, NARROW, WIDE, WIDEST = 20_000, 50, 1000, 100_000, 2**20
_SEEDS, _NOISE = 8, 0.3
# For each policy, a horizon and its target against Vowpal Wabbit.
_RACED = {"square_cb": (32_768, 1.0), "auto": (3072, 1.0)}

Entries = tuple[np.ndarray, np.ndarray]  # Columns and values, (ROWS, ENTRIES) each.


def scattered(random: np.random.Generator, dim: int) -> Entries:
    """All columns are as likely, so a cache is of the least use."""
    gap = dim // ENTRIES
    columns = random.integers(gap, size=(ROWS, ENTRIES)) + gap * np.arange(ENTRIES)
    return columns, random.normal(size=columns.shape)


def common(random: np.random.Generator) -> Entries:
    """46 columns that follow four factors, beside 954 rare tags."""
    factors = random.normal(size=(ROWS, 4)) @ random.normal(size=(4, 46)) / 2
    values = np.c_[factors + 0.3 * random.normal(size=factors.shape), np.full((ROWS, 4), 0.6)]
    tags = 46 + 4 * random.integers(238, size=(ROWS, 4)) + np.arange(4)
    return np.c_[np.tile(np.arange(46), (ROWS, 1)), tags], values


def groups(random: np.random.Generator) -> Entries:
    """A row fills one of 20 groups of columns, each of which follows a factor of its own."""
    group, loadings = random.integers(20, size=ROWS), random.normal(size=(20, ENTRIES))
    values = loadings[group] * random.normal(size=(ROWS, 1))
    columns = ENTRIES * group[:, None] + np.arange(ENTRIES)
    return columns, values + 0.2 * random.normal(size=values.shape)


def _problem(entries: Entries, dim: int, spread: int | None = None, dense: bool = False) -> Any:
    """Linear rewards. The rounds are the same wherever the columns are `spread`."""
    (columns, values), random = entries, np.random.default_rng(1)
    means = (values * random.normal(size=dim)[columns]).sum(axis=1)
    if spread:
        columns, dim = random.choice(spread, dim, replace=False)[columns], spread
    starts = ENTRIES * np.arange(ROWS + 1)
    table = sparse.csr_array((np.float32(values).ravel(), columns.ravel(), starts), (ROWS, dim))
    features = table.toarray() if dense else table
    return js.envs.regression(features, means / means.std(), noise=_NOISE)


def _one_run(name: str, env: Any, horizon: int) -> float:
    policy, times = getattr(js, name)(), []
    for _ in range(3):
        began = time.perf_counter()
        jax.block_until_ready(js.simulate(jax.random.key(0), policy, env, horizon))
        times.append(time.perf_counter() - began)
    return min(times) / horizon * 1e6


def speed() -> None:
    random = np.random.default_rng(0)
    narrow, wide = (_problem(scattered(random, dim), dim) for dim in (NARROW, WIDE))
    correlated, theirs = _problem(common(random), NARROW, WIDE), None
    if is_installed("vowpalwabbit"):
        rounds = js.rounds(jax.random.key(0), wide, 2000, sparse=True)
        theirs = vowpal.microseconds(rounds.arms, rounds.rewards)
        print(f"Vowpal Wabbit, one core, d = {WIDE:,}: {theirs:.1f} µs a round")
    for name, (horizon, target) in _RACED.items():
        small, large, related = (
            time_rounds({"policy": name}, env, _SEEDS, horizon, 2).microseconds
            for env in (narrow, wide, correlated)
        )
        print(
            f"{name}, µs a run-round of a sweep: {small:.1f} at d = {NARROW:,}; {large:.1f} at "
            f"d = {WIDE:,}, and {related:.1f} on correlated rows. One run of simulate: "
            f"{_one_run(name, wide, horizon):.1f}"
        )
        if theirs:
            print_target(f"{name}: against Vowpal Wabbit", theirs / large, target)
        print_target(f"{name}: time at d={WIDE:,} over d={NARROW:,}", large / small, 4, True)


def regret(horizon: int = 1500) -> None:
    def mean(policy: Any, env: Any) -> float:
        results = js.sweep(policy, env, _SEEDS, horizon, points=1)
        return float(results.regret[0, :, -1].mean())

    for make in (common, groups):
        entries = make(np.random.default_rng(0))
        whole = _problem(entries, NARROW, dense=True)
        dense, diagonal = mean(["auto"], whole), mean({"diagonal": auto_diagonal}, whole)
        spread = mean(["auto"], _problem(entries, NARROW, WIDE))
        print(f"{make.__name__}: dense {dense:.1f}, spread {spread:.1f}, diagonal {diagonal:.1f}")
        print_target(
            f"{make.__name__}: auto's regret, spread over dense", spread / dense, 1.1, True
        )


def _peak_bytes(name: str) -> int:
    env = _problem(scattered(np.random.default_rng(0), WIDEST), WIDEST)
    if js.sweep([name], env, _SEEDS, 10_000).failed.any():
        raise RuntimeError(f"A run of {name} failed.")
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, that would count the peak of the process that started this one.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def memory() -> None:
    for name in _RACED:
        title = f"{name}: peak GB at d=2**20, {_SEEDS} seeds of 10,000 rounds"
        print_target(title, in_fresh_process(_peak_bytes, name) / 1e9, 4, at_most=True)


STUDIES = {study.__name__: study for study in (speed, regret, memory)}
