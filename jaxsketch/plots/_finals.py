"""What the plots of values at the horizon share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, NullLocator

from jaxsketch.plots._style import literal
from jaxsketch.stats._runs import Runs, by_kernels, critical, is_replay

# Each cost's title and unit.
COSTS = {"seconds": ("Time a round", "s"), "state_bytes": ("Memory of the state", "B")}


def final_means(results: xr.Dataset, variable: str, confidence: float) -> pd.DataFrame:
    """Return a row for each configuration, with its mean `y` and its error bar's `margin`."""
    count = results.sizes["config"]
    if variable in COSTS:
        mean, margin = results[variable].values, cost_margin(results, variable)
    else:
        mean, error, seeds = (x[:count] for x in Runs.of(results, variable).means())
        margin = critical(seeds, confidence) * error
    settings = {name: results[name].values for name in ("policy", "exact", "sketch_size", "block")}
    return pd.DataFrame({"config": np.arange(count), "y": mean, "margin": margin, **settings})


def cost_margin(results: xr.Dataset, cost: str) -> np.ndarray:
    """The standard deviation of a time, where that is known."""
    if cost == "seconds" and "seconds_std" in results:
        return results["seconds_std"].values
    return np.full(results.sizes["config"], np.nan)


def y_label(results: xr.Dataset, variable: str) -> str:
    if variable in COSTS:
        return COSTS[variable][0]
    if variable == "reward":
        return "Reward an observed round" if is_replay(results) else "Total reward"
    return literal(variable.replace("_", " ").capitalize())


def with_form(name: str, results: xr.Dataset, configs: list[int]) -> str:
    """A line's name, which says how it was timed if kernels stand beside the JAX form."""
    marked = by_kernels(results)
    if not marked.any():
        return name
    return f"{name} ({'kernel' if marked[configs].any() else 'JAX'})"


def set_cost_scale(ax: Axes, which: str, values: pd.Series, unit: str) -> None:
    """Give the axis "x" or "y" a log scale, with units such as µs and kB."""
    low, high = values.min() / 1.5, values.max() * 1.5
    if not low > 0:
        return
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if high / low < 12 else (1, 3) if high / low < 100 else (1,))
    )
    axis.set_major_formatter(EngFormatter(unit))
    axis.set_minor_formatter(NullFormatter())


def draw_level(ax: Axes, y: float, margin: float, **style: Any) -> None:
    """Draw a configuration that has no x value as a horizontal line, with a band."""
    style.setdefault("linestyle", "--")
    ax.axhline(y, **style)
    if np.isfinite(margin):
        ax.axhspan(y - margin, y + margin, color=style["color"], alpha=0.12, linewidth=0)


def set_ticks_at(ax: Axes, values: np.ndarray, most: int) -> None:
    """Put ticks at those of the sorted x values that have room on the axis's present scale."""
    places, ticks = ax.xaxis.get_transform().transform(values), [0]
    for index in range(1, len(values)):
        if places[index] - places[ticks[-1]] >= np.ptp(places) / most:
            ticks.append(index)
    labels = [f"{x:.0f}" if 1e3 <= x < 1e6 else f"{x:.3g}" for x in values[ticks]]
    ax.set_xticks(values[ticks], labels)
    ax.xaxis.set_minor_locator(NullLocator())
