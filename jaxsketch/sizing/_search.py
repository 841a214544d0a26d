"""The search for the smallest sketch that is good enough."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxsketch._core import _checks
from jaxsketch.envs.base import Environment, has_same_rounds, probe
from jaxsketch.sizing._keep_test import LEAST_SEEDS, KeepTest, check_keep
from jaxsketch.sizing._record import ATTRIBUTE, SearchRecord, Step
from jaxsketch.sizing._steps import FIRST_FRESH_SEED, doubling, search_steps, seed_counts
from jaxsketch.stats._runs import Runs
from jaxsketch.sweeps import driver, grid, labels, tuning
from jaxsketch.sweeps.folders import given_or_temporary
from jaxsketch.sweeps.job import check_size
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.results import describe
from jaxsketch.sweeps.search import Space

_SEED_FACTOR = 8  # By default, a test may use this many times the seeds that it starts with.
_FIRST_SIZE = 2
_REFERENCE = "oful"

Sketches = dict[str, dict[int, grid.Config]]  # By the policy's label, and then by size.
Progress = Callable[[int, int], None]
# Takes the title of a batch of runs, and opens a progress bar for it.
OpenBar = Callable[[str], contextlib.AbstractContextManager[Progress | None]]


class SizeSearch(NamedTuple):
    """What `search_size` found.

    Attributes:
        sizes: for each sketched policy, the size that was confirmed, or None.
        steps: a row for each test: `policy`, `sketch_size`, `fresh` for a confirmation, `seeds`,
            `outcome`, and the share that was `kept`, with its interval from `low` to `high`.
        results: every size that was tried and the other policies, as `sweep` returns them, on the
            fresh seeds if a size was confirmed. `report.recommend` puts the search into words.
    """

    sizes: dict[str, int | None]
    steps: pd.DataFrame
    results: xr.Dataset


def search_size(
    policies: grid.Policies,
    env: Environment,
    seeds: int = 100,
    horizon: int | None = None,
    *,
    keep: float = 0.95,
    max_seeds: int | None = None,
    tune: bool = False,
    wrap: grid.Wrap = (),
    bounds: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: float | str | None = None,
    progress: Progress | None = None,
    **axes: Any,
) -> SizeSearch:
    """Double each sketch's size, from 2, until it keeps enough; then confirm it on fresh seeds.

    The test is that of `report.recommend`. The chance that a size which keeps too little is
    confirmed is at most 5%, over all policies, sizes and additions of seeds.

    Args:
        policies: as in `sweep`. Those that take a `sketch_size` are searched, and the exact ones
            are the reference. If none is exact, "oful" is added.
        env: one environment.
        seeds: how many a test starts with; 10 at least. They double while it is undecided. A
            confirmation takes 100 or more, if `max_seeds` allows.
        horizon: as in `sweep`.
        keep: the share of the best exact policy's gain over uniform play.
        max_seeds: the most seeds that one test may use; by default 8 times `seeds`.
        tune: first choose the settings of each policy at each size, on other seeds.
        wrap: as in `sweep`.
        bounds: as in `sweep`.
        out: as in `sweep`. The same call then runs nothing again, and a larger budget adds to it.
        executor: as in `sweep`.
        memory: as in `sweep`.
        progress: as in `sweep`, for each batch of runs in turn.
        **axes: as in `sweep`. Each of their points has a search of its own.

    Returns:
        The confirmed sizes, every test that was made, and the results.

    Examples:
        >>> env = js.envs.linear(8, num_arms=4)
        >>> js.search_size(["oful", "soful"], env, seeds=10, horizon=50, keep=0.3).sizes
        {'soful': 2}
    """
    return run_size_search(
        policies,
        env,
        axes,
        horizon,
        driver.Options(out, executor, memory),
        seeds=seeds,
        max_seeds=max_seeds,
        keep=keep,
        over={} if tune else None,
        wrap=wrap,
        bounds=bounds,
        open_bar=lambda title: contextlib.nullcontext(progress),
    )


def run_size_search(
    policies: grid.Policies,
    env: Environment,
    axes: Mapping[str, Any],
    horizon: int | None,
    options: driver.Options,
    *,
    seeds: int,
    max_seeds: int | None,
    keep: float,
    over: Space | None,
    wrap: grid.Wrap,
    bounds: Mapping[str, float] | None,
    open_bar: OpenBar,
) -> SizeSearch:
    """`search_size`, with the values to tune in `over`, which is None for no tuning.

    Each step depends only on the earlier scores, so a repeated search finds all its runs stored.
    """
    check_keep(keep)
    seeds = max(_checks.count("seeds", seeds), LEAST_SEEDS)
    most = _SEED_FACTOR * seeds if max_seeds is None else max_seeds
    if _checks.count("max_seeds", most, least=seeds) > FIRST_FRESH_SEED:
        raise ValueError(f"max_seeds must be at most {FIRST_FRESH_SEED:,}, got {most:,}.")
    with off_the_devices(options.executor), given_or_temporary(options.out) as out:
        sketches, others = _configure(policies, env, axes, wrap, bounds)
        every = [*others, *(config for own in sketches.values() for config in own.values())]
        for name in over or ():
            if name not in grid.COMMON_AXES and not any(config.takes(name) for config in every):
                raise ValueError(f"No policy here has a {name!r} to tune.")
        check_size(len(every), env, range(most), horizon, options)
        exact = _exact_within_memory(others, env, options)
        smallest = [own[min(own)] for own in sketches.values()]
        horizon = driver.check([*others, *smallest], env, range(seeds), horizon, options)
        # The folder lets a test that adds seeds reuse its runs. Chunks of one shape compile once.
        options = dataclasses.replace(options, out=out, batch_as=seeds)
        runner = _Runner(env, horizon, seeds, options, over, bounds, open_bar)

        def play(policies: Sequence[str], size: int, seeds: range) -> KeepTest:
            sized = [sketches[policy][size] for policy in policies]
            uniform = [config for config in others if config.name == "uniform"]
            configs = runner.tune([*sized, *exact, *uniform], f"Tuning size {size}")
            title = f"Size {size}, {len(seeds):,} {'fresh ' * bool(seeds.start)}seeds"
            found = runner.run(configs, seeds, title, results_file=False, spectrum=False)
            failed = np.flatnonzero(found["failed"].any("seed")).tolist()
            return KeepTest(Runs.of(found), range(len(sized), len(sized + exact)), keep, failed)

        sizes = {policy: list(own) for policy, own in sketches.items()}
        steps = list(search_steps(sizes, play, seed_counts(seeds, most)))
        results = runner.run_all_tried(sketches, others, steps, keep)
    found = {step.policy: step.sketch_size for step in steps if step.confirms}
    return SizeSearch({policy: found.get(policy) for policy in sizes}, pd.DataFrame(steps), results)


def _configure(
    policies: grid.Policies,
    env: Environment,
    axes: Mapping[str, Any],
    wrap: grid.Wrap,
    bounds: Mapping[str, float] | None,
) -> tuple[Sketches, list[grid.Config]]:
    """The sketched policies at each size, and the others, of which at least one is exact."""
    shapes, known = probe(env), driver.known_bounds(env, bounds)
    dim = shapes.arms.shape[1]
    if "sketch_size" in axes:
        raise ValueError("The search chooses sketch_size, so give no values for it.")
    if dim <= _FIRST_SIZE:
        raise ValueError(f"With d = {dim} there is no smaller size to search for.")
    if shapes.observed is None and has_same_rounds(env):
        raise ValueError("Every seed meets the same rounds here, so none can confirm a size.")
    points = list(grid.cross(grid.read_entries(policies, wrap), axes, dim))
    sized = [p for p in points if p.takes("sketch_size") and "sketch_size" not in p.arguments]
    if not sized:
        raise ValueError("No policy here takes a sketch_size, so there is none to search for.")
    bare, _ = grid.unique([p.with_arguments({**p.arguments, "sketch_size": None}) for p in sized])
    sketches: Sketches = {}
    for label, point in zip(labels.labels(bare), bare, strict=True):
        # A constructor may refuse some sizes, such as those above its capacity, but not all.
        sketches[label], refused = {}, {}
        for size in doubling(_FIRST_SIZE, dim - 1):
            try:
                config = point.with_arguments({**point.arguments, "sketch_size": size})
                sketches[label][size] = grid.resolve(config, dim, known)
            except ValueError as error:
                refused[str(size)] = error
        if cause := next(iter(refused.values()), None):
            if not sketches[label]:
                raise cause
            skipped = ", ".join(refused)
            warnings.warn(f"{label} is not tried at size {skipped}: {cause}", stacklevel=4)
    others, _ = grid.unique([grid.resolve(p, dim, known) for p in points if p not in sized])
    if not any(map(_is_exact, others)):
        warnings.warn(f"No policy is exact, so {_REFERENCE} is the reference.", stacklevel=4)
        (reference,) = grid.read_entries(_REFERENCE, wrap)
        own = {name: values for name, values in axes.items() if reference.takes(name)}
        others[:0] = driver.configure([reference], env, own, wrap, bounds)
    return sketches, others


def _is_exact(config: grid.Config) -> bool:
    """Whether the policy keeps the whole Gram matrix, and so can be a reference."""
    settings = describe(config)
    return settings["exact"] and not settings["sketch_size"]


def _exact_within_memory(
    configs: Sequence[grid.Config], env: Environment, options: driver.Options
) -> list[grid.Config]:
    """The exact configurations. If one is too large to run, the error says what to do instead."""
    exact = list(filter(_is_exact, configs))
    try:
        driver.check_fits(exact, env, options)
    except _checks.TooLargeError as error:
        raise _checks.TooLargeError(
            "A search measures each size against an exact policy, of which one run would need "
            f"{_checks.format_bytes(error.needed)}. Give a list of sizes, and the largest is the "
            "reference.",
            error.needed,
        ) from None
    return exact


@dataclasses.dataclass
class _Runner:
    """Makes the runs that a search asks for, and tunes each configuration only once."""

    env: Environment
    horizon: int
    seeds: int
    options: driver.Options
    over: Space | None
    bounds: Mapping[str, float] | None
    open_bar: OpenBar
    tuned: dict[grid.Config, grid.Config] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def tune(self, configs: list[grid.Config], title: str) -> list[grid.Config]:
        new = [config for config in configs if config not in self.tuned]
        if new and (over := self.over) is not None:
            env, bounds, given = self.env, self.bounds, self.options
            effort = tuning.Effort.before_run(self.seeds, self.horizon)
            with self.open_bar(title) as bar:
                folder = Path(given.out or "", "tuning")
                own = driver.Options(folder, given.executor, given.memory, progress=bar)
                # As a function, `over` may name arguments that none of these policies takes.
                chosen, notes, _ = tuning.run_tuning(
                    new, env, {}, self.horizon, effort, own, over=lambda _: over, bounds=bounds
                )
            for config, entry in zip(new, chosen, strict=True):
                (self.tuned[config],) = grid.read_entries([entry], config.wrappers)
            for note in (note for note in notes if note not in self.notes):
                self.notes.append(note)
                warnings.warn(note, stacklevel=2)
        return [self.tuned.get(config, config) for config in configs]

    def run(self, configs: list[grid.Config], seeds: range, title: str, **more: Any) -> xr.Dataset:
        with self.open_bar(title) as bar:
            options = dataclasses.replace(self.options, progress=bar, **more)
            return driver.run(configs, self.env, seeds, self.horizon, options)

    def run_all_tried(
        self, sketches: Sketches, others: list[grid.Config], steps: list[Step], keep: float
    ) -> xr.Dataset:
        """Run every configuration that was tried, on the fresh seeds if a size was confirmed."""
        confirms = {(step.policy, step.sketch_size): step.confirms for step in steps}
        tried = [(p, size) for p, own in sketches.items() for size in own if (p, size) in confirms]
        configs = self.tune([*others, *(sketches[p][size] for p, size in tried)], "Tuning")
        confirmed = [row for row, key in enumerate(tried, len(others)) if confirms[key]]
        fresh = max((step.seeds for step in steps if step.confirms), default=0)
        seeds = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + fresh) or range(self.seeds)
        record = SearchRecord(keep, steps, confirmed).to_json(len(configs), len(seeds))
        attrs = {**(self.options.attrs or {}), "keep": keep, ATTRIBUTE: record}
        attrs["notes"] = "\n".join(filter(None, [attrs.get("notes"), *self.notes]))
        return self.run(configs, seeds, "Running", attrs=attrs)
