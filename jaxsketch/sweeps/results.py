"""The Dataset that a sweep returns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxsketch._fingerprint import fingerprint
from jaxsketch._results_file import FORMAT_VERSION
from jaxsketch.policies.exploration import Optimism, Thompson
from jaxsketch.policies.radii import Radius
from jaxsketch.sweeps.grid import COMMON_AXES, Config
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Progress

_RENAMED = {"radius": "radius_value"}  # The coordinate `radius` holds its name.
_SHORT = {"sketch_size": "m"}


class Collector:
    """Puts each finished chunk's runs in their places."""

    def __init__(self, configs: Sequence[Config], seeds: Sequence[int], rounds: np.ndarray) -> None:
        self._configs, self._seeds, self._rounds = configs, seeds, rounds
        self._config_index = {config.id: index for index, config in enumerate(configs)}
        self._seed_index = {seed: index for index, seed in enumerate(seeds)}
        self._values: dict[str, np.ndarray] = {}
        self._seconds, self._runs, self._compiling = np.zeros((3, len(configs)))

    def add(self, chunk: Chunk, progress: Progress) -> None:
        places = [
            (row, slot, self._config_index[config], self._seed_index[seed])
            for row, (seed, configs) in enumerate(chunk.rows)
            for slot, config in enumerate(configs)
            if config in self._config_index and seed in self._seed_index
        ]
        rows, slots, configs, seeds = np.array(places).T
        for name, value in progress.values.items():
            if name not in self._values:
                shape = (len(self._configs), len(self._seeds), *value.shape[2:])
                self._values[name] = np.full(shape, np.nan)
            self._values[name][configs, seeds] = value[rows, slots]
        np.add.at(self._seconds, configs, progress.seconds / math.prod(chunk.shape))
        np.add.at(self._runs, configs, 1)
        self._compiling[np.unique(configs)] += progress.compile_seconds

    def dataset(self, state_bytes: Mapping[str, int], attrs: Mapping[str, Any]) -> xr.Dataset:
        failed = self._values.pop("failed").astype(bool)
        uniform = self._values.pop("total_uniform_reward")[0]
        variables: dict[str, Any] = {}
        for name in sorted(self._values, key=lambda name: (name != "reward", name != "regret")):
            value = self._values[name]
            value[failed] = np.nan
            name = _RENAMED.get(name, name).removeprefix("total_")
            variables[name] = (("config", "seed", "round")[: value.ndim], value)
        variables |= {
            "failed": (("config", "seed"), failed),
            "uniform_reward": ("seed", uniform),
            "seconds": ("config", self._seconds / self._runs / self._rounds[-1]),
            "compile_seconds": ("config", self._compiling),
            "state_bytes": ("config", np.array([state_bytes[c.id] for c in self._configs])),
        }
        coords: dict[str, Any] = {
            "config": np.arange(len(self._configs)),
            "seed": np.array(self._seeds, np.int64),
            "round": self._rounds,
        }
        for name, column in columns(self._configs).items():
            clash = name in variables or name in coords
            coords[f"{name}_argument" if clash else name] = ("config", column)
        return xr.Dataset(variables, coords, {"format_version": FORMAT_VERSION, **attrs})


def other_axes(configs: Sequence[Config]) -> list[str]:
    names = dict.fromkeys(name for config in configs for name in config.arguments)
    return [name for name in names if name not in COMMON_AXES]


def columns(configs: Sequence[Config]) -> dict[str, np.ndarray]:
    """What tells the configurations apart."""
    rows = [_describe(config) for config in configs]
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    found["label"] = np.array([_label(config, configs) for config in configs])
    for name in other_axes(configs):
        values = [config.get(name) for config in configs]
        if all(value is None or isinstance(value, int | float) for value in values):
            column = np.array([np.nan if value is None else value for value in values], float)
        else:
            column = np.array(["" if value is None else _text(value) for value in values])
        found[f"{name}_argument" if name in found else name] = column
    return found


def exploration(config: Config) -> str:
    return _describe(config)["exploration"]


def as_json(value: Any) -> Any:
    """What stands for an argument that JSON cannot hold."""
    return vars(value) if isinstance(value, Radius) else _text(value)


def _describe(config: Config) -> dict[str, Any]:
    policy = config.build()
    while hasattr(policy, "policy"):  # Look inside wrappers.
        policy = policy.policy
    sketch, beta = getattr(policy, "sketch", None), getattr(policy, "beta", config.get("beta"))
    size, block = config.get("sketch_size", 0), config.get("block", 0)
    exact = getattr(sketch, "is_exact", False)
    constant = isinstance(beta, int | float)
    kinds: dict[type, str] = {Optimism: "optimism", Thompson: "thompson"}
    exploration = kinds.get(type(getattr(policy, "exploration", None)), "")
    return {
        "policy": config.name,
        "sketch_size": int(size),
        "block": 0 if exact else int(getattr(sketch, "block", size if block == "size" else block)),
        "ridge": float(config.get("ridge", getattr(sketch, "ridge", np.nan))),
        "beta": float(beta) if constant else np.nan,
        "radius": "" if beta is None else "constant" if constant else _text(beta),
        "exact": exact,
        "exploration": "" if constant and beta == 0 else exploration,
    }


def _label(config: Config, configs: Sequence[Config]) -> str:
    """The name and size, and whatever else differs among configurations of that name and size."""
    size = config.get("sketch_size")
    peers = [c for c in configs if c.name == config.name and c.get("sketch_size") == size]
    parts = [config.name]
    for name in dict.fromkeys((*COMMON_AXES, *config.defaults)):
        value = config.get(name)
        differs = len({_text(peer.get(name)) for peer in peers}) > 1
        telling = name == "sketch_size" or (name == "block" and config.arguments.get(name, 1) != 1)
        if value is not None and (differs or telling):
            parts.append(f"{_SHORT.get(name, name)}={_text(value)}")
    return " ".join(parts)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    if value is None or isinstance(value, int | str):
        return str(value)
    if isinstance(value, Radius) and value.name == "own":
        return "theory"
    name = getattr(value, "name", None) or getattr(value, "__name__", "<lambda>")
    return f"{type(value).__name__}-{fingerprint(value)[:4]}" if name == "<lambda>" else name
