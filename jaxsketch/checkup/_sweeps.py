"""Checks of whole sweeps: a batch against single runs, a resume, and the time of a round."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxsketch import envs, policies
from jaxsketch.simulation import simulate
from jaxsketch.sweeps import driver, machines, sweep
from jaxsketch.sweeps.runner import LONGEST_SEGMENT

_SEEDS, _BETAS = 8, (0.3, 1.0)
_HORIZON, _COMPARED = LONGEST_SEGMENT + 100, 200
_SKETCH: dict[str, Any] = {"sketch_size": 6, "block": 6}
_NEAR_TIE = 1e-4

TIMED_DIM, TIMED_SIZE, _TIMED_ROUNDS = 1024, 16, 128
_TIMED_SEEDS, _TIMED_SEEDS_ON_ACCELERATOR = 4, 64


class _StoppedError(Exception):
    """Stands for Ctrl-C."""


def _env() -> Any:
    """Its arms differ in length, so that not even the first round is a tie."""
    random = np.random.default_rng(0)
    return envs.fixed(random.normal(size=(30, 16)) / 4, random.normal(size=16) / 4, noise=0.5)


def _run(**options: Any) -> xr.Dataset:
    env, axes = _env(), {**_SKETCH, "beta": _BETAS}
    configs = driver.configure("soful", env, axes, (), None)
    return driver.run(configs, env, _SEEDS, _HORIZON, driver.Options(spectrum=False, **options))


def _margin(state: Any, arms: Array, action: Array, policy: Any) -> Array:
    """How far the best score is ahead of the second."""
    mean, width = policy.predict(state, arms)
    scores = jnp.sort(mean + policy.beta * width)
    return scores[-1] - scores[-2]


def runs_that_differ() -> tuple[int, int]:
    """Count the runs that `simulate` plays otherwise, except after a near tie, and all runs."""
    env, batch, differing = _env(), np.diff(_run()["reward"].values, prepend=0), 0
    for config, seed in np.ndindex(batch.shape[:2]):
        policy = policies.soful(**_SKETCH, beta=_BETAS[config])
        trace = simulate(
            jax.random.key(seed), policy, env, _COMPARED, diagnostics={"margin": _margin}
        )
        same = np.abs(batch[config, seed, :_COMPARED] - np.asarray(trace.reward)) < _NEAR_TIE
        excused = np.asarray(trace.diagnostics["margin"])[same.argmin()] < _NEAR_TIE
        differing += not (same.all() or excused)
    return differing, _SEEDS * len(_BETAS)


def runs_changed_by_a_resume() -> tuple[int, int]:
    """Count the runs that a stop at the first checkpoint changes in any bit, and all runs."""
    with tempfile.TemporaryDirectory() as folder:

        def stop(done: int, total: int) -> None:
            if any(Path(folder).glob("chunks/*.npz")):
                raise _StoppedError

        try:
            _run(out=folder, progress=stop, slice_seconds=0)
        except _StoppedError:
            resumed = _run(out=folder, results_file=False)
        else:
            raise RuntimeError("The sweep stored no checkpoint.")
    names = ["reward", "regret", "final_shrinkage"]
    differs = (resumed[names] != _run()[names]).to_dataarray().any(["variable", "round"])
    return int(differs.sum()), differs.size


def seconds_a_round(name: str) -> tuple[float, int]:
    """A worker's time for a run-round, and the number of seeds that were timed."""
    machine = machines.this_machine()
    each = _TIMED_SEEDS_ON_ACCELERATOR if machine.accelerated else _TIMED_SEEDS
    env, seeds = envs.linear(TIMED_DIM, rank=TIMED_SIZE), each * machine.memories
    found = sweep(name, env, seeds, _TIMED_ROUNDS, sketch_size=TIMED_SIZE, points=1)
    if found["failed"].any():
        raise ArithmeticError("A run turned non-finite.")
    return found["seconds"].item(), seeds
