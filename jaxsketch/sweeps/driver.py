"""A sweep over one problem: check it, play every configuration on every seed, and store it."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxsketch._core import _checks
from jaxsketch._simulation import _covariance
from jaxsketch._simulation._precision import warn_of_rounding
from jaxsketch._storage._results_file import check_storable
from jaxsketch.envs._float64 import in_float64
from jaxsketch.envs.base import Environment, check_horizon, probe
from jaxsketch.stats._runs import imprecise_labels
from jaxsketch.sweeps import grid, labels, plan, results
from jaxsketch.sweeps.dispatch import Dispatcher
from jaxsketch.sweeps.executors import Workers, open_workers
from jaxsketch.sweeps.folders import CHUNKS, Folder
from jaxsketch.sweeps.job import REPORTED, TUNING, Job, Options
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.program import Spec
from jaxsketch.sweeps.store import Store

_TIMED_ROUNDS, _TIMED_SEEDS_ON_CPU = 512, 128  # Of the extra runs that only measure time.


@dataclasses.dataclass
class TotalProgress:
    """A progress callback for sweeps that run in turn, which reports their summed progress."""

    report: Callable[[int, int], None] | None
    to_come: int = 0  # An estimate of the run-rounds of the sweeps that have not begun.
    finished: int = 0  # The run-rounds of the sweeps that have ended.

    def __call__(self, done: int, total: int) -> None:
        if self.report:
            self.report(self.finished + done, self.finished + total + self.to_come)


def _total(progress: Callable[[int, int], None] | None) -> TotalProgress:
    return progress if isinstance(progress, TotalProgress) else TotalProgress(progress)


def read_seeds(seeds: int | Iterable[int]) -> Sequence[int]:
    """Check the seeds. A range is not expanded, since it may be too long to fit in memory."""
    if not isinstance(seeds, Iterable):
        seeds = range(_checks.count("seeds", seeds))
    if isinstance(seeds, range) and seeds:
        ends = [_checks.count("A seed", seed, least=0) for seed in (seeds[0], seeds[-1])]
        numbers: Sequence[int] = seeds
    else:
        numbers = ends = [_checks.count("A seed", s, least=0) for s in grid.as_list("seeds", seeds)]
        if len(set(numbers)) < len(numbers):
            raise ValueError("seeds must all differ.")
    if max(ends) >= 2**31:
        raise ValueError(f"seeds must be below 2³¹, got {max(ends):,}.")
    return numbers


def configure(
    policies: grid.Policies,
    env: Environment,
    axes: Mapping[str, Any],
    wrap: grid.Wrap,
    bounds: Mapping[str, float] | None,
) -> list[grid.Config]:
    """The distinct configurations of a grid, for this environment."""
    return grid.expand(policies, axes, wrap, probe(env).arms.shape[1], known_bounds(env, bounds))


def known_bounds(env: Environment, bounds: Mapping[str, float] | None) -> grid.Bounds:
    """A function that returns the environment's bounds, overridden by the user's."""
    return functools.cache(lambda: {**getattr(env, "bounds", {}), **(bounds or {})})


def check(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: Sequence[int],
    horizon: int | None,
    options: Options,
) -> int:
    """Refuse whatever `run` would refuse, before any long work. Returns the horizon."""
    with open_workers(options.executor) as workers:
        job = Job(configs, env, seeds, check_horizon(env, horizon), options, workers.machine)
    _checked_folder(job, options)
    return job.horizon


def check_fits(configs: Sequence[grid.Config], env: Environment, options: Options) -> None:
    """Refuse a configuration that cannot tell the arms apart, or whose run fits on no worker."""
    check(configs, env, [0], 1, Options(executor=options.executor, memory=options.memory))


def run(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> xr.Dataset:
    """Play every configuration on every seed. A refused sweep leaves the folder untouched.

    Each of `configs` has a row in the results, although equal ones are played only once.
    """
    options = dataclasses.replace(options, progress=_total(options.progress))
    with off_the_devices(options.executor), open_workers(options.executor) as workers:
        horizon = check_horizon(env, horizon)
        job = Job(configs, env, read_seeds(seeds), horizon, options, workers.machine)
        folder = _checked_folder(job, options)
        with folder.open() if folder else contextlib.nullcontext():
            dataset = _play(job, options, workers)
            _measure_costs(dataset, job, options, workers)
            if dataset.attrs["dtype"] == "float32" and job.machine.platform != "tpu":
                _replay_in_float64(dataset, job, options, workers)
            if options.stream == REPORTED and (imprecise := imprecise_labels(dataset)):
                dtype = "float64" if dataset[results.RERUN].any() else dataset.attrs["dtype"]
                warn_of_rounding(", ".join(imprecise), dtype, stacklevel=4)
            if hasattr(env, "spectrum") and options.stream == REPORTED and options.spectrum:
                dataset["spectrum"] = ("component", env.spectrum())
            if folder and options.results_file:
                folder.write_results(dataset)
        return dataset


def _checked_folder(job: Job, options: Options) -> Folder | None:
    """Refuse a folder that holds something else, and text that could not be stored in it."""
    if options.out is None:
        return None
    values = (value for own in job.configs for value in (own.name, *own.arguments.values()))
    check_storable(set(map(labels.text, values)), options.attrs or {})
    folder = Folder(Path(options.out), several=False)
    Store(folder.path, job, options.attrs or {})  # It refuses a folder of another problem.
    return folder


def _play(job: Job, options: Options, workers: Workers, wanted: Any = True) -> xr.Dataset:
    """Play all the runs, or those that `wanted` (configs, seeds) marks."""
    attrs = options.attrs or {}
    store = None if options.out is None else Store(Path(options.out), job, attrs)
    wanted = np.broadcast_to(wanted, (len(job.configs), len(job.seeds)))
    runs: set[tuple[str, int]] = set()
    for row, key in job.keys.items():
        runs.update((key, seed) for seed in itertools.compress(job.seeds, wanted[row]))
    chunks = store.reusable(runs) if store else []
    missing = runs.difference(*(chunk.runs for chunk in chunks))
    batch_as = (job.machine.accelerated and options.batch_as_on_accelerator) or options.batch_as
    for group in job.groups.values():
        chunks += plan.cut(group, job.seeds, missing, job.machine, job.chunk_size, batch_as)
    if store:
        store.record_plan(chunks)
    chunks = [chunk for chunk in chunks if not runs.isdisjoint(chunk.runs)]

    progress = _total(options.progress)
    distinct = {config.id: row for row, config in enumerate(job.configs)}
    rounds = int(wanted[list(distinct.values())].sum()) * job.horizon
    dispatcher = Dispatcher(job, chunks, workers, store)
    finished = dispatcher.finish(lambda share: progress(round(share * rounds), rounds))
    with contextlib.closing(finished):  # Closing it cancels the unfinished slices.
        dataset = results.gather(job, finished, attrs)
    progress.finished += rounds
    return dataset


def _replay_in_float64(dataset: xr.Dataset, job: Job, options: Options, workers: Workers) -> None:
    """Replace the runs that are marked `imprecise` by runs in float64 on the same rounds."""
    marked = dataset["imprecise"].values > 0
    if not marked.any():
        return
    rows, columns = np.any(marked, axis=1), np.any(marked, axis=0)
    configs = list(itertools.compress(job.configs, rows))
    seeds = list(itertools.compress(job.seeds, columns))
    wanted, env = marked[np.ix_(rows, columns)], in_float64(job.env)
    options = _in_subfolder(options, "float64", held=options.held + dataset.nbytes)
    try:
        with jax.enable_x64(True), _without_warnings():
            again = Job(configs, env, seeds, job.horizon, options, workers.machine)
            found = _play(again, options, workers, wanted)
    except (TypeError, _checks.TooLargeError) as error:  # A user's part may insist on float32.
        cause = str(error).partition("\n")[0]
        warnings.warn(f"The imprecise runs cannot be played in float64: {cause}", stacklevel=5)
        return
    for name, variable in dataset.data_vars.items():
        if variable.dims[:2] == ("config", "seed") and name in found:
            variable.values[marked] = found[name].values[wanted]
    dataset[results.RERUN].values[marked] = True


def _measure_costs(dataset: xr.Dataset, job: Job, options: Options, workers: Workers) -> None:
    """Measure time and size again, without a `capacity`'s padding or `covariance_error`'s work."""
    rows_of: dict[grid.Config, list[int]] = {}  # The rows that each unpadded one stands for.
    for group in job.groups.values():
        by_size: dict[int, grid.Config] = {}  # Traced floats do not change the cost.
        for row in group.rows:
            config = job.configs[row]
            if alone := _unpadded(config) or (config if _covariance.is_asked(job.asked) else None):
                alone = by_size.setdefault(config.get("sketch_size"), alone)
                rows_of.setdefault(alone, []).append(row)
    times = np.full((2, len(rows_of)), np.nan)
    if rows_of and options.timed:
        seeds = job.seeds if job.machine.accelerated else job.seeds[:_TIMED_SEEDS_ON_CPU]
        horizon = min(job.horizon, _TIMED_ROUNDS)
        own = _in_subfolder(
            options, "timing", points=1, progress=None, stream=TUNING, diagnostics=()
        )
        with _without_warnings():
            brief = Job(list(rows_of), job.env, seeds, horizon, own, workers.machine)
            times = _play(brief, own, workers)[["seconds", "seconds_std"]].to_dataarray().values
    for (alone, rows), (seconds, deviation) in zip(rows_of.items(), times.T, strict=True):
        dataset["seconds"][rows], dataset["seconds_std"][rows] = seconds, deviation
        footprint = plan.Footprint.of(Spec(alone, (), {}), job.env, job.horizon)
        dataset["state_bytes"][rows] = footprint.state


def _in_subfolder(options: Options, subfolder: str, **changes: Any) -> Options:
    """The options of a sweep's extra runs, which are stored in a folder of their own."""
    out = options.out and Path(options.out, CHUNKS, subfolder)
    return dataclasses.replace(options, out=out, **changes)


def _unpadded(config: grid.Config) -> grid.Config | None:
    """The configuration with its capacity cut to its sketch size, or None if it has no padding."""
    size, capacity = config.arguments.get("sketch_size"), config.get("capacity")
    if not (isinstance(size, int) and isinstance(capacity, int) and size < capacity):
        return None
    arguments = {name: value for name, value in config.arguments.items() if name != "capacity"}
    needs_one = config.defaults["capacity"] is not None
    alone = config.with_arguments(arguments | {"capacity": size} if needs_one else arguments)
    try:
        alone.build()
    except ValueError:  # A user's constructor may need the larger capacity.
        return None
    return alone


def _without_warnings() -> contextlib.AbstractContextManager[Any]:
    """Silence a sweep's extra runs, since its main runs have already given the same warnings."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)
