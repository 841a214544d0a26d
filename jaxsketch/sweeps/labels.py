"""Short texts that tell configurations, and the values of an axis, apart."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsketch.policies.radii import Radius
from jaxsketch.sweeps.grid import COMMON_AXES, Config, radius_fields, value_id

_SHORT = {"sketch_size": "m"}
_LONGEST_TEXT = 60


def labels(configs: Sequence[Config]) -> list[str]:
    """Label each by name, size, and whatever tells it from others of that name and size."""
    families = collections.defaultdict(list)
    for config in configs:
        families[config.name, value_id(config.get("sketch_size"))].append(config)
    words = {config: [config.name] for config in configs}
    for peers in families.values():
        for name in dict.fromkeys((*COMMON_AXES, *(n for peer in peers for n in peer.defaults))):
            values = [peer.get(name) for peer in peers]
            shown = texts(values)
            differs = len(set(shown)) > 1
            for peer, value, word in zip(peers, values, shown, strict=True):
                blocked = name == "block" and peer.arguments.get(name, 1) != 1
                if value is not None and (differs or blocked or name == "sketch_size"):
                    words[peer].append(f"{_SHORT.get(name, name)}={word}")
    return _numbered([" ".join(words[config]) for config in configs])


def column(values: Sequence[Any]) -> np.ndarray:
    """Turn an axis into a coordinate of floats, with NaN for None, or else one of text."""
    if all(value is None or isinstance(value, int | float) for value in values):
        return np.array([np.nan if value is None else value for value in values], float)
    shown = zip(values, texts(values), strict=True)
    return np.array(["" if value is None else text for value, text in shown])


def texts(values: Sequence[Any]) -> list[str]:
    """Give each value a text. Two texts are the same only if their values are."""
    ids = [value_id(value) for value in values]
    distinct = dict(zip(ids, values, strict=True))
    radii = collections.defaultdict(list)
    for value in distinct.values():
        if isinstance(value, Radius):
            radii[value.name].append(radius_fields(value))

    def with_bounds(value: Any) -> str:
        if not isinstance(value, Radius):
            return text(value)
        bounds = [
            f"{name}={text(bound)}"
            for name, bound in radius_fields(value).items()
            if any(other[name] != bound for other in radii[value.name])
        ]
        return text(value) + (f"({', '.join(bounds)})" if bounds else "")

    shown = dict(zip(distinct, _numbered([*map(with_bounds, distinct.values())]), strict=True))
    return [shown[id_] for id_ in ids]


def text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str):
        return value
    if isinstance(value, Radius):
        return "theory" if value.name == "own" else value.name
    if callable(value):
        name = getattr(value, "name", None) or getattr(value, "__name__", "<lambda>")
        return type(value).__name__ if name == "<lambda>" else str(name)
    shown = " ".join(str(value).split())
    if len(shown) > _LONGEST_TEXT or " at 0x" in shown:
        return str(getattr(value, "name", None) or type(value).__name__)
    return shown


def _numbered(words: Sequence[str]) -> list[str]:
    """Append #1, #2 and so on to the words that occur more than once."""
    totals, seen = collections.Counter(words), collections.Counter[str]()
    found = []
    for word in words:
        seen[word] += 1
        found.append(f"{word}#{seen[word]}" if totals[word] > 1 else word)
    return found
