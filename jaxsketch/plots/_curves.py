"""Plots means against the round, with confidence bands."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots import _style
from jaxsketch.stats._runs import Runs, config_index

_MOST_POINTS = 400


def curves(
    results: xr.Dataset,
    variable: str = "regret",
    *,
    ax: Axes | None = None,
    highlight: Sequence[int | str] = (),
    most: int = 10,
    confidence: float = 0.95,
) -> Axes:
    """Plot the mean of regret, reward or a diagnostic against the round, with pointwise bands.

    Up to `most` configurations are coloured and named: those in `highlight`, then the best of each
    policy, then the best at each size. The rest are grey. Exact policies are dashed.

    Args:
        results: what `sweep` returns.
        variable: "regret", "reward" or a diagnostic that was recorded.
        ax: where to draw; by default, a new pyplot figure.
        highlight: the numbers or labels of configurations that must be named.
        most: how many curves to name.
        confidence: of the bands.

    Returns:
        The axes.

    Examples:
        >>> js.plots.curves(results, "reward").get_ylabel()
        'Cumulative reward'
    """
    results = _problems.one(results)
    wanted = [config_index(results, config) for config in highlight]
    return draw(results, variable, choose_named([results], variable, wanted, most), confidence, ax)


def choose_named(
    problems: Sequence[xr.Dataset], variable: str, wanted: Sequence[int] = (), most: int = 10
) -> dict[int, dict[str, Any]]:
    """Style the configurations that the legend names. Their ranks are summed over the problems."""
    policy, size = problems[0]["policy"].values, problems[0]["sketch_size"].values
    rewards = [Runs.of(own).means()[0][: len(policy)] for own in problems]
    merit = pd.DataFrame(rewards).rank(axis=1, na_option="top").sum().to_numpy()
    seeds = sum(Runs.of(own, variable).means()[2][: len(policy)] for own in problems)
    seen: Counter[object] = Counter()
    rank = {}
    for config in sorted(
        np.flatnonzero(seeds).tolist(), key=lambda c: (c not in wanted, -merit[c])
    ):
        family = (policy[config], size[config])
        rank[config] = (config not in wanted, seen[family], seen[policy[config]])
        seen.update([family, policy[config]])
    named = sorted(sorted(rank, key=rank.__getitem__)[: max(most, len(wanted))])
    styles = _style.line_styles(problems[0], [[config] for config in named])
    return dict(zip(named, styles, strict=True))


def draw(
    results: xr.Dataset,
    variable: str,
    styles: dict[int, dict[str, Any]],
    confidence: float,
    ax: Axes | None,
) -> Axes:
    """Draw the curves at no more than 400 rounds. Those that have no style are grey and unnamed."""
    count = results.sizes["round"]
    kept = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
    band = stats.mean_interval(results.isel(round=kept), variable, confidence=confidence)
    if "round" not in band.dims:
        raise ValueError(f"{variable} has one value a run, so it has no curve.")
    means, low, high = (
        band[x].transpose("config", "round").values for x in ("value", "low", "high")
    )
    rounds, drawn = band["round"].values, np.flatnonzero(~np.isnan(means).all(axis=1))
    ax, named = _style.axes(ax), [config for config in styles if config in drawn]
    gap = max(len(rounds) // 5, 1)  # Between two markers, which are staggered among the lines.
    # The legend lists the curves in the order in which they end.
    for config in sorted(named, key=lambda config: -means[config, -1]):
        style: dict[str, Any] = styles[config] | {
            "markevery": (gap - 1 - gap * named.index(config) // len(named), gap),
            "label": _style.legend_label(str(band["label"].values[config])),
            "zorder": 3 if band["exact"].values[config] else 2,
        }
        ax.plot(rounds, means[config], **style)
        ax.fill_between(rounds, low[config], high[config], color=style["color"], alpha=0.18, lw=0)
    if rest := [config for config in drawn if config not in named]:
        lines = ax.plot(rounds, means[rest].T, marker="o" * (count == 1), **_style.UNNAMED)
        lines[0].set_label(f"{len(rest)} more")
    ticks = MaxNLocator(_style.room_for_ticks(ax), steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    ax.xaxis.set_major_locator(ticks)
    name = f"cumulative {variable}" if variable in ("regret", "reward") else variable
    return _style.finish(ax, "Round", _style.literal(name.replace("_", " ").capitalize()))
