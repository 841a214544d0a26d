"""Plots the final regret or a cost against an axis of the policies or of the environment."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots import _finals, _style
from jaxsketch.plots._finals import COSTS
from jaxsketch.stats._runs import argument_names, ranked_by

_TITLES = {"sketch_size": "Sketch size m", "dim": "Dimension d", "problem": ""}
_MOST_NAMED = 12

_Line: TypeAlias = tuple[str, list[int]]  # A name, and the positions of its configurations.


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
    (title, draw), *others = plan(results, axis, variable, confidence).items()
    if others:
        raise ValueError(
            f"Against {axis}, these results need {1 + len(others)} panels, such as "
            f"{title!r}. Select one with results.sel, or use js.plots.panels."
        )
    return draw(ax=_style.axes(ax))


def plan(
    results: xr.Dataset, axis: str, variable: str | None, confidence: float
) -> dict[str, Callable[..., Axes]]:
    """For the title of each panel that this axis needs, a function that draws it on `ax`."""
    problems = stats.by_problem(results)
    first = next(iter(problems.values()))
    settings = ["sketch_size", "block", *argument_names(first), "radius", "ridge", "beta"]
    of_problems = ["problem", *_problems.axes(results)] if _problems.is_several(results) else []
    if axis in of_problems:
        lines = [(str(label), [place]) for place, label in enumerate(first["label"].values)]
        groups = _group_problems(results, axis)
    elif axis in settings:
        lines = _policy_lines(first, axis, settings)
        groups = {label: {label: _values(own, axis)} for label, own in problems.items()}
    else:
        known = ", ".join([*settings, *of_problems])
        raise ValueError(f"These results have no axis {axis!r}. They have: {known}.")
    if all(np.all(pd.isna(x)) for group in groups.values() for x in group.values()):
        raise ValueError(f"Nothing in these results has a {axis}.")
    styled = _styled(first, lines, variable == "seconds")

    def draw(group: dict[str, Any], ax: Axes) -> Axes:
        """`group` has the x value, or each configuration's, for the labels of some problems."""
        has_regret = any(ranked_by(problems[label], None) == "regret" for label in group)
        shown, parts = variable or ("regret" if has_regret else "reward"), []
        quantity, *others = {_finals.y_label(problems[label], shown) for label in group}
        if others:
            raise ValueError("The rewards of logs and of other problems cannot share a plot.")
        for label, x in group.items():
            y, margin = _finals.finals(problems[label], shown, confidence)
            parts.append(pd.DataFrame({"x": x, "y": y, "margin": margin}))
        _draw_lines(ax, points := pd.concat(parts), styled)
        if shown in COSTS:
            _finals.set_cost_scale(ax, "y", points["y"], COSTS[shown][1])
        return _style.finish(ax, _TITLES.get(axis, _style.literal(axis)), quantity)

    return {title: functools.partial(draw, group) for title, group in groups.items()}


def _group_problems(results: xr.Dataset, axis: str) -> dict[str, dict[str, Any]]:
    """Group the problems that differ in this axis alone, and give each one's value of it."""
    labels = list(map(str, results["problem"].values))
    values = dict(zip(labels, _values(results, axis), strict=True))
    texts = {label: found[1] for label in labels if (found := _in_label(axis).search(label))}
    if any(pd.isna(values[label]) for label in texts):  # A value of None makes the axis text.
        values = dict(texts)
    groups: dict[str, dict[str, Any]] = {}
    for label, value in values.items():
        if not pd.isna(value):
            title = _in_label(axis).sub("", label).strip() if label in texts else ""
            groups.setdefault(title, {})[label] = value
    return groups


def _values(results: xr.Dataset, axis: str) -> np.ndarray:
    """Return an axis's values as floats, or else as text. A missing value is NaN or None."""
    values = results[axis].values
    if values.dtype.kind in "UO":
        return np.array([str(value) or None for value in values], object)
    lacking = (values == 0) & (axis in ("sketch_size", "block"))
    return np.where(lacking, np.nan, values)


def _policy_lines(results: xr.Dataset, axis: str, settings: Sequence[str]) -> list[_Line]:
    """Split each policy's configurations into lines that have one point for each value of `axis`.

    They are split by as few `settings` as possible, the earlier ones first. A line can then pass
    through tuned settings, which differ from point to point.
    """
    words = pd.DataFrame({name: _label_texts(results, name) for name in settings})
    tuned = results["tuned"].values if "tuned" in results.coords else False
    words.insert(0, "tuned", np.where(tuned, "tuned", ""))

    def split(name: str, own: pd.DataFrame) -> Iterator[_Line]:
        differing = (own.groupby(axis).nunique() > 1).any()
        sized = axis != "sketch_size" and bool(own["sketch_size"].any())
        if not (by := ["sketch_size"] * sized + differing.index[differing].tolist()):
            yield name, own.index.tolist()
            return
        for word, members in own.groupby(by[0], sort=False):
            yield from split(f"{name} {word}".strip(), members.assign(**{by[0]: ""}))

    policies = words.groupby(results["policy"].values, sort=False)
    return [line for policy, own in policies for line in split(str(policy), own)]


def _label_texts(results: xr.Dataset, name: str) -> list[str]:
    """Return a setting as each label spells it, such as m=20%, which all problems share."""
    short = "m" if name == "sketch_size" else name.removesuffix("_argument")
    words = []
    for label, value in zip(results["label"].values, _values(results, name), strict=True):
        if found := _in_label(short).search(str(label)):
            words.append(found[0].strip())
        elif pd.isna(value) or value == "constant":
            words.append("")
        else:
            words.append(f"{short}={value}" if isinstance(value, str) else f"{short}={value:.6g}")
    return words


def _in_label(name: str) -> re.Pattern[str]:
    """Return a pattern that finds `name=value` in a label."""
    return re.compile(rf"(?:^| ){re.escape(name)}=(.*?)(?= \w+=|$)")


def _styled(
    results: xr.Dataset, lines: list[_Line], shows_time: bool
) -> list[tuple[list[int], dict[str, Any]]]:
    """Each line's configurations and style. Beyond 12, lines are grey and share one label."""
    policies = results["policy"].values[[configs[0] for _, configs in lines]]
    # Each policy's first line is named before any policy's second.
    turns = pd.Series(policies).groupby(policies).cumcount().to_numpy()
    named = sorted(np.argsort(turns, kind="stable")[:_MOST_NAMED])
    unnamed = _style.UNNAMED | {"marker": ".", "label": f"{len(lines) - len(named)} more"}
    found = [(configs, unnamed) for _, configs in lines]
    styles = _style.line_styles(results, [lines[place][1] for place in named])
    for place, style in zip(named, styles, strict=True):
        name, configs = lines[place]
        style["label"] = _finals.line_label(name, results, configs, shows_time)
        found[place] = configs, style
    return found


def _draw_lines(
    ax: Axes, points: pd.DataFrame, lines: list[tuple[list[int], dict[str, Any]]]
) -> None:
    """Draw points whose index is the configuration's position, and whose `x` may be text."""
    names = [value for value in points["x"].dropna().unique() if isinstance(value, str)]
    if names:
        points = points.assign(x=points["x"].map({name: x for x, name in enumerate(names)}))
    for place, (configs, style) in enumerate(lines):
        own = points.loc[configs].dropna(subset="y").drop_duplicates(["x", "y"]).sort_values("x")
        if names:  # The lines' points stand side by side above each name.
            own["x"] += 0.7 * ((place + 0.5) / len(lines) - 0.5)
        x = own["x"].dropna()
        is_joined = x.empty or (x.is_unique and not names)
        _finals.draw_line(ax, own, style if is_joined else style | {"linestyle": ""})
    if names:
        shown = [name if len(name) <= 24 else f"{name[:12]}…{name[-11:]}" for name in names]
        crowded = len(shown) * max(map(len, shown)) > 4 * _style.room_for_ticks(ax)
        ax.set_xticks(range(len(shown)), map(_style.literal, shown), rotation=90 * crowded)
        ax.set_xlim(-0.5, len(shown) - 0.5)
    else:
        _finals.set_ticks_at(ax, points["x"].to_numpy(float))
    ax.use_sticky_edges = False
    ax.margins(x=0.07, y=0.08)
