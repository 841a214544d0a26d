"""A sweep over one problem: check it, play every configuration on every seed, and store it."""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxsketch._core import _checks
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._kernels import library
from jaxsketch._simulation import _covariance
from jaxsketch._simulation._precision import warn_of_rounding
from jaxsketch._simulation._records import Asked, Diagnostics, read_diagnostics
from jaxsketch._storage._results_file import check_storable
from jaxsketch.envs._float64 import in_float64
from jaxsketch.envs.base import Environment, check_horizon, probe, resolve_horizon
from jaxsketch.simulation import refuse_guessing
from jaxsketch.stats._runs import imprecise_labels
from jaxsketch.sweeps import grid, groups, identity, labels, limits, plan, results
from jaxsketch.sweeps.dispatch import Dispatcher, open_workers
from jaxsketch.sweeps.executors import Workers
from jaxsketch.sweeps.folders import CHUNKS, Folder
from jaxsketch.sweeps.footprints import Footprint, measure
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.runner import LONGEST_SEGMENT, Job
from jaxsketch.sweeps.store import Store

REPORTED, TUNING = 0, 1  # The first word of a seed's key. The seed is the second.
_NAMED_IN_A_REFUSAL = ("scale", "protocol", "target")  # Attributes that say why data differ.
_TIMED_ROUNDS, _TIMED_SEEDS_ON_CPU = 512, 128  # For a size that was played with padding.


@dataclasses.dataclass(frozen=True)
class Options:
    """How a sweep is run and stored. The first eight are the arguments of `sweep`.

    Attributes:
        stream: REPORTED or TUNING, whose seeds never meet.
        batch_as: cut chunks as for one configuration on this many seeds, so that they share the
            compiled programs of such a sweep.
        batch_as_on_accelerator: the same on an accelerator, if it differs.
        timed: whether sizes that share a capacity are timed alone. If not, their `seconds` is NaN.
        slice_seconds: the time between two checkpoints, in place of the usual few seconds.
        results_file: whether results.nc is written.
        spectrum: whether the results hold the environment's spectrum.
        held: the bytes of other results that are in memory.
    """

    out: str | os.PathLike[str] | None = None
    executor: Any = None
    memory: float | str | None = None
    chunk_size: int | None = None
    diagnostics: Diagnostics = ()
    points: int = 2000
    progress: Callable[[int, int], None] | None = None
    attrs: Mapping[str, Any] | None = None
    stream: int = REPORTED
    batch_as: int | None = None
    batch_as_on_accelerator: int | None = None
    timed: bool = True
    slice_seconds: float | None = None
    results_file: bool = True
    spectrum: bool = True
    held: int = 0

    @functools.cached_property
    def asked(self) -> Asked:
        return read_diagnostics(self.diagnostics)


@dataclasses.dataclass
class TotalProgress:
    """A `progress` for sweeps that run in turn, which reports their sum."""

    report: Callable[[int, int], None] | None
    to_come: int = 0  # An estimate of the run-rounds of the sweeps that have not begun.
    finished: int = 0  # Each sweep adds its own as it ends.

    def __call__(self, done: int, total: int) -> None:
        if self.report:
            self.report(self.finished + done, self.finished + total + self.to_come)


def read_seeds(seeds: int | Iterable[int]) -> Sequence[int]:
    """Check the seeds. A range stays one, so that it can be refused before it takes memory."""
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


def kept_rounds(horizon: int, options: Options) -> np.ndarray:
    """The rounds, counted from 1, at which the curves are kept."""
    step = _step(horizon, options)
    return np.append(np.arange(step, horizon, step), horizon)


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
    return functools.cache(lambda: {**getattr(env, "bounds", {}), **(bounds or {})})


def check_size(
    configs: int, env: Environment, seeds: Sequence[int], horizon: int | None, options: Options
) -> int:
    """Refuse a sweep whose data, results and report cannot fit. Returns the bytes left over."""
    horizon = resolve_horizon(env, horizon)
    kept = math.ceil(horizon / _step(horizon, options))
    curves, data = 2 + len(options.asked), size_in_bytes(env) + options.held
    return limits.Size(configs, len(seeds), kept, curves, data).check(options.memory)


def check(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: Sequence[int],
    horizon: int | None,
    options: Options,
) -> int:
    """Refuse whatever `run` would refuse, before any long work. Returns the horizon."""
    with open_workers(options.executor) as workers:
        sweep = _Sweep(configs, env, seeds, check_horizon(env, horizon), options, workers)
    sweep.folder()
    return sweep.job.horizon


def check_fits(configs: Sequence[grid.Config], env: Environment, options: Options) -> None:
    """Refuse a configuration that can only guess, or of which not one run fits on a worker."""
    check(configs, env, [0], 1, Options(executor=options.executor, memory=options.memory))


def run(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> xr.Dataset:
    """Play every configuration on every seed. Whatever is refused leaves the folder untouched.

    Each of `configs` has a row in the results, although equal ones are played only once.
    """
    with off_the_devices(options.executor), open_workers(options.executor) as workers:
        horizon = check_horizon(env, horizon)
        sweep = _Sweep(configs, env, read_seeds(seeds), horizon, options, workers)
        folder = sweep.folder()
        with folder.open() if folder else contextlib.nullcontext():
            dataset = sweep.play()
            sweep.measure_apart(dataset)
            if dataset.attrs["dtype"] == "float32" and workers.machine.platform != "tpu":
                sweep.replay_in_float64(dataset)
            if options.stream == REPORTED and (imprecise := imprecise_labels(dataset)):
                dtype = "float64" if dataset[results.RERUN].any() else dataset.attrs["dtype"]
                warn_of_rounding(", ".join(imprecise), dtype, stacklevel=4)
            if hasattr(env, "spectrum") and options.stream == REPORTED and options.spectrum:
                dataset["spectrum"] = ("component", env.spectrum())
            if folder and options.results_file:
                folder.write_results(dataset)
        return dataset


class _Sweep:
    """Runs that have been grouped, and are known to fit in memory."""

    def __init__(
        self,
        configs: Sequence[grid.Config],
        env: Environment,
        seeds: Sequence[int],
        horizon: int,
        options: Options,
        workers: Workers,
    ) -> None:
        self.options, self.workers = options, workers
        given = options.progress
        self.progress = given if isinstance(given, TotalProgress) else TotalProgress(given)
        self.spare = check_size(len(configs), env, seeds, horizon, options)
        is_local, is_capped = options.executor is None, options.memory is not None
        self.machine = workers.machine.left(size_in_bytes(env), self.spare, is_local, is_capped)
        size = options.chunk_size
        self.chunk_size = None if size is None else _checks.count("chunk_size", size)
        rounds, env_code = kept_rounds(horizon, options), identity.rounds_of(env)
        curve_bytes = 8 * (len(options.asked) + 5) * (2 * LONGEST_SEGMENT + len(rounds))
        if _covariance.is_asked(options.asked):  # X'X, its copies, and its decomposition.
            curve_bytes += 40 * probe(env).arms.shape[1] ** 2
        is_native = not self.machine.accelerated and library.is_in_use()
        footprint = Footprint.of(env, curve_bytes, is_native)
        found, rows = groups.group(configs, env, options.asked, horizon, env_code, footprint)
        for group in found.values():
            refuse_guessing(group.spec.template.build(), env)
            group.footprint.check(group.name, self.machine, self.chunk_size or 1)
        self.job = Job(
            env=env,
            env_code=env_code,
            configs=configs,
            seeds=seeds,
            groups=found,
            rows=rows,
            horizon=horizon,
            rounds=rounds,
            stream=options.stream,
            accelerated=self.machine.accelerated,
            slice_seconds=options.slice_seconds,
        )

    def folder(self) -> Folder | None:
        """Refuse a folder that holds something else, and text that could not be stored in it."""
        if self.options.out is None:
            return None
        values = (v for own in self.job.configs for v in (own.name, *own.arguments.values()))
        check_storable(set(map(labels.text, values)), self.options.attrs or {})
        folder = Folder(Path(self.options.out), several=False)
        self._store()
        return folder

    def play(self, wanted: np.ndarray | None = None) -> xr.Dataset:
        """Play all the runs, or those that `wanted` (configs, seeds) marks."""
        job, options, store = self.job, self.options, self._store()
        if wanted is None:
            wanted = np.ones((len(job.configs), len(job.seeds)), bool)
        runs = {
            (key, seed)
            for key, rows in job.rows.items()
            for seed in itertools.compress(job.seeds, wanted[rows[0]])
        }
        chunks = store.reusable(job, runs) if store else []
        missing = runs.difference(*(chunk.runs for chunk in chunks))
        batch_as = (job.accelerated and options.batch_as_on_accelerator) or options.batch_as
        for group in job.groups.values():
            chunks += plan.cut(group, job.seeds, missing, self.machine, self.chunk_size, batch_as)
        if store:
            store.record_plan(job, chunks)
        chunks = [chunk for chunk in chunks if not runs.isdisjoint(chunk.runs)]
        dispatcher = Dispatcher(job, chunks, self.workers, self.machine, self.spare, store)
        distinct = {config.id: row for row, config in enumerate(job.configs)}
        rounds = int(wanted[list(distinct.values())].sum()) * job.horizon
        finished = dispatcher.finish(lambda share: self.progress(round(share * rounds), rounds))
        with contextlib.closing(finished):  # That cancels the slices that are left.
            dataset = results.gather(job, finished)
        dataset.attrs = {**(options.attrs or {}), **dataset.attrs, "device": self.machine.device}
        self.progress.finished += rounds
        return dataset

    def replay_in_float64(self, dataset: xr.Dataset) -> None:
        """Replace the runs that are marked `imprecise`. Their seeds meet the same rounds again."""
        marked = dataset["imprecise"].values > 0
        if not marked.any():
            return
        rows, columns = np.any(marked, axis=1), np.any(marked, axis=0)
        configs = list(itertools.compress(self.job.configs, rows))
        seeds = list(itertools.compress(self.job.seeds, columns))
        wanted, env = marked[np.ix_(rows, columns)], in_float64(self.job.env)
        held = self.options.held + dataset.nbytes
        options = self._further("float64", progress=self.progress, held=held)
        try:
            with jax.enable_x64(True), _without_warnings():
                again = _Sweep(configs, env, seeds, self.job.horizon, options, self.workers)
                found = again.play(wanted)
        except (TypeError, _checks.TooLargeError) as error:  # A user's part may insist on float32.
            cause = str(error).partition("\n")[0]
            warnings.warn(f"The imprecise runs cannot be played in float64: {cause}", stacklevel=5)
            return
        for name, variable in dataset.data_vars.items():
            if variable.dims[:2] == ("config", "seed") and name in found:
                variable.values[marked] = found[name].values[wanted]
        dataset[results.RERUN].values[marked] = True

    def measure_apart(self, dataset: xr.Dataset) -> None:
        """Find the costs that a `capacity`'s padding or `covariance_error`'s work has hidden."""
        job, is_slowed = self.job, _covariance.is_asked(self.options.asked)
        kinds: dict[grid.Config, list[int]] = {}  # The rows that each unpadded one stands for.
        for group in job.groups.values():
            by_size: dict[int, grid.Config] = {}  # Traced floats do not change the cost.
            for row in (row for key in group.values for row in job.rows[key]):
                config = job.configs[row]
                if alone := _unpadded(config) or (config if is_slowed else None):
                    alone = by_size.setdefault(config.get("sketch_size"), alone)
                    kinds.setdefault(alone, []).append(row)
        times = np.full((2, len(kinds)), np.nan)
        if kinds and self.options.timed:
            seeds = job.seeds if job.accelerated else job.seeds[:_TIMED_SEEDS_ON_CPU]
            horizon = min(job.horizon, _TIMED_ROUNDS)
            options = self._further(
                "timing", points=1, progress=None, stream=TUNING, diagnostics=()
            )
            with _without_warnings():
                found = _Sweep(list(kinds), job.env, seeds, horizon, options, self.workers).play()
            times = found[["seconds", "seconds_std"]].to_dataarray().values
        for (alone, places), own in zip(kinds.items(), times.T, strict=True):
            dataset["seconds"][places], dataset["seconds_std"][places] = own
            dataset["state_bytes"][places] = measure(alone, job.env, job.horizon)[0]

    def _further(self, subfolder: str, **changes: Any) -> Options:
        """The options of further runs, which are stored in a folder of their own."""
        out = self.options.out and Path(self.options.out, CHUNKS, subfolder)
        return dataclasses.replace(self.options, out=out, **changes)

    def _store(self) -> Store | None:
        options, horizon, attrs = self.options, self.job.horizon, self.options.attrs or {}
        if options.out is None:
            return None
        shared = {  # What two sweeps must share, beside the environment, to use the same folder.
            **{name: str(attrs[name]) for name in _NAMED_IN_A_REFUSAL if name in attrs},
            "horizon": horizon,
            "step between kept rounds": _step(horizon, options),
            "diagnostics": ", ".join(sorted(options.asked)) or "none",
            "precision": "float64" if self.job.settings["enable_x64"] else "float32",
            "jax_threefry_partitionable": self.job.settings.get("threefry_partitionable", True),
            "seed stream": options.stream,
        }
        return Store(Path(options.out), shared, self.job.env)


def _unpadded(config: grid.Config) -> grid.Config | None:
    """The configuration with no more room than its sketch size needs, if it has more."""
    size, capacity = config.arguments.get("sketch_size"), config.get("capacity")
    if not (isinstance(size, int) and isinstance(capacity, int) and size < capacity):
        return None
    arguments = {name: value for name, value in config.arguments.items() if name != "capacity"}
    needs_one = config.defaults["capacity"] is not None
    alone = config.with_arguments(arguments | {"capacity": size} if needs_one else arguments)
    try:
        alone.build()
    except ValueError:  # A user's constructor may need the room.
        return None
    return alone


def _without_warnings() -> contextlib.AbstractContextManager[Any]:
    """For further runs of a sweep, whose first runs have already given the same warnings."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def _step(horizon: int, options: Options) -> int:
    """The number of rounds between two that are kept."""
    return math.ceil(horizon / _checks.count("points", options.points))
