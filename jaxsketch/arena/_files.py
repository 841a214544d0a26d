"""The files that the arena leaves in its folder."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxsketch.arena import _leaderboard, _scores
from jaxsketch.arena._plot import figure
from jaxsketch.report import _document
from jaxsketch.report._document import Code, Details, Heading, Notes, Page, Paragraph, Picture
from jaxsketch.report._folder import publish
from jaxsketch.report._pictures import render
from jaxsketch.report._units import with_error, with_unit

_BOLD = "Bold: the best, and those that a paired interval does not show to be worse."
_TUNED = "A tuned policy has its best settings for each problem, which were found on other seeds."
_SHADED = "A star marks a test problem. Cells above 1.25 are shaded, and those above 2 more deeply."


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
    note = "\n".join([_leaderboard.caption(results), _BOLD, *_leaderboard.notes(results)])
    by_problem = _leaderboard.by_problem(results, f"{note}\n* A test problem.")
    png = render(lambda: figure(results), dpi=130)
    return publish(
        Path(folder),
        {
            "arena.csv": _scores.table(results),
            "scores.csv": _scores.scores(results),
            "arena.tex": by_problem.latex(intervals=False),
            "scores.tex": _leaderboard.by_policy(results, note).latex(),
            "report.html": _page(results, png).html(),
            "arena.png": png,
        },
    )


def _page(results: xr.Dataset, png: bytes) -> Page:
    blocks: list[_document.Block] = [
        Notes(_leaderboard.notes(results)),
        Heading("Scores"),
        _leaderboard.by_policy(results, f"{_BOLD} {_TUNED}"),
        Picture("Regret, time and memory", "The tables have the figures.", png),
        Heading("Problem by problem"),
        _leaderboard.by_problem(results, _SHADED),
        Heading("The problems, and each policy's settings"),
        Paragraph(
            "Only the reference is given an intercept. The others get the rows as they are.",
            "quiet",
        ),
        *(
            _details(results.sel(problem=name), rows)
            for name, rows in _scores.table(results).groupby("problem", sort=False)
        ),
        Code("To repeat this run", results.attrs.get("command", "")),
    ]
    footer = _document.environment(results.attrs)
    return Page("Arena", "The arena", _leaderboard.caption(results), blocks, footer)


def _details(problem: xr.Dataset, rows: pd.DataFrame) -> Details:
    """One problem's description, and each policy's regret, costs and settings on it."""
    name, about, dim, arms, horizon = (
        problem[fact].item() for fact in ("problem", "about", "dim", "num_arms", "horizon")
    )
    columns = {
        "Policy": list(rows["policy"]),
        "Regret ± standard error": list(map(with_error, rows["regret"], rows["regret_se"])),
        "A run": [with_unit(seconds, "s") for seconds in rows["seconds"]],
        "State": [with_unit(size, "B") for size in rows["state_bytes"]],
        "Settings": list(rows["settings"]),
    }
    summary = f"{about} (d = {dim}, {arms} arms, {horizon:,} rounds)"
    return Details(name, summary, _document.Table.from_columns(columns, prose=[4]))
