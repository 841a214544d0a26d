"""The plots of a sweep's report. They are drawn without pyplot, so no window opens."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsketch import plots, stats
from jaxsketch._storage import _problems
from jaxsketch.plots._curves import has_spectrum
from jaxsketch.plots._panels import lay_out
from jaxsketch.plots._style import COSTS
from jaxsketch.report._document import Picture
from jaxsketch.report._recommend import Recommendation, Recommendations
from jaxsketch.report._table import REACTING
from jaxsketch.stats import _runs

_WIDTH = 4.2  # In inches. A page enlarges the picture, whose fonts are those of a paper.
_DPI = 230
_COST_WORDS = {"seconds": "time", "state_bytes": "memory"}


def pictures(results: xr.Dataset, answers: Recommendations) -> list[Picture]:
    """Draw the plots that these results allow. The first is of the regret, or else the reward."""
    if len(answers) > 1:
        return list(_across_problems(results))
    return list(_of_one_problem(_problems.one(results), *answers.values()))


def _of_one_problem(results: xr.Dataset, answer: Recommendation) -> Iterator[Picture]:
    def picture(title: str, caption: str, plot: Callable[..., Axes], **options: Any) -> Picture:
        draw = partial(plot, results, **options)
        return Picture(title, caption, render(lambda: lay_out({"": draw}, _WIDTH), dpi=_DPI))

    mark = answer.config
    named = [config for config in (mark, answer.reference) if config is not None]
    bands, bars = "Means over seeds, with 95% bands.", "Bars are 95% intervals."
    if _runs.is_one_sample(results):
        bands = bars = "Means over seeds that all met the same rounds, so there are no intervals."
    if mark is not None:
        bars += " The ring marks the cheapest sketch that is good enough."
    if results["regret"].isel(round=-1).notnull().any():
        advice = REACTING if results.attrs.get("reacts") else "Lower is better."
        yield picture("Regret", f"{bands} {advice}", plots.curves, highlight=named)
    if _runs.is_replay(results):
        bands += " They leave out the log's own error, and policies observe different rounds."
    yield picture("Reward", bands, plots.curves, variable="reward", highlight=named)
    if _runs.sizes_reached(results).notna().any():
        caption = f"Lines join the best setting at each size; dots are the others. {bars}"
        yield picture("Reward against sketch size", caption, plots.reward_against_size, mark=mark)
    shown = _runs.ranked_by(results, None)
    corner = "Down" if shown == "regret" else "Up"
    timed = "Time includes making the rounds, but not compilation. Its bar is a standard deviation."
    meanings = f"{timed} {_runs.unlike_times(results)}".rstrip(), "The size of one policy's state."
    for (cost, word), meaning in zip(_COST_WORDS.items(), meanings, strict=True):
        title = f"{shown.capitalize()} against {word}"
        caption = f"{corner} and to the left is better. {bars} {meaning}"
        yield picture(title, caption, plots.frontier, cost=cost, mark=mark)
    if has_spectrum(results):
        caption = (
            "The eigenvalues that a run's X'X would have if it played the data's rows at random. "
            "A sketch may forget the directions that lie below its total shrinkage. "
            "A mark on the bottom edge means no shrinkage."
        )
        yield picture("Spectrum and shrinkage", caption, plots.spectrum)


def _across_problems(results: xr.Dataset) -> Iterator[Picture]:
    """Draw a panel for each problem: first the curves, then regret against each swept axis."""
    problems, remarks = stats.by_problem(results).values(), "Lower is better."
    if any(map(_runs.is_log, problems)):
        remarks += " Where regret is unknown, reward is shown, and higher is better."
    if any(own.attrs.get("reacts") for own in problems):
        remarks += f" {REACTING}"
    for axis in ("round", *_swept_axes(results)):
        title = f"Regret against {axis.replace('sketch_size', 'sketch size')}"
        caption = "Means at the horizon, with 95% intervals."
        if axis == "round":
            title, caption = "Regret", "Means over seeds, with 95% bands."
        png = render(partial(plots.panels, results, axis, width="page"), dpi=_DPI)
        yield Picture(title, f"{caption} {remarks}", png)


def _swept_axes(results: xr.Dataset) -> list[str]:
    """The environment's axes that have several values, and the sketch size if it has several."""
    problems = stats.by_problem(results)
    swept = [
        name
        for name in _problems.axes(results)
        if any(f" {name}=" in f" {label}" for label in problems)
        and len(np.unique(results[name])) > 1
    ]
    sizes = (np.unique(own["sketch_size"]) for own in problems.values())
    return swept + ["sketch_size"] * any(np.count_nonzero(own) > 1 for own in sizes)


def pdfs(
    results: xr.Dataset, axes: Sequence[str], width: float | str | None, is_whole_set: bool
) -> dict[str, bytes]:
    """The figures for a paper, by the names of their files.

    They show regret against each of `axes`. The whole set adds the swept axes, time and memory
    against them all, the two frontiers, and the curve of each diagnostic.
    """
    plans: list[tuple[str | None, str]] = [(None, axis) for axis in axes]
    if is_whole_set:
        others = [x for x in (*axes, *_swept_axes(results)) if x not in ("round", *COSTS)]
        plans += [*itertools.product((None, *COSTS), others), *itertools.product([None], COSTS)]
        curves = [str(n) for n, x in results.data_vars.items() if {"seed", "round"} <= {*x.dims}]
        plans += [(name, "round") for name in curves if name not in ("regret", "reward")]
    files = {}
    for variable, axis in dict.fromkeys(plans):
        words = [variable or "regret", axis][: 1 if axis == "round" else 2]
        name = "-".join(re.sub(r"\W", "_", _COST_WORDS.get(word, word)) for word in words)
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
