"""The plots of a sweep's report. They are drawn without pyplot, so no window opens."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsketch import plots, stats
from jaxsketch._storage import _problems
from jaxsketch.plots._panels import lay_out
from jaxsketch.plots._style import COSTS
from jaxsketch.report._document import Picture
from jaxsketch.report._recommend import Recommendation, Recommendations
from jaxsketch.report._table import REACTING
from jaxsketch.stats._runs import is_one_sample, is_replay, ranked_by, unlike_times

_WIDTH = 4.2  # In inches. A page enlarges the picture, whose fonts are those of a paper.
_FILE_WORDS = {"seconds": "time", "state_bytes": "memory"}


def pictures(results: xr.Dataset, answers: Recommendations) -> list[Picture]:
    """Draw the plots that these results allow. The first is of the regret, or else the reward."""
    problems = stats.by_problem(results)
    if len(problems) > 1:
        return _across_problems(results)
    ((label, own),) = problems.items()
    return _of_one_problem(own, answers[label])


def _of_one_problem(results: xr.Dataset, answer: Recommendation) -> list[Picture]:
    named = [config for config in (answer.config, answer.reference) if config is not None]
    curves = partial(plots.curves, results, highlight=named)
    bands = "Means over seeds, with 95% bands."
    bars = "Bars are 95% intervals."
    if is_one_sample(results):
        bands = bars = "Means over seeds that all met the same rounds, so there are no intervals."
    ring = " The ring marks the cheapest sketch that is good enough." * (answer.config is not None)
    plans: list[tuple[str, str, Callable[..., Axes]]] = []
    if results["regret"].isel(round=-1).notnull().any():
        advice = "Lower is better."
        if results.attrs.get("reacts"):
            advice = "It counts only what each policy still had on offer, so compare rewards too."
        plans.append(("Regret", f"{bands} {advice}", partial(curves, "regret")))
    if is_replay(results):
        bands += " They leave out the log's own error, and policies observe different rounds."
    plans.append(("Reward", bands, partial(curves, "reward")))
    if (results["sketch_size"] > 0).any() or "final_size" in results:
        caption = f"Lines join the best setting at each size; dots are the others. {bars}{ring}"
        draw = partial(plots.reward_against_size, results, mark=answer.config)
        plans.append(("Reward against sketch size", caption, draw))
    shown = ranked_by(results, None)
    corner = "Down" if shown == "regret" else "Up"
    timed = "Time includes making the rounds, but not compilation. Its bar is a standard deviation."
    for name, cost, meaning in (
        ("time", "seconds", f"{timed} {unlike_times(results)}".rstrip()),
        ("memory", "state_bytes", "The size of one policy's state."),
    ):
        caption = f"{corner} and to the left is better. {bars}{ring} {meaning}"
        draw = partial(plots.frontier, results, cost, mark=answer.config)
        plans.append((f"{shown.capitalize()} against {name}", caption, draw))
    if "spectrum" in results and (results["spectrum"] > 0).any():
        caption = (
            "The eigenvalues that a run's X'X would have if it played the data's rows at random. "
            "A sketch may forget the directions that lie below its total shrinkage. "
            "A mark on the bottom edge means no shrinkage."
        )
        plans.append(("Spectrum and shrinkage", caption, partial(plots.spectrum, results)))
    return [
        Picture(title, caption, render(partial(lay_out, {"": draw}, _WIDTH), dpi=230))
        for title, caption, draw in plans
    ]


def _across_problems(results: xr.Dataset) -> list[Picture]:
    """Draw a panel for each problem: first the curves, then regret against each swept axis."""
    remarks = " Where regret is unknown, reward is shown, and higher is better."
    remarks *= bool(results["regret"].isnull().all(["config", "seed", "round"]).any())
    if any(own.attrs.get("reacts") for _, own in _problems.split(results)):
        remarks += f" {REACTING}"
    plans = [("Regret", "round", "Means over seeds, with 95% bands. Lower is better.")]
    for axis in swept_axes(results):
        title = f"Regret against {axis.replace('sketch_size', 'sketch size')}"
        plans.append((title, axis, "Means at the horizon, with 95% intervals."))
    panels = partial(plots.panels, results, width="page")
    return [
        Picture(title, caption + remarks, render(partial(panels, axis), dpi=250))
        for title, axis, caption in plans
    ]


def swept_axes(results: xr.Dataset) -> list[str]:
    """The environment's axes that have several values, and the sketch size if that has."""
    swept = []
    if _problems.is_several(results):
        labels = [f" {label}" for label in results["problem"].values]
        swept = [name for name in _problems.axes(results) if any(f" {name}=" in x for x in labels)]
    sizes = np.atleast_2d(results["sketch_size"].transpose(..., "config").values)
    sized = any(np.count_nonzero(np.unique(own)) > 1 for own in sizes)
    return [name for name in swept if np.unique(results[name]).size > 1] + ["sketch_size"] * sized


def pdfs(
    results: xr.Dataset, axes: Sequence[str], width: float | str | None, is_whole_set: bool
) -> dict[str, bytes]:
    """The figures for a paper, by the names of their files.

    They show regret against each of `axes`. The whole set adds the swept axes, time and memory
    against them all, the two frontiers, and the curve of each diagnostic.
    """
    plans: list[tuple[str | None, str]] = [(None, axis) for axis in axes]
    if is_whole_set:
        others = [axis for axis in (*axes, *swept_axes(results)) if axis not in ("round", *COSTS)]
        plans += [*itertools.product((None, *COSTS), others), *itertools.product([None], COSTS)]
        curves = [str(n) for n, x in results.data_vars.items() if {"seed", "round"} <= {*x.dims}]
        plans += [(name, "round") for name in curves if name not in ("regret", "reward")]
    files = {}
    for variable, axis in dict.fromkeys(plans):
        words = [variable or "regret", axis][: 1 if axis == "round" else 2]
        name = "-".join(re.sub(r"\W", "_", _FILE_WORDS.get(word, word)) for word in words)
        draw = partial(plots.panels, results, axis, variable, width=width)
        files[f"{name}.pdf"] = render(draw, "pdf")
    return files


def render(draw: Callable[[], Figure], format: str = "png", dpi: int = 150) -> bytes:
    """Draw a figure in Matplotlib's default style, and return the content of its file."""
    # A PDF gets no date, so that the same results give the same file.
    metadata = {"CreationDate": None} if format == "pdf" else None
    buffer = io.BytesIO()
    # A user's own style could pass names to LaTeX, or change the sizes.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the page's table.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw().savefig(buffer, format=format, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
