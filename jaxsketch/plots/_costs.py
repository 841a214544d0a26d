"""Plots the final regret or reward against the time, the memory or the sketch's size."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxsketch._storage import _problems
from jaxsketch.plots import _finals
from jaxsketch.plots._finals import COSTS
from jaxsketch.plots._style import GREY, axes, finish, line_styles
from jaxsketch.stats._runs import Runs, config_index, ranked_by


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
        cost: "seconds", which is the time of a round, or "state_bytes".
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
    return _draw(results, cost, variable, ax, mark, confidence)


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
    return _draw(results, "sketch_size", "reward", ax, mark, 0.95)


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


def _draw(
    results: xr.Dataset,
    cost: str,
    variable: str | None,
    ax: Axes | None,
    mark: int | str | None,
    confidence: float,
) -> Axes:
    """`frontier`, whose cost may also be "sketch_size"."""
    results = _problems.one(results)
    variable, ax = ranked_by(results, variable), axes(ax)
    points = pd.DataFrame({x: results[x].values for x in ("policy", "sketch_size", "block")})
    points["y"], points["margin"] = _finals.finals(results, variable, confidence)
    points["loss"] = points["y"] * (1 if variable == "regret" else -1)
    if cost in COSTS:
        points["x"], points["x_margin"] = _finals.finals(results, cost, confidence)
        points = points[points["x"] > 0]
    else:
        points["x"] = pd.Series(_finals.sizes_reached(results)).replace(0, np.nan)
    # Uniform play is drawn as a line. As a point, its tiny cost would stretch the axis.
    points = points[points["y"].notna() & (points["policy"] != "uniform")]

    series = _series(points)
    styles = line_styles(results, [own.index.tolist() for own in series.values()])
    for (name, own), style in zip(series.items(), styles, strict=True):
        best = own.loc[own.groupby("sketch_size")["loss"].idxmin()]
        if len(rest := own.drop(best.index)):
            ax.plot(rest["x"], rest["y"], ".", color=style["color"], alpha=0.35)
        label = _finals.line_label(name, results, own.index.tolist(), cost == "seconds")
        _finals.draw_line(ax, best, style | {"label": label})
    if cost not in COSTS:
        _finals.set_ticks_at(ax, points["x"].to_numpy().round())
    elif len(points):
        _finals.set_cost_scale(ax, "x", points["x"], COSTS[cost][1])
        _draw_frontier(ax, points)
    if variable == "reward":
        _draw_uniform(ax, results, points)
    if mark is not None:
        point = points[points.index == config_index(results, mark)]
        ax.plot(point["x"], point["y"], "o", markersize=13, color="black", fillstyle="none")
    ax.use_sticky_edges = False
    ax.margins(y=0.08)
    title = COSTS[cost][0] if cost in COSTS else "Sketch size m"
    return finish(ax, title, _finals.y_label(results, variable))


def _series(points: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split the points by policy, and by block where one size was run with several blocks."""
    # Blocks that equal the sketch's size form one line, or each point would be its own.
    follows = (points["block"] == points["sketch_size"]) & (points["block"] > 1)
    shared = points[~follows].set_index(["policy", "block"]).index
    follows &= ~points.set_index(["policy", "block"]).index.isin(shared)
    points = points.assign(block=points["block"].astype(str).mask(follows, "size"))
    found: dict[str, pd.DataFrame] = {}
    for policy, own in points.groupby("policy", sort=False):
        if own.groupby("sketch_size")["block"].nunique().max() > 1 and own["block"].nunique() <= 4:
            found |= {f"{policy} block={b}": part for b, part in own.groupby("block", sort=False)}
        else:
            found[str(policy)] = own
    return found


def _draw_frontier(ax: Axes, points: pd.DataFrame) -> None:
    """A staircase through the points that no cheaper one beats."""
    points = points.sort_values(["x", "loss"])
    steps = points[points["loss"] == points["loss"].cummin()]
    x, y = [*steps["x"], ax.get_xlim()[1]], [*steps["y"], steps["y"].iloc[-1]]
    ax.step(x, y, where="post", color="#dddddd", lw=4, zorder=0.9, label="best at each cost")


def _draw_uniform(ax: Axes, results: xr.Dataset, points: pd.DataFrame) -> None:
    runs = Runs.of(results)
    if runs.uniform is not None:
        uniform = runs.means()[0][runs.uniform]
        low, high = points["y"].min(), points["y"].max()
        # Far below the points, the line would flatten the differences between them.
        if not uniform < low - (high - low):
            ax.axhline(uniform, color=GREY, ls=":", label="uniform play")
