"""The public function `sweep`."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import xarray as xr

from jaxsketch._kernels import library
from jaxsketch._simulation._records import Diagnostics
from jaxsketch.sweeps import driver, grid, problem_list, problems
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.problem_grid import ProblemGrid

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    policies: grid.Policies,
    env: problems.Environments,
    seeds: int | Iterable[int] = 100,
    horizon: int | Mapping[str, int | None] | None = None,
    *,
    wrap: grid.Wrap | Mapping[str, grid.Wrap] = (),
    bounds: Mapping[str, float] | None = None,
    diagnostics: Diagnostics = (),
    points: int = 2000,
    out: str | os.PathLike[str] | None = None,
    executor: "Executor | Client | str | None" = None,
    memory: float | str | None = None,
    chunk_size: int | None = None,
    backend: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    attrs: Mapping[str, Any] | None = None,
    **axes: Any,
) -> xr.Dataset:
    """Run every policy, at every point of the axes that it takes, on every seed.

    Args:
        policies: a list of names, a mapping `{name: constructor}`, or a list of configurations
            such as `{"policy": "soful", "sketch_size": 8}`, whose own arguments override the axes.
        env: the environment. Or several problems: a list of environments, `{name: env}`, or a
            constructor, whose arguments can be axes. A constructor may also stand in the list or
            the mapping. `horizon`, `wrap` and each of `attrs` may then be `{problem: value}`.
        seeds: the number of seeds, or the seeds themselves. Seed s is `jax.random.key(s)`.
        horizon: the number of rounds; by default, the environment's natural length.
        wrap: functions from policy to policy, such as `per_arm`. Their arguments can be axes.
        bounds: keywords of `theory.radius`, for `beta="theory"`, beyond what `env` knows.
        diagnostics: what else to record along the rounds, such as "width" or "shrinkage", or
            your own functions, as in `simulate`.
        points: the most rounds to keep of each curve.
        out: a folder in which work is stored as it is done, so that a later call resumes it. Runs
            whose code has changed are made again, and no earlier results are lost.
        executor: a `concurrent.futures.Executor`, a Dask client, or a scheduler's address.
        memory: the most that the data, the results, their report and the running chunks may use,
            such as "2GB". What cannot fit is refused before anything runs.
        chunk_size: the runs in a chunk, in place of the number that suits the device.
        backend: "jax" for the JAX form, or "native" for the compiled kernels wherever they serve,
            which is an error if they were not built. By default it is those kernels, if there are
            any. The results' `backend` says which form played each configuration.
        progress: called with the rounds played so far, summed over runs, and their total.
        attrs: text or numbers, added to the attributes of the results.
        **axes: values for any argument of the constructors. A sketch size may be a share of d,
            such as "20%". A constructor that takes `**keywords` is given every axis. Where an
            environment and a policy both take `noise`, `env_noise` is the environment's.

    Returns:
        A Dataset with cumulative `reward` and `regret` (config, seed, round), `failed` (config,
        seed), costs, and each configuration's settings as coordinates along `config`. Several
        problems add a first dimension, `problem`, with the environment's axes along it.

    Examples:
        >>> env = js.envs.linear(8, num_arms=4)
        >>> found = js.sweep(["oful", "soful"], env, seeds=10, horizon=50, sketch_size=4)
        >>> found.label.values.tolist(), found.regret.shape
        (['oful', 'soful m=4'], (2, 10, 50))
        >>> found = js.sweep("oful", js.envs.linear, 10, 50, dim=8, num_arms=4, noise=[0.1, 1])
        >>> found.problem.values.tolist(), found.regret.shape
        (['noise=0.1', 'noise=1'], (2, 1, 10, 50))
    """
    options = driver.Options(
        out, executor, memory, chunk_size, diagnostics, points, progress, attrs
    )
    with off_the_devices(executor), library.using(backend):
        seeds, entries = driver.read_seeds(seeds), grid.read_entries(policies, wrap)
        shared_grid = ProblemGrid(entries, problems.read(env, axes, entries), wrap, bounds)
        return problem_list.run(shared_grid, seeds, horizon, options)
