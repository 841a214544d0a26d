"""Writes the report of a sweep: its summary, its plots and its page."""

import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.report._folder import publish
from jaxsketch.report._page import page
from jaxsketch.report._pictures import pdfs, pictures
from jaxsketch.report._recommend import Recommendation, Recommendations, recommend_each
from jaxsketch.report._table import table


def write(
    results: xr.Dataset, folder: str | os.PathLike[str], keep: float = 0.95, *, paper: bool = False
) -> Recommendation | Recommendations:
    """Write summary.csv, regret.png and report.html, each whole or not at all.

    A file of one of those names is replaced only if the folder's record shows that jaxsketch wrote
    it and that it was not edited since. Otherwise the new file takes a name such as summary-2.csv,
    and a warning says so.

    Args:
        results: what `sweep` returns.
        folder: it is made if it is missing.
        keep: as in `recommend`.
        paper: also write regret.pdf and table.tex, as `plots.panels` and `table` make them.

    Returns:
        The recommendation that heads the page. For several problems, a dictionary of them.

    Examples:
        >>> import os
        >>> answer = js.report.write(results, "out")
        >>> os.path.exists("out/report.html")
        True
    """
    answers, _ = write_files(results, Path(folder), keep, ["round"] if paper else [])
    return answers if _problems.is_several(results) else next(iter(answers.values()))


def write_files(
    results: xr.Dataset,
    folder: Path,
    keep: float,
    pdf_axes: Sequence[str],
    pdf_width: float | str | None = None,
    figures: bool = False,
) -> tuple[Recommendations, dict[str, Path]]:
    """Write the report, and return each problem's answer and the path of each file.

    For each of `pdf_axes` there is a PDF of regret against it. If there is any, so is table.tex.
    `figures` adds the whole set of `pdfs`, and table-time.tex.
    """
    answers = recommend_each(results, keep)
    summary, drawn = stats.summary(results), pictures(results, answers)
    files = {
        "summary.csv": summary.reset_index("problem") if _problems.is_several(results) else summary,
        "regret.png": drawn[0].png,
        "report.html": page(results, answers, drawn).html(),
    }
    if pdf_axes:
        files["table.tex"] = table(results)
    if figures:
        files["table-time.tex"] = table(results, [None, "seconds"], caption=True)
    files |= pdfs(results, pdf_axes, pdf_width, figures)
    return answers, publish(folder, files)
