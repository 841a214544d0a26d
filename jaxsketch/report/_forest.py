"""A forest plot of each policy's estimated value, and of its lift over the logger."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsketch.offline import Evaluation
from jaxsketch.plots._style import GREY, MARKERS, PALETTE, legend_label
from jaxsketch.report._pictures import render

ESTIMATORS = {
    "doubly_robust": "Doubly robust",
    "self_normalised": "Self-normalised",
    "importance_weighted": "Importance weights",
}
_REACH = 8  # The axis shows this many widths of the logger's interval around each value.


def forest(found: Evaluation, level: str) -> bytes:
    return render(lambda: _draw(found, level))


def _draw(found: Evaluation, level: str) -> Figure:
    table = found.estimates
    places = {name: place for place, name in enumerate(table["policy"].unique())}
    figure = Figure((9.5, 1.2 + 0.5 * len(places)), layout="constrained")
    values, lifts = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))

    is_logger = table["policy"] == "logger"
    steady, logger = table[table["estimator"] != "importance_weighted"], table[is_logger].iloc[0]
    reach = _REACH * (logger["high"] - logger["low"]) + np.ptp(steady["value"].dropna())
    _limit(values, steady, "value", reach)
    _intervals(values, table[is_logger][:1], "value", places, 0, color="black", marker="o")
    for index, (estimator, title) in enumerate(ESTIMATORS.items()):
        rows = table[(table["estimator"] == estimator) & ~is_logger]
        style = {"color": PALETTE[1 + index], "marker": MARKERS[index], "label": title}
        _intervals(values, rows, "value", places, 0.22 * (index - 1), **style)
    values.axvline(logger["value"], color=GREY, zorder=1)
    values.set_yticks(list(places.values()), [legend_label(name) for name in places])
    values.set(xlabel=f"Mean reward, with {level} intervals", ylim=(len(places) - 0.5, -0.5))

    _limit(lifts, found.lifts, "lift", reach, 0.0)
    _intervals(lifts, found.lifts, "lift", places, 0, color=PALETTE[1], marker="o")
    lifts.axvline(0, color=GREY, zorder=1)
    lifts.set_xlabel("Lift over the logger")
    lifts.tick_params(left=False)
    for ax in (values, lifts):
        ax.set_axisbelow(True)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(axis="x", color="#e8e8e8", linewidth=0.7)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _limit(ax: Axes, rows: pd.DataFrame, value: str, reach: float, *others: float) -> None:
    """Set the axis to show each interval up to `reach`, since a huge one would hide the rest."""
    centres = rows[[value]].to_numpy(float)
    ends = np.clip(rows[["low", "high"]].to_numpy(float), centres - reach, centres + reach)
    shown = np.concatenate([ends.ravel(), centres.ravel(), others])
    shown = shown[np.isfinite(shown)]
    margin = 0.08 * np.ptp(shown) or 0.5
    ax.set_xlim(shown.min() - margin, shown.max() + margin)


def _intervals(
    ax: Axes, rows: pd.DataFrame, value: str, places: dict[str, int], shift: float, **style: Any
) -> None:
    heights, colour = rows["policy"].map(places) + shift, style["color"]
    low, high = (rows[end].clip(*ax.get_xlim()) for end in ("low", "high"))
    ax.hlines(heights, low, high, color=colour, linewidth=1.6)
    for ends, cut, arrow in ((low, low > rows["low"], "<"), (high, high < rows["high"], ">")):
        if cut.any():
            ax.plot(ends[cut], heights[cut], arrow, color=colour, markersize=6, clip_on=False)
    ax.plot(rows[value], heights, linestyle="none", markersize=5, **style)
