"""The arena's scores as tables and sentences, for the page, LaTeX and the terminal alike."""

import itertools
import math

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
    sets = _shown_sets(results)
    overall = _scores.scores(results).query("set == 'all'")
    columns = [_cells(part, shaded=False) for part in sets.values()]
    rows = [
        [
            row.policy,
            *(column[place] for column in columns),
            MISSING if row.policy == NAME else f"{times(row.worst)} {row.worst_problem}",
            share(row.time_ratio),
            share(row.memory_ratio),
        ]
        for place, row in enumerate(overall.itertuples())
    ]
    titles = [f"{name.capitalize()} ({part.sizes['problem']})" for name, part in sets.items()]
    order = np.argsort(overall["regret_ratio"].to_numpy(), kind="stable")
    return Table(["Policy", *titles, "Worst", "Time", "Memory"], [rows[i] for i in order], note)


def by_problem(results: xr.Dataset, note: str) -> Table:
    """The reference's regret on each problem and the others' over it, then the means and costs."""
    others = results["policy"].values != NAME
    rows: list[list[str | Cell]] = []

    def add(title: str, regret: str, cells: list[Cell]) -> None:
        rows.append([title, regret, *itertools.compress(cells, others)])

    for place, name in enumerate(results["problem"].values):
        one = results.isel(problem=[place])
        regret = one["regret"].sel(policy=NAME).values.mean()
        add(name + "*" * one["test"].item(), number(float(f"{regret:.3g}")), _cells(one))
    sets = _shown_sets(results)
    for name, part in sets.items():
        add(f"Mean, {name}", "", _cells(part))
    overall = _scores.scores(results).query("set == 'all'")
    for cost in ("time", "memory"):
        add(cost.capitalize(), "", [Cell(share(x)) for x in overall[f"{cost}_ratio"]])
    count = results.sizes["problem"]
    header = ["Problem", "Reference's regret", *map(str, results["policy"].values[others])]
    return Table(header, rows, note, (count, count + len(sets)))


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
    """Training and test problems apart, if there are both."""
    sets = {name: part for name, part in _scores.sets(results).items() if name in _SHOWN_SETS}
    return sets if len(sets) == len(_SHOWN_SETS) else dict([sets.popitem()])


def _cells(results: xr.Dataset, shaded: bool = True) -> list[Cell]:
    """Each policy's score. The best is bold, and so are those that are not shown to be worse."""
    regret, scored = results["regret"].values, _scores.over_reference(results)
    rivals = (results["policy"].values != NAME) & ~np.isnan(scored.value)
    best = np.argmin(np.where(rivals, scored.value, np.inf))
    tied = rivals & (_scores.ratio(regret, regret[:, [best]]).low <= 1)
    tied[best] = rivals[best]
    return [
        Cell(
            "failed" if failed else times(value),
            f"{times(low)}–{times(high)}" if high > low else "",
            bold=bool(is_tied),
            shade="" if not (shaded and value > 1.25) else "dark" if value > 2 else "light",
        )
        for value, low, high, is_tied, failed in zip(
            *scored, tied, np.isnan(regret).any(axis=(0, 2)), strict=True
        )
    ]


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
