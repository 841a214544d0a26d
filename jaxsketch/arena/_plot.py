"""Each policy's regret on every problem, beside its time and memory."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxsketch.arena import _scores
from jaxsketch.arena._reference import NAME
from jaxsketch.plots._style import GREY, PALETTE, legend_label


def figure(results: xr.Dataset) -> Figure:
    overall = _scores.overall(_scores.best_first(results))
    places = dict(zip(overall["policy"], range(len(overall)), strict=True))
    figure = Figure((9.5, 1.3 + 0.28 * len(overall)), layout="constrained")
    regret, *costs = figure.subplots(1, 3, sharey=True, width_ratios=(3.2, 1, 1))

    table = _scores.table(results).query("policy != @NAME", local_dict={"NAME": NAME})
    for name, shift, colour in (("training", -0.17, PALETTE[6]), ("test", 0.17, PALETTE[4])):
        if len(rows := table[table["set"] == name]):
            heights = rows["policy"].map(places) + shift
            regret.scatter(rows["regret_ratio"], heights, 9, colour, label=f"a {name} problem")
    value, low, high = overall[["regret_ratio", "ratio_low", "ratio_high"]].to_numpy().T
    heights, label = np.arange(len(overall)), "geometric mean, with its 95% interval"
    regret.errorbar(value, heights, xerr=[value - low, high - value], fmt="ko", ms=4, label=label)
    regret.set_yticks(heights, [legend_label(name) for name in places])
    regret.set(xlabel="Regret over the reference's", ylim=(len(overall) - 0.5, -0.5))
    for ax, cost in zip(costs, ("time", "memory"), strict=True):
        ax.plot(overall[f"{cost}_ratio"].where(overall[f"{cost}_ratio"] > 0), heights, "ko", ms=4)
        ax.set_xlabel(f"{cost.capitalize()}, likewise")
        ax.tick_params(left=False)

    for ax in (regret, *costs):
        ax.axvline(1, color=GREY, zorder=1)
        ax.set(xscale="log", axisbelow=True)
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if ax is regret else LogLocator(numticks=3)
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.grid(color="#e8e8e8", linewidth=0.7)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
