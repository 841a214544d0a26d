"""The policies that the arena scores: those that were asked for, and the baselines."""

import collections
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxsketch.arena import _reference, _rows
from jaxsketch.sweeps import grid, labels, limits

DEFAULT = ("oful", "auto", "diagonal_ucb")
_BASELINES = ("greedy", "uniform")
_SKETCH_SIZE = 32  # For a policy that needs one, and has no default.


class Candidate(NamedTuple):
    label: str
    config: grid.Config
    asked: bool  # A baseline is tuned only if it was asked for.


def read_candidates(policies: grid.Policies | None, axes: Mapping[str, Any]) -> list[Candidate]:
    asked = _expand(_sized(DEFAULT if policies is None else policies, axes), axes)
    ids = {config.id for config in asked}
    configs = [*asked, *(config for config in _expand(_BASELINES, {}) if config.id not in ids)]
    uses = collections.Counter(config.name for config in configs)
    if _reference.NAME in uses:
        raise ValueError(f"The name {_reference.NAME!r} is the arena's own. Choose another.")
    return [
        Candidate(config.name if uses[config.name] == 1 else label, config, config.id in ids)
        for config, label in zip(configs, labels.labels(configs), strict=True)
    ]


def _sized(policies: grid.Policies, axes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The policies, with a sketch size for each that needs one and was given none."""
    entries = []
    for entry in grid.read_entries(policies, ()):
        given = {**axes, **entry.arguments}
        sizes = grid.as_list("sketch_size", given.get("sketch_size"))
        if any(isinstance(size, str) for size in sizes):
            raise ValueError("The arena's problems differ in d, so give sketch sizes in rows.")
        lacks = entry.defaults.get("sketch_size") is inspect.Parameter.empty
        size = {"sketch_size": _SKETCH_SIZE} if lacks and "sketch_size" not in given else {}
        entries.append({"policy": entry.constructor, "name": entry.name, **entry.arguments, **size})
    return entries


def _expand(policies: Sequence[Any], axes: Mapping[str, Any]) -> list[grid.Config]:
    def no_bounds() -> dict[str, float]:
        raise ValueError("The arena's problems state no bounds, so give beta as a number.")

    return grid.expand(
        policies, axes, (), _rows.DIM, no_bounds, lambda count: limits.Size(count).check(None)
    )


def describe(arguments: Mapping[str, Any]) -> str:
    """Settings as text, such as "ridge=1 beta=0.3"."""
    return " ".join(f"{name}={labels.text(value)}" for name, value in arguments.items())
