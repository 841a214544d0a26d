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
from jaxsketch.plots._style import GREY, Styles, axes, finish, legend_label, literal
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
    band = mean_curves(results, variable, confidence)
    wanted = [config_index(results, config) for config in highlight]
    named = choose_named([results], wanted, most, _with_a_curve(band))
    return draw(axes(ax), band, variable, Styles(results).of_configs(named), 1.6)


def mean_curves(results: xr.Dataset, variable: str, confidence: float) -> xr.Dataset:
    """Return each configuration's mean and interval, at no more than 400 rounds."""
    count = results.sizes["round"]
    kept = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
    band = stats.mean_interval(results.isel(round=kept), variable, confidence=confidence)
    if "round" not in band.dims:
        raise ValueError(f"{variable} has one value a run, so it has no curve.")
    return band.transpose("config", "round")


def _with_a_curve(band: xr.Dataset) -> list[int]:
    return np.flatnonzero(band["value"].notnull().any("round")).tolist()


def draw(
    ax: Axes, band: xr.Dataset, variable: str, styles: dict[int, dict[str, Any]], linewidth: float
) -> Axes:
    """Draw the curves of `mean_curves`. Those that have no style are grey and unnamed."""
    rounds, means, drawn = band["round"].values, band["value"].values, _with_a_curve(band)
    named = [config for config in styles if config in drawn]
    marker = "o" if len(rounds) == 1 else ""
    gap = max(len(rounds) // 5, 1)  # Between two markers, which are staggered among the lines.
    # The legend lists the curves in the order in which they end.
    for config in sorted(named, key=lambda config: -means[config, -1]):
        ax.plot(
            rounds,
            means[config],
            **styles[config],
            linewidth=linewidth,
            markersize=2.8 * linewidth,
            markevery=slice(gap - 1 - gap * named.index(config) // len(named), None, gap),
            label=legend_label(str(band["label"].values[config])),
            zorder=3 if band["exact"].values[config] else 2,
        )
        low, high = band["low"].values[config], band["high"].values[config]
        ax.fill_between(rounds, low, high, color=styles[config]["color"], alpha=0.18, linewidth=0)
    if rest := [config for config in drawn if config not in named]:
        lines = ax.plot(
            rounds, means[rest].T, color=GREY, lw=0.6, alpha=0.5, marker=marker, zorder=1
        )
        lines[0].set_label(f"{len(rest)} more")
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    name = literal(variable.replace("_", " "))
    cumulative = variable in ("regret", "reward")
    return finish(ax, "Round", f"Cumulative {name}" if cumulative else name.capitalize())


def choose_named(
    problems: Sequence[xr.Dataset],
    wanted: Sequence[int] = (),
    most: int = 10,
    among: Sequence[int] | None = None,
) -> list[int]:
    """Choose the configurations that the legend names, by their ranks summed over problems."""
    policy, size = problems[0]["policy"].values, problems[0]["sketch_size"].values
    rewards = [Runs.of(own).means()[0][: len(policy)] for own in problems]
    merit = pd.DataFrame(rewards).rank(axis=1, na_option="top").sum().to_numpy()
    seen: Counter[object] = Counter()
    rank = {}
    configs = range(len(policy)) if among is None else among
    for config in sorted(configs, key=lambda config: (config not in wanted, -merit[config])):
        family = (policy[config], size[config])
        rank[config] = (config not in wanted, seen[family], seen[policy[config]])
        seen.update([family, policy[config]])
    return sorted(rank, key=rank.__getitem__)[: max(most, len(wanted))]
