"""What the plots of values at the horizon share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxsketch.stats._runs import Runs, critical, is_replay


def final_means(results: xr.Dataset, variable: str, confidence: float) -> pd.DataFrame:
    """Return a row for each configuration, with its mean `y` and its interval's `margin`."""
    count = results.sizes["config"]
    mean, error, seeds = (x[:count] for x in Runs.of(results, variable).means())
    settings = {name: results[name].values for name in ("policy", "exact", "sketch_size", "block")}
    margin = critical(seeds, confidence) * error
    return pd.DataFrame({"config": np.arange(count), "y": mean, "margin": margin, **settings})


def y_label(results: xr.Dataset, variable: str) -> str:
    if variable == "regret":
        return "Regret"
    return "Reward an observed round" if is_replay(results) else "Total reward"


def draw_level(ax: Axes, y: float, margin: float, **style: Any) -> None:
    """Draw a configuration that has no x value as a horizontal line, with a band."""
    ax.axhline(y, ls="--", **style)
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
