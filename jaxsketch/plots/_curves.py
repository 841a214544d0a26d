"""Means against the round, with bands."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsketch import stats
from jaxsketch.plots._style import GREY, PALETTE, axes, colours, finish, legend_label, literal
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
    """
    count = results.sizes["round"]
    kept = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
    band = stats.mean_interval(results.isel(round=kept), variable, confidence=confidence)
    if "round" not in band.dims:
        raise ValueError(f"{variable} has one value a run, so it has no curve.")
    band = band.transpose("config", "round")
    rounds, means = band["round"].values, band["value"].values
    drawn = np.flatnonzero(~np.isnan(means).all(axis=1)).tolist()
    wanted = [config_index(results, config) for config in highlight]
    named = _by_interest(results, drawn, wanted)[: max(most, len(wanted))]
    colour = _distinct_colours(results, named)
    marker = "o" if count == 1 else ""

    ax = axes(ax)
    # The legend lists the curves in the order in which they end.
    for config in sorted(named, key=lambda config: -means[config, -1]):
        ax.plot(
            rounds,
            means[config],
            color=colour[config],
            linestyle="--" if results["exact"].values[config] else "-",
            linewidth=1.6,
            marker=marker,
            label=legend_label(str(results["label"].values[config])),
            zorder=3 if results["exact"].values[config] else 2,
        )
        low, high = band["low"].values[config], band["high"].values[config]
        ax.fill_between(rounds, low, high, color=colour[config], alpha=0.18, linewidth=0)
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


def _by_interest(results: xr.Dataset, configs: list[int], wanted: list[int]) -> list[int]:
    reward = np.nan_to_num(Runs.of(results).means()[0], nan=-np.inf)
    policy, size = results["policy"].values, results["sketch_size"].values
    seen: Counter[object] = Counter()
    rank = {}
    for config in sorted(configs, key=lambda config: (config not in wanted, -reward[config])):
        family = (policy[config], size[config])
        rank[config] = (config not in wanted, seen[family], seen[policy[config]])
        seen.update([family, policy[config]])
    return sorted(rank, key=rank.__getitem__)


def _distinct_colours(results: xr.Dataset, configs: list[int]) -> dict[int, str]:
    """The first configuration of a policy has that policy's colour, and the others a spare one."""
    policies = results["policy"].values
    own = colours(policies)
    first = {policies[config]: config for config in reversed(configs)}
    chosen = {config: own[policy] for policy, config in first.items()}
    spare = [colour for colour in PALETTE if colour not in chosen.values()] or list(PALETTE)
    others = (config for config in configs if config not in chosen)
    return chosen | {config: spare[i % len(spare)] for i, config in enumerate(others)}
