"""Plots the final reward against the sketch's size, the time and the memory."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from jaxsketch._storage import _problems
from jaxsketch.plots._finals import draw_level, final_means, set_ticks_at, y_label
from jaxsketch.plots._style import GREY, MARKERS, axes, colours, finish, legend_label, sizes_reached
from jaxsketch.stats._runs import Runs, config_index


def reward_against_size(
    results: xr.Dataset, *, ax: Axes | None = None, mark: int | str | None = None
) -> Axes:
    """Plot the final reward against the sketch's size, with 95% intervals.

    A line joins each policy's best setting at each size. A policy with no size is horizontal.

    Args:
        results: what `sweep` returns.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.

    Returns:
        The axes.

    Examples:
        >>> js.plots.reward_against_size(results, mark="soful m=4").get_xlabel()
        'Sketch size m'
    """
    results = _problems.one(results)
    points = _points(results, sizes_reached(results))
    ax = axes(ax)
    for name, style, series in _series(results, points):
        if (series["x"] > 0).any():
            _draw_series(ax, series[series["x"] > 0], name, style)
        else:
            best = series.loc[series["y"].idxmax()]
            level = {"color": style["color"], "lw": 1.3, "label": legend_label(name)}
            draw_level(ax, best["y"], best["margin"], **level)
    sizes = np.unique(points["x"][points["x"] > 0])
    if sizes.size:
        ax.set_xscale("log", base=2)
        set_ticks_at(ax, sizes.round(), 14)
    return _finish(ax, results, points, mark, "Sketch size m")


def reward_against_time(
    results: xr.Dataset, *, ax: Axes | None = None, mark: int | str | None = None
) -> Axes:
    """Plot the final reward against the measured time of one round.

    Args:
        results: what `sweep` returns.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.

    Returns:
        The axes.

    Examples:
        >>> js.plots.reward_against_time(results, mark="soful m=4").get_xlabel()
        'Time a round'
    """
    return _against_cost(results, ax, mark, "seconds", "s", "Time a round")


def reward_against_memory(
    results: xr.Dataset, *, ax: Axes | None = None, mark: int | str | None = None
) -> Axes:
    """Plot the final reward against the bytes of the policy's state.

    Args:
        results: what `sweep` returns.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.

    Returns:
        The axes.

    Examples:
        >>> js.plots.reward_against_memory(results, mark="soful m=4").get_xlabel()
        'Memory of the state'
    """
    return _against_cost(results, ax, mark, "state_bytes", "B", "Memory of the state")


def _against_cost(
    results: xr.Dataset, ax: Axes | None, mark: int | str | None, cost: str, unit: str, title: str
) -> Axes:
    results = _problems.one(results)
    points = _points(results, results[cost].values)
    points = points[points["x"] > 0]
    ax = axes(ax)
    for name, style, series in _series(results, points):
        _draw_series(ax, series, name, style)
    if len(points):
        ax.set_xscale("log")
        low, high = points["x"].min() / 1.5, points["x"].max() * 1.5
        ax.set_xlim(low, high)
        steps = (1, 2, 5) if high / low < 300 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
        ax.xaxis.set_major_formatter(EngFormatter(unit))
        ax.xaxis.set_minor_formatter(NullFormatter())
    return _finish(ax, results, points, mark, title)


def _points(results: xr.Dataset, costs: np.ndarray) -> pd.DataFrame:
    """Return a row for each configuration that has a reward, indexed by position."""
    points = final_means(results, "reward", 0.95).assign(x=costs)
    # Uniform play is drawn as a line. As a point, its tiny cost would stretch the axis.
    return points[points["y"].notna() & (points["policy"] != "uniform")]


def _series(
    results: xr.Dataset, points: pd.DataFrame
) -> list[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Split the points by policy. Split them by block too, if that gives at most ten lines."""
    colour = colours(results["policy"].values)
    # Blocks that equal the sketch's size form one line, or each point would be its own.
    follows = (points["block"] == points["sketch_size"]) & (points["block"] > 1)
    shared = points[~follows].set_index(["policy", "block"]).index
    follows &= ~points.set_index(["policy", "block"]).index.isin(shared)
    points = points.assign(block=points["block"].astype(str).mask(follows, "size"))
    if points.groupby(["policy", "block"]).ngroups > 10:
        points = points.assign(block="")
    found: list[tuple[str, dict[str, Any], pd.DataFrame]] = []
    for policy, family in points.groupby("policy", sort=False):
        blocks = family.groupby("block", sort=False)
        for i, (block, series) in enumerate(blocks):
            name = f"{policy} block={block}" if blocks.ngroups > 1 else str(policy)
            style = {
                "color": colour[policy],
                "marker": MARKERS[len(found) % len(MARKERS)],
                "linestyle": ("-", ":", "-.")[i % 3],
                "markerfacecolor": "white" if i % 2 else colour[policy],
            }
            found.append((name, style, series))
    return found


def _draw_series(ax: Axes, series: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
    best = series.loc[series.groupby("sketch_size")["y"].idxmax()]
    rest = series.drop(best.index)
    if len(rest):
        ax.plot(rest["x"], rest["y"], ".", color=style["color"], alpha=0.35, markersize=5)
    low, high = best["y"] - best["margin"], best["y"] + best["margin"]
    ax.vlines(best["x"], low, high, color=style["color"], linewidth=1)
    ax.plot(best["x"], best["y"], lw=1.3, markersize=5.5, label=legend_label(name), **style)


def _finish(
    ax: Axes, results: xr.Dataset, points: pd.DataFrame, mark: int | str | None, xlabel: str
) -> Axes:
    runs = Runs.of(results)
    if runs.uniform is not None:
        uniform = runs.means()[0][runs.uniform]
        low, high = points["y"].min(), points["y"].max()
        # Far below the points, the line would flatten the differences between them.
        if not uniform < low - (high - low):
            ax.axhline(uniform, color=GREY, ls=":", label="uniform play")
    if mark is not None:
        point = points[(points.index == config_index(results, mark)) & (points["x"] > 0)]
        ax.plot(point["x"], point["y"], "o", markersize=15, color="black", fillstyle="none")
    ax.use_sticky_edges = False
    ax.margins(y=0.08)
    return finish(ax, xlabel, y_label(results, "reward"))
