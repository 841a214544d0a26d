"""Plots of a mean against the round, and of the data's spectrum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots import _lines, _style
from jaxsketch.stats._runs import config_index, final_means, sizes_reached

_MOST_POINTS = 400
_FLOOR = 1e-7  # An eigenvalue below this share of the largest is only rounding error.


def curves(
    results: xr.Dataset,
    variable: str = "regret",
    *,
    ax: Axes | None = None,
    highlight: Sequence[int | str] = (),
    most: int = 10,
    confidence: float = 0.95,
) -> Axes:
    """Plot the mean of regret, reward or a diagnostic against the round, with pointwise bands.

    Up to `most` configurations are coloured and named: those in `highlight`, then the best of each
    policy, then the best at each size. The rest are grey. Exact policies are dashed.

    Args:
        results: what `sweep` returns.
        variable: "regret", "reward" or a diagnostic that was recorded.
        ax: where to draw; by default, a new pyplot figure.
        highlight: the numbers or labels of configurations that must be named.
        most: how many curves to name.
        confidence: of the bands.

    Returns:
        The axes.

    Examples:
        >>> js.plots.curves(results, "reward").get_ylabel()
        'Cumulative reward'
    """
    results = _problems.one(results)
    wanted = [config_index(results, config) for config in highlight]
    lines = best_first([results], variable, wanted, most)
    return draw(results, variable, lines, confidence, ax)


def best_first(
    problems: Sequence[xr.Dataset], variable: str, wanted: Sequence[int] = (), most: int = 10
) -> list[_lines.Line]:
    """Return a line for each configuration that has a curve: the `wanted` ones, then the best.

    The configurations are ranked by reward on each problem, and ordered by the sum of their ranks.
    """
    ranks = sum(final_means(own)["value"].rank(na_option="top") for own in problems)
    seeds = sum(final_means(own, variable)["seeds"] for own in problems)
    order = pd.Series(ranks)[seeds > 0].sort_values(ascending=False, kind="stable").index
    is_wanted, groups = order.isin(wanted), _lines.each_alone(problems[0])
    chosen = [groups[config] for config in (*order[is_wanted], *order[~is_wanted])]
    return _lines.style(problems[0], chosen, most, is_wanted.sum())


def draw(
    results: xr.Dataset, variable: str, lines: list[_lines.Line], confidence: float, ax: Axes | None
) -> Axes:
    """Draw each curve through at most 400 rounds. Only those in the legend get a band."""
    count = results.sizes["round"]
    kept = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
    band = stats.mean_interval(results.isel(round=kept), variable, confidence=confidence)
    if "round" not in band.dims:
        raise ValueError(f"{variable} has one value a run, so it has no curve.")
    ends = band[["value", "low", "high"]].to_dataarray().transpose(..., "config", "round")
    rounds, (means, low, high) = band["round"].values, ends.values
    lines = [line for line in lines if not np.isnan(means[line.configs]).all()]
    # The legend lists the curves in the order in which they end.
    lines.sort(key=lambda line: (not line.is_named, -means[line.configs[0], -1]))
    ax, named = _style.axes(ax), sum(line.is_named for line in lines)
    gap = max(len(rounds) // 5, 1)  # The points between two markers. Each line has an offset.
    for place, ((config,), style, is_named) in enumerate(lines):
        own: dict[str, Any] = {"marker": "o" * (count == 1)}
        if is_named:
            ax.fill_between(rounds, low[config], high[config], fc=style["color"], alpha=0.18, lw=0)
            own = {"markevery": (gap - 1 - gap * place // named, gap)}
            own["zorder"] = 3 if band["exact"].values[config] else 2
        ax.plot(rounds, means[config], **style | own)
    ticks = MaxNLocator(_style.room_for_ticks(ax), steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    ax.xaxis.set_major_locator(ticks)
    name = f"cumulative {variable}" if variable in ("regret", "reward") else variable
    return _style.finish(ax, "Round", name.replace("_", " ").capitalize())


def spectrum(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the data's eigenvalues times the horizon, and each sketch's shrinkage at its size.

    A sketch that shrank nothing is drawn on the bottom edge.

    Args:
        results: what `sweep` returns, for an environment that has a spectrum.
        ax: where to draw; by default, a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> js.plots.spectrum(results).get_yscale()
        'log'
    """
    results = _problems.one(results)
    if not has_spectrum(results):
        raise ValueError("These results hold no spectrum of the data.")
    values = results["spectrum"].values * float(results["round"].values[-1])
    floor = _FLOOR * np.nanmax(values)
    values = values[values > floor]
    ax, ranks = _style.axes(ax), np.arange(1, values.size + 1)
    marker = "." if values.size <= 32 else ""
    ax.semilogy(ranks, values, color="#555555", marker=marker, label="eigenvalues × horizon")
    if "final_shrinkage" in results:
        _draw_shrinkage(ax, results, floor)
    _style.set_log_scale(ax, "x", ax.dataLim.intervalx)
    return _style.finish(ax, "Component, or sketch size m", "Eigenvalue, or total shrinkage")


def has_spectrum(results: xr.Dataset) -> bool:
    return "spectrum" in results and bool((results["spectrum"] > 0).any())


def _draw_shrinkage(ax: Axes, results: xr.Dataset, floor: float) -> None:
    points = final_means(results, "final_shrinkage").assign(size=sizes_reached(results))
    points = points[results["exact"].values == 0].dropna(subset=["value", "size"])
    policies = points.groupby(results["policy"].values[points.index], sort=False)
    groups = [(f"{policy} shrinkage", own.index.tolist()) for policy, own in policies]
    for configs, style, _ in _lines.style(results, groups):
        own, style = points.loc[configs], style | {"linestyle": "", "fillstyle": "none"}
        above, below = own[own["value"] > floor], own[own["value"] <= floor]
        ax.plot(above["size"], above["value"], **style)
        if len(below):
            edge = ax.get_xaxis_transform()
            ax.plot(below["size"], np.zeros(len(below)), transform=edge, clip_on=False, **style)
