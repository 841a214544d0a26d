"""The Dataset that a sweep returns."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._pytree import is_array
from jaxsketch._storage._results_file import FORMAT_VERSION
from jaxsketch._version import __version__
from jaxsketch.envs.base import has_same_rounds, probe, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.radii import Radius
from jaxsketch.sweeps import labels, timing
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.grid import COMMON_AXES, Config, radius_fields
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk

RERUN = "rerun_in_float64"
_MOST_SPACING = 1e-4  # The widest gap between adjacent floats, relative to the rewards' spread.
_CONSTANT = 1e-10  # Rewards whose spread is below this share of their size are all the same.
_RENAMED = {"radius": "radius_value"}  # `radius` is taken by the coordinate that names it.


def gather(
    job: Job, finished: Iterable[tuple[Chunk, Checkpoint]], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Gather the runs of finished chunks into one Dataset, with the user's attributes."""
    configs, seeds = job.configs, job.seeds
    settings, attrs = columns(configs), {**attrs, **_attrs(job)}
    rows_of: dict[str, list[int]] = {}
    for row, key in job.keys.items():
        rows_of.setdefault(key, []).append(row)
    column_of = {seed: column for column, seed in enumerate(seeds)}
    values: dict[str, np.ndarray] = {}
    seconds, runs, compiling = np.zeros((3, len(configs)))
    timings = np.zeros((len(configs), 4))
    for chunk, checkpoint in finished:
        places = [
            (row, column_of[seed], line, slot)
            for line, (seed, keys) in enumerate(chunk.rows)
            if seed in column_of
            for slot, key in enumerate(keys)
            for row in rows_of.get(key, ())
        ]
        if not places:  # Half of a stored chunk may hold nothing that is asked for.
            continue
        rows, own_columns, lines, slots = np.array(places).T
        for name, value in checkpoint.values.items():
            if name == timing.SAMPLES:
                timings[np.unique(rows)] += value[0, 0]
                continue
            if name not in values:
                values[name] = np.full((len(configs), len(seeds), *value.shape[2:]), np.nan)
            values[name][rows, own_columns] = value[lines, slots]
        np.add.at(seconds, rows, checkpoint.seconds / chunk.size)
        np.add.at(runs, rows, 1)
        compiling[np.unique(rows)] += checkpoint.compile_seconds

    state_bytes = np.zeros(len(configs), np.int64)
    for group in job.groups.values():
        state_bytes[group.rows] = group.footprint.state
    variables = _variables(values, attrs["dtype"]) | {
        "seconds": ("config", seconds / runs / job.horizon),
        "seconds_std": ("config", timing.deviation(timings)),
        "compile_seconds": ("config", compiling),
        "state_bytes": ("config", state_bytes),
    }
    coords: dict[str, Any] = {
        "config": np.arange(len(configs)),
        "seed": np.array(seeds, np.int64),
        "round": job.rounds,
    }
    for name, column in settings.items():
        clash = name in variables or name in coords
        coords[f"{name}_argument" if clash else name] = ("config", column)
    return xr.Dataset(variables, coords, attrs)


def _variables(values: dict[str, np.ndarray], dtype: str) -> dict[str, Any]:
    """Name the checkpoints' values as the results do. Those of a failed run become NaN."""
    failed, uniform = values.pop("failed").astype(bool), values.pop("total_uniform_reward")[0]
    native = values.pop("native", np.zeros(failed.shape)) == 1  # Older chunks lack it.
    backend = np.select([native.all(axis=1), native.any(axis=1)], ["native", "mixed"], "jax")
    # A run is imprecise too if its rewards have an offset that swamps their spread.
    squares, deviations = values["total_reward_squares"], values["total_reward_deviations"]
    coarse = np.finfo(dtype).eps ** 2 * squares > _MOST_SPACING**2 * deviations
    values["imprecise"][coarse & (deviations > _CONSTANT**2 * squares)] = 1
    variables: dict[str, Any] = {}
    for name in sorted(values, key=lambda name: (name != "reward", name != "regret")):
        values[name][failed] = np.nan
        dims = ("config", "seed", "round")[: values[name].ndim]
        variables[_RENAMED.get(name, name).removeprefix("total_")] = (dims, values[name])
    return variables | {
        "failed": (("config", "seed"), failed),
        RERUN: (("config", "seed"), np.zeros_like(failed)),
        "uniform_reward": ("seed", uniform),
        "backend": ("config", backend),
    }


def _attrs(job: Job) -> dict[str, Any]:
    arms, configs = probe(job.env).arms, job.configs
    arguments = {
        "environment": type(job.env).__name__,
        "seeds": len(job.seeds),
        "horizon": job.horizon,
        "axes": _other_axes(configs),
        "wrap": configs[0].wrappers,
        "configs": [{"policy": config.name, **config.arguments} for config in configs],
    }
    return {
        "format_version": FORMAT_VERSION,
        "jaxsketch_version": __version__,
        "jax_version": jax.__version__,
        "dtype": str(working_dtype(arms.dtype)),
        "dim": arms.shape[1],
        "num_arms": arms.shape[0],
        "same_rounds": int(has_same_rounds(job.env)),
        **({"reacts": 1} if reacts(job.env) else {}),
        "horizon": job.horizon,
        "arguments": json.dumps(arguments, default=_as_json),
        "device": job.machine.device,
    }


def _other_axes(configs: Sequence[Config]) -> list[str]:
    """The arguments that were set, except the `COMMON_AXES`, which always have a coordinate."""
    names = dict.fromkeys(name for config in configs for name in config.arguments)
    return [name for name in names if name not in COMMON_AXES]


def columns(configs: Sequence[Config]) -> dict[str, np.ndarray]:
    """The coordinates along `config`: each configuration's label and settings."""
    rows = [describe(config) for config in configs]
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    found["label"] = np.array(labels.labels(configs))
    for name in _other_axes(configs):
        column = labels.column([config.get(name) for config in configs])
        found[f"{name}_argument" if name in found else name] = column
    return found


def _as_json(value: Any) -> Any:
    """What stands for an argument that JSON cannot hold."""
    return radius_fields(value) if isinstance(value, Radius) else labels.text(value)


def describe(config: Config) -> dict[str, Any]:
    """The settings that the policy reports, or else those that its constructor was given."""
    said = adapt(config.build()).settings()
    exact, beta = bool(said.get("exact")), said.get("beta", config.get("beta"))
    size = _number(said.get("sketch_size") or config.get("sketch_size"), 0)
    block = said.get("block") or config.get("block")
    constant = _number(beta, math.nan)
    radius = "" if beta is None else labels.text(beta) if math.isnan(constant) else "constant"
    return {
        "policy": config.name,
        "sketch_size": int(size),
        "block": 0 if exact else int(size if block == "size" else _number(block, 0)),
        "ridge": _number(said.get("ridge", config.get("ridge")), math.nan),
        "beta": constant,
        "radius": radius,
        "exact": exact,
        "exploration": said.get("exploration", ""),
        "tuned": config.tuned or bool(said.get("tunes_itself")),
    }


def _number(value: Any, otherwise: float) -> float:
    is_number = isinstance(value, int | float) or (is_array(value) and not value.ndim)
    return float(value) if is_number else otherwise
