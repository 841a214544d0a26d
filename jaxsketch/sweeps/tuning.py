"""Choosing each policy's settings, on seeds that are never reported."""

import contextlib
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from jaxsketch._core import _checks
from jaxsketch._kernels import library
from jaxsketch._storage._results_file import read_results
from jaxsketch.envs.base import Environment
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.sweeps import driver, grid, labels, problems
from jaxsketch.sweeps.folders import Folder, given_or_temporary
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.problem_grid import ProblemGrid, shared_arguments
from jaxsketch.sweeps.search import FINALISTS, Search, Space, run_searches

BUDGET = 10_000_000
_DEFAULT_HORIZON = 1000  # For an environment with no natural length.
_USUAL_RUN_SEEDS = 100  # The default of `sweep`.
_FINAL_SEEDS = 64  # A failure on one seed in twenty is then seen with a chance of 96%.

Over = Space | Callable[[str], Space] | None


class Tuning(NamedTuple):
    """What `tune` found.

    Attributes:
        configs: the chosen point of each search, as `sweep` takes them. Over several problems,
            what was chosen for each is under the key `per_problem`.
        edges: a sentence for each search that ended on its grid's edge or could not judge, and
            one if the budget shortened the horizon.
        results: every point that was tried, on `seeds`, as `sweep` returns them, at the last
            round only. Over several problems, a dictionary of those, by problem.

    Examples:
        >>> env = js.envs.fixed(np.eye(2), [0.0, 1.0])
        >>> configs, edges, tried = js.tune("greedy", env, 2, 20, over={"ridge": [2.0]})
        >>> configs
        [{'policy': 'greedy', 'ridge': 2.0}]
    """

    configs: list[dict[str, Any]]
    edges: list[str]
    results: xr.Dataset | dict[str, xr.Dataset]


def tune(
    policies: grid.Policies,
    env: problems.Environments,
    seeds: int | Iterable[int] = 20,
    horizon: int | Mapping[str, int | None] | None = None,
    *,
    over: Over = None,
    budget: int = BUDGET,
    wrap: grid.Wrap | Mapping[str, grid.Wrap] = (),
    bounds: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: float | str | None = None,
    chunk_size: int | None = None,
    backend: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **axes: Any,
) -> Tuning:
    """For each policy and point of `axes`, find the settings that earn most.

    Each policy states its own search space. The search adds the constructor's defaults, widens the
    grid where the best point is on its edge, and leaves the defaults only for a point that is shown
    to be better. A few finalists then play on more seeds, up to 64 in all, in case one of them
    fails now and then.

    Args:
        policies: as in `sweep`. What a configuration fixes is not searched.
        env: as in `sweep`. Each of several problems has searches of its own.
        seeds: how many, or which. They are never those of `sweep`.
        horizon: give that of the run to come. By default it is the environment's natural length,
            or 1,000 if it has none, as far as the budget allows.
        over: values to search just as they are given, in place of the policy's own: one mapping
            for all, or a function of a policy's name.
        budget: the rounds, over all points and seeds, that one search may play. Its first
            grid is always played whole.
        wrap: as in `sweep`.
        bounds: as in `sweep`.
        out: a folder in which work is stored, so that the same call does not run it again.
        executor: as in `sweep`.
        memory: as in `sweep`.
        chunk_size: as in `sweep`.
        backend: as in `sweep`.
        progress: called with the run-rounds played and an estimate of their total.
        **axes: as in `sweep`. Each of their points has a search of its own.

    Returns:
        The chosen configurations, notes on them, and the results of every point.

    Examples:
        >>> env = js.envs.linear(dim=16, rank=6)
        >>> tuning = js.tune("oful", env, seeds=4, horizon=50)
        >>> sorted(tuning.configs[0])
        ['beta', 'policy', 'ridge']
    """
    effort = Effort(driver.read_seeds(seeds), _checks.count("budget", budget))
    options = driver.Options(out, executor, memory, chunk_size, progress=progress)
    with library.using(backend):
        return run_tuning(
            policies, env, axes, horizon, effort, options, over=over, wrap=wrap, bounds=bounds
        )


class Effort(NamedTuple):
    """How much each search may play.

    Attributes:
        seeds: those on which every point is scored.
        budget: as in `tune`.
        run_seeds: the number of seeds of the run that follows this tuning, if one does. Then even a
            horizon that was given is cut to fit the budget, and the points' results are not kept.
    """

    seeds: Sequence[int]
    budget: int = BUDGET
    run_seeds: int | None = None

    @classmethod
    def before_run(cls, run_seeds: int, horizon: int, budget: int | None = None) -> "Effort":
        """The usual effort of tuning just before a run. Long runs get fewer seeds."""
        count = min(max(32_000 // horizon, 6), 16)
        if budget is not None:  # A third of it should cover a first grid of 20 points.
            count = min(count, max(_checks.count("--tune-budget", budget) // (60 * horizon), 4))
        return cls(range(count), budget or BUDGET, run_seeds)


class _Task(NamedTuple):
    """The searches on one problem, once it has been checked."""

    searches: list[Search]  # One for each point of the grid. Equal points share theirs.
    horizon: int
    options: driver.Options
    notes: list[str]

    @property
    def distinct(self) -> list[Search]:
        return list(dict.fromkeys(self.searches))


def run_tuning(
    policies: grid.Policies,
    env: problems.Environments | problems.Problems,
    axes: Mapping[str, Any],
    horizon: int | Mapping[str, int | None] | None,
    effort: Effort,
    options: driver.Options,
    *,
    over: Over = None,
    wrap: grid.Wrap | Mapping[str, grid.Wrap] = (),
    bounds: Mapping[str, float] | None = None,
) -> Tuning:
    """Check every problem, and then search on each. The arguments are those of `tune`.

    If `env` is a list of problems that has been read already, `axes` are the policies' alone.
    """
    # The points' results are gathered from the stored batches, so there is always a folder.
    with off_the_devices(options.executor), given_or_temporary(options.out) as out:
        entries = grid.read_entries(policies, wrap)
        if isinstance(env, problems.Problems):
            found = env._replace(policy_axes=dict(axes))
        else:
            found = problems.read(env, axes, entries)
        shared_grid, tasks = ProblemGrid(entries, found, wrap, bounds), {}
        top = Folder(Path(out)) if found.several else None
        for problem in shared_grid.problems:
            with found.naming(problem, quiet=True):
                built, rounds = problem.build(), found.pick("horizon", horizon, problem)
                searches = _searches(shared_grid.resolve(problem, built), built, over, bounds)
                folder = top.place(problem, built) if top else out
                own = dataclasses.replace(options, out=folder, points=1, stream=driver.TUNING)
                tasks[problem.label] = _check(searches, built, rounds, effort, own)
                del built  # No two environments are held at once.

        first_grids = [
            sum(len(search.first_grid) for search in own.distinct) * len(effort.seeds) * own.horizon
            for own in tasks.values()
        ]
        tried, progress = {}, driver.TotalProgress(options.progress)
        with top.open() if top else contextlib.nullcontext():
            for place, problem in enumerate(shared_grid.problems):
                progress.to_come = first_grids[place] // 2 + sum(first_grids[place + 1 :])
                with found.naming(problem):
                    task = tasks[problem.label]
                    tried[problem.label] = _run(task, problem.build(), effort, progress)
        progress.to_come = 0
        progress(0, 0)  # The last report has the true total, and reaches it.

    if not found.several:
        ((label, task),) = tasks.items()
        return Tuning([_entry(own.choice()) for own in task.distinct], task.notes, tried[label])
    configs, bases = [], [[search.base for search in task.searches] for task in tasks.values()]
    for place, point in shared_grid.distinct(bases).items():
        shared = _entry(point.with_arguments(shared_arguments(point)))
        each = {label: _entry(own.searches[place].choice(), shared) for label, own in tasks.items()}
        configs.append(shared | {grid.PER_PROBLEM: each})
    notes = [f"{label}: {note}" for label, task in tasks.items() for note in task.notes]
    return Tuning(configs, notes, tried)


def _searches(
    bases: Sequence[grid.Config], env: Environment, over: Over, bounds: Mapping[str, float] | None
) -> list[Search]:
    """A search for each configuration, which starts from the values in `over` that it takes."""
    searches, (distinct, places) = [], grid.unique(bases)
    for base in distinct:
        given = over(base.name) if callable(over) else over or {}
        given = {n: v for n, v in given.items() if base.takes(n) and n not in base.arguments}
        starts = driver.configure([base], env, given, (), bounds) if given else [base]
        searches.append(Search(base, starts))
    for name in over if isinstance(over, Mapping) else ():
        if name not in grid.COMMON_AXES and not any(name in own.names for own in searches):
            raise ValueError(f"No policy here has a {name!r} to tune.")
    return [searches[place] for place in places]


def _check(
    searches: list[Search],
    env: Environment,
    horizon: int | None,
    effort: Effort,
    options: driver.Options,
) -> _Task:
    """Choose the horizon, and refuse whatever the searches' sweeps would refuse."""
    if horizon is None:
        with contextlib.suppress(ValueError):  # `driver.run` deals with a damaged file.
            horizon = int(read_results(Path(options.out or "", "results.nc")).attrs["horizon"])
    notes = []
    if horizon is None or effort.run_seeds:
        natural = getattr(env, "horizon", None) or getattr(env, "limit", None)
        wanted = horizon or natural or _DEFAULT_HORIZON
        runs = max(len(search.first_grid) for search in searches) * len(effort.seeds)
        horizon = min(wanted, max(effort.budget // (3 * runs), 1))
        if horizon < wanted:
            notes = [f"To keep to its budget, tuning played {horizon:,} of the {wanted:,} rounds."]
    horizon = driver.check([s.base for s in searches], env, effort.seeds, horizon, options)
    return _Task(searches, horizon, options, notes)


def _run(
    task: _Task, env: Environment, effort: Effort, progress: driver.TotalProgress
) -> xr.Dataset:
    """Run one problem's searches to their ends, and return the results of every point tried."""
    searches, seeds, horizon = task.distinct, effort.seeds, task.horizon
    # The first grid, the widening and the finalists each get a third of the budget.
    third = effort.budget // (3 * horizon)
    unused = (seed for seed in itertools.count() if seed not in seeds)
    further = itertools.islice(unused, max(min(_FINAL_SEEDS - len(seeds), third // FINALISTS), 0))
    # Chunks take the shape of the run to come, and share its programs. But below 8 seeds,
    # compiling a program for tuning costs less than many tiny chunks do.
    batch_as = max(effort.run_seeds or _USUAL_RUN_SEEDS, 8)
    options = dataclasses.replace(
        task.options, progress=progress, batch_as=batch_as, timed=False, results_file=False
    )

    def play(configs: list[grid.Config], seeds: Sequence[int]) -> xr.Dataset:
        return driver.run(configs, env, seeds, horizon, options)

    run_searches(searches, play, seeds, list(further), limit=2 * third // len(seeds))
    task.notes.extend(_notes(searches))
    if effort.run_seeds:
        return xr.Dataset()
    if reason := next(filter(None, (search.why_inconclusive() for search in searches)), None):
        warnings.warn(f"Tuning cannot judge between settings here: {reason}.", stacklevel=4)
    tried, _ = grid.unique([config for search in searches for config in search.configs.values()])
    return driver.run(tried, env, seeds, horizon, dataclasses.replace(task.options, progress=None))


def _notes(searches: Sequence[Search]) -> Iterator[str]:
    """A sentence for each search that had nothing to try, could not judge or ended on an edge."""
    for label, search in zip(labels.labels([s.base for s in searches]), searches, strict=True):
        base = search.base
        own = {} if base.constructor in NAMED.values() else base.parts[0].defaults
        unset = [
            name for name in own if isinstance(own[name], float) and name not in base.arguments
        ]
        if unset and not search.names:
            yield (
                f"{label}: {', '.join(unset)} stayed untuned, since the policy's search_space() "
                "has no values to try. Give some by over=, or in the command by --tune-over."
            )
        elif reason := search.why_inconclusive():
            outcome = (
                "The defaults are kept" if search.axes else "The best point may have won by luck"
            )
            yield f"{label}: tuning cannot judge, since {reason}. {outcome}."
        elif edges := search.edges():
            yield f"{label}: the best point is on the grid's edge ({', '.join(edges)})."


def _entry(config: grid.Config, without: Collection[str] = ()) -> dict[str, Any]:
    """A configuration as a user would give it to `sweep`."""
    entry = {"policy": config.constructor, "name": config.name, **config.arguments}
    if NAMED.get(config.name) is config.constructor:
        entry = {"policy": config.name, **config.arguments}
    entry = {name: value for name, value in entry.items() if name not in without}
    return grid.Tuned(entry) if config.tuned else entry
