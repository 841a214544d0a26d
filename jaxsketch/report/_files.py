"""The files that a report leaves in a folder."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.report._folder import publish
from jaxsketch.report._page import page, page_of_each
from jaxsketch.report._pictures import pdf, pictures, pictures_of_each
from jaxsketch.report._recommend import Recommendation, Recommendations, recommend
from jaxsketch.report._table import table
from jaxsketch.report._unrecorded import is_report


class Paper(NamedTuple):
    """The figures to write for a paper, beside the curves and the table."""

    against: Sequence[str] = ()
    width: float | str | None = None


def write(
    results: xr.Dataset, folder: str | os.PathLike[str], keep: float = 0.95, *, paper: bool = False
) -> Recommendation | Recommendations:
    """Write summary.csv, regret.png and report.html, each whole or not at all.

    A file of one of those names that jaxsketch did not write, or that was edited since, is left as
    it is. The new one then takes a name such as summary-2.csv, and a warning says so.

    Args:
        results: what `sweep` returns.
        folder: made if it is missing.
        keep: as in `recommend`.
        paper: write regret.pdf and table.tex too, as `plots.panels` and `table` make them.

    Returns:
        The recommendation that heads the page; for several problems, a dictionary of those.

    Examples:
        >>> import os
        >>> answer = js.report.write(results, "out")
        >>> os.path.exists("out/report.html")
        True
    """
    return write_files(results, Path(folder), keep, Paper() if paper else None)[0]


def write_files(
    results: xr.Dataset, folder: Path, keep: float, paper: Paper | None = None
) -> tuple[Recommendation | Recommendations, dict[str, Path]]:
    """`write`, which also says where each file went."""
    results = results if _problems.is_several(results) else _problems.one(results)
    answer, summary = recommend(results, keep), stats.summary(results)
    extra = _for_a_paper(results, paper) if paper else {}
    if isinstance(answer, Recommendation):
        drawn = pictures(results, answer)
        html = page(results, answer, drawn)
    else:
        drawn, summary = pictures_of_each(results), summary.reset_index("problem")
        html = page_of_each(results, answer, drawn)
    files = {
        "summary.csv": as_csv(summary).encode(errors="replace"),
        "regret.png": drawn[0].png,
        "report.html": html.encode(errors="replace"),
    }
    return answer, publish(folder, files | extra, is_report)


def _for_a_paper(results: xr.Dataset, paper: Paper) -> dict[str, bytes]:
    files = {"table.tex": table(results).encode()}
    for axis in dict.fromkeys([*paper.against, "round"]):
        name = "regret" if axis == "round" else "regret-" + re.sub(r"\W", "_", axis)
        files[f"{name}.pdf"] = pdf(results, axis, paper.width)
    return files


def as_csv(summary: pd.DataFrame) -> str:
    # With both line-end characters here, a name that holds either of them is quoted.
    return summary.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")


def _inert(cell: object) -> object:
    """Mark as text what a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
