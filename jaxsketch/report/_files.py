"""The files that a report leaves in a folder."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxsketch import stats
from jaxsketch._files import write_atomically
from jaxsketch.report._page import page
from jaxsketch.report._pictures import pictures
from jaxsketch.report._recommend import Recommendation, recommend


def write(
    results: xr.Dataset, folder: str | os.PathLike[str], keep: float = 0.95
) -> Recommendation:
    """Write summary.csv, regret.png and report.html in `folder`, each whole or not at all."""
    answer = recommend(results, keep)
    table = stats.summary(results)
    drawn = pictures(results, answer)
    files = {
        "summary.csv": _csv(table).encode(errors="replace"),
        "regret.png": drawn[0].png,
        "report.html": page(results, table, answer, drawn).encode(errors="replace"),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(Path(folder, name), content)
    return answer


def _csv(table: pd.DataFrame) -> str:
    # With both line-end characters here, a name that holds either of them is quoted.
    return table.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")


def _inert(cell: object) -> object:
    """Mark as text what a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
