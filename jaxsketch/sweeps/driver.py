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
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.runner import LONGEST_SEGMENT, Job, jax_settings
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


def check_count(configs: int) -> None:
    limits.Size(configs).check(None)


def configure(
    policies: grid.Policies,
    env: Environment,
    axes: Mapping[str, Any],
    wrap: grid.Constructor | Sequence[grid.Constructor],
    bounds: Mapping[str, float] | None,
    check_count: Callable[[int], object] = check_count,
) -> list[grid.Config]:
    """The points of a grid. `check_count` may refuse their number before any is made."""
    dim = probe(env).arms.shape[1]
    return grid.expand(policies, axes, wrap, dim, known_bounds(env, bounds), check_count)


def known_bounds(
    env: Environment, bounds: Mapping[str, float] | None
) -> Callable[[], Mapping[str, float]]:
    """Return the bounds lazily, since finding them may take a pass over the data."""
    return functools.cache(lambda: {**getattr(env, "bounds", {}), **(bounds or {})})


def check_size(
    configs: int,
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> int:
    """Refuse a sweep whose data, results and report cannot fit. Returns the bytes left over."""
    horizon = resolve_horizon(env, horizon)
    kept = math.ceil(horizon / _step(horizon, options))
    curves, data = 2 + len(options.asked), size_in_bytes(env) + options.held
    return limits.Size(configs, len(read_seeds(seeds)), kept, curves, data).check(options.memory)


def check(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> int:
    """Refuse a bad horizon, size, diagnostic or folder before long work. Returns the horizon."""
    horizon = check_horizon(env, horizon)
    check_size(len(configs), env, seeds, horizon, options)
    if options.asked:
        groups.group(configs, env, options.asked)
    if options.out is not None:
        _check_folder(configs, env, horizon, options)
    return horizon


def check_fits(configs: Sequence[grid.Config], env: Environment, options: Options) -> None:
    """Refuse a configuration that can only guess, or of which not one run fits on a worker."""
    spare = max(0, limits.host_memory(options.memory) - size_in_bytes(env))
    with open_workers(options.executor) as workers:
        machine = _available(workers, env, spare, options)
    for group in groups.group(configs, env, {}):
        refuse_guessing(group.spec.template.build(), env)
        plan.check_fits(group, plan.Footprint.of(env), machine)


def run(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> xr.Dataset:
    """Play every configuration on every seed. Whatever is refused leaves the folder untouched."""
    with off_the_devices(options.executor), open_workers(options.executor) as workers:
        horizon = check_horizon(env, horizon)
        sweep = _Sweep(configs, env, read_seeds(seeds), horizon, options, workers)
        folder = None if options.out is None else _check_folder(configs, env, horizon, options)
        with folder.open() if folder else contextlib.nullcontext():
            dataset = sweep.play()
            _measure_apart(dataset, sweep)
            if dataset.attrs["dtype"] == "float32" and workers.machine.platform != "tpu":
                _replay_in_float64(dataset, sweep)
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
        self.configs, self.seeds, self.options, self.workers = configs, seeds, options, workers
        self.spare = check_size(len(configs), env, seeds, horizon, options)
        self.machine = _available(workers, env, self.spare, options)
        size = options.chunk_size
        self.chunk_size = None if size is None else _checks.count("chunk_size", size)
        rounds, env_code = kept_rounds(horizon, options), identity.rounds_of(env)
        curve_bytes = 8 * (len(options.asked) + 5) * (2 * LONGEST_SEGMENT + len(rounds))
        if _covariance.is_asked(options.asked):  # X'X, its copies, and its decomposition.
            curve_bytes += 40 * probe(env).arms.shape[1] ** 2
        found = groups.group(configs, env, options.asked, horizon, env_code)
        is_native = not self.machine.accelerated and library.is_in_use()
        self.job = Job(
            env=env,
            env_code=env_code,
            groups={group.id: group for group in found},
            footprint=plan.Footprint.of(env, curve_bytes, is_native),
            horizon=horizon,
            rounds=rounds,
            stream=options.stream,
            accelerated=self.machine.accelerated,
            slice_seconds=options.slice_seconds,
        )
        for group in found:
            refuse_guessing(group.spec.template.build(), env)
            plan.check_fits(group, self.job.footprint, self.machine, self.chunk_size or 1)

    def play(self, wanted: np.ndarray | None = None) -> xr.Dataset:
        """Play all the runs, or those that `wanted` (configs, seeds) marks."""
        job, options = self.job, self.options
        collector = results.Collector(self.configs, job, self.seeds)
        runs = {
            (key, seed)
            for key, places in collector.places.items()
            for column, seed in enumerate(self.seeds)
            if wanted is None or wanted[places[0], column]
        }
        store = None
        if options.out is not None:
            store = Store(Path(options.out), _folder_settings(job.horizon, options), job.env)
        chunks = store.reusable(job, runs) if store else []
        missing = runs.difference(*(chunk.runs for chunk in chunks))
        batch_as = (job.accelerated and options.batch_as_on_accelerator) or options.batch_as
        for group in job.groups.values():
            chunks += plan.cut(
                group, self.seeds, missing, job.footprint, self.machine, self.chunk_size, batch_as
            )
        if store:
            store.record_plan(job, chunks)
        chunks = [chunk for chunk in chunks if not runs.isdisjoint(chunk.runs)]
        allowance = plan.allowance(chunks, job.groups, job.footprint, self.machine, self.spare)
        dispatcher = Dispatcher(job, chunks, self.workers, allowance, store)
        for chunk, checkpoint in dispatcher.finish(options.progress):
            collector.add(chunk, checkpoint)
        return collector.dataset(self.machine.device, options.attrs or {})

    def follow_up(self, subfolder: str, **changes: Any) -> Options:
        """The options of further runs, which are stored in a folder of their own."""
        out = self.options.out and Path(self.options.out, CHUNKS, subfolder)
        return dataclasses.replace(self.options, out=out, **changes)


def _replay_in_float64(dataset: xr.Dataset, sweep: _Sweep) -> None:
    """Replace the runs that are marked `imprecise`. Their seeds meet the same rounds again."""
    marked = dataset["imprecise"].values > 0
    if not marked.any():
        return
    rows, columns = np.any(marked, axis=1), np.any(marked, axis=0)
    configs = list(itertools.compress(sweep.configs, rows))
    seeds = list(itertools.compress(sweep.seeds, columns))
    horizon, progress = sweep.job.horizon, sweep.options.progress
    played = marked.size * horizon
    options = sweep.follow_up(
        "float64",
        progress=progress and (lambda done, total: progress(played + done, played + total)),
        held=sweep.options.held + dataset.nbytes,
    )
    env = in_float64(sweep.job.env)
    try:
        with jax.enable_x64(True), _without_warnings():
            again = _Sweep(configs, env, seeds, horizon, options, sweep.workers)
            found = again.play(marked[np.ix_(rows, columns)])
    except (TypeError, _checks.TooLargeError) as error:  # A user's part may insist on float32.
        cause = str(error).partition("\n")[0]
        warnings.warn(f"The imprecise runs cannot be played in float64: {cause}", stacklevel=5)
    else:
        results.replace_runs(dataset, marked, found)


def _measure_apart(dataset: xr.Dataset, sweep: _Sweep) -> None:
    """Find the costs that a `capacity`'s padding, or the work of `covariance_error`, has hidden."""
    is_slowed = _covariance.is_asked(sweep.options.asked)
    job, rows = sweep.job, {config: row for row, config in enumerate(sweep.configs)}
    kinds: dict[grid.Config, list[int]] = {}  # The rows that each unpadded one stands for.
    for group in job.groups.values():
        by_size: dict[int, grid.Config] = {}  # Traced floats do not change the cost.
        for config in itertools.chain(*group.configs.values()):
            if alone := _unpadded(config) or (config if is_slowed else None):
                alone = by_size.setdefault(config.get("sketch_size"), alone)
                kinds.setdefault(alone, []).append(rows[config])
    times = np.full((2, len(kinds)), np.nan)
    if kinds and sweep.options.timed:
        options = sweep.follow_up("timing", points=1, progress=None, stream=TUNING, diagnostics=())
        seeds = sweep.seeds if job.accelerated else sweep.seeds[:_TIMED_SEEDS_ON_CPU]
        horizon = min(job.horizon, _TIMED_ROUNDS)
        with _without_warnings():
            timing = _Sweep(list(kinds), job.env, seeds, horizon, options, sweep.workers)
            times = timing.play()[["seconds", "seconds_std"]].to_dataarray().values
    for (alone, places), own in zip(kinds.items(), times.T, strict=True):
        dataset["seconds"][places], dataset["seconds_std"][places] = own
        dataset["state_bytes"][places] = groups.measure(alone, job.env, job.horizon)[0]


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


def _available(workers: Workers, env: Environment, spare: int, options: Options) -> plan.Machine:
    is_local, is_capped = options.executor is None, options.memory is not None
    return plan.available(workers.machine, size_in_bytes(env), spare, is_local, is_capped)


def _check_folder(
    configs: Sequence[grid.Config], env: Environment, horizon: int, options: Options
) -> Folder:
    """Refuse a folder that holds something else, and text that could not be stored in it."""
    values = (value for config in configs for value in (config.name, *config.arguments.values()))
    check_storable(set(map(labels.text, values)), options.attrs or {})
    folder = Folder(Path(options.out or ""), several=False)
    Store(folder.path, _folder_settings(horizon, options), env)
    return folder


def _folder_settings(horizon: int, options: Options) -> dict[str, Any]:
    """What two sweeps must share, beside the environment, for one to extend the other."""
    attrs, settings = options.attrs or {}, jax_settings()
    return {
        **{name: str(attrs[name]) for name in _NAMED_IN_A_REFUSAL if name in attrs},
        "horizon": horizon,
        "step between kept rounds": _step(horizon, options),
        "diagnostics": ", ".join(sorted(options.asked)) or "none",
        "precision": "float64" if settings["enable_x64"] else "float32",
        "jax_threefry_partitionable": settings.get("threefry_partitionable", True),
        "seed stream": options.stream,
    }
