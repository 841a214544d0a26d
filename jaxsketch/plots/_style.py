"""The colours, labels and axes that all the plots share."""

import collections
import itertools
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from jaxsketch.stats._runs import arguments

# Okabe and Ito's colours for colour-blind readers, less their yellow, and three of Paul Tol's.
PALETTE = (
    "#000000",
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
    "#882255",
    "#332288",
    "#999933",
)
GREY = "#a8a8a8"
MARKERS = "osD^vP<X>*h"
UNNAMED: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "alpha": 0.6, "zorder": 1}
_DASHES = ("-", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_EXACT_DASHES = ("--", (0, (7, 2)), (0, (2, 2)), (0, (7, 2, 2, 2)))
_PALEST = 0.5  # The share of white in the shade of a method's smallest size.

_FIXED = dict(zip(("oful", "soful", "linear_ts", "sketched_ts"), PALETTE, strict=False))
_FIXED["uniform"] = GREY


def colours(policies: Iterable[str]) -> dict[str, str]:
    """A colour for each name. The paper's four policies have the same ones in every plot.

    Args:
        policies: their names. Repeats count once.

    Returns:
        A hex colour for each name, from `PALETTE`.

    Examples:
        >>> js.plots.colours(["soful", "mine"])
        {'soful': '#0072b2', 'mine': '#e69f00'}
    """
    names = list(dict.fromkeys(map(str, policies)))
    taken = {_FIXED[name] for name in names if name in _FIXED}
    spare = itertools.cycle(c for c in PALETTE[4:] + PALETTE[:4] if c not in taken)
    return {name: _FIXED.get(name) or next(spare) for name in names}


def line_styles(results: xr.Dataset, lines: Sequence[Sequence[int]]) -> list[dict[str, Any]]:
    """A style for each line, which is given by the positions of its configurations.

    A method has one colour and one marker in any selection of a sweep's results, and its smaller
    sizes are paler. Its lines have different dashes, so that they can be told apart in grey too.
    """
    policies, sizes, exact = (results[name].values for name in ("policy", "sketch_size", "exact"))
    swept = [config["policy"] for config in arguments(results).get("configs", ())]
    colour = colours([*swept, *policies])
    marker = dict(zip(colour, itertools.cycle(MARKERS)))
    drawn: collections.Counter[str] = collections.Counter()
    styles: list[dict[str, Any]] = [{} for _ in lines]
    # A method's largest size gets its first dashes.
    for line, style in sorted(zip(lines, styles, strict=True), key=lambda x: -sizes[x[0]].max()):
        policy, dashes = policies[line[0]], _EXACT_DASHES if exact[line].all() else _DASHES
        tried = np.unique(sizes[policies == policy])
        white = _PALEST * np.count_nonzero(tried > sizes[line].max()) / max(len(tried) - 1, 1)
        lap, turn = divmod(drawn[policy], len(dashes))
        drawn[policy] += 1
        style["color"] = to_hex((1 - white) * np.array(to_rgb(colour[policy])) + white)
        style["marker"], style["linestyle"] = marker[policy], dashes[turn]
        style["fillstyle"] = ("full", "none", "left")[lap % 3]
    return styles


def literal(text: str) -> str:
    r"""Make a name show as it is in Matplotlib, which reads $…$ as maths and hides `_name`.

    Args:
        text: any text.

    Returns:
        Text for a label, a title or a legend.

    Examples:
        >>> print(js.plots.literal("$5 or $6"))
        \$5 or \$6
    """
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend_label(name: str) -> str:
    return "\n".join(map(literal, textwrap.wrap(name, 56, max_lines=3, placeholder="…"))) or " "


def room_for_ticks(ax: Axes) -> int:
    """About how many labels of five digits fit along the x axis."""
    points = 72 * ax.bbox.width / ax.figure.dpi
    return max(round(points / (3.6 * mpl.rcParams["font.size"])), 3)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Add the axes' labels, a grid and the legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="#e8e8e8", linewidth=0.7)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    else:
        ax.text(0.5, 0.5, "No runs to show", transform=ax.transAxes, ha="center")
    return ax
