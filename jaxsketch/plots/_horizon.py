"""Plots of what was measured at the horizon, against an axis of the sweep or against a cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots import _lines, _style
from jaxsketch.plots._style import COSTS, TITLES
from jaxsketch.stats import _runs

_MOST_NAMED = 12
_MOST_BLOCKS = 4  # A policy that was run with more values of `block` gets only one line.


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
    settings = ["sketch_size", "block", *_runs.argument_names(first), "radius", "ridge", "beta"]
    of_problems = ["problem", *_problems.axes(results)] if _problems.is_several(results) else []
    if axis in of_problems:
        groups, panels = _lines.each_alone(first), _group_problems(results, axis)
    elif axis in settings:
        groups = _lines.along(first, axis, ["tuned", *settings])
        panels = {label: {label: _lines.axis_values(own, axis)} for label, own in problems.items()}
    else:
        known = ", ".join([*settings, *of_problems])
        raise ValueError(f"These results have no axis {axis!r}. They have: {known}.")
    if all(np.all(pd.isna(x)) for panel in panels.values() for x in panel.values()):
        raise ValueError(f"Nothing in these results has a {axis}.")
    lines = _lines.style(first, groups, _MOST_NAMED, shows_time=variable == "seconds")

    def draw(panel: dict[str, Any], ax: Axes) -> Axes:
        """Draw one panel. It maps a problem's label to one x, or to an x per configuration."""
        has_regret = any(_runs.ranked_by(problems[label], None) == "regret" for label in panel)
        shown = variable or ("regret" if has_regret else "reward")
        title, *others = {_title(problems[label], shown) for label in panel}
        if others:
            raise ValueError("The rewards of logs and of other problems cannot share a plot.")
        parts = (
            _points(problems[label], shown, confidence).assign(x=x) for label, x in panel.items()
        )
        _draw_lines(ax, points := pd.concat(parts), lines, axis)
        if shown in COSTS:
            _style.set_log_scale(ax, "y", points["y"].to_numpy(), COSTS[shown])
        return _style.finish(ax, TITLES.get(axis, axis), title)

    return {title: partial(draw, panel) for title, panel in panels.items()}


def _group_problems(results: xr.Dataset, axis: str) -> dict[str, dict[str, Any]]:
    """Group the problems that differ in this axis alone, and give each one's value of it."""
    labels, pattern = list(map(str, results["problem"].values)), _lines.in_label(axis)
    values = dict(zip(labels, _lines.axis_values(results, axis), strict=True))
    texts = {label: found[1] for label in labels if (found := pattern.search(label))}
    if any(pd.isna(values[label]) for label in texts):  # A value of None makes the axis text.
        values = dict(texts)
    panels: dict[str, dict[str, Any]] = {}
    for label, value in values.items():
        if not pd.isna(value):
            title = pattern.sub("", label).strip() if label in texts else ""
            panels.setdefault(title, {})[label] = value
    return panels


def frontier(
    results: xr.Dataset,
    cost: str = "seconds",
    variable: str | None = None,
    *,
    ax: Axes | None = None,
    mark: int | str | None = None,
    confidence: float = 0.95,
) -> Axes:
    """Plot regret at the horizon against a cost, and the least regret that each cost allows.

    A line joins each method's best setting at each size, and dots are its other settings.

    Args:
        results: what `sweep` returns, for one problem. `panels` takes several.
        cost: "seconds", which is the time per round, or "state_bytes".
        variable: "regret" or "reward". By default it is regret, wherever that is known.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.
        confidence: of the vertical bars. A time's bar is one standard deviation of its timings.

    Returns:
        The axes.

    Examples:
        >>> js.plots.frontier(results, cost="state_bytes").get_xlabel()
        'Memory of the state'
    """
    if cost not in COSTS:
        raise ValueError(f"cost must be 'seconds' or 'state_bytes', got {cost!r}.")
    return _best_at_each_size(results, cost, variable, ax, mark, confidence)


def reward_against_size(
    results: xr.Dataset, *, ax: Axes | None = None, mark: int | str | None = None
) -> Axes:
    """Plot the final reward against the sketch's size, with 95% intervals.

    A line joins each policy's best setting at each size. A policy with no size is horizontal.

    Args:
        results: what `sweep` returns.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.

    Returns:
        The axes.

    Examples:
        >>> js.plots.reward_against_size(results, mark="soful m=4").get_xlabel()
        'Sketch size m'
    """
    return _best_at_each_size(results, "sketch_size", "reward", ax, mark, 0.95)


def reward_against_time(
    results: xr.Dataset, *, ax: Axes | None = None, mark: int | str | None = None
) -> Axes:
    """The `frontier` of the reward against the measured time of one round.

    Args:
        results: what `sweep` returns.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.

    Returns:
        The axes.

    Examples:
        >>> js.plots.reward_against_time(results, mark="soful m=4").get_xlabel()
        'Time a round'
    """
    return frontier(results, "seconds", "reward", ax=ax, mark=mark)


def reward_against_memory(
    results: xr.Dataset, *, ax: Axes | None = None, mark: int | str | None = None
) -> Axes:
    """The `frontier` of the reward against the bytes of the policy's state.

    Args:
        results: what `sweep` returns.
        ax: where to draw; by default, a new pyplot figure.
        mark: the number or label of a configuration to circle.

    Returns:
        The axes.

    Examples:
        >>> js.plots.reward_against_memory(results, mark="soful m=4").get_xlabel()
        'Memory of the state'
    """
    return frontier(results, "state_bytes", "reward", ax=ax, mark=mark)


def _best_at_each_size(
    results: xr.Dataset,
    cost: str,
    variable: str | None,
    ax: Axes | None,
    mark: int | str | None,
    confidence: float,
) -> Axes:
    """`frontier`, whose cost may also be "sketch_size"."""
    results = _problems.one(results)
    variable, ax = _runs.ranked_by(results, variable), _style.axes(ax)
    points = _points(results, variable, confidence).assign(x=_runs.sizes_reached(results))
    points["loss"] = points["y"] * (1 if variable == "regret" else -1)
    # Uniform play is drawn as a line. As a point, its tiny cost would stretch the axis.
    is_shown = points["y"].notna() & (results["policy"].values != "uniform")
    if cost in COSTS:
        points[["x", "x_margin"]] = _points(results, cost, confidence)
        is_shown &= points["x"] > 0
    points = points.assign(size=results["sketch_size"].values)[is_shown].sort_values("size")

    lines = []
    for line in _lines.style(results, _by_block(results), shows_time=cost == "seconds"):
        own = points[points.index.isin(line.configs)]
        best = own.sort_index().groupby("size")["loss"].idxmin().tolist()
        if len(rest := own.drop(best)):
            ax.plot(rest["x"], rest["y"], ".", color=line.style["color"], alpha=0.35)
        lines.append(line._replace(configs=best))
    _draw_lines(ax, points, lines, cost)
    if cost in COSTS and len(points):
        _style.set_log_scale(ax, "x", points["x"].to_numpy(), COSTS[cost])
        _draw_frontier(ax, points)
    if variable == "reward":
        _draw_uniform(ax, results, points)
    if mark is not None:
        point = points[points.index == _runs.config_index(results, mark)]
        ax.plot(point["x"], point["y"], "o", markersize=13, color="black", fillstyle="none")
    return _style.finish(ax, TITLES[cost], _title(results, variable))


def _by_block(results: xr.Dataset) -> list[_lines.Group]:
    """Return a group for each policy, or for each of its blocks if it was run with a few."""
    policies, groups = results["policy"].values, []
    by_block = _lines.along(results, "sketch_size", ["sketch_size", "block"])
    for policy in dict.fromkeys(policies):
        own = [(name, configs) for name, configs in by_block if policies[configs[0]] == policy]
        whole = str(policy), np.flatnonzero(policies == policy).tolist()
        groups += own if len(own) <= _MOST_BLOCKS else [whole]
    return groups


def _draw_frontier(ax: Axes, points: pd.DataFrame) -> None:
    """Draw a staircase through the points that no cheaper one beats."""
    points = points.sort_values(["x", "loss"])
    steps = points[points["loss"] == points["loss"].cummin()]
    x, y = [*steps["x"], ax.get_xlim()[1]], [*steps["y"], steps["y"].iloc[-1]]
    ax.step(x, y, where="post", color="#dddddd", lw=4, zorder=0.9, label="best at each cost")


def _draw_uniform(ax: Axes, results: xr.Dataset, points: pd.DataFrame) -> None:
    runs = _runs.Runs.of(results)
    if runs.uniform is not None:
        uniform, low, high = runs.means()[0][runs.uniform], points["y"].min(), points["y"].max()
        # Far below the points, the line would flatten the differences between them.
        if not uniform < low - (high - low):
            ax.axhline(uniform, color=_style.GREY, ls=":", label="uniform play")


def _points(results: xr.Dataset, variable: str, confidence: float) -> pd.DataFrame:
    """Each configuration's cost or mean as `y`, and half its error bar as `margin`."""
    if variable in COSTS:
        margin = np.asarray(results.get(f"{variable}_std", np.nan))
        return pd.DataFrame({"y": results[variable].values, "margin": margin})
    means = _runs.final_means(results, variable)
    margin = _runs.critical(means["seeds"], confidence) * means["error"]
    return pd.DataFrame({"y": means["value"], "margin": margin})


def _title(results: xr.Dataset, variable: str) -> str:
    if variable == "reward":
        return "Reward an observed round" if _runs.is_replay(results) else "Total reward"
    return TITLES.get(variable) or variable.replace("_", " ").capitalize()


def _draw_lines(ax: Axes, points: pd.DataFrame, lines: list[_lines.Line], axis: str) -> None:
    """Draw points with their error bars. Their index is the configuration's position.

    A point whose `x` is missing is a horizontal line. Where `x` is text, no points are joined.
    Against a cost they are joined in the given order, since a larger sketch may be the faster one.
    """
    names = [value for value in points["x"].dropna().unique() if isinstance(value, str)]
    if names:
        points = points.assign(x=points["x"].map({name: x for x, name in enumerate(names)}))
    for place, (configs, style, is_named) in enumerate(lines):
        own = points[points.index.isin(configs)].dropna(subset="y").drop_duplicates(["x", "y"])
        own = own if axis in COSTS else own.sort_values("x")
        placed, horizontal = own.dropna(subset="x"), own[own["x"].isna()]
        if len(placed):
            x, y, margin = placed["x"], placed["y"], placed["margin"]
            if names:  # The lines' points stand side by side above each name.
                x = x + 0.7 * ((place + 0.5) / len(lines) - 0.5)
            bars = {name: style[name] for name in ("color", "alpha", "zorder") if name in style}
            ax.vlines(x, y - margin, y + margin, linewidth=1, **bars)
            if "x_margin" in placed:
                ax.hlines(y, x - placed["x_margin"], x + placed["x_margin"], linewidth=1, **bars)
            is_joined = axis in COSTS or (x.is_unique and not names)
            ax.plot(x, y, **style if is_joined else style | {"linestyle": ""})
        for y, margin in horizontal[["y", "margin"]].to_numpy():
            ax.axhline(y, **style)
            if is_named and np.isfinite(margin):
                ax.axhspan(y - margin, y + margin, color=style["color"], alpha=0.12, linewidth=0)
    if names:
        _style.set_named_ticks(ax, names)
    elif axis not in COSTS:
        _style.set_ticks_at(ax, points["x"].to_numpy(float))
    ax.use_sticky_edges = False
    ax.margins(x=0.07, y=0.08)
