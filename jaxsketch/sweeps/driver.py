"""Many runs: every configuration on every seed."""

import contextlib
import dataclasses
import functools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
import xarray as xr

from jaxsketch import _checks
from jaxsketch._fingerprint import fingerprint
from jaxsketch._pytree import size_in_bytes
from jaxsketch._results_file import write_results
from jaxsketch._version import __version__
from jaxsketch.envs.base import Environment, check_horizon, probe
from jaxsketch.sweeps import dispatch, grid, groups, plan, results
from jaxsketch.sweeps.runner import LONGEST_SEGMENT, Job
from jaxsketch.sweeps.store import Store
from jaxsketch.sweeps.workers import open_workers, this_machine

REPORTED, TUNING = 0, 1  # The first word of a seed's key; the seed is the second.
_NAMED_IN_A_REFUSAL = ("scale", "protocol", "target")  # Attributes that say why data differ.


@dataclasses.dataclass(frozen=True)
class Options:
    """How a sweep is run and kept. See `sweep`."""

    out: str | os.PathLike[str] | None = None
    executor: Any = None
    memory: float | str | None = None
    chunk_size: int | None = None
    diagnostics: Sequence[str] = ()
    points: int = 2000
    progress: Callable[[int, int], None] | None = None
    attrs: Mapping[str, Any] | None = None
    stream: int = REPORTED


def sweep(
    policies: grid.Policies,
    env: Environment,
    seeds: int | Iterable[int] = 100,
    horizon: int | None = None,
    *,
    wrap: grid.Constructor | Sequence[grid.Constructor] = (),
    bounds: Mapping[str, float] | None = None,
    diagnostics: Sequence[str] = (),
    points: int = 2000,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: float | str | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    attrs: Mapping[str, Any] | None = None,
    **axes: Any,
) -> xr.Dataset:
    """Run every policy, at every point of the axes that it takes, on every seed.

    Args:
        policies: names; or `{name: constructor}`; or a list of configurations such as
            `{"policy": "soful", "sketch_size": 8}`, whose own arguments override the axes.
        env: the environment.
        seeds: how many, counted from 0, or which. Seed s has the key `jax.random.key(s)`.
        horizon: the number of rounds; by default, the environment's natural length.
        wrap: functions from policy to policy, such as `per_arm`. Their arguments can be axes.
        bounds: keywords of `theory.radius`, for `beta="theory"`, beyond what `env` knows.
        diagnostics: what else to record along the rounds.
        points: the most rounds to keep of each curve.
        out: a folder in which work is stored as it is done, and taken up again.
        executor: a `concurrent.futures.Executor`, a Dask client, or a scheduler's address.
        memory: the most that the running chunks may use, such as "2GB".
        chunk_size: the runs in a chunk, in place of the number that suits the device.
        progress: called with the run-rounds played and their total.
        attrs: added to the attributes of the results.
        **axes: values for any argument of the constructors. A sketch size may be a share of d,
            such as "20%".
    """
    configs = configure(policies, env, axes, wrap, bounds)
    names = (diagnostics,) if isinstance(diagnostics, str) else tuple(diagnostics)
    options = Options(out, executor, memory, chunk_size, names, points, progress, attrs)
    return run(configs, env, seeds, horizon, options)


def configure(
    policies: grid.Policies,
    env: Environment,
    axes: Mapping[str, Any],
    wrap: grid.Constructor | Sequence[grid.Constructor],
    bounds: Mapping[str, float] | None,
) -> list[grid.Config]:
    known = functools.cache(lambda: {**getattr(env, "bounds", {}), **(bounds or {})})
    return grid.expand(policies, axes, wrap, probe(env).arms.shape[1], known)


def check_fits(configs: Sequence[grid.Config], env: Environment, memory: str | None) -> None:
    """Refuse a configuration of which not even one run fits on this machine."""
    machine = _limited(this_machine(), memory)
    for group in groups.group(configs, env, (), pad_sizes=False):
        plan.check_fits(group, plan.Footprint(size_in_bytes(probe(env)), 0), machine)


def run(
    configs: Sequence[grid.Config],
    env: Environment,
    seeds: int | Iterable[int],
    horizon: int | None,
    options: Options,
) -> xr.Dataset:
    horizon, seeds = check_horizon(env, horizon), _read_seeds(seeds)
    step = math.ceil(horizon / _checks.count("points", options.points))
    rounds = np.append(np.arange(step, horizon, step), horizon)
    curves = 2 + len(options.diagnostics)
    _check_results_fit(len(configs) * len(seeds) * len(rounds) * curves * 8)
    shapes = probe(env)
    recorded = 8 * (curves + 3) * (LONGEST_SEGMENT + len(rounds))
    footprint = plan.Footprint(size_in_bytes(shapes), recorded)
    chunk_size = (
        None if options.chunk_size is None else _checks.count("chunk_size", options.chunk_size)
    )

    with contextlib.ExitStack() as stack:
        workers = stack.enter_context(open_workers(options.executor))
        machine = _limited(workers.machine(), options.memory)
        found = groups.group(configs, env, options.diagnostics, machine.platform != "cpu")
        for group in found:
            plan.check_fits(group, footprint, machine, chunk_size or 1)
        by_id = {group.id: group for group in found}
        job = Job(env, by_id, footprint, horizon, rounds, options.stream, jax.enable_x64.value)

        store = None
        if options.out is not None:
            store = stack.enter_context(Store.open(Path(options.out), _problem(job, options)))
        chunks, fit = _plan(job, seeds, machine, chunk_size, store)
        collector = results.Collector(configs, seeds, rounds)
        for chunk, progress in dispatch.finish(job, chunks, workers, fit, store, options.progress):
            collector.add(chunk, progress)

        sizes = {config: size for group in found for config, size in group.own_bytes.items()}
        dataset = collector.dataset(sizes, _attrs(job, configs, seeds, machine, options))
        if hasattr(env, "spectrum") and options.stream == REPORTED:
            dataset["spectrum"] = ("component", env.spectrum())
        if store:
            write_results(dataset, store.folder / "results.nc")
        return dataset


def _limited(machine: plan.Machine, memory: float | str | None) -> plan.Machine:
    if memory is None:
        return machine
    return machine._replace(memory=min(machine.memory, plan.parse_bytes(memory)))


def _plan(
    job: Job,
    seeds: Sequence[int],
    machine: plan.Machine,
    chunk_size: int | None,
    store: Store | None,
) -> tuple[list[plan.Chunk], int]:
    """The chunks that hold the runs asked for, stored ones first, and how many fit at once."""
    wanted = {(c, seed) for group in job.groups.values() for c in group.configs for seed in seeds}

    def finished(chunk: plan.Chunk) -> bool:
        progress = store.load(chunk) if store else None
        return progress is not None and progress.round == job.horizon

    # A chunk that was cut for a program that this sweep does not have is of use only if finished.
    chunks = [
        chunk
        for chunk in (store.read_plan() if store else ())
        if chunk.group in job.groups or wanted.isdisjoint(chunk.runs) or finished(chunk)
    ]
    planned = {run for chunk in chunks for run in chunk.runs}
    for group in job.groups.values():
        chunks += plan.cut(group, seeds, planned, job.footprint, machine, chunk_size)
    needed = [chunk for chunk in chunks if not wanted.isdisjoint(chunk.runs)]
    fits = [
        plan.check_fits(job.groups[c.group], job.footprint, machine, math.prod(c.shape))
        for c in needed
        if not finished(c)
    ]
    if store:
        store.write_plan(chunks)
    return needed, min(fits, default=1)


def _problem(job: Job, options: Options) -> dict[str, Any]:
    """What two sweeps must share for one to extend the other."""
    attrs = options.attrs or {}
    return {
        **{name: str(attrs[name]) for name in _NAMED_IN_A_REFUSAL if name in attrs},
        "environment": fingerprint(job.env),
        "horizon": job.horizon,
        "step between kept rounds": int(job.rounds[0]),
        "diagnostics": ", ".join(sorted(options.diagnostics)) or "none",
        "precision": "float64" if job.x64 else "float32",
        "seed stream": job.stream,
    }


def _attrs(
    job: Job,
    configs: Sequence[grid.Config],
    seeds: Sequence[int],
    machine: plan.Machine,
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
        **(options.attrs or {}),
        "jaxsketch_version": __version__,
        "jax_version": jax.__version__,
        "device": machine.device,
        "dtype": str(arms.dtype),
        "dim": arms.shape[1],
        "num_arms": arms.shape[0],
        "horizon": job.horizon,
        "arguments": json.dumps(arguments, default=results.as_json),
    }


def _read_seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(_checks.count("seeds", seeds)))
    numbers = [_checks.count("A seed", seed, least=0) for seed in grid.as_list("seeds", seeds)]
    if len(set(numbers)) < len(numbers) or max(numbers) >= 2**31:
        raise ValueError("seeds must all differ, and be below 2³¹.")
    return numbers


def _check_results_fit(needed: int) -> None:
    memory = psutil.virtual_memory().total
    if needed > memory / 2:
        raise _checks.TooLargeError(
            f"The results need {needed:,} bytes ({_checks.format_bytes(needed)}), and this machine "
            f"has {_checks.format_bytes(memory)}. Keep fewer rounds with --points, or use fewer "
            "seeds or configurations.",
            needed,
        )
