"""The colours, labels and axes that all the plots share."""

import itertools
import textwrap
from collections.abc import Iterable

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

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
COSTS = {"seconds": "s", "state_bytes": "B"}  # With their units.
TITLES = {
    "seconds": "Time a round",
    "state_bytes": "Memory of the state",
    "sketch_size": "Sketch size m",
    "dim": "Dimension d",
    "problem": "",
}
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


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Add the axes' labels, a grid, and a legend that has each label once."""
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel), axisbelow=True)
    ax.grid(color="#e8e8e8", linewidth=0.7)
    ax.spines[["top", "right"]].set_visible(False)
    lines, labels = ax.get_legend_handles_labels()
    for line in itertools.compress(lines, pd.Index(labels).duplicated()):
        line.set_label(None)
    if lines:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    else:
        ax.text(0.5, 0.5, "No runs to show", transform=ax.transAxes, ha="center")
    return ax


def room_for_ticks(ax: Axes) -> int:
    """About how many labels of five digits fit along the x axis."""
    points = 72 * ax.bbox.width / ax.figure.dpi
    return max(round(points / (3.6 * mpl.rcParams["font.size"])), 3)


def set_log_scale(ax: Axes, which: str, values: np.ndarray, unit: str = "") -> None:
    """Give the axis "x" or "y" a log scale, with units such as µs and kB."""
    if not (values := values[values > 0]).size:
        return
    low, high = values.min() / 1.5, values.max() * 1.5
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    steps = (1, 2, 5) if high / low < 12 else (1, 3) if high / low < 100 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.EngFormatter(unit))
    axis.set_minor_formatter(ticker.NullFormatter())


def set_ticks_at(ax: Axes, values: np.ndarray) -> None:
    """Put ticks at the x values that were run, on a log scale if they span a factor of 4."""
    values = np.unique(values[np.isfinite(values)])
    positive = values[values > 0]
    if len(positive) and values[0] >= 0 and positive[-1] >= 4 * positive[0]:
        if values[0]:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0], linscale=0.7)
    places, ticks = ax.xaxis.get_transform().transform(values), list[int]()
    for index, place in enumerate(places):
        if not ticks or place - places[ticks[-1]] >= np.ptp(places) / room_for_ticks(ax):
            ticks.append(index)
    labels = [f"{x:.0f}" if 1e3 <= x < 1e6 else f"{x:.3g}" for x in values[ticks]]
    ax.set_xticks(values[ticks], labels)
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def set_named_ticks(ax: Axes, names: list[str]) -> None:
    """Put names at the x values 0, 1, 2 and so on. They are rotated if they are crowded."""
    shown = [name if len(name) <= 24 else f"{name[:12]}…{name[-11:]}" for name in names]
    is_crowded = len(shown) * max(map(len, shown)) > 4 * room_for_ticks(ax)
    ax.set_xticks(range(len(shown)), map(literal, shown), rotation=90 * is_crowded)
    ax.set_xlim(-0.5, len(shown) - 0.5)
