"""A sweep over a list of problems, which are checked first and then run in turn.

One environment is a list of one problem, whose results lose the dimension `problem` at the end.
"""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import check_storable
from jaxsketch.envs.base import resolve_horizon
from jaxsketch.sweeps import driver, grid, limits
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.problem_grid import ProblemGrid
from jaxsketch.sweeps.problems import SweptProblem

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
) -> tuple[list[Task], list[int], Folder | None]:
    """Refuse whatever `run` would refuse. Unless `thorough`, no policy is traced.

    Returns:
        Each problem's task, the places of the distinct points, and the folder of a list.
    """
    found, folder = shared_grid.found, None
    if found.several:
        if taken := set(options.asked) & {*_problems.OWN_NAMES, *_problems.SIZES}:
            raise ValueError(f"The name {taken.pop()!r} is taken; give the diagnostic another.")
        if options.out is not None:
            check_storable([problem.label for problem in found.problems], {})
            folder = Folder(Path(options.out))

    def task(problem: SweptProblem) -> Task:
        rounds = found.pick("horizon", horizon, problem)
        attrs = dict(options.attrs or {})
        if found.several:
            attrs = {n: found.pick(f"attrs[{n!r}]", value, problem) for n, value in attrs.items()}
        if len(found.problems) == 1:  # It is the only one in memory, so it is built only once.
            with found.naming(problem):
                problem = dataclasses.replace(problem, source=problem.build())
        with found.naming(problem, quiet=True):
            env, own = problem.build(), dataclasses.replace(options, attrs=attrs)
            configs = shared_grid.resolve(
                problem, env, lambda count: driver.check_size(count, env, seeds, rounds, options)
            )
            if folder:
                own = dataclasses.replace(own, out=folder.place(problem, env), results_file=False)
            if thorough:
                driver.check(grid.unique(configs)[0], env, seeds, rounds, own)
                driver.check_fits(grid.unique(configs)[0], env, options)
            return Task(problem, configs, resolve_horizon(env, rounds), size_in_bytes(env), own)

    tasks = [task(problem) for problem in found.problems]
    distinct = shared_grid.distinct([task.configs for task in tasks])
    _check_size(tasks, len(distinct), len(seeds), options)
    return tasks, distinct, folder


def run(
    shared_grid: ProblemGrid, seeds: Sequence[int], horizon: Horizon, options: driver.Options
) -> xr.Dataset:
    """Check every problem, and then run each. No two constructed environments are held at once."""
    found = shared_grid.found
    # The run of a problem checks it again, which is soon enough if it is the only one.
    thorough = len(found.problems) > 1 or (found.several and options.out is not None)
    tasks, distinct, folder = check(shared_grid, seeds, horizon, options, thorough)
    shares = [len(grid.unique(task.configs)[0]) * len(seeds) * task.horizon for task in tasks]
    parts: dict[str, xr.Dataset] = {}
    with folder.open() if folder else contextlib.nullcontext():
        for place, task in enumerate(tasks):
            configs, rows = grid.unique([task.configs[i] for i in distinct])
            own = dataclasses.replace(
                task.options,
                progress=_as_share(options.progress, shares, place),
                held=sum(part.nbytes for part in parts.values()),
            )
            with found.naming(task.problem):
                part = driver.run(configs, task.problem.build(), seeds, task.horizon, own)
            if not found.several:
                return part
            parts[task.problem.label] = _with_every_row(part, rows, shared_grid.labels(distinct))
        results = _problems.join(parts, found.columns())
        parts.clear()
        if folder and options.results_file:
            folder.write_results(results)
    return results


def _as_share(
    progress: Callable[[int, int], None] | None, shares: Sequence[int], place: int
) -> Callable[[int, int], None] | None:
    """Report one problem's progress as a part of the progress of all."""
    if progress is None or len(shares) == 1:
        return progress
    before, whole = sum(shares[:place]), sum(shares)
    return lambda done, total: progress(before + shares[place] * done // max(total, 1), whole)


def _check_size(tasks: Sequence[Task], configs: int, seeds: int, options: driver.Options) -> None:
    """The results have room for every round that any problem keeps."""
    horizons = {task.horizon for task in tasks}
    rounds = np.unique(np.concatenate([driver.kept_rounds(h, options) for h in horizons]))
    given = sum(task.data_bytes for task in tasks if not task.problem.is_constructed)
    built = max((task.data_bytes for task in tasks if task.problem.is_constructed), default=0)
    curves, data = 2 + len(options.asked), given + built
    limits.Size(configs * len(tasks), seeds, len(rounds), curves, data).check(options.memory)


def _with_every_row(part: xr.Dataset, rows: Sequence[int], labels: list[str]) -> xr.Dataset:
    """Repeat the rows of points that came to the same on this problem, and label them all."""
    if len(rows) > part.sizes["config"]:
        arguments = json.loads(part.attrs["arguments"])
        arguments["configs"] = [arguments["configs"][row] for row in rows]
        part = part.isel(config=list(rows)).assign_attrs(arguments=json.dumps(arguments))
    return part.assign_coords(config=np.arange(len(rows)), label=("config", np.array(labels)))
