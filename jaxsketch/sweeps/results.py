"""The Dataset that a sweep returns."""

import json
import math
from collections.abc import Mapping, Sequence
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
from jaxsketch.sweeps.grid import COMMON_AXES, Config, radius_fields
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Checkpoint, Job

RERUN = "rerun_in_float64"
_MOST_SPACING = 1e-4  # Between two floats near the rewards, as a share of the rewards' spread.
_CONSTANT = 1e-10  # Rewards whose spread is below this share of their size are all the same.
_RENAMED = {"radius": "radius_value"}  # The coordinate `radius` holds its name.


class Collector:
    """Gathers the runs of finished chunks into one Dataset.

    Attributes:
        places: for each key, the rows of the configurations that it stands for.
    """

    def __init__(self, configs: Sequence[Config], job: Job, seeds: Sequence[int]) -> None:
        self._configs, self._job, self._seeds = configs, job, seeds
        self._columns = columns(configs)
        self.places: dict[str, list[int]] = {}
        self._state_bytes = np.zeros(len(configs), np.int64)
        index = {config: place for place, config in enumerate(configs)}
        for group in job.groups.values():
            for key, same in group.configs.items():
                places = [index[config] for config in same]
                self.places.setdefault(key, []).extend(places)
                self._state_bytes[places] = group.state_bytes
        self._seed_index = {seed: index for index, seed in enumerate(seeds)}
        self._values: dict[str, np.ndarray] = {}
        self._seconds, self._runs, self._compiling = np.zeros((3, len(configs)))
        self._timings = np.zeros((len(configs), 4))

    def add(self, chunk: Chunk, checkpoint: Checkpoint) -> None:
        places = [
            (row, slot, config, self._seed_index[seed])
            for row, (seed, keys) in enumerate(chunk.rows)
            if seed in self._seed_index
            for slot, key in enumerate(keys)
            for config in self.places.get(key, ())
        ]
        if not places:  # Half of a stored chunk may hold nothing that is asked for.
            return
        rows, slots, configs, seeds = np.array(places).T
        values = dict(checkpoint.values)
        self._timings[np.unique(configs)] += values.pop(timing.SAMPLES, np.zeros((1, 1, 4)))[0, 0]
        for name, value in values.items():
            if name not in self._values:
                shape = (len(self._configs), len(self._seeds), *value.shape[2:])
                self._values[name] = np.full(shape, np.nan)
            self._values[name][configs, seeds] = value[rows, slots]
        np.add.at(self._seconds, configs, checkpoint.seconds / chunk.size)
        np.add.at(self._runs, configs, 1)
        self._compiling[np.unique(configs)] += checkpoint.compile_seconds

    def _mark_offsets(self, dtype: str) -> None:
        """Mark as imprecise the runs whose rewards have an offset that swamps their spread."""
        squares, deviations = (self._values[f"total_reward_{n}"] for n in ("squares", "deviations"))
        varies = deviations > _CONSTANT**2 * squares
        coarse = np.finfo(dtype).eps ** 2 * squares > _MOST_SPACING**2 * deviations
        self._values.setdefault("imprecise", np.full(squares.shape, np.nan))[varies & coarse] = 1

    def dataset(self, device: str, attrs: Mapping[str, Any]) -> xr.Dataset:
        """Return the results, with the user's `attrs` beside ours. Call it once."""
        attrs = {"format_version": FORMAT_VERSION, **attrs, **self._attrs(device)}
        failed = self._values.pop("failed").astype(bool)
        uniform = self._values.pop("total_uniform_reward")[0]
        self._mark_offsets(attrs["dtype"])
        # Chunks from before there were kernels do not say.
        native = self._values.pop("native", np.zeros(failed.shape)) == 1
        backend = np.where(
            native.all(axis=1), "native", np.where(native.any(axis=1), "mixed", "jax")
        )
        variables: dict[str, Any] = {}
        for name in sorted(self._values, key=lambda name: (name != "reward", name != "regret")):
            value = self._values[name]
            value[failed] = np.nan
            name = _RENAMED.get(name, name).removeprefix("total_")
            variables[name] = (("config", "seed", "round")[: value.ndim], value)
        variables |= {
            "failed": (("config", "seed"), failed),
            RERUN: (("config", "seed"), np.zeros_like(failed)),
            "uniform_reward": ("seed", uniform),
            "seconds": ("config", self._seconds / self._runs / self._job.horizon),
            "seconds_std": ("config", timing.deviation(self._timings)),
            "backend": ("config", backend),
            "compile_seconds": ("config", self._compiling),
            "state_bytes": ("config", self._state_bytes),
        }
        coords: dict[str, Any] = {
            "config": np.arange(len(self._configs)),
            "seed": np.array(self._seeds, np.int64),
            "round": self._job.rounds,
        }
        for name, column in self._columns.items():
            clash = name in variables or name in coords
            coords[f"{name}_argument" if clash else name] = ("config", column)
        return xr.Dataset(variables, coords, attrs)

    def _attrs(self, device: str) -> dict[str, Any]:
        env, configs = self._job.env, self._configs
        arms = probe(env).arms
        arguments = {
            "environment": type(env).__name__,
            "seeds": len(self._seeds),
            "horizon": self._job.horizon,
            "axes": other_axes(configs),
            "wrap": configs[0].wrappers,
            "configs": [{"policy": config.name, **config.arguments} for config in configs],
        }
        return {
            "jaxsketch_version": __version__,
            "jax_version": jax.__version__,
            "device": device,
            "dtype": str(working_dtype(arms.dtype)),
            "dim": arms.shape[1],
            "num_arms": arms.shape[0],
            "same_rounds": int(has_same_rounds(env)),
            **({"reacts": 1} if reacts(env) else {}),
            "horizon": self._job.horizon,
            "arguments": json.dumps(arguments, default=_as_json),
        }


def replace_runs(results: xr.Dataset, marked: np.ndarray, found: xr.Dataset) -> None:
    """Copy in the `marked` runs from `found`, which has only their rows and columns."""
    own = marked[np.ix_(marked.any(axis=1), marked.any(axis=0))]
    for name, variable in results.data_vars.items():
        if variable.dims[:2] == ("config", "seed") and name in found:
            variable.values[marked] = found[name].values[own]
    results[RERUN].values[marked] = True


def other_axes(configs: Sequence[Config]) -> list[str]:
    """The arguments that were set, and that do not always have a coordinate."""
    names = dict.fromkeys(name for config in configs for name in config.arguments)
    return [name for name in names if name not in COMMON_AXES]


def columns(configs: Sequence[Config]) -> dict[str, np.ndarray]:
    """The coordinates along `config`: each configuration's label and settings."""
    rows = [_describe(config) for config in configs]
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    found["label"] = np.array(labels.labels(configs))
    for name in other_axes(configs):
        column = labels.column([config.get(name) for config in configs])
        found[f"{name}_argument" if name in found else name] = column
    return found


def _as_json(value: Any) -> Any:
    """What stands for an argument that JSON cannot hold."""
    return radius_fields(value) if isinstance(value, Radius) else labels.text(value)


def _describe(config: Config) -> dict[str, Any]:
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
