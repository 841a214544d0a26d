"""Every method, tuned with one budget on seeds of its own: regret against time and memory."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import jaxsketch as js
from benchmarks import problems

ROUNDS = 1000
TUNING_SEEDS = 4
SEEDS = range(100, 120)  # The defaults of sketched_ucb were chosen on seeds 0 to 3.

_OPTIMISM = {"ridge": [0.1, 1.0, 10.0], "beta": [0.3, 3.0]}
_THOMPSON = {"ridge": [0.1, 1.0, 10.0], "beta": [0.03, 0.3]}
_UNCOMPENSATED = {"ridge": [1.0, 10.0, 100.0], "beta": [0.3, 3.0]}
_RATES = [0.03, 0.1, 0.3]
_NEURAL = {"learning_rate": [0.001, 0.003, 0.01], "beta": [0.03, 0.3]}
_FAST = {"sketch_size": 32, "block": "size"}

# Name: the constructor, its fixed arguments, and its six grid points.
METHODS: dict[str, tuple[str, dict[str, Any], dict[str, list[float]]]] = {
    "oful": ("oful", {}, _OPTIMISM),
    "linear_ts": ("linear_ts", {}, _THOMPSON),
    "sketched_ucb, untuned": ("sketched_ucb", {}, {}),
    "sketched_ucb(8)": ("sketched_ucb", {"sketch_size": 8}, _OPTIMISM),
    "sketched_ucb(16)": ("sketched_ucb", {"sketch_size": 16}, _OPTIMISM),
    "sketched_ucb(32)": ("sketched_ucb", {"sketch_size": 32}, _OPTIMISM),
    "soful(32), block=1": ("soful", {"sketch_size": 32}, _UNCOMPENSATED),
    "soful(32)": ("soful", _FAST, _UNCOMPENSATED),
    "cbscfd(32)": ("cbscfd", {"sketch_size": 32}, _OPTIMISM),
    "sketched_ts(32), compensated": ("sketched_ts", {**_FAST, "compensate": True}, _THOMPSON),
    "adaptive_soful": ("adaptive_soful", {}, _UNCOMPENSATED),
    "isvd_ucb(32)": ("isvd_ucb", _FAST, _UNCOMPENSATED),
    "cbrap(128)": ("cbrap", {"sketch_size": 128}, _OPTIMISM),
    "diagonal_ucb": ("diagonal_ucb", {}, _OPTIMISM),
    "epsilon_greedy": ("epsilon_greedy", {}, {"learning_rate": _RATES, "epsilon": [0.005, 0.05]}),
    "square_cb": ("square_cb", {}, {"learning_rate": _RATES, "gamma": [300.0, 3000.0]}),
    "mlp_ucb(32)": ("mlp_ucb", {"hidden": 8}, _NEURAL),
    "mlp_ucb, diagonal": ("mlp_ucb", {"hidden": 8, "diagonal": True}, _NEURAL),
}
_ONE_AT_A_TIME = ("oful", "linear_ts", "mlp_ucb")  # Two of their runs would not fit in cache.


def main(data: Path | None, out: Path) -> None:
    envs = {name: problems.real(name, data) for name in problems.FILES} if data else {}
    if not data:
        print("Without --data, mnist5k and cnae9 are left out.")
    envs |= {name: problems.synthetic(name) for name in problems.SPECTRA}
    tables = []
    for name, env in envs.items():
        tables.append(_compare(env, out / "compare" / name).assign(problem=name))
        print(f"\n{name}\n{tables[-1].round(3).to_string(index=False)}", flush=True)
    table = pd.concat(tables)
    table.to_csv(out / "compare.csv", index=False)
    _figure(table).savefig(out / "compare.png", dpi=110)


def _compare(env: Any, folder: Path) -> pd.DataFrame:
    parts = []
    for chunk_size in (1, 4):
        own = [
            {"name": name, "policy": policy, **fixed}
            for name, (policy, fixed, _) in METHODS.items()
            if (policy in _ONE_AT_A_TIME) == (chunk_size == 1)
        ]
        options = {"env": env, "horizon": ROUNDS, "chunk_size": chunk_size}
        tuning = js.tune(
            [config for config in own if METHODS[config["name"]][2]],
            seeds=TUNING_SEEDS,
            over=lambda name: METHODS[name][2],
            out=folder / f"tuning-{chunk_size}",
            **options,
        )
        configs = [*tuning.configs, *(c for c in own if not METHODS[c["name"]][2])]
        found = js.sweep(configs, seeds=SEEDS, out=folder / f"runs-{chunk_size}", **options)
        best = [
            ", ".join(f"{k}={c[k]:g}" for k in METHODS[name][2])
            for name, c in zip(found.policy.values, configs, strict=True)
        ]
        found = found.assign_coords(best=("config", best))
        parts.append(found.drop_vars(set(found.variables) - set(_NEEDED)))
    results = xr.concat(parts, "config", data_vars="minimal", compat="override", coords="minimal")

    regret = js.stats.mean_interval(results.isel(round=[-1]), "regret").isel(round=0)
    shares = [js.stats.kept_share(results, index, 0) for index in range(len(METHODS))]
    table = pd.DataFrame(
        {
            "method": results.policy,
            **{f"regret{end}": regret[key] for key, end in _ENDS.items()},
            **{f"kept{end}": [getattr(s, key) for s in shares] for key, end in _ENDS.items()},
            "microseconds": results.seconds * 1e6,
            "kilobytes": results.state_bytes / 1e3,
            "failed": results.failed.sum("seed"),
            "best": results.best,
        }
    )
    return table.set_index("method").loc[list(METHODS)].reset_index()


_ENDS = {"value": "", "low": "_low", "high": "_high"}
_NEEDED = (
    *("reward", "regret", "failed", "uniform_reward", "observed", "reward_squares"),
    *("seconds", "state_bytes", "policy", "label", "best", "seed", "round"),
)


def _figure(table: pd.DataFrame) -> Figure:
    names = list(table["problem"].unique())
    figure = Figure((2.6 * len(names) + 1, 7.5), layout="constrained")
    grid = figure.subplots(2, len(names), sharey="col", sharex="row", squeeze=False)
    costs = {"microseconds": "Time a round (µs, one core)", "kilobytes": "State (kB)"}
    colours = js.plots.colours(policy for policy, *_ in METHODS.values())
    for axes, name in zip(grid.T, names, strict=True):
        for ax, (cost, title) in zip(axes, costs.items(), strict=True):
            for index, row in enumerate(table[table["problem"] == name].itertuples()):
                ax.errorbar(
                    getattr(row, cost),
                    row.regret,
                    np.abs([[row.regret - row.regret_low], [row.regret_high - row.regret]]),
                    fmt="os*^vD<>PXpdhHo^sv"[index],
                    markersize=11 if index == 2 else 5,
                    color=colours[METHODS[row.method][0]],
                    label=row.method,
                )
            ax.set(xscale="log", yscale="log", xlabel=title)
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "2357" else "")
        axes[0].set_title(name)
    for ax in grid[:, 0]:
        ax.set_ylabel(f"Regret after {ROUNDS:,} rounds")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure
