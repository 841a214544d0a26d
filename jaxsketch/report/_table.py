"""Policies by problems, with the best and those tied with it marked."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.report._latex import booktabs
from jaxsketch.report._units import with_error
from jaxsketch.stats._runs import Runs, is_replay, measure

ON_OFFER = (
    "Where a problem reacts, regret counts only what was still on offer: compare rewards too."
)
_FAILED = "†"
_MOST_COLUMNS = 4  # Of problems. With more, a page has no room for them side by side.


class Standings(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    bold: list[list[bool]]
    note: str


def table(
    results: xr.Dataset,
    variable: str | None = None,
    *,
    confidence: float = 0.95,
    transpose: bool | None = None,
) -> str:
    r"""A booktabs table of policies by problems, with the best and those tied with it in bold.

    Args:
        results: what `sweep` returns, or a selection of it.
        variable: "regret" or "reward". By default it is regret, wherever that is known.
        confidence: as in `stats.tied_with_best`.
        transpose: whether each problem has a row, and not a column. By default it has if there
            are more than four, and more than there are configurations.

    Returns:
        A `tabular` of means ± standard errors, to `\input` inside a `table` of your own.

    Examples:
        >>> "soful m=4 &" in js.report.table(results)
        True
    """
    header, rows, bold, note = standings(results, variable, confidence, transpose)
    rows = [[label, *(re.sub("^-", "−", cell) for cell in cells)] for label, *cells in rows]
    return booktabs(header, rows, bold, note=note)


def standings(
    results: xr.Dataset,
    variable: str | None = None,
    confidence: float = 0.95,
    transpose: bool | None = None,
) -> Standings:
    parts = stats.by_problem(results)
    count = results.sizes["config"]
    shown = {label: measure(own, variable) for label, own in parts.items()}
    names = {
        label: "reward an observed round" if name == "reward" and is_replay(parts[label]) else name
        for label, name in shown.items()
    }
    mixed = len(set(names.values())) > 1
    titles, columns, bold, untested = [], [], [], False
    for label, own in parts.items():
        means, errors, seeds = (x[:count] for x in Runs.of(own, shown[label]).means())
        marks = np.where(own["failed"].any("seed"), _FAILED, "")
        columns.append(
            [with_error(*x) + mark for *x, mark in zip(means, errors, marks, strict=True)]
        )
        bold.append(stats.tied_with_best(own, shown[label], confidence=confidence).values.tolist())
        titles.append(f"{label} ({names[label]})" if mixed else label or names[label].capitalize())
        untested |= bool((np.isnan(errors) & (seeds > 0)).any())

    note = (
        f"Mean {' or '.join(dict.fromkeys(names.values()))} at the horizon ± one standard error, "
        f"over {results.sizes['seed']:,} seeds.\nBold: the best on each problem, and those that a "
        f"paired test at {100 * confidence:g}% confidence does not show to be worse."
    )
    note += (
        "\nWhere there is no error, nothing can be tested: only the best mean is bold." * untested
    )
    if any(own.attrs.get("reacts") and shown[label] == "regret" for label, own in parts.items()):
        note += f"\n{ON_OFFER}"
    if results["failed"].any():
        note += (
            f"\n{_FAILED} Some runs failed, and are left out. The others may flatter the policy."
        )
    labels = [str(label) for label in results["label"].values]
    if transpose is None:
        transpose = len(parts) > max(_MOST_COLUMNS, count)
    if transpose:
        corner, header, leads = "Problem" * _problems.is_several(results), labels, titles
    else:
        corner, header, leads = "Policy", titles, labels
        columns, bold = np.transpose(columns).tolist(), np.transpose(bold).tolist()
    rows = [[lead, *cells] for lead, cells in zip(leads, columns, strict=True)]
    return Standings([corner, *header], rows, [[False, *flags] for flags in bold], note)
