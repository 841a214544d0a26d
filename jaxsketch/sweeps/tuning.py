"""Choosing settings on seeds that are never reported."""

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

from jaxsketch import _checks
from jaxsketch._storage._results_file import read_results
from jaxsketch.envs.base import Environment
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.sweeps import driver, grid, problems, results, several
from jaxsketch.sweeps.driver import TUNING, Options, configure, read_seeds, run
from jaxsketch.sweeps.scores import Score
from jaxsketch.sweeps.search import Point, Search
from jaxsketch.sweeps.shelf import Shelf
from jaxsketch.sweeps.workers import off_the_devices

BUDGET = 10_000_000
_ENDLESS_HORIZON = 1000  # For an environment with no natural length.
_MOST_ADDED = 60  # Points past the first grid.
_FINAL_SEEDS = 64  # A collapse on one seed in twenty then shows 96 times in 100.
_ROUNDS_OF_A_POINT = 32_000  # Before a run, over all of the point's seeds.
_FEWEST_SEEDS, _MOST_SEEDS = 6, 16
_SMALLEST_BATCH = 8  # Below it, compiling apart costs less than the many tiny chunks.

Grid = Mapping[str, Sequence[Any]]
Scores = dict[Point, Score]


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
    over: Grid | Callable[[str], Grid] | None = None,
    budget: int = BUDGET,
    wrap: several.Wrap | Mapping[str, several.Wrap] = (),
    bounds: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: float | str | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **axes: Any,
) -> Tuning:
    """For each policy and point of `axes`, find the settings that earn most.

    Each policy states its own search space. The search adds the constructor's defaults, widens
    past an edge, and leaves the defaults only for a point that is shown to be better. A few
    finalists then play on more seeds, up to 64 in all, in case one of them fails now and then.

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
    seeds, budget = read_seeds(seeds), _checks.count("budget", budget)
    options = Options(out, executor, memory, chunk_size, points=1, progress=progress, stream=TUNING)
    with off_the_devices(executor):
        entries = several.read_entries(policies, wrap)
        found = problems.read(env, axes, entries)
        if found.several:
            lineup = several.Lineup(entries, found, wrap, bounds)
            return _tune_each(lineup, seeds, horizon, over, options, budget)
        one, wrap = found.problems[0].build(), several.for_one("wrap", wrap)
        searches = prepare(found.informed(entries), one, found.policy_axes, over, wrap, bounds)
        rounds, notes = _horizon(
            searches, one, len(seeds), several.for_one("horizon", horizon), out, budget
        )
        configs, edges, tried = _tune_one(searches, one, seeds, rounds, options, budget)
        return Tuning(configs, notes + edges, tried)


def _horizon(
    searches: Sequence[Search],
    env: Environment,
    seeds: int,
    horizon: int | None,
    out: str | os.PathLike[str] | None,
    budget: int,
) -> tuple[int, list[str]]:
    horizon = _stored_horizon(out) if horizon is None else horizon
    if horizon is not None:
        return horizon, []
    natural = getattr(env, "horizon", None) or getattr(env, "limit", None) or _ENDLESS_HORIZON
    return affordable(searches, seeds, natural, budget)


def _tune_one(
    searches: Sequence[Search],
    env: Environment,
    seeds: Sequence[int],
    horizon: int,
    options: Options,
    budget: int,
) -> tuple[list[dict[str, Any]], list[str], xr.Dataset]:
    with contextlib.ExitStack() as stack:
        # The last run gathers the waves from their folder.
        folder = options.out or stack.enter_context(tempfile.TemporaryDirectory())
        waves = dataclasses.replace(options, out=folder, batch_as=options.batch_as or 100)
        configs, edges = settle(searches, env, seeds, horizon, waves, budget)
        tried = {config.id: config for search in searches for config in search.configs.values()}
        last = dataclasses.replace(options, out=folder, progress=None)
        found = run(list(tried.values()), env, seeds, horizon, last)
    if doubt := next(filter(None, (search.doubt() for search in searches)), None):
        warnings.warn(f"Tuning cannot judge between settings here: {doubt}.", stacklevel=3)
    return configs, edges, found


def _tune_each(
    lineup: several.Lineup,
    seeds: Sequence[int],
    horizon: int | Mapping[str, int | None] | None,
    over: Grid | Callable[[str], Grid] | None,
    options: Options,
    budget: int,
    cut: bool = False,
) -> Tuning:
    """Check every problem, and then search on each. `cut` fits a given horizon to `budget`."""
    shelf = None if options.out is None else Shelf(Path(options.out))
    notes: list[str] = []

    def check(problem: problems.Problem) -> tuple[list[grid.Config], list[Search], int, Options]:
        given = several.of_problem("horizon", horizon, problem)
        with several.quietly(problem):
            env = problem.build()
            bases = lineup.resolve(problem, env)
            searches = prepare(bases, env, {}, over, lineup.wrap(problem), lineup.bounds)
            own = dataclasses.replace(options, out=shelf.place(problem, env) if shelf else None)
            if cut:
                rounds, said = affordable(searches, len(seeds), given, budget)
            else:
                rounds, said = _horizon(searches, env, len(seeds), given, own.out, budget)
            driver.check(bases, env, seeds, rounds, own)
            driver.check_fits(bases, env, options)
        notes.extend(f"{problem.label}: {note}" for note in said)
        return bases, searches, rounds, own

    checked = [check(problem) for problem in lineup.found.problems]
    kept = lineup.distinct([bases for bases, *_ in checked])
    shares = [rounds * len(seeds) * sum(len(s.grid) for s in own) for _, own, rounds, _ in checked]
    settings: dict[int, dict[str, Any]] = {point: {} for point in kept}
    tried = {}
    with shelf.open() if shelf else contextlib.nullcontext():
        for place, problem in enumerate(lineup.found.problems):
            bases, searches, rounds, own = checked[place]
            progress = several.in_shares(options.progress, shares, place)
            own = dataclasses.replace(own, progress=progress)
            with problem.named():
                chosen, edges, tried[problem.label] = _tune_one(
                    searches, problem.build(), seeds, rounds, own, budget
                )
            notes.extend(f"{problem.label}: {edge}" for edge in edges)
            places = several.unique(bases)[1]
            for point in kept:
                best, shared = chosen[places[point]], lineup.shared(lineup.points[point])
                values = {n: v for n, v in best.items() if n not in ("policy", "name", *shared)}
                settings[point][problem.label] = type(best)(values)
    configs = [
        _entry(point.with_arguments(lineup.shared(point))) | {grid.PER_PROBLEM: own}
        for point, own in ((lineup.points[place], own) for place, own in settings.items())
    ]
    return Tuning(configs, notes, tried)


def for_run(
    searches: Sequence[Search], env: Environment, reported: int, horizon: int, options: Options
) -> tuple[list[dict[str, Any]], list[str]]:
    """The best configurations for a run of `reported` seeds, and notes on them."""
    seeds, options = _before_run(reported, horizon, options)
    rounds, notes = affordable(searches, seeds, horizon)
    configs, edges = settle(searches, env, seeds, rounds, options)
    return configs, notes + edges


def for_run_on_each(
    lineup: several.Lineup, over: Grid, reported: int, horizons: Mapping[str, int], options: Options
) -> tuple[list[dict[str, Any]], list[str]]:
    """`for_run`, on several problems."""
    seeds, options = _before_run(reported, max(horizons.values()), options)
    return _tune_each(lineup, range(seeds), horizons, over, options, BUDGET, cut=True)[:2]


def _before_run(reported: int, horizon: int, options: Options) -> tuple[int, Options]:
    """Long runs get fewer seeds, since they differ less from seed to seed, and cost more."""
    seeds = min(max(_ROUNDS_OF_A_POINT // horizon, _FEWEST_SEEDS), _MOST_SEEDS)
    batch = max(reported, _SMALLEST_BATCH)
    return seeds, dataclasses.replace(
        options, points=1, stream=TUNING, batch_as=batch, results_file=False
    )


def prepare(
    policies: grid.Policies,
    env: Environment,
    axes: Mapping[str, Any],
    over: Grid | Callable[[str], Grid] | None,
    wrap: grid.Constructor | Sequence[grid.Constructor],
    bounds: Mapping[str, float] | None,
) -> list[Search]:
    """A search for each policy and point of `axes`. The arguments are those of `tune`."""
    searches = []
    for base in configure(policies, env, axes, wrap, bounds):
        given = over(base.name) if callable(over) else over or {}
        given = {n: v for n, v in given.items() if base.takes(n) and n not in base.arguments}
        starts = configure([_entry(base)], env, given, wrap, bounds) if given else [base]
        searches.append(Search(base, starts))
    if isinstance(over, Mapping):
        for name in set(over) - set(grid.COMMON_AXES):
            if not any(name in search.names for search in searches):
                raise ValueError(f"No policy here has a {name!r} to tune.")
    return searches


def affordable(
    searches: Sequence[Search], seeds: int, horizon: int, budget: int = BUDGET
) -> tuple[int, list[str]]:
    """As much of `horizon` as leaves the first grid a third of the budget, and a note if cut."""
    points = max(len(search.grid) for search in searches)
    most = max(budget // (3 * points * seeds), 1)
    if horizon <= most:
        return horizon, []
    return most, [f"To keep to its budget, tuning played {most:,} of the {horizon:,} rounds."]


def settle(
    searches: Sequence[Search],
    env: Environment,
    seeds: int | Sequence[int],
    horizon: int,
    options: Options,
    budget: int = BUDGET,
) -> tuple[list[dict[str, Any]], list[str]]:
    """Run the searches to their ends, in waves. Returns the configurations, and notes on them.

    Each wave follows from the scores before it alone, so a repeat finds all its runs stored.
    """
    options = dataclasses.replace(options, points=1, stream=TUNING, timed=False, results_file=False)
    seeds, played = read_seeds(seeds), 0

    def report(done: int, total: int) -> None:
        to_come = total // 2 if any(search.axes for search in searches) else 0
        if options.progress:
            options.progress(played + done, played + total + to_come)

    def play(wave: list[dict[Point, grid.Config]], seeds: Sequence[int]) -> list[Scores]:
        nonlocal played
        configs = {config.id: config for points in wave for config in points.values()}
        with warnings.catch_warnings():
            if played:  # The first wave has said what there is to say.
                warnings.simplefilter("ignore", UserWarning)
            reporting = dataclasses.replace(options, progress=report)
            found = run(list(configs.values()), env, seeds, horizon, reporting)
        played += len(configs) * len(seeds) * horizon
        own = {id_: found.isel(config=place) for place, id_ in enumerate(configs)}
        # Regret has less noise, but a grid that the user gave is ranked by its rewards.
        return [
            {p: Score.of(own[config.id], bool(search.axes)) for p, config in points.items()}
            for search, points in zip(searches, wave, strict=True)
        ]

    # A third of the budget is kept for the three finalists.
    runs = budget // (3 * _checks.count("horizon", horizon))
    most = 2 * runs // len(seeds)
    while any(wave := [s.propose(min(most, len(s.grid) + _MOST_ADDED)) for s in searches]):
        for search, scores in zip(searches, play(wave, seeds), strict=True):
            search.scores |= scores
    unused = (seed for seed in itertools.count() if seed not in seeds)
    fresh = list(itertools.islice(unused, max(min(_FINAL_SEEDS - len(seeds), runs // 3), 0)))
    if fresh and any(wave := [search.finalists() for search in searches]):
        for search, scores in zip(searches, play(wave, fresh), strict=True):
            search.confirm(scores)
    if options.progress:
        options.progress(played, played)
    return list(map(_chosen, searches)), list(_notes(searches))


def _chosen(search: Search) -> dict[str, Any]:
    entry = _entry(search.configs[search.best()])
    return grid.Tuned(entry) if len(search.scores) > 1 and not search.doubt() else entry


def _notes(searches: Sequence[Search]) -> Iterator[str]:
    labels = results.columns([search.base for search in searches])["label"]
    for label, search in zip(labels, searches, strict=True):
        if not search.names and (free := _free_numbers(search.base)):
            yield (
                f"{label}: {', '.join(free)} stayed untuned, since the policy's search_space() "
                "has no values for that. Give some by over=, or in the command by --tune-over."
            )
        elif doubt := search.doubt():
            outcome = "The defaults are kept" if search.axes else "The best may be so by luck"
            yield f"{label}: tuning cannot judge, since {doubt}. {outcome}."
        elif sides := list(search.edges()):
            yield f"{label}: the best point is on the grid's edge ({', '.join(sides)})."


def _free_numbers(config: grid.Config) -> list[str]:
    """The floats that a user's constructor takes, and that nothing has set."""
    own = {} if config.constructor in NAMED.values() else config.parts[0].defaults
    return [n for n, value in own.items() if isinstance(value, float) and n not in config.arguments]


def _entry(config: grid.Config) -> dict[str, Any]:
    if NAMED.get(config.name) is config.constructor:
        return {"policy": config.name, **config.arguments}
    return {"policy": config.constructor, "name": config.name, **config.arguments}


def _stored_horizon(out: str | os.PathLike[str] | None) -> int | None:
    """A folder keeps the horizon that it was tuned at."""
    if out is None or not Path(out, "results.nc").is_file():
        return None
    with contextlib.suppress(ValueError):  # The sweep mends or refuses such a file.
        return int(read_results(Path(out, "results.nc")).attrs["horizon"])
    return None
