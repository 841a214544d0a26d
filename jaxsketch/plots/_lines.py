"""Which configurations form each line of a plot, and how that line looks."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex, to_rgb

from jaxsketch.plots._style import GREY, MARKERS, colours, legend_label
from jaxsketch.stats._runs import arguments, by_kernels

_UNNAMED = {"color": GREY, "marker": ".", "linewidth": 0.6, "alpha": 0.6, "zorder": 1}
_DASHES = ("-", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_EXACT_DASHES = ("--", (0, (7, 2)), (0, (2, 2)), (0, (7, 2, 2, 2)))
_PALEST = 0.5  # The share of white in the shade of a policy's smallest size.

Group = tuple[str, list[int]]  # A name, and the positions of some configurations of one policy.


class Line(NamedTuple):
    configs: list[int]  # The positions of its configurations.
    style: dict[str, Any]  # The keywords of `Axes.plot`.
    is_named: bool  # Whether it has a colour and an entry of its own in the legend.


def style(
    results: xr.Dataset,
    groups: Sequence[Group],
    most: int | None = None,
    wanted: int = 0,
    shows_time: bool = False,
) -> list[Line]:
    """Make a line of each group. Those beyond `most` come last, are grey, and share one label.

    The legend names the first `wanted` groups, then the first group of each policy, and then the
    first group of each policy and size.

    A policy has one colour and one marker in any selection of a sweep's results, and its smaller
    sizes are paler. Its lines have different dashes, so that they differ in greyscale print too.
    """
    policies, sizes = results["policy"].values, results["sketch_size"].values
    rows = [(policies[configs[0]], sizes[configs].max()) for _, configs in groups]
    table = pd.DataFrame(rows, columns=["policy", "size"])
    repeats = [table.groupby(by).cumcount() for by in ("policy", ["policy", "size"])]
    order = np.lexsort([*repeats, table.index >= wanted])  # The last key is the primary one.
    named = table.loc[np.sort(order[: None if most is None else max(most, wanted)])]
    # A policy's largest size gets the first pattern of dashes.
    rank = named.groupby("policy")["size"].rank("first", ascending=False) - 1

    swept = [config["policy"] for config in arguments(results).get("configs", ())]
    colour = colours([*swept, *policies])
    marker = dict(zip(colour, itertools.cycle(MARKERS)))
    is_kernel, lines = by_kernels(results), []
    for place, policy, size in named.itertuples():
        name, configs = groups[place]
        if shows_time and is_kernel.any():
            name += " (kernel)" if is_kernel[configs].any() else " (JAX)"
        tried = np.unique(sizes[policies == policy])
        white = _PALEST * np.count_nonzero(tried > size) / max(len(tried) - 1, 1)
        dashes = _EXACT_DASHES if results["exact"].values[configs].all() else _DASHES
        cycle, dash = divmod(int(rank[place]), len(dashes))
        own = {
            "label": legend_label(name),
            "color": to_hex((1 - white) * np.array(to_rgb(colour[policy])) + white),
            "marker": marker[policy],
            "linestyle": dashes[dash],
            "fillstyle": ("full", "none", "left")[cycle % 3],
        }
        lines.append(Line(configs, own, True))
    others = table.index.difference(named.index)
    unnamed = _UNNAMED | {"label": f"{len(others)} more"}
    return lines + [Line(groups[place][1], unnamed, False) for place in others]


def each_alone(results: xr.Dataset) -> list[Group]:
    """A group for each configuration."""
    return [(str(label), [place]) for place, label in enumerate(results["label"].values)]


def along(results: xr.Dataset, axis: str, settings: Sequence[str]) -> list[Group]:
    """Split each policy's configurations into groups that have one for each value of `axis`.

    They are split by as few `settings` as possible, the earlier ones first. So a setting that was
    tuned, and differs from point to point, does not break a line apart.
    """

    def split(name: str, own: pd.DataFrame) -> Iterator[Group]:
        differing = (own.groupby(axis).nunique() > 1).any()
        sized = axis != "sketch_size" and bool(own["sketch_size"].any())
        if not (by := ["sketch_size"] * sized + differing.index[differing].tolist()):
            yield name, own.index.tolist()
            return
        for word, members in own.groupby(by[0], sort=False):
            yield from split(f"{name} {word}".strip(), members.assign(**{by[0]: ""}))

    words = pd.DataFrame({name: _label_texts(results, name) for name in settings})
    policies = words.groupby(results["policy"].values, sort=False)
    return [group for policy, own in policies for group in split(str(policy), own)]


def _label_texts(results: xr.Dataset, name: str) -> list[str]:
    """Return a setting as each label spells it. Unlike a size, m=20% holds for all problems."""
    if name == "tuned":
        flags = np.broadcast_to(results.coords.get(name, False), results.sizes["config"])
        return ["tuned" if flag else "" for flag in flags]
    short = "m" if name == "sketch_size" else name.removesuffix("_argument")
    columns = results["label"].values, axis_values(results, name), results["sketch_size"].values
    words = []
    for label, value, size in zip(*columns, strict=True):
        if found := in_label(short).search(str(label)):
            words.append(found[0].strip())
        elif pd.isna(value) or value == "constant":
            words.append("")
        elif name == "block" and value == size > 1:
            words.append("block=size")
        else:
            words.append(f"{short}={value}" if isinstance(value, str) else f"{short}={value:.6g}")
    return words


def axis_values(results: xr.Dataset, axis: str) -> np.ndarray:
    """Return an axis's values as floats, or else as text. A missing value is NaN or None."""
    values = results[axis].values
    if values.dtype.kind in "UO":
        return np.array([str(value) or None for value in values], object)
    return np.where((values == 0) & (axis in ("sketch_size", "block")), np.nan, values)


def in_label(name: str) -> re.Pattern[str]:
    """Return a pattern that finds `name=value` in a label."""
    return re.compile(rf"(?:^| ){re.escape(name)}=(.*?)(?= \w+=|$)")
