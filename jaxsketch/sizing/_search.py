"""The search for the smallest sketch that is good enough."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from jaxsketch._core import _checks
from jaxsketch.envs.base import Environment
from jaxsketch.sizing._grid import SizeGrid, is_exact
from jaxsketch.sizing._keep_test import LEAST_SEEDS, check_keep
from jaxsketch.sizing._record import ATTRIBUTE, SearchRecord
from jaxsketch.sizing._steps import FIRST_FRESH_SEED, Sample, Step, search_steps, seed_counts
from jaxsketch.stats._runs import Runs, is_replay
from jaxsketch.sweeps import driver, grid, tuning
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.search import Space

_SEED_FACTOR = 8  # By default, a test may use so many times the seeds that it starts with.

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

    Each step follows from the scores before it alone, so a repeat finds all its runs stored.
    """
    check_keep(keep)
    seeds = max(_checks.count("seeds", seeds), LEAST_SEEDS)
    most = _SEED_FACTOR * seeds if max_seeds is None else max_seeds
    if _checks.count("max_seeds", most, least=seeds) > FIRST_FRESH_SEED:
        raise ValueError(f"max_seeds must be at most {FIRST_FRESH_SEED:,}, got {most:,}.")
    with off_the_devices(options.executor), contextlib.ExitStack() as stack:
        configs = SizeGrid(policies, env, axes, wrap, bounds)
        every = [*configs.others, *(c for own in configs.sketches.values() for c in own.values())]
        for name in set(over or ()) - set(grid.COMMON_AXES):
            if not any(config.takes(name) for config in every):
                raise ValueError(f"No policy here has a {name!r} to tune.")
        driver.check_size(len(every), env, range(most), horizon, options)
        _check_room(configs, options)
        smallest = [own[min(own)] for own in configs.sketches.values()]
        horizon = driver.check([*configs.others, *smallest], env, range(seeds), horizon, options)
        # Later runs take the earlier seeds from the folder. Chunks of one shape compile once.
        folder = options.out or stack.enter_context(tempfile.TemporaryDirectory())
        options = dataclasses.replace(options, out=folder, batch_as=seeds)
        runner = _Runner(configs, over, seeds, horizon, options, open_bar)
        sizes = {policy: list(own) for policy, own in configs.sketches.items()}
        steps = list(search_steps(sizes, runner.sample, seed_counts(seeds, most), keep))
        results = runner.results(steps, keep)
    found = {step.policy: step.sketch_size for step in steps if step.confirms}
    return SizeSearch({policy: found.get(policy) for policy in sizes}, pd.DataFrame(steps), results)


def _check_room(configs: SizeGrid, options: driver.Options) -> None:
    try:
        driver.check_fits(configs.baselines, configs.env, options)
    except _checks.TooLargeError as error:
        raise _checks.TooLargeError(
            "A search measures each size against an exact policy, of which one run would need "
            f"{_checks.format_bytes(error.needed)}. Give a list of sizes, and the largest is the "
            "reference.",
            error.needed,
        ) from None


@dataclasses.dataclass
class _Runner:
    """Makes the runs that a search asks for, and tunes each configuration before its first."""

    configs: SizeGrid
    over: Space | None
    seeds: int
    horizon: int
    options: driver.Options
    open_bar: OpenBar
    tuned: dict[grid.Config, grid.Config] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def sample(self, policies: Sequence[str], size: int, seeds: range) -> Sample:
        """The runs of the baselines, and of some policies at one size."""
        baselines = self.configs.baselines
        sketches = [self.configs.sketches[policy][size] for policy in policies]
        configs = self._tune([*baselines, *sketches], f"Tuning size {size}")
        title = f"Size {size}, {len(seeds):,} {'fresh ' * bool(seeds.start)}seeds"
        found = self._run(configs, seeds, title, results_file=False, spectrum=False)
        failed, first = found["failed"].any("seed").values, len(baselines)
        rows = {policy: None if failed[row] else row for row, policy in enumerate(policies, first)}
        references = [row for row in range(first) if is_exact(configs[row])]
        return Sample(Runs.of(found), references, rows, is_replay(found))

    def results(self, steps: list[Step], keep: float) -> xr.Dataset:
        """The results of all that was tried, on the fresh seeds if a size was confirmed."""
        sketches, others = self.configs.sketches, self.configs.others
        confirms = {(step.policy, step.sketch_size): step.confirms for step in steps}
        tried = [(p, size) for p, own in sketches.items() for size in own if (p, size) in confirms]
        configs = self._tune([*others, *(sketches[p][size] for p, size in tried)], "Tuning")
        confirmed = [row for row, key in enumerate(tried, len(others)) if confirms[key]]
        fresh = max((step.seeds for step in steps if step.confirms), default=0)
        seeds = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + fresh) or range(self.seeds)
        record = SearchRecord(keep, steps, confirmed).to_json(len(configs), len(seeds))
        attrs = {**(self.options.attrs or {}), "keep": keep, ATTRIBUTE: record}
        attrs["notes"] = "\n".join(filter(None, [attrs.get("notes"), *self.notes]))
        return self._run(configs, seeds, "Running", attrs=attrs)

    def _tune(self, configs: list[grid.Config], title: str) -> list[grid.Config]:
        if (over := self.over) is None:
            return configs
        if new := [config for config in configs if config not in self.tuned]:
            env, wrap, bounds = self.configs.env, self.configs.wrap, self.configs.bounds
            effort = tuning.Effort.before_run(self.seeds, self.horizon)
            folder, given = Path(self.options.out or "", "tuning"), self.options
            with self.open_bar(title) as bar:
                own = driver.Options(folder, given.executor, given.memory, progress=bar)
                # As a function, `over` may name arguments that none of these policies takes.
                chosen, notes, _ = tuning.run_tuning(
                    new, env, {}, self.horizon, effort, own, over=lambda _: over, bounds=bounds
                )
            for config, entry in zip(new, chosen, strict=True):
                (self.tuned[config],) = driver.configure([entry], env, {}, wrap, bounds)
            for note in (note for note in notes if note not in self.notes):
                self.notes.append(note)
                warnings.warn(note, stacklevel=2)
        return [self.tuned[config] for config in configs]

    def _run(self, configs: list[grid.Config], seeds: range, title: str, **more: Any) -> xr.Dataset:
        with self.open_bar(title) as bar:
            options = dataclasses.replace(self.options, progress=bar, **more)
            return driver.run(configs, self.configs.env, seeds, self.horizon, options)
