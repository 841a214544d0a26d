"""Many runs on one problem: every configuration on every seed."""

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxsketch import _checks
from jaxsketch._linalg import working_dtype
from jaxsketch._pytree import size_in_bytes
from jaxsketch._records import Asked, Diagnostics, read_diagnostics, warn_of_rounding
from jaxsketch._storage._results_file import check_attrs, storable
from jaxsketch._version import __version__
from jaxsketch.envs._float64 import in_float64
from jaxsketch.envs.base import (
    Environment,
    check_horizon,
    has_same_rounds,
    probe,
    reacts,
    resolve_horizon,
)
from jaxsketch.simulation import refuse_guessing
from jaxsketch.stats._runs import imprecise_labels
from jaxsketch.sweeps import dispatch, grid, groups, identity, limits, plan, results, reuse
from jaxsketch.sweeps.machines import Machine
from jaxsketch.sweeps.runner import LONGEST_SEGMENT, Job, jax_settings
from jaxsketch.sweeps.store import Store
from jaxsketch.sweeps.workers import off_the_devices, open_workers

REPORTED, TUNING = 0, 1  # The first word of a seed's key; the seed is the second.
_NAMED_IN_A_REFUSAL = ("scale", "protocol", "target")  # Attributes that say why data differ.
_TIMED_ROUNDS, _TIMED_SEEDS_ON_CPU = 512, 128  # For a size that was played with padding.
_COPIES_ON_A_WORKER = 2  # Of the data, beside the one in use: as they came, and as they were read.


@dataclasses.dataclass(frozen=True)
class Options:
    """How a sweep is run and kept. See `sweep`."""

    out: str | os.PathLike[str] | None = None
    executor: Any = None
    memory: float | str | None = None
    chunk_size: int | None = None
    diagnostics: Diagnostics = ()
    points: int = 2000
    progress: Callable[[int, int], None] | None = None
    attrs: Mapping[str, Any] | None = None
    stream: int = REPORTED

    @functools.cached_property
    def asked(self) -> Asked:
        return read_diagnostics(self.diagnostics)

    # Cut chunks as for one configuration on so many seeds, to share that sweep's programs.
    batch_as: int | None = None
    batch_as_on_accelerator: int | None = None  # If it differs.
    timed: bool = True  # If not, a padded size's `seconds` is NaN, and it is not compiled again.
    slice_seconds: float | None = None
    results_file: bool = True
    spectrum: bool = True
    held: int = 0  # The bytes of other problems' results.
    in_float64: bool = True  # Whether the runs that float32 cannot serve are played again.
    skipped: np.ndarray | None = None  # (configs, seeds): the runs that are not wanted.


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
    """Found only if they are asked for, since that may take a pass over the data."""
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
    curves, count = 2 + len(options.asked), limits.length(read_seeds(seeds))
    data = size_in_bytes(env) + options.held
    return limits.Size(configs, count, kept, curves, data).check(options.memory)


def check(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> int:
    """Refuse what `run` would refuse, before a long preparation for it. Returns the horizon."""
    horizon = check_horizon(env, horizon)
    check_size(len(configs), env, seeds, horizon, options)
    if options.asked:
        groups.group(configs, env, options.asked)
    if options.out is not None:
        Store(Path(options.out), _problem(horizon, options), env)
    return horizon


def check_fits(configs: Sequence[grid.Config], env: Environment, options: Options) -> None:
    """Refuse a configuration that can only guess, or of which not one run fits on a worker."""
    spare = max(0, limits.host_memory(options.memory) - size_in_bytes(env))
    with open_workers(options.executor) as workers:
        machine = _limited(workers.machine(), options, spare, size_in_bytes(env))
    for group in groups.group(configs, env, {}):
        refuse_guessing(group.play.template.build(), env)
        plan.check_fits(group, plan.Footprint.of(env), machine)


def run(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> xr.Dataset:
    with contextlib.ExitStack() as stack:
        stack.enter_context(off_the_devices(options.executor))
        horizon, seeds = check_horizon(env, horizon), read_seeds(seeds)
        spare = check_size(len(configs), env, seeds, horizon, options)
        rounds = kept_rounds(horizon, options)
        recorded = 8 * (len(options.asked) + 5) * (2 * LONGEST_SEGMENT + len(rounds))
        footprint = plan.Footprint.of(env, recorded)
        given = options.chunk_size
        chunk_size = None if given is None else _checks.count("chunk_size", given)

        workers = stack.enter_context(open_workers(options.executor))
        machine = _limited(workers.machine(), options, spare, size_in_bytes(env))
        source = identity.rounds_of(env)
        found = groups.group(configs, env, options.asked, horizon, source)
        for group in found:
            refuse_guessing(group.play.template.build(), env)
            plan.check_fits(group, footprint, machine, chunk_size or 1)
        by_id = {group.id: group for group in found}
        job = Job(env, source, by_id, footprint, horizon, rounds, options.stream, jax_settings())
        job = dataclasses.replace(
            job, accelerated=machine.accelerated, slice_seconds=options.slice_seconds
        )
        attrs = _attrs(job, configs, seeds, machine, options)

        store = None
        if options.out is not None:
            check_attrs(attrs)
            problem = _problem(horizon, options)
            store = stack.enter_context(Store.open(Path(options.out), problem, env))
        batch_as = (machine.accelerated and options.batch_as_on_accelerator) or options.batch_as
        skipped = _skipped(configs, job, seeds, options)
        chunks = _plan(job, seeds, skipped, machine, chunk_size, batch_as, store)
        work = dispatch.Dispatch(job, chunks, workers, _fit(job, chunks, machine, spare), store)
        collector = results.Collector(configs, found, seeds, rounds)
        for chunk, progress in work.finish(options.progress):
            collector.add(chunk, progress)

        dataset = collector.dataset(attrs)
        for place, seconds in _times_alone(configs, job, seeds, options).items():
            dataset["seconds"][place] = seconds
        if options.in_float64:
            if attrs["dtype"] == "float32" and machine.platform != "tpu":
                _rerun_in_float64(dataset, configs, job, seeds, options)
            if options.stream == REPORTED and (labels := imprecise_labels(dataset)):
                dtype = "float64" if dataset[results.RERUN].any() else attrs["dtype"]
                warn_of_rounding(", ".join(labels), dtype, stacklevel=3)
        if hasattr(env, "spectrum") and options.stream == REPORTED and options.spectrum:
            dataset["spectrum"] = ("component", env.spectrum())
        if store and options.results_file:
            store.write_results(dataset)
        return dataset


def _rerun_in_float64(
    dataset: xr.Dataset,
    configs: Sequence[grid.Config],
    job: Job,
    seeds: Sequence[int],
    options: Options,
) -> None:
    """Replace the runs that are marked `imprecise`. Their seeds meet the same rounds again."""
    marked = dataset["imprecise"].values > 0
    if not marked.any():
        return
    rows, columns = np.any(marked, axis=1), np.any(marked, axis=0)
    configs, seeds = [*itertools.compress(configs, rows)], [*itertools.compress(seeds, columns)]
    played, progress = marked.size * job.horizon, options.progress
    again = dataclasses.replace(
        options,
        out=options.out and Path(options.out, "chunks", "float64"),
        progress=progress and (lambda done, total: progress(played + done, played + total)),
        timed=False,
        results_file=False,
        held=options.held + dataset.nbytes,
        in_float64=False,
        skipped=~marked[np.ix_(rows, columns)],
    )
    env = in_float64(job.env)
    try:
        with jax.enable_x64(True), _without_warnings():
            found = run(configs, env, seeds, job.horizon, again)
    except (TypeError, _checks.TooLargeError) as error:  # A user's part may insist on float32.
        cause = str(error).partition("\n")[0]
        warnings.warn(f"The imprecise runs cannot be played in float64: {cause}", stacklevel=4)
    else:
        results.replace_runs(dataset, marked, found)


def _without_warnings() -> contextlib.AbstractContextManager[Any]:
    """For further runs of a sweep, whose first runs have given the same warnings."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def _times_alone(
    configs: Sequence[grid.Config], job: Job, seeds: Sequence[int], options: Options
) -> dict[int, float]:
    """What each configuration that was padded to a capacity costs without, by its place."""
    kinds: dict[tuple[str, int], grid.Config] = {}  # Traced floats do not change the cost.
    places: dict[int, int] = {}
    index = {config: place for place, config in enumerate(configs)}
    for group in job.groups.values():
        for config in (config for same in group.configs.values() for config in same):
            if alone := groups.unpadded(config):
                kind = (group.id, config.arguments["sketch_size"])
                kinds.setdefault(kind, alone)
                places[index[config]] = list(kinds).index(kind)
    if not (kinds and options.timed):
        return dict.fromkeys(places, math.nan)
    brief = dataclasses.replace(
        options,
        out=options.out and Path(options.out, "chunks", "timing"),
        points=1,
        progress=None,
        stream=TUNING,
        timed=False,
        results_file=False,
        in_float64=False,
    )
    seeds = seeds if job.accelerated else seeds[:_TIMED_SEEDS_ON_CPU]
    with _without_warnings():
        found = run(list(kinds.values()), job.env, seeds, min(job.horizon, _TIMED_ROUNDS), brief)
    return {place: found["seconds"].values[kind] for place, kind in places.items()}


def kept_rounds(horizon: int, options: Options) -> np.ndarray:
    step = _step(horizon, options)
    return np.append(np.arange(step, horizon, step), horizon)


def _step(horizon: int, options: Options) -> int:
    """The rounds between two that are kept."""
    return math.ceil(horizon / _checks.count("points", options.points))


def _limited(machine: Machine, options: Options, spare: int, data: int) -> Machine:
    """`spare` is what the data and the results leave of this host's memory, or of the user's."""
    memory, host = machine.memory - data, machine.host_memory
    if options.executor is None:
        spare //= machine.memories
        host = host and min(host, spare)
    elif host is None:
        memory -= _COPIES_ON_A_WORKER * data
    else:
        host = max(host - _COPIES_ON_A_WORKER * data, 0)
    if options.memory is not None or (options.executor is None and not machine.accelerated):
        memory = min(memory, spare)
    return machine._replace(memory=max(memory, 0), host_memory=host)


def _fit(job: Job, chunks: Sequence[plan.Chunk], machine: Machine, spare: int) -> plan.Fit:
    """A chunk that was cut for more memory than there is now will be halved."""
    most = {id_: plan.most_runs(group, job.footprint, machine) for id_, group in job.groups.items()}
    sizes = {(c.group, min(c.size, most[c.group])) for c in chunks if c.group in most}
    at_once = min((most[id_] // size for id_, size in sizes), default=1)
    held = max((size * job.footprint.on_host(job.groups[id_]) for id_, size in sizes), default=1)
    return plan.Fit(most, at_once, max(1, spare // held))


def _skipped(
    configs: Sequence[grid.Config], job: Job, seeds: Sequence[int], options: Options
) -> set[tuple[str, int]]:
    """The key and the seed of each run that is not wanted."""
    if options.skipped is None:
        return set()
    rows = dict(zip(configs, options.skipped, strict=True))
    firsts = {key: same[0] for group in job.groups.values() for key, same in group.configs.items()}
    return {
        (key, s) for key, first in firsts.items() for s in itertools.compress(seeds, rows[first])
    }


def _plan(
    job: Job,
    seeds: Sequence[int],
    skipped: set[tuple[str, int]],
    machine: Machine,
    chunk_size: int | None,
    batch_as: int | None,
    store: Store | None,
) -> list[plan.Chunk]:
    """The chunks that hold the runs asked for, stored ones first."""
    wanted = {(c, seed) for group in job.groups.values() for c in group.configs for seed in seeds}
    wanted -= skipped
    stored = reuse.recognise(store.plan, job.groups.values(), job.source) if store else None

    def finished(chunk: plan.Chunk) -> bool:
        progress = store.load(chunk) if store else None
        return progress is not None and progress.round == job.horizon

    # A chunk that was cut for a program that this sweep does not have is of use only if finished.
    chunks = [
        chunk
        for chunk in (stored.chunks if stored else ())
        if chunk.group in job.groups or wanted.isdisjoint(chunk.runs) or finished(chunk)
    ]
    planned = {run for chunk in chunks for run in chunk.runs} | skipped
    for group in job.groups.values():
        chunks += plan.cut(group, seeds, planned, job.footprint, machine, chunk_size, batch_as)
    if store and stored:
        store.write_plan(stored._replace(chunks=chunks))
    return [chunk for chunk in chunks if not wanted.isdisjoint(chunk.runs)]


def _problem(horizon: int, options: Options) -> dict[str, Any]:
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


def _attrs(
    job: Job,
    configs: Sequence[grid.Config],
    seeds: Sequence[int],
    machine: Machine,
    options: Options,
) -> dict[str, Any]:
    arms = probe(job.env).arms
    arguments = {
        "environment": type(job.env).__name__,
        "seeds": len(seeds),
        "horizon": job.horizon,
        "axes": results.other_axes(configs),
        "wrap": configs[0].wrappers,
        "configs": [{"policy": config.name, **config.arguments} for config in configs],
    }
    return {
        **{name: storable(value) for name, value in (options.attrs or {}).items()},
        "jaxsketch_version": __version__,
        "jax_version": jax.__version__,
        "device": machine.device,
        "dtype": str(working_dtype(arms.dtype)),
        "dim": arms.shape[1],
        "num_arms": arms.shape[0],
        "same_rounds": int(has_same_rounds(job.env)),
        **({"reacts": 1} if reacts(job.env) else {}),
        "horizon": job.horizon,
        "arguments": json.dumps(arguments, default=results.as_json),
    }


def read_seeds(seeds: int | Iterable[int]) -> Sequence[int]:
    """A range stays one, so that its length can be refused before it takes any memory."""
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
