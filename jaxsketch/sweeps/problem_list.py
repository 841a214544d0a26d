"""A sweep over a list of problems, which are checked first and then run in turn.

One environment is a list of one problem, whose results lose the dimension `problem` at the end.
"""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import check_storable
from jaxsketch.envs.base import resolve_horizon
from jaxsketch.sweeps import driver, grid, labels, limits
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.job import check_size
from jaxsketch.sweeps.problem_grid import ProblemGrid
from jaxsketch.sweeps.problems import SweptProblem, is_constructor

Horizon = int | Mapping[str, int | None] | None


class Task(NamedTuple):
    """One problem's part of a sweep, once it has been checked."""

    problem: SweptProblem
    configs: list[grid.Config]  # One for each point of the grid.
    horizon: int
    data_bytes: int
    options: driver.Options  # With this problem's folder and attributes.


def check(
    shared_grid: ProblemGrid,
    seeds: Sequence[int],
    horizon: Horizon,
    options: driver.Options,
    thorough: bool = True,
) -> tuple[list[Task], dict[int, grid.Config], Folder | None]:
    """Refuse whatever `run` would refuse. Unless `thorough`, no policy is traced.

    Returns:
        Each problem's task, the distinct points, and the folder that several problems share.
    """
    found, folder = shared_grid.found, None
    if found.several:
        if taken := set(options.asked) & {*_problems.OWN_NAMES, *_problems.SIZES}:
            raise ValueError(f"The name {taken.pop()!r} is taken; give the diagnostic another.")
        if options.out is not None:
            check_storable([problem.label for problem in found.problems], {})
            folder = Folder(Path(options.out))

    def task(problem: SweptProblem) -> Task:
        rounds, attrs = found.pick("horizon", horizon, problem), dict(options.attrs or {})
        if found.several:
            attrs = {n: found.pick(f"attrs[{n!r}]", value, problem) for n, value in attrs.items()}
        with found.naming(problem, quiet=True):
            env, own = problem.build(), dataclasses.replace(options, attrs=attrs)
            configs = shared_grid.resolve(
                problem, env, lambda count: check_size(count, env, seeds, rounds, options)
            )
            if folder:
                own = dataclasses.replace(own, out=folder.place(problem, env), results_file=False)
            if thorough or folder:
                driver.check(configs, env, seeds, rounds, own)
            return Task(problem, configs, resolve_horizon(env, rounds), size_in_bytes(env), own)

    tasks = [task(problem) for problem in shared_grid.problems]
    points = shared_grid.distinct([task.configs for task in tasks])
    _check_total_size(tasks, len(points), len(seeds), options)
    return tasks, points, folder


def run(
    shared_grid: ProblemGrid, seeds: Sequence[int], horizon: Horizon, options: driver.Options
) -> xr.Dataset:
    """Check every problem, and then run each. No two constructed environments are held at once."""
    found, progress = shared_grid.found, driver.TotalProgress(options.progress)
    # `driver.run` checks each problem again, so a single problem needs no thorough check here.
    tasks, points, folder = check(shared_grid, seeds, horizon, options, len(found.problems) > 1)
    rounds = [len({c.id for c in task.configs}) * len(seeds) * task.horizon for task in tasks]
    names = labels.labels(list(points.values())) if found.several else []
    parts: dict[str, xr.Dataset] = {}
    with folder.open() if folder else contextlib.nullcontext():
        for place, task in enumerate(tasks):
            configs = [task.configs[i] for i in points]
            progress.to_come, held = sum(rounds[place + 1 :]), sum(p.nbytes for p in parts.values())
            own = dataclasses.replace(task.options, progress=progress, held=held)
            with found.naming(task.problem):
                part = driver.run(configs, task.problem.build(), seeds, task.horizon, own)
            if not found.several:
                return part
            parts[task.problem.label] = part.assign_coords(label=("config", names))
        results = _problems.join(parts, found.columns())
        parts.clear()
        if folder:
            folder.write_results(results)
    return results


def _check_total_size(
    tasks: Sequence[Task], configs: int, seeds: int, options: driver.Options
) -> None:
    """Refuse joined results that cannot fit. They hold every round that any problem keeps."""
    horizons = {task.horizon for task in tasks}
    rounds = np.unique(np.concatenate([options.kept_rounds(h) for h in horizons]))
    built = [task.data_bytes for task in tasks if is_constructor(task.problem.source)]
    data = sum(task.data_bytes for task in tasks) - sum(built) + max(built, default=0)
    curves = 2 + len(options.asked)
    limits.check(configs * len(tasks), seeds, len(rounds), curves, data, options.memory)
