"""Plots the final regret or a cost against an axis of the policies or of the environment."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots._finals import (
    COSTS,
    draw_level,
    final_means,
    set_cost_scale,
    set_ticks_at,
    with_form,
    y_label,
)
from jaxsketch.plots._style import (
    GREY,
    Styles,
    axes,
    finish,
    legend_label,
    literal,
)
from jaxsketch.stats._runs import arguments, ranked_by

_TITLES = {"sketch_size": "Sketch size m", "dim": "Dimension d", "problem": ""}
_MOST_NAMED = 12


class Series(NamedTuple):
    name: str
    configs: list[int]  # By position.


class Panel(NamedTuple):
    title: str
    axis: str
    variable: str
    quantity: str
    styles: Styles
    series: list[Series]
    points: pd.DataFrame  # The columns of `final_means`, and x, which is NaN if there is none.


def against(
    results: xr.Dataset,
    axis: str,
    variable: str | None = None,
    *,
    ax: Axes | None = None,
    confidence: float = 0.95,
) -> Axes:
    """Plot regret at the horizon, time or memory against an axis of the sweep, with error bars.

    Against a policy's axis, a line joins the configurations that differ in nothing else, and a
    policy without that argument is a horizontal line. Against an axis of the environment, each
    configuration is a line.

    Args:
        results: what `sweep` returns, or a selection. Results that need several panels are
            refused: use `panels` for those.
        axis: such as "sketch_size", "ridge", "noise", "dim" or "problem".
        variable: "regret", "reward", "seconds", "state_bytes" or a diagnostic. By default it is
            regret, wherever that is known.
        ax: where to draw; by default, a new pyplot figure.
        confidence: of the intervals. A time's bar is one standard deviation of its timings.

    Returns:
        The axes.

    Examples:
        >>> js.plots.against(results, "sketch_size").get_ylabel()
        'Regret'
    """
    first, *others = plan(results, axis, variable, confidence)
    if others:
        raise ValueError(
            f"Against {axis}, these results need {1 + len(others)} panels, such as "
            f"{first.title!r}. Select one with results.sel, or use js.plots.panels."
        )
    return draw(first, axes(ax))


def plan(results: xr.Dataset, axis: str, variable: str | None, confidence: float) -> list[Panel]:
    """Return the panels that a plot against this axis needs."""
    of_problems = ["problem", *_problems.axes(results)] if _problems.is_several(results) else []
    if axis in of_problems:
        return _against_problems(results, axis, variable, confidence)
    problems = stats.by_problem(results)
    first = next(iter(problems.values()))
    settings = _settings(first)
    if axis not in settings:
        known = ", ".join([*settings, *of_problems])
        raise ValueError(f"These results have no axis {axis!r}. They have: {known}.")
    series, panels = _named(_policy_series(first, axis, settings), first, variable), []
    for label, own in problems.items():
        shown = variable or ranked_by(own, None)
        points = final_means(own, shown, confidence).assign(x=_values(own, axis))
        panels.append(Panel(label, axis, shown, y_label(own, shown), Styles(first), series, points))
    if all(panel.points["x"].isna().all() for panel in panels):
        raise ValueError(f"No configuration here has a {axis}.")
    return panels


def _against_problems(
    results: xr.Dataset, axis: str, variable: str | None, confidence: float
) -> list[Panel]:
    """Return a panel for each group of problems that differ in this axis alone."""
    problems = stats.by_problem(results)
    first = next(iter(problems.values()))
    series = [Series(str(label), [place]) for place, label in enumerate(first["label"].values)]
    series = _named(series, first, variable)
    values = dict(zip(problems, _values(results, axis), strict=True))
    texts = {label: found[1] for label in problems if (found := _in_label(axis).search(label))}
    if any(pd.isna(values[label]) for label in texts):  # A value of None makes the axis text.
        values = dict.fromkeys(values) | texts
    groups: dict[str, list[str]] = {}
    for label in (label for label in problems if not pd.isna(values[label])):
        rest, varied = _in_label(axis).subn("", label)
        groups.setdefault(rest.strip() if varied else "", []).append(label)
    if not groups:
        raise ValueError(f"No problem here has a {axis}.")

    panels = []
    for title, members in groups.items():
        has_regret = any(ranked_by(problems[label], None) == "regret" for label in members)
        shown = variable or ("regret" if has_regret else "reward")
        quantities = {y_label(problems[label], shown) for label in members}
        if len(quantities) > 1:
            raise ValueError("The rewards of logs and of other problems cannot share a plot.")
        points = [
            final_means(problems[label], shown, confidence).assign(x=values[label])
            for label in members
        ]
        panels.append(
            Panel(title, axis, shown, quantities.pop(), Styles(first), series, pd.concat(points))
        )
    return panels


def _named(series: list[Series], results: xr.Dataset, variable: str | None) -> list[Series]:
    if variable != "seconds":
        return series
    return [Series(with_form(name, results, configs), configs) for name, configs in series]


def _settings(results: xr.Dataset) -> list[str]:
    """Return the policies' axes, in the order in which they are used to tell lines apart."""
    others = [
        f"{name}_argument" if f"{name}_argument" in results.coords else name
        for name in arguments(results).get("axes", ())
    ]
    return ["sketch_size", "block", *others, "radius", "ridge", "beta"]


def _values(results: xr.Dataset, axis: str) -> np.ndarray:
    """Return an axis's values as floats, or else as text. A missing value is NaN or None."""
    values = results[axis].values
    if values.dtype.kind in "UO":
        return np.array([str(value) or None for value in values], object)
    lacking = (values == 0) & (axis in ("sketch_size", "block"))
    return np.where(lacking, np.nan, values)


def _policy_series(results: xr.Dataset, axis: str, settings: Sequence[str]) -> list[Series]:
    """Split each policy's configurations into lines that have one point for each value of `axis`.

    They are split by as few settings as possible. A line can then pass through tuned settings,
    which differ from point to point.
    """
    words = pd.DataFrame({name: _label_texts(results, name) for name in settings})
    tuned = results["tuned"].values if "tuned" in results.coords else False
    words.insert(0, "tuned", np.where(tuned, "tuned", ""))

    def split(name: str, own: pd.DataFrame) -> Iterator[Series]:
        differing = (own.groupby(axis).nunique() > 1).any()
        sized = axis != "sketch_size" and bool(own["sketch_size"].any())
        if not (by := ["sketch_size"] * sized + differing.index[differing].tolist()):
            yield Series(name, own.index.tolist())
            return
        for word, members in own.groupby(by[0], sort=False):
            yield from split(f"{name} {word}".strip(), members.assign(**{by[0]: ""}))

    policies = words.groupby(results["policy"].values, sort=False)
    return [series for policy, own in policies for series in split(str(policy), own)]


def _label_texts(results: xr.Dataset, name: str) -> list[str]:
    """Return a setting as each label spells it, such as m=20%, which all problems share."""
    short = "m" if name == "sketch_size" else name.removesuffix("_argument")
    words = []
    for label, value in zip(results["label"].values, _values(results, name), strict=True):
        if found := _in_label(short).search(str(label)):
            words.append(found[0].strip())
        else:
            words.append("" if pd.isna(value) or value == "constant" else f"{short}={_text(value)}")
    return words


def _in_label(name: str) -> re.Pattern[str]:
    """Return a pattern that finds `name=value` in a label."""
    return re.compile(rf"(?:^| ){re.escape(name)}=(.*?)(?= \w+=|$)")


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def draw(panel: Panel, ax: Axes, most_ticks: int = 8) -> Axes:
    """Draw one panel. The lines beyond the first 12 are grey, and share one legend entry."""
    points = panel.points.reset_index(drop=True)
    values = points["x"].dropna().unique()
    is_text = any(isinstance(value, str) for value in values)
    if is_text:
        points["x"] = points["x"].map({value: place for place, value in enumerate(values)})
    first = points.drop_duplicates("config").set_index("config")
    policies = [first["policy"][series.configs[0]] for series in panel.series]
    # Each policy's first line is named before any policy's second.
    turns = pd.Series(policies).groupby(policies).cumcount().to_numpy()
    named = sorted(np.argsort(turns, kind="stable")[:_MOST_NAMED].tolist())
    lines = panel.styles.of_lines(panel.series[place].configs for place in named)
    styles = dict(zip(named, lines, strict=True))

    for place, series in enumerate(panel.series):
        own = points[points["config"].isin(series.configs) & points["y"].notna()]
        style: dict[str, Any] = {"color": GREY, "lw": 0.6, "alpha": 0.6, "zorder": 1}
        label = f"{len(panel.series) - len(named)} more"
        if place in named:
            style, label = {"color": styles[place]["color"], "lw": 1.3}, legend_label(series.name)
        label = "_" if label in ax.get_legend_handles_labels()[1] else label
        line = style | styles.get(place, {"marker": "."}) | {"markersize": 4}
        for level in own[own["x"].isna()].itertuples():
            margin = level.margin if place in named else np.nan
            draw_level(ax, level.y, margin, label=label if own["x"].isna().all() else "_", **line)
        if len(own := own.dropna(subset="x").drop_duplicates(["x", "y"]).sort_values("x")):
            x = own["x"] + is_text * 0.7 * ((place + 0.5) / len(panel.series) - 0.5)
            if is_text or not own["x"].is_unique:
                line["linestyle"] = ""
            ax.vlines(x, own["y"] - own["margin"], own["y"] + own["margin"], **style)
            ax.plot(x, own["y"], label=label, **line)

    if is_text:
        _name_ticks(ax, values, most_ticks)
    else:
        _number_ticks(ax, np.sort(values), most_ticks)
    ax.use_sticky_edges = False
    ax.margins(x=0.07, y=0.08)
    if panel.variable in COSTS:
        set_cost_scale(ax, "y", points["y"], COSTS[panel.variable][1])
    return finish(ax, _TITLES.get(panel.axis, literal(panel.axis)), panel.quantity)


def _name_ticks(ax: Axes, names: Sequence[str], most: int) -> None:
    shown = [literal(name if len(name) <= 24 else f"{name[:12]}…{name[-11:]}") for name in names]
    crowded = len(shown) * max(map(len, shown)) > 4 * most
    ax.set_xticks(range(len(shown)), shown, rotation=90 * crowded)
    ax.set_xlim(-0.5, len(shown) - 0.5)


def _number_ticks(ax: Axes, values: np.ndarray, most: int) -> None:
    """Put ticks at the values that were run, on a log scale if they span a factor of 4."""
    values = values[np.isfinite(values)]
    if not len(values):
        return
    positive = values[values > 0]
    if values[0] >= 0 and len(positive) > 1 and positive[-1] >= 4 * positive[0]:
        if values[0]:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0], linscale=0.7)
    set_ticks_at(ax, values, most)
