"""The files that the arena leaves in its folder."""

import os
from pathlib import Path

import xarray as xr

from jaxsketch.arena import _scores, _standings
from jaxsketch.arena._picture import picture
from jaxsketch.report import _units, booktabs
from jaxsketch.report._folder import publish
from jaxsketch.report._page import FACTS, template

_BOLD = "Bold: the best, and those that a paired interval does not show to be worse."


def write(results: xr.Dataset, folder: str | os.PathLike[str]) -> dict[str, Path]:
    """Write arena.csv, scores.csv, arena.tex, scores.tex, arena.png and report.html.

    A file of one of those names that jaxsketch did not write, or that was edited since, is left as
    it is. The new one then takes a name such as arena-2.csv, and a warning says so.

    Args:
        results: what `run` returns, or a selection of its problems.
        folder: made if it is missing.

    Returns:
        Where each file went, by its usual name.

    Examples:
        >>> js.arena.write(results, "arena")["report.html"]  # doctest: +SKIP
    """
    by_policy, by_problem = _standings.by_policy(results), _standings.by_problem(results)
    caption, notes, png = _standings.caption(results), _standings.notes(results), picture(results)
    note = "\n".join([caption, _BOLD, *notes])
    page = template("arena.html", "jaxsketch.arena").render(
        data="Arena",
        facts={title: results.attrs[name] for name, title in FACTS.items()},
        results=results,
        units=_units,
        caption=caption,
        bold=_BOLD,
        notes=notes,
        png=png,
        by_policy=by_policy,
        by_problem=by_problem,
        runs=_scores.table(results),
    )
    texts = {
        "arena.csv": _scores.table(results),
        "scores.csv": _scores.scores(results),
        "arena.tex": _tex(by_problem, f"{note}\n* A test problem.", intervals=False),
        "scores.tex": _tex(by_policy, note, intervals=True),
        "report.html": page,
    }
    return publish(Path(folder), texts | {"arena.png": png})


def _tex(standings: _standings.Standings, note: str, intervals: bool) -> str:
    header, rows, rules = standings
    texts = [[str(cell) if intervals else cell.text for cell in row] for row in rows]
    bold = [[cell.best for cell in row] for row in rows]
    return booktabs(header, texts, bold, rules=rules, note=note)
