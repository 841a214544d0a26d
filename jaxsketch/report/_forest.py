"""A forest plot of each policy's estimated value, and of its lift over the logger."""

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

    logger = table[table["policy"] == "logger"].iloc[0]
    steady = table[table["estimator"] != "importance_weighted"]
    reach = _REACH * (logger["high"] - logger["low"]) + np.ptp(steady["value"].dropna())
    for index, (estimator, title) in enumerate(ESTIMATORS.items()):
        rows = table[table["estimator"] == estimator]
        heights, colour = rows["policy"].map(places) + 0.22 * (index - 1), PALETTE[1 + index]
        values.hlines(heights, rows["low"], rows["high"], colour)
        values.plot(rows["value"], heights, MARKERS[index], color=colour, markersize=5, label=title)
    _limit(values, steady, "value", reach)
    values.axvline(logger["value"], color=GREY, zorder=1)
    values.set_yticks(list(places.values()), [legend_label(name) for name in places])
    values.set(xlabel=f"Mean reward, with {level} intervals", ylim=(len(places) - 0.5, -0.5))

    heights = found.lifts["policy"].map(places)
    lifts.hlines(heights, found.lifts["low"], found.lifts["high"], PALETTE[1])
    lifts.plot(found.lifts["lift"], heights, "o", color=PALETTE[1], markersize=5)
    _limit(lifts, found.lifts, "lift", reach, 0.0)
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
