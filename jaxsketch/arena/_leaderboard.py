"""The arena's scores as tables and sentences, for the page, LaTeX and the terminal alike."""

import itertools
import math
from typing import Any, Literal

import numpy as np
import xarray as xr

from jaxsketch.arena import _scores
from jaxsketch.arena._reference import NAME
from jaxsketch.report._document import Cell, Table
from jaxsketch.report._units import MISSING, counted, number
from jaxsketch.stats._runs import UNLIKE_TIMES

_SHOWN_SETS = ("all", "training", "test")


def by_policy(results: xr.Dataset, note: str) -> Table:
    """Each policy's scores and costs, the best policy first."""
    results = _scores.best_first(results)
    overall = _scores.overall(results)
    columns: dict[str, list[Any]] = {"Policy": list(overall["policy"])}
    for name, part in _shown_sets(results).items():
        columns[f"{name.capitalize()} ({part.sizes['problem']})"] = _cells(part, shaded=False)
    columns["Worst"] = [
        MISSING if row.policy == NAME else f"{times(row.worst)} {row.worst_problem}"
        for row in overall.itertuples()
    ]
    return Table.from_columns(columns | _costs(results), note=note)


def by_problem(results: xr.Dataset, note: str) -> Table:
    """The reference's regret on each problem and the others' over it, then the means and costs."""
    sets, rows = _shown_sets(results), list[tuple[str, str, list[Any]]]()
    for place, name in enumerate(results["problem"].values):
        one = results.isel(problem=[place])
        regret = number(float(f"{one['regret'].sel(policy=NAME).values.mean():.3g}"))
        rows.append((name + "*" * one["test"].item(), regret, _cells(one)))
    rows += [(f"Mean, {name}", "", _cells(part)) for name, part in sets.items()]
    rows += [(name, "", cells) for name, cells in _costs(results).items()]
    others, count = results["policy"].values != NAME, results.sizes["problem"]
    header = ["Problem", "Reference's regret", *map(str, results["policy"].values[others])]
    body = [[title, regret, *itertools.compress(cells, others)] for title, regret, cells in rows]
    return Table(header, body, note, rules=(count, count + len(sets)))


def notes(results: xr.Dataset) -> list[str]:
    """A sentence for each skipped problem, each policy that failed, and each search at an edge."""
    found = results.attrs["skipped"].splitlines()
    table = _scores.table(results)
    for policy, rows in table[table["failed"] > 0].groupby("policy", sort=False):
        where = ", ".join(
            f"{row.problem} ({row.failed} of {row.seeds})" for row in rows.itertuples()
        )
        found.append(f"Runs of {policy} failed on {where}, so it has no score there, and no mean.")
    found += [
        f"{row.policy} on {row.problem}: the best point is on the grid's edge ({row.edges})."
        for row in table[table["edges"] != ""].itertuples()
    ]
    in_jax = (results["backend"] == "jax").all("problem") if "backend" in results else np.False_
    if in_jax.any() and not in_jax.all():
        slower = results["policy"][in_jax & ~results["tuned"]].values
        found.append(UNLIKE_TIMES.format(", ".join(slower)))
    return found


def caption(results: xr.Dataset) -> str:
    suite = "quick suite" if results.attrs["quick"] else "suite"
    return (
        f"Regret over that of tuned exact OFUL with an intercept, on "
        f"{counted(results.sizes['problem'], 'problem')} of the arena's {suite}, version "
        f"{results.attrs['suite_version']}, and {results.sizes['seed']:,} seeds. Lower is better. "
        "Means are geometric, intervals are 95% on paired seeds, and time and memory are over the "
        "reference's too."
    )


def _shown_sets(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """All, training and test problems if there are both kinds, and otherwise the one kind."""
    sets = {name: part for name, part in _scores.sets(results).items() if name in _SHOWN_SETS}
    return sets if len(sets) == len(_SHOWN_SETS) else dict([sets.popitem()])


def _costs(results: xr.Dataset) -> dict[str, list[str]]:
    overall = _scores.overall(results)
    return {c.capitalize(): list(map(share, overall[f"{c}_ratio"])) for c in ("time", "memory")}


def _cells(results: xr.Dataset, shaded: bool = True) -> list[Cell]:
    """Each policy's score. The best is bold, and so are those that are not shown to be worse."""
    regret, scored = results["regret"].values, _scores.overall(results)
    rivals = (scored["policy"] != NAME) & scored["regret_ratio"].notna()
    best = np.argmin(np.where(rivals, scored["regret_ratio"], np.inf))
    _, low, _ = _scores.ratio(regret, regret[:, [best]])
    scored["bold"] = rivals & ((low <= 1) | (scored.index == best))
    return [
        Cell(
            "failed" if row.failed else times(row.regret_ratio),
            f"{times(row.ratio_low)}–{times(row.ratio_high)}" * (row.ratio_high > row.ratio_low),
            bold=row.bold,
            shade=_shade(row.regret_ratio) if shaded else "",
        )
        for row in scored.itertuples()
    ]


def _shade(ratio: float) -> Literal["", "light", "dark"]:
    return "dark" if ratio > 2 else "light" if ratio > 1.25 else ""


def times(ratio: float) -> str:
    """A ratio, to about three digits."""
    if not math.isfinite(ratio):
        return MISSING
    return f"{ratio:.2f}" if ratio < 9.995 else f"{ratio:.1f}" if ratio < 99.95 else f"{ratio:,.0f}"


def share(ratio: float) -> str:
    """As `times`, but a ratio below 0.1 is written as a fraction, such as 1/36."""
    if not 0 < ratio < 0.1:
        return times(ratio)
    return f"1/{float(f'{1 / ratio:.2g}'):,.0f}"
