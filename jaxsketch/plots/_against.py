"""The final regret against an axis of the sweep: a policy's, or the environment's."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots._style import (
    GREY,
    MARKERS,
    axes,
    distinct_colours,
    finish,
    legend_label,
    literal,
)
from jaxsketch.stats._runs import Runs, arguments, critical, is_replay, measure

_TITLES = {"sketch_size": "Sketch size m", "dim": "Dimension d", "problem": ""}
_MOST_NAMED = 12


class Series(NamedTuple):
    name: str
    configs: list[int]  # By position.


class Panel(NamedTuple):
    title: str
    axis: str
    quantity: str
    series: list[Series]
    points: pd.DataFrame  # config, policy, exact, x, y, margin. A config that lacks x is level.


def against(
    results: xr.Dataset,
    axis: str,
    variable: str | None = None,
    *,
    ax: Axes | None = None,
    confidence: float = 0.95,
) -> Axes:
    """Plot the mean regret at the horizon against an axis of the sweep, with intervals.

    Against a policy's axis, a line joins the configurations that differ in nothing else, and a
    policy without that argument is level. Against the environment's, each configuration is a line.

    Args:
        results: what `sweep` returns, or a selection. What needs several panels is refused; see
            `panels`.
        axis: such as "sketch_size", "ridge", "noise", "dim" or "problem".
        variable: "regret" or "reward". By default it is regret, wherever that is known.
        ax: where to draw; by default, a new pyplot figure.
        confidence: of the intervals.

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
    """A panel for each problem, or for each set of problems that differ in this axis alone."""
    parts = stats.by_problem(results)
    of_problems = ["problem", *_problems.axes(results)] * _problems.is_several(results)
    first = next(iter(parts.values()))
    settings = _settings(first)
    if axis not in (*of_problems, *settings):
        known = ", ".join([*settings, *of_problems])
        raise ValueError(f"These results have no axis {axis!r}. They have: {known}.")
    if axis not in of_problems:
        series = _policy_series(first, axis, settings)
        panels = []
        for label, own in parts.items():
            shown = measure(own, variable)
            points = _finals(own, shown, confidence).assign(x=_values(own, axis))
            panels.append(Panel(label, axis, _quantity(own, shown), series, points))
        if all(panel.points["x"].isna().all() for panel in panels):
            raise ValueError(f"No configuration here has a {axis}.")
        return panels

    series = [Series(str(label), [place]) for place, label in enumerate(first["label"].values)]
    values = dict(zip(parts, _values(results, axis), strict=True))
    words = {label: found[1] for label in parts if (found := _word(axis).search(label))}
    if any(pd.isna(values[label]) for label in words):  # None has no place among numbers.
        values = dict.fromkeys(values) | words
    families: dict[str, list[str]] = {}
    for label in (label for label in parts if not pd.isna(values[label])):
        rest, varied = _word(axis).subn("", label)
        families.setdefault(rest.strip() if varied else "", []).append(label)
    if not families:
        raise ValueError(f"No problem here has a {axis}.")
    panels = []
    for title, members in families.items():
        shown = min(measure(parts[label], variable) for label in members)  # Regret, if any has it.
        quantities = {_quantity(parts[label], shown) for label in members}
        if len(quantities) > 1:
            raise ValueError("The rewards of logs and of other problems cannot share a plot.")
        each = [
            _finals(parts[label], shown, confidence).assign(x=values[label]) for label in members
        ]
        panels.append(Panel(title, axis, quantities.pop(), series, pd.concat(each)))
    return panels


def _settings(results: xr.Dataset) -> list[str]:
    """In the order in which they are used to tell lines apart. Tuning sets the last ones."""
    others = [
        f"{name}_argument" if f"{name}_argument" in results.coords else name
        for name in arguments(results).get("axes", ())
    ]
    return ["sketch_size", "block", *others, "radius", "ridge", "beta"]


def _values(results: xr.Dataset, axis: str) -> np.ndarray:
    """Floats, or else text. What has no value is NaN or None."""
    values = results[axis].values
    if values.dtype.kind in "UO":
        return np.array([str(value) or None for value in values], object)
    lacking = (values == 0) & (axis in ("sketch_size", "block"))
    return np.where(lacking, np.nan, values)


def _finals(results: xr.Dataset, variable: str, confidence: float) -> pd.DataFrame:
    count = results.sizes["config"]
    mean, error, seeds = (x[:count] for x in Runs.of(results, variable).means())
    columns = {name: results[name].values for name in ("policy", "exact")}
    margin = critical(seeds, confidence) * error
    return pd.DataFrame({"config": np.arange(count), "y": mean, "margin": margin, **columns})


def _quantity(results: xr.Dataset, variable: str) -> str:
    if variable == "reward":
        return "Reward an observed round" if is_replay(results) else "Total reward"
    return "Regret"


def _policy_series(results: xr.Dataset, axis: str, settings: Sequence[str]) -> list[Series]:
    """Part each policy's configurations by as few settings as leave one for each value of `axis`.

    So a line passes through tuned settings, which differ from point to point.
    """
    words = pd.DataFrame({name: _words(results, name) for name in settings})
    tuned = results["tuned"].values if "tuned" in results.coords else False
    words.insert(0, "tuned", np.where(tuned, "tuned", ""))

    def part(name: str, own: pd.DataFrame) -> Iterator[Series]:
        differing = (own.groupby(axis).nunique() > 1).any()
        sized = axis != "sketch_size" and bool(own["sketch_size"].any())
        if not (by := ["sketch_size"] * sized + differing.index[differing].tolist()):
            yield Series(name, own.index.tolist())
            return
        for word, members in own.groupby(by[0], sort=False):
            yield from part(f"{name} {word}".strip(), members.assign(**{by[0]: ""}))

    policies = words.groupby(results["policy"].values, sort=False)
    return [series for policy, own in policies for series in part(str(policy), own)]


def _words(results: xr.Dataset, name: str) -> list[str]:
    """A setting as the label has it, such as m=20%, which is the same on every problem."""
    short = "m" if name == "sketch_size" else name.removesuffix("_argument")
    words = []
    for label, value in zip(results["label"].values, _values(results, name), strict=True):
        if found := _word(short).search(str(label)):
            words.append(found[0].strip())
        else:
            words.append("" if pd.isna(value) or value == "constant" else f"{short}={_text(value)}")
    return words


def _word(name: str) -> re.Pattern[str]:
    """Finds `name=value` in a label."""
    return re.compile(rf"(?:^| ){re.escape(name)}=(.*?)(?= \w+=|$)")


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def draw(panel: Panel, ax: Axes, most_ticks: int = 8) -> Axes:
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
    colour = distinct_colours(np.array(policies), named)

    for place, series in enumerate(panel.series):
        own = points[points["config"].isin(series.configs) & points["y"].notna()]
        style: dict[str, Any] = {"color": GREY, "lw": 0.6, "alpha": 0.6, "zorder": 1}
        label = f"{len(panel.series) - len(named)} more"
        if place in named:
            style, label = {"color": colour[place], "lw": 1.3}, legend_label(series.name)
        label = "_" if label in ax.get_legend_handles_labels()[1] else label
        for level in own[own["x"].isna()].itertuples():
            ax.axhline(level.y, ls="--", label=label if own["x"].isna().all() else "_", **style)
            if np.isfinite(level.margin) and place in named:
                ends = level.y - level.margin, level.y + level.margin
                ax.axhspan(*ends, color=style["color"], alpha=0.12, linewidth=0)
        if len(own := own.dropna(subset="x").drop_duplicates(["x", "y"]).sort_values("x")):
            x = own["x"] + is_text * 0.7 * ((place + 0.5) / len(panel.series) - 0.5)
            joined = not is_text and own["x"].is_unique
            line = ("--" if own["exact"].all() else "-") if joined else ""
            ax.vlines(x, own["y"] - own["margin"], own["y"] + own["margin"], **style)
            marker = MARKERS[place % len(MARKERS)]
            ax.plot(x, own["y"], ls=line, marker=marker, markersize=4, label=label, **style)

    if is_text:
        _name_ticks(ax, values, most_ticks)
    else:
        _number_ticks(ax, np.sort(values), most_ticks)
    ax.use_sticky_edges = False
    ax.margins(x=0.07, y=0.08)
    return finish(ax, _TITLES.get(panel.axis, literal(panel.axis)), panel.quantity)


def _name_ticks(ax: Axes, names: Sequence[str], most: int) -> None:
    shown = [literal(name if len(name) <= 24 else f"{name[:12]}…{name[-11:]}") for name in names]
    crowded = len(shown) * max(map(len, shown)) > 4 * most
    ax.set_xticks(range(len(shown)), shown, rotation=90 * crowded)
    ax.set_xlim(-0.5, len(shown) - 0.5)


def _number_ticks(ax: Axes, values: np.ndarray, most: int) -> None:
    """At the values that were run, as many as have room, on the scale that spaces them best."""
    values = values[np.isfinite(values)]
    if not len(values):
        return
    positive, places = values[values > 0], values
    if values[0] >= 0 and len(positive) > 1 and positive[-1] >= 4 * positive[0]:
        if values[0]:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0], linscale=0.7)
        places = ax.xaxis.get_transform().transform(values)
    ticks = [0]
    for index in range(1, len(values)):
        if places[index] - places[ticks[-1]] >= np.ptp(places) / most:
            ticks.append(index)
    ax.set_xticks(
        values[ticks], [f"{x:.0f}" if 1e3 <= x < 1e6 else f"{x:.3g}" for x in values[ticks]]
    )
    ax.xaxis.set_minor_locator(NullLocator())
