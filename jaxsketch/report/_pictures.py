"""The report's pictures, drawn without pyplot."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.style
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsketch import plots
from jaxsketch.report._recommend import Recommendation
from jaxsketch.stats._runs import is_replay

_WIDTH, _HEIGHT, _LEGEND_ROW = 5.6, 3.4, 0.2  # inches


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


def pictures(results: xr.Dataset, answer: Recommendation) -> list[Picture]:
    """The pictures that these results allow. The first is the regret, or else the reward."""
    named = [config for config in (answer.config, answer.reference) if config is not None]
    curves = partial(plots.curves, results, highlight=named)
    bands = "Means over seeds, with 95% bands."
    bars = "Bars are 95% intervals."
    ring = " The ring marks the cheapest sketch that is good enough." * (answer.config is not None)
    plans: list[tuple[str, str, Callable[..., Axes]]] = []
    if results["regret"].isel(round=-1).notnull().any():
        plans.append(("Regret", f"{bands} Lower is better.", partial(curves, "regret")))
    if is_replay(results):
        bands += " They leave out the log's own error, and policies observe different rounds."
    plans.append(("Reward", bands, partial(curves, "reward")))
    if (results["sketch_size"] > 0).any() or "final_size" in results:
        caption = f"Lines join the best setting at each size; dots are the others. {bars}{ring}"
        draw = partial(plots.reward_against_size, results, mark=answer.config)
        plans.append(("Reward against sketch size", caption, draw))
    for cost, plot, meaning in (
        ("time", plots.reward_against_time, "Time includes making the rounds, but not compilation"),
        ("memory", plots.reward_against_memory, "The size of one policy's state"),
    ):
        caption = f"{meaning}. Up and to the left is better. {bars}{ring}"
        plans.append(
            (f"Reward against {cost}", caption, partial(plot, results, mark=answer.config))
        )
    if "spectrum" in results and (results["spectrum"] > 0).any():
        caption = (
            "The eigenvalues that a run's X'X would have if it played the data's rows at random. "
            "A sketch may forget the directions that lie below its total shrinkage. "
            "A mark on the bottom edge means no shrinkage."
        )
        plans.append(("Spectrum and shrinkage", caption, partial(plots.spectrum, results)))
    return [Picture(title, caption, _png(draw)) for title, caption, draw in plans]


def _png(draw: Callable[..., Axes]) -> bytes:
    # The default style, since a user's own may call LaTeX on names or change the sizes.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the page's table.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(layout="constrained")
        ax = draw(ax=figure.subplots())
        rows = _move_legend_below(figure, ax)
        figure.set_size_inches(_WIDTH, _HEIGHT + _LEGEND_ROW * rows)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=170)
    return buffer.getvalue()


def _move_legend_below(figure: Figure, ax: Axes) -> int:
    """Put the legend where it hides no data, and return its number of rows."""
    legend = ax.get_legend()
    if legend is None:
        return 0
    legend.remove()
    handles, labels = ax.get_legend_handles_labels()
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, min(3, 76 // (longest + 8)))
    place = "outside lower center"
    figure.legend(handles, labels, loc=place, ncols=columns, frameon=False, fontsize=9)  # type: ignore[call-overload]
    return -(-sum(label.count("\n") + 1 for label in labels) // columns)
