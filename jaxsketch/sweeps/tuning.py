"""Choosing each policy's settings, on seeds that are never reported."""

import contextlib
import dataclasses
import itertools
import os
import tempfile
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
from jaxsketch.sweeps import driver, grid, problems, results
from jaxsketch.sweeps.driver import TotalProgress
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.problem_grid import ProblemGrid, shared_arguments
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

        def prepare(problem: problems.SweptProblem) -> _Tuner:
            with found.naming(problem, quiet=True):
                built = problem.build()
                folder = top.place(problem, built) if top else options.out
                own = dataclasses.replace(options, out=folder, points=1, stream=driver.TUNING)
                bases = shared_grid.resolve(problem, built)
                searches = _searches(bases, built, over, bounds)
                return _Tuner(searches, built, found.pick("horizon", horizon, problem), effort, own)

        tuners = {problem.label: prepare(problem) for problem in shared_grid.problems}
        first_grids = [tuner.first_rounds for tuner in tuners.values()]
        tried, progress = {}, TotalProgress(options.progress)
        with top.open() if top else contextlib.nullcontext():
            for place, problem in enumerate(shared_grid.problems):
                progress.to_come = first_grids[place] // 2 + sum(first_grids[place + 1 :])
                with found.naming(problem):
                    tried[problem.label] = tuners[problem.label].run(problem.build(), progress)
        progress.to_come = 0
        progress(0, 0)  # The last report has the true total, and reaches it.

    if not found.several:
        ((label, tuner),) = tuners.items()
        return Tuning(list(map(_chosen, tuner.distinct)), tuner.notes, tried[label])
    configs, bases = [], [[search.base for search in own.searches] for own in tuners.values()]
    for place, point in shared_grid.distinct(bases).items():
        shared = _entry(point.with_arguments(shared_arguments(point)))
        chosen = {label: _chosen(own.searches[place], shared) for label, own in tuners.items()}
        configs.append(shared | {grid.PER_PROBLEM: chosen})
    notes = [f"{label}: {note}" for label, tuner in tuners.items() for note in tuner.notes]
    return Tuning(configs, notes, tried)


class _Tuner:
    """The searches on one problem, once it has been checked. It does not hold the environment.

    Attributes:
        searches: one for each point of the grid. Points that are the same here share one.
        distinct: each of those once.
        notes: as `Tuning.edges`.
        first_rounds: the run-rounds of the first grids.
    """

    def __init__(
        self,
        searches: list[BetterThanDefaults],
        env: Environment,
        horizon: int | None,
        effort: Effort,
        options: driver.Options,
    ) -> None:
        self.searches, self.distinct = searches, list(dict.fromkeys(searches))
        self._effort, self._options = effort, options
        self.notes: list[str] = []
        points = [len(search.first_grid) for search in self.distinct]
        if horizon is None and effort.keeps_results and options.out is not None:
            with contextlib.suppress(ValueError):  # The sweep mends or refuses a damaged file.
                horizon = int(read_results(Path(options.out, "results.nc")).attrs["horizon"])
        if horizon is None or effort.shortens:
            natural = getattr(env, "horizon", None) or getattr(env, "limit", None)
            wanted = horizon or natural or _DEFAULT_HORIZON
            horizon = min(wanted, max(effort.budget // (3 * max(points) * len(effort.seeds)), 1))
            if horizon < wanted:
                self.notes.append(
                    f"To keep to its budget, tuning played {horizon:,} of the {wanted:,} rounds."
                )
        bases = [search.base for search in self.distinct]
        self._horizon = driver.check(bases, env, effort.seeds, horizon, options)
        self.first_rounds = sum(points) * len(effort.seeds) * self._horizon

    def run(self, env: Environment, progress: TotalProgress) -> xr.Dataset:
        """Run the searches to their ends, and return the results of every point tried."""
        searches, effort, seeds = self.distinct, self._effort, self._effort.seeds
        # The first grid, the widening and the three finalists each get a third of the budget.
        third = effort.budget // (3 * self._horizon)
        unused = (seed for seed in itertools.count() if seed not in seeds)
        further = list(itertools.islice(unused, max(min(_FINAL_SEEDS - len(seeds), third // 3), 0)))
        with contextlib.ExitStack() as stack:
            folder = self._options.out
            if effort.keeps_results:  # They are gathered from the stored batches.
                folder = folder or stack.enter_context(tempfile.TemporaryDirectory())
            options = dataclasses.replace(self._options, out=folder, progress=None)
            batches = dataclasses.replace(options, progress=progress, batch_as=effort.batch_as)
            limit = 2 * third // len(seeds)
            play_searches(searches, env, seeds, further, self._horizon, batches, limit)
            self.notes.extend(_notes(searches))
            if not effort.keeps_results:
                return xr.Dataset()
            if doubt := next(filter(None, (search.doubt() for search in searches)), None):
                warnings.warn(f"Tuning cannot judge between settings here: {doubt}.", stacklevel=4)
            tried, _ = grid.unique([c for search in searches for c in search.configs.values()])
            return driver.run(tried, env, seeds, self._horizon, options)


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
        with warnings.catch_warnings():
            if any(search.scores for search in searches):  # The first batch gave the warnings.
                warnings.simplefilter("ignore", UserWarning)
            found = driver.run(batch, env, seeds, horizon, options)
        return [found.isel(config=place) for place in range(len(batch))]

    run_searches(searches, play, seeds, further_seeds, limit)


def _searches(
    bases: Sequence[grid.Config], env: Environment, over: Over, bounds: Mapping[str, float] | None
) -> list[BetterThanDefaults]:
    """A search for each configuration, which starts from the values in `over` that it takes."""
    searches, (distinct, places) = [], grid.unique(bases)
    for base in distinct:
        given = over(base.name) if callable(over) else over or {}
        given = {n: v for n, v in given.items() if base.takes(n) and n not in base.arguments}
        starts = driver.configure([base], env, given, (), bounds) if given else [base]
        searches.append(BetterThanDefaults(base, starts))
    if isinstance(over, Mapping):
        for name in set(over) - set(grid.COMMON_AXES):
            if not any(name in search.names for search in searches):
                raise ValueError(f"No policy here has a {name!r} to tune.")
    return [searches[place] for place in places]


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


def _chosen(search: BetterThanDefaults, without: Collection[str] = ()) -> dict[str, Any]:
    """A search's choice, as `sweep` takes it. It counts as tuned only if points were compared."""
    entry = {name: value for name, value in _entry(search.choice()).items() if name not in without}
    return grid.Tuned(entry) if len(search.scores) > 1 and not search.doubt() else entry


def _entry(config: grid.Config) -> dict[str, Any]:
    """A configuration as a user would write it."""
    if NAMED.get(config.name) is config.constructor:
        return {"policy": config.name, **config.arguments}
    return {"policy": config.constructor, "name": config.name, **config.arguments}
