"""The paper's four figures."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsketch import stats
from jaxsketch.paper.study import FAMILIES, Family, config_of
from jaxsketch.plots import PALETTE
from jaxsketch.report._pictures import render

# A share of d has one colour in all four figures, and a dash that survives a grey print.
_COLOURS = {None: PALETTE[0], 80: PALETTE[1], 60: PALETTE[3], 40: PALETTE[4], 20: PALETTE[2]}
_DASHES = {None: "-", 80: (0, (6, 1.5)), 60: (0, (3, 1)), 40: (0, (4, 1, 1, 1)), 20: (0, (1, 1))}
_LEGEND: dict[str, Any] = {"loc": "outside lower center", "ncols": 5, "frameon": False}
_BANDS = "Bands are 95% intervals of the mean."


def files(results: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each figure, as PNG and as PDF."""
    for draw, suffix in ((_sketches, ""), (_subspaces, "_pca")):
        for family in FAMILIES:
            figure = functools.partial(draw, results, family)
            for kind in ("png", "pdf"):
                yield f"{family.sketched}{suffix}.{kind}", render(figure, kind)


def _sketches(results: Mapping[str, xr.Dataset], family: Family) -> Figure:
    rows, columns = -(-len(results) // 3), min(len(results), 3)
    figure = Figure((9, 2.6 * rows + 0.9), layout="constrained")
    for index, (name, found) in enumerate(results.items()):
        ax = figure.add_subplot(rows, columns, index + 1)
        for percent in (None, *found.attrs["sketch_percentages"]):
            config = config_of(found, family.sketched if percent else family.exact, percent)
            label = f"sketch of {percent}% of d" if percent else "exact"
            _curve(ax, found, config, label, _COLOURS[percent], _DASHES[percent])
        ax.set(title=f"{name} (d = {found.attrs['dim']})", xlabel="Round")
        ax.set_ylabel("" if index % 3 else "Cumulative reward")
    figure.legend(*ax.get_legend_handles_labels(), **_LEGEND)
    figure.suptitle(f"{family.title}, exact and sketched. {_BANDS}")
    return figure


def _subspaces(results: Mapping[str, xr.Dataset], family: Family) -> Figure:
    percentages = next(iter(results.values())).attrs["pca_percentages"]
    size = (max(2.1 * len(results), 9), 2 * len(percentages) + 1)
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(
        len(percentages), len(results), sharex="col", sharey="col", squeeze=False
    )
    legend: dict[str, Any] = {}
    for axes, percent in zip(grid, percentages, strict=True):
        for ax, found in zip(axes, results.values(), strict=True):
            _curve(ax, found, config_of(found, family.pca, percent), "PCA", PALETTE[7], "-")
            sketch = config_of(found, family.sketched, percent)
            label = f"sketch of {percent}% of d"
            _curve(ax, found, sketch, label, _COLOURS[percent], _DASHES[percent])
        axes[0].set_ylabel(f"m = {percent}% of d\nCumulative reward")
        legend |= {str(line.get_label()): line for line in axes[0].lines}
    for top, bottom, name in zip(grid[0], grid[-1], results, strict=True):
        top.set_title(name)
        bottom.set_xlabel("Round")
    figure.legend(list(legend.values()), list(legend), **_LEGEND)
    figure.suptitle(f"{family.title}: a sketch against PCA in hindsight. {_BANDS}")
    return figure


def _curve(
    ax: Axes, results: xr.Dataset, config: int, label: str, colour: str, dash: object
) -> None:
    band = stats.mean_interval(results.isel(config=[config])).isel(config=0)
    ax.fill_between(band["round"], band["low"], band["high"], color=colour, alpha=0.15, linewidth=0)
    ax.plot(band["round"], band["value"], color=colour, linestyle=dash, label=label)
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0, y=0.02)
