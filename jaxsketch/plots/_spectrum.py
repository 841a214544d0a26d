"""Plots the data's eigenvalues beside each sketch's total shrinkage."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from jaxsketch._storage import _problems
from jaxsketch.plots._finals import sizes_reached
from jaxsketch.plots._style import axes, finish, legend_label, line_styles
from jaxsketch.stats._runs import over_seeds

# Below this share of the largest eigenvalue there is only rounding.
_FLOOR = 1e-7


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
    if "spectrum" not in results or not (results["spectrum"] > 0).any():
        raise ValueError("These results hold no spectrum of the data.")
    values = results["spectrum"].values * float(results["round"].values[-1])
    floor = _FLOOR * np.nanmax(values)
    values = values[values > floor]
    ax = axes(ax)
    marker = "." if values.size <= 32 else ""
    ranks = np.arange(1, values.size + 1)
    ax.plot(ranks, values, color="#555555", marker=marker, label="eigenvalues × horizon")
    ax.set(xscale="log", yscale="log")
    if "final_shrinkage" in results:
        _draw_shrinkage(ax, results, floor)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if ax.get_xlim()[1] < 2000 else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return finish(ax, "Component, or sketch size m", "Eigenvalue, or total shrinkage")


def _draw_shrinkage(ax: Axes, results: xr.Dataset, floor: float) -> None:
    shrinkage = over_seeds(results, "final_shrinkage")[0]
    policies, sizes = results["policy"].values, sizes_reached(results)
    shown = (sizes > 0) & ~results["exact"].values.astype(bool) & ~np.isnan(shrinkage)
    for policy in dict.fromkeys(policies[shown]):
        own = shown & (policies == policy)
        (style,) = line_styles(results, [np.flatnonzero(own).tolist()])
        style |= {"linestyle": "", "fillstyle": "none"}
        some, none = own & (shrinkage > floor), own & (shrinkage <= floor)
        ax.plot(sizes[some], shrinkage[some], label=legend_label(f"{policy} shrinkage"), **style)
        if none.any():
            edge = ax.get_xaxis_transform()
            ax.plot(sizes[none], np.zeros(none.sum()), transform=edge, clip_on=False, **style)
