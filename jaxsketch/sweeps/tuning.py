"""Choosing each policy's settings, on seeds that are never reported."""

import contextlib
import dataclasses
import itertools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from jaxsketch._core import _checks
from jaxsketch._kernels import library
from jaxsketch._storage._results_file import read_results
from jaxsketch.envs.base import Environment
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.sweeps import driver, grid, problems, results
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.problem_grid import ProblemGrid
from jaxsketch.sweeps.search import Search, Space, run_searches
from jaxsketch.sweeps.search_rules import BetterThanDefaults

BUDGET = 10_000_000
_DEFAULT_HORIZON = 1000  # For an environment with no natural length.
_FINAL_SEEDS = 64  # A collapse on one seed in twenty then shows 96 times in 100.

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
        shortens: whether even a horizon that was given is cut to fit the budget.
        keeps_results: whether the results of the points are returned, and written to `out`.
        batch_as: chunks have the shape of a sweep of so many seeds, and share its programs.
    """

    seeds: Sequence[int]
    budget: int = BUDGET
    shortens: bool = False
    keeps_results: bool = True
    batch_as: int | None = 100

    @classmethod
    def before_run(cls, reported_seeds: int, horizon: int, budget: int | None = None) -> "Effort":
        """The effort of tuning for a run that follows at once. Long runs get fewer seeds."""
        count = min(max(32_000 // horizon, 6), 16)
        if budget is not None:  # A third of it should cover a first grid of 20 points.
            count = min(count, max(_checks.count("--tune-budget", budget) // (60 * horizon), 4))
        # Below 8 seeds, compiling a program for tuning costs less than many tiny chunks do.
        return cls(
            range(count),
            budget or BUDGET,
            shortens=True,
            keeps_results=False,
            batch_as=max(reported_seeds, 8),
        )


class _Task(NamedTuple):
    """The searches on one problem."""

    problem: problems.SweptProblem
    bases: list[grid.Config]  # One for each configuration. Two may be the same on this problem.
    searches: list[BetterThanDefaults]  # One for each of those that is distinct.
    horizon: int
    options: driver.Options
    notes: list[str]

    @property
    def rounds_of_a_seed(self) -> int:
        """The rounds that one seed plays, over all points of the first grids."""
        return self.horizon * sum(len(search.first_grid) for search in self.searches)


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
    with off_the_devices(options.executor):
        entries = grid.read_entries(policies, wrap)
        if isinstance(env, problems.Problems):
            found = env._replace(policy_axes=dict(axes))
        else:
            found = problems.read(env, axes, entries)
        shared_grid = ProblemGrid(entries, found, wrap, bounds)
        top = Folder(Path(options.out)) if options.out and found.several else None

        def prepare(problem: problems.SweptProblem) -> _Task:
            if len(found.problems) == 1:  # It is the only one in memory, so it is built only once.
                with found.naming(problem):
                    problem = dataclasses.replace(problem, source=problem.build())
            with found.naming(problem, quiet=True):
                built = problem.build()
                folder = top.place(problem, built) if top else options.out
                own = dataclasses.replace(options, out=folder, points=1, stream=driver.TUNING)
                bases = shared_grid.resolve(problem, built)
                searches = _searches(grid.unique(bases)[0], built, over, bounds)
                given = found.pick("horizon", horizon, problem)
                rounds, notes = _horizon(searches, built, given, effort, folder)
                driver.check(bases, built, effort.seeds, rounds, own)
                driver.check_fits(bases, built, own)
            return _Task(problem, bases, searches, rounds, own, notes)

        tasks = [prepare(problem) for problem in found.problems]
        first_grids = [len(effort.seeds) * task.rounds_of_a_seed for task in tasks]
        tried, progress = {}, TotalProgress(options.progress)
        with top.open() if top else contextlib.nullcontext():
            for place, task in enumerate(tasks):
                progress.to_come = first_grids[place] // 2 + sum(first_grids[place + 1 :])
                with found.naming(task.problem):
                    tried[task.problem.label] = _search(task, effort, progress)
        progress.finish()

    if not found.several:
        (task,) = tasks
        return Tuning(list(map(_chosen, task.searches)), task.notes, tried[task.problem.label])
    notes = [f"{task.problem.label}: {note}" for task in tasks for note in task.notes]
    return Tuning(_per_problem(shared_grid, tasks), notes, tried)


def play_searches(
    searches: Sequence[Search],
    env: Environment,
    seeds: Sequence[int],
    further_seeds: Sequence[int],
    horizon: int,
    options: driver.Options,
    limit: float = float("inf"),
) -> None:
    """`run_searches` on an environment, with each batch run as a sweep on the seeds of tuning."""
    options = dataclasses.replace(
        options, points=1, stream=driver.TUNING, timed=False, results_file=False
    )

    def play(batch: list[grid.Config], seeds: Sequence[int]) -> list[xr.Dataset]:
        configs, places = grid.unique(batch)
        with warnings.catch_warnings():
            if any(search.scores for search in searches):  # The first batch gave the warnings.
                warnings.simplefilter("ignore", UserWarning)
            found = run_in_turn(configs, env, seeds, horizon, options)
        return [found.isel(config=place) for place in places]

    run_searches(searches, play, seeds, further_seeds, limit)


@dataclasses.dataclass
class TotalProgress:
    """A `progress` for sweeps that run in turn, which reports their sum."""

    report: Callable[[int, int], None] | None
    to_come: int = 0  # An estimate of the run-rounds of the sweeps that have not begun.
    finished: int = 0
    current: int = 0  # The run-rounds of the sweep that is running.

    def __call__(self, done: int, total: int) -> None:
        if self.report:
            self.report(self.finished + done, self.finished + total + self.to_come)
        self.current = total

    def finish(self) -> None:
        if self.report:
            self.report(self.finished, self.finished)


def run_in_turn(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: Any,
    horizon: int,
    options: driver.Options,
) -> xr.Dataset:
    """Run one of several sweeps, and add its rounds to their `TotalProgress` if they have one."""
    found = driver.run(configs, env, seeds, horizon, options)
    if isinstance(total := options.progress, TotalProgress):
        total.finished, total.current = total.finished + total.current, 0
    return found


def _searches(
    bases: Sequence[grid.Config], env: Environment, over: Over, bounds: Mapping[str, float] | None
) -> list[BetterThanDefaults]:
    """A search for each configuration, which starts from the values in `over` that it takes."""
    searches = []
    for base in bases:
        given = over(base.name) if callable(over) else over or {}
        given = {n: v for n, v in given.items() if base.takes(n) and n not in base.arguments}
        starts = driver.configure([base], env, given, (), bounds) if given else [base]
        searches.append(BetterThanDefaults(base, starts))
    if isinstance(over, Mapping):
        for name in set(over) - set(grid.COMMON_AXES):
            if not any(name in search.names for search in searches):
                raise ValueError(f"No policy here has a {name!r} to tune.")
    return searches


def _horizon(
    searches: Sequence[BetterThanDefaults],
    env: Environment,
    given: int | None,
    effort: Effort,
    folder: str | os.PathLike[str] | None,
) -> tuple[int, list[str]]:
    """The rounds to play, and a note if they are cut so that the first grid fits the budget."""
    given = _stored_horizon(folder) if given is None and effort.keeps_results else given
    if given is not None and not effort.shortens:
        return given, []
    wanted = (
        given or getattr(env, "horizon", None) or getattr(env, "limit", None) or _DEFAULT_HORIZON
    )
    points = max(len(search.first_grid) for search in searches)
    most = max(effort.budget // (3 * points * len(effort.seeds)), 1)
    if wanted <= most:
        return wanted, []
    return most, [f"To keep to its budget, tuning played {most:,} of the {wanted:,} rounds."]


def _stored_horizon(folder: str | os.PathLike[str] | None) -> int | None:
    """The horizon at which a folder was tuned before, if it was."""
    if folder is not None and Path(folder, "results.nc").is_file():
        with contextlib.suppress(ValueError):  # The sweep mends or refuses a damaged file.
            return int(read_results(Path(folder, "results.nc")).attrs["horizon"])
    return None


def _search(task: _Task, effort: Effort, progress: TotalProgress) -> xr.Dataset:
    """Run one problem's searches and add to its notes. Returns the results of every point tried."""
    searches, seeds, env = task.searches, effort.seeds, task.problem.build()
    # The first grid, the widening and the three finalists each get a third of the budget.
    third = effort.budget // (3 * task.horizon)
    unused = (seed for seed in itertools.count() if seed not in seeds)
    further = list(itertools.islice(unused, max(min(_FINAL_SEEDS - len(seeds), third // 3), 0)))
    with contextlib.ExitStack() as stack:
        folder = task.options.out
        if effort.keeps_results:  # They are gathered from the stored batches.
            folder = folder or stack.enter_context(tempfile.TemporaryDirectory())
        options = dataclasses.replace(task.options, out=folder, progress=None)
        batches = dataclasses.replace(options, progress=progress, batch_as=effort.batch_as)
        play_searches(searches, env, seeds, further, task.horizon, batches, 2 * third // len(seeds))
        task.notes.extend(_notes(searches))
        if not effort.keeps_results:
            return xr.Dataset()
        if doubt := next(filter(None, (search.doubt() for search in searches)), None):
            warnings.warn(f"Tuning cannot judge between settings here: {doubt}.", stacklevel=4)
        tried = grid.unique([c for search in searches for c in search.configs.values()])[0]
        return run_in_turn(tried, env, seeds, task.horizon, options)


def _notes(searches: Sequence[BetterThanDefaults]) -> Iterator[str]:
    """A sentence for each search that had nothing to try, could not judge or ended on an edge."""
    labels = results.columns([search.base for search in searches])["label"]
    for label, search in zip(labels, searches, strict=True):
        if not search.names and (unset := _unset_floats(search.base)):
            yield (
                f"{label}: {', '.join(unset)} stayed untuned, since the policy's search_space() "
                "has no values for that. Give some by over=, or in the command by --tune-over."
            )
        elif doubt := search.doubt():
            outcome = "The defaults are kept" if search.axes else "The best may be so by luck"
            yield f"{label}: tuning cannot judge, since {doubt}. {outcome}."
        elif edges := search.edges():
            yield f"{label}: the best point is on the grid's edge ({', '.join(edges)})."


def _unset_floats(config: grid.Config) -> list[str]:
    """The floats that a user's constructor takes, and that nothing has set."""
    own = {} if config.constructor in NAMED.values() else config.parts[0].defaults
    return [n for n, value in own.items() if isinstance(value, float) and n not in config.arguments]


def _chosen(search: BetterThanDefaults) -> dict[str, Any]:
    """A search's choice, as `sweep` takes it. It counts as tuned only if points were compared."""
    entry = _entry(search.choice())
    return grid.Tuned(entry) if len(search.scores) > 1 and not search.doubt() else entry


def _per_problem(shared_grid: ProblemGrid, tasks: Sequence[_Task]) -> list[dict[str, Any]]:
    """The configurations as they were given, each with what every problem chose for it."""
    configs = []
    for place in shared_grid.distinct([task.bases for task in tasks]):
        point, settings = shared_grid.points[place], {}
        shared = shared_grid.shared(point)
        for task in tasks:
            best = _chosen(next(s for s in task.searches if s.base.id == task.bases[place].id))
            own = {n: v for n, v in best.items() if n not in ("policy", "name", *shared)}
            settings[task.problem.label] = type(best)(own)
        configs.append(_entry(point.with_arguments(shared)) | {grid.PER_PROBLEM: settings})
    return configs


def _entry(config: grid.Config) -> dict[str, Any]:
    """A configuration as a user would write it."""
    if NAMED.get(config.name) is config.constructor:
        return {"policy": config.name, **config.arguments}
    return {"policy": config.constructor, "name": config.name, **config.arguments}
