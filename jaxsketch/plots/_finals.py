"""What the plots of values at the horizon share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, NullLocator

from jaxsketch.plots._style import legend_label, literal, room_for_ticks
from jaxsketch.stats._runs import Runs, by_kernels, critical, is_replay

# Each cost's title and unit.
COSTS = {"seconds": ("Time a round", "s"), "state_bytes": ("Memory of the state", "B")}


def finals(results: xr.Dataset, variable: str, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Each configuration's cost or mean at the horizon, and half the length of its error bar."""
    count = results.sizes["config"]
    if variable == "seconds" and "seconds_std" in results:
        return results["seconds"].values, results["seconds_std"].values
    if variable in COSTS:
        return results[variable].values, np.full(count, np.nan)
    mean, error, seeds = (x[:count] for x in Runs.of(results, variable).means())
    return mean, critical(seeds, confidence) * error


def sizes_reached(results: xr.Dataset) -> np.ndarray:
    """Each sketch's size. For one that chooses its size, it is the mean at the horizon."""
    reached = Runs.of(results, "final_size").means()[0] if "final_size" in results else np.nan
    return np.where(np.isnan(reached), results["sketch_size"].values, reached)


def y_label(results: xr.Dataset, variable: str) -> str:
    if variable in COSTS:
        return COSTS[variable][0]
    if variable == "reward":
        return "Reward an observed round" if is_replay(results) else "Total reward"
    return literal(variable.replace("_", " ").capitalize())


def line_label(name: str, results: xr.Dataset, configs: list[int], shows_time: bool) -> str:
    """A line's entry in the legend, which says how it was timed if the forms differ."""
    if shows_time and (marked := by_kernels(results)).any():
        name += " (kernel)" if marked[configs].any() else " (JAX)"
    return legend_label(name)


def draw_line(ax: Axes, points: pd.DataFrame, style: dict[str, Any]) -> None:
    """Join points of `x`, `y` and `margin`. One whose `x` is NaN is a horizontal line."""
    bars = {name: style[name] for name in ("color", "alpha", "zorder") if name in style}
    placed, levels = points.dropna(subset="x"), points[points["x"].isna()]
    unlabelled: dict[str, Any] = style | {"label": None}
    if style["label"] in ax.get_legend_handles_labels()[1]:
        style = unlabelled
    if len(placed):
        x, y, margin = placed["x"], placed["y"], placed["margin"]
        ax.vlines(x, y - margin, y + margin, linewidth=1, **bars)
        if "x_margin" in placed:
            ax.hlines(y, x - placed["x_margin"], x + placed["x_margin"], linewidth=1, **bars)
        ax.plot(x, y, **style)
    for place, (y, margin) in enumerate(levels[["y", "margin"]].to_numpy()):
        ax.axhline(y, **(unlabelled if place or len(placed) else style))
        # The bands of many faint lines would hide the others.
        if np.isfinite(margin) and "alpha" not in style:
            ax.axhspan(y - margin, y + margin, color=style["color"], alpha=0.12, linewidth=0)


def set_cost_scale(ax: Axes, which: str, values: pd.Series, unit: str) -> None:
    """Give the axis "x" or "y" a log scale, with units such as µs and kB."""
    if (values := values[values > 0]).empty:
        return
    low, high = values.min() / 1.5, values.max() * 1.5
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if high / low < 12 else (1, 3) if high / low < 100 else (1,))
    )
    axis.set_major_formatter(EngFormatter(unit))
    axis.set_minor_formatter(NullFormatter())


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
    ax.xaxis.set_minor_locator(NullLocator())
