"""The tables of a sweep's report."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.report._document import Cell, Table
from jaxsketch.report._latex import floating
from jaxsketch.report._recommend import Recommendation
from jaxsketch.report._units import (
    MISSING,
    number,
    percent,
    times,
    with_error,
    with_interval,
    with_unit,
)
from jaxsketch.stats._runs import Runs, is_one_sample, is_replay, ranked_by, unlike_times

REACTING = (
    "Where a problem reacts, regret counts only what was still on offer: compare rewards too."
)
_MOST_COLUMNS = 4  # A printed page has room for this many problems side by side.

Variables = str | Sequence[str | None] | None


def table(
    results: xr.Dataset,
    variable: Variables = None,
    *,
    confidence: float = 0.95,
    transpose: bool | None = None,
    caption: bool = False,
) -> str:
    r"""A booktabs table of policies by problems, with the best and those tied with it in bold.

    Args:
        results: what `sweep` returns, or a selection of it.
        variable: "regret", "reward", "seconds" or "state_bytes", or a list of them. By default it
            is regret, wherever that is known.
        confidence: as in `stats.tied_with_best`.
        transpose: give each problem a row instead of a column. By default this is done if there
            are more than four problems, and more problems than configurations.
        caption: return a whole `table`, whose caption says how to read it. Otherwise that text is
            a comment.

    Returns:
        A `tabular` of means ± standard errors, to `\input` inside a `table` of your own.

    Examples:
        >>> "soful m=4 &" in js.report.table(results)
        True
    """
    found = policies_by_problems(results, variable, confidence, transpose)
    if caption:
        return floating(dataclasses.replace(found, note="").latex(), found.note)
    return found.latex()


def policies_by_problems(
    results: xr.Dataset,
    variable: Variables = None,
    confidence: float = 0.95,
    transpose: bool | None = None,
) -> Table:
    """Each policy's means on each problem. The arguments are those of `table`."""
    problems = stats.by_problem(results)
    variables = [variable] if variable is None or isinstance(variable, str) else variable or [None]
    columns = [
        (label, *_column(own, name, confidence))
        for label, own in problems.items()
        for name in variables
    ]
    names = list(dict.fromkeys(name for _, name, _ in columns))
    labels = [str(label) for label in results["label"].values]
    titles = [
        name.capitalize() if len(problems) == 1 else f"{label} ({name})"
        for label, name, _ in columns
    ]
    if len(names) == 1:
        titles = [label or name.capitalize() for label, name, _ in columns]

    notes = []
    if scores := [name for name in names if name not in ("time", "memory")]:
        notes += [
            f"Mean {' or '.join(scores)} at the horizon ± one standard error, over "
            f"{results.sizes['seed']:,} seeds.",
            f"Bold: the best on each problem, and those that a paired test at {100 * confidence:g}%"
            " confidence, with Bonferroni's correction, does not show to be worse. So a policy that"
            " varies much between seeds can be bold where one with a better mean is not.",
        ]
    means = (cell.text for _, name, cells in columns if name in scores for cell in cells)
    if any("±" not in text and MISSING not in text for text in means):
        notes.append("Where there is no error, nothing can be tested: only the best mean is bold.")
    if "regret" in scores and any(own.attrs.get("reacts") for own in problems.values()):
        notes.append(REACTING)
    if "time" in names:
        notes += ["Time is µs a round ± one standard deviation.", unlike_times(results)]
    if results["failed"].any():
        notes.append("† Some runs failed, and are left out. The others may flatter the policy.")
    note = "\n".join(filter(None, notes))

    if transpose or (transpose is None and len(columns) > max(_MOST_COLUMNS, len(labels))):
        rows = [[Cell(title), *cells] for title, (*_, cells) in zip(titles, columns, strict=True)]
        return Table(["Problem" if _problems.is_several(results) else "", *labels], rows, note)
    body = zip(labels, *(cells for *_, cells in columns), strict=True)
    return Table(["Policy", *titles], list(body), note)


def _column(results: xr.Dataset, variable: str | None, confidence: float) -> tuple[str, list[Cell]]:
    """The name of what is shown, and a cell for each configuration."""
    if variable == "seconds":
        return "time", list(map(Cell, _microseconds(results)))
    if variable == "state_bytes":
        return "memory", [Cell(with_unit(size, "B")) for size in results[variable].values]
    variable = ranked_by(results, variable)
    means, errors, _ = Runs.of(results, variable).means()
    best = stats.tied_with_best(results, variable, confidence=confidence).values
    cells = []
    for place, failed in enumerate(results["failed"].any("seed").values):
        text = re.sub("^-", "−", with_error(means[place], errors[place]))
        cells.append(Cell(f"{text}†" if failed else text, bold=bool(best[place])))
    name = "reward an observed round" if variable == "reward" and is_replay(results) else variable
    return name, cells


def _microseconds(costs: xr.Dataset | pd.DataFrame) -> list[str]:
    """Each time of a round, to three digits, with its standard deviation where that is known."""

    def show(time: float, spread: float) -> str:
        if not time > 0:
            return MISSING
        places = max(2 - math.floor(math.log10(time)), 0)
        return " ± ".join(f"{x:,.{places}f}" for x in (time, spread) if x >= 0)

    times = 1e6 * costs["seconds"].values
    spreads = 1e6 * costs["seconds_std"].values if "seconds_std" in costs else times * np.nan
    return list(map(show, times, spreads))


def brief(results: xr.Dataset) -> Table:
    """The main columns of one problem's summary, which fit a terminal."""
    summary, note = stats.summary(results), ""
    if "scale" in results.attrs:
        intercept = "with an" if results.attrs.get("intercept") else "and no"
        note = f"Features: --scale {results.attrs['scale']}, {intercept} intercept."
    columns = {"policy": list(summary["label"]), **_main_columns(summary, {})}
    return Table.from_columns(columns, note=f"{note} {unlike_times(results)}".strip())


def configurations(results: xr.Dataset, answer: Recommendation) -> Table:
    """Everything that was measured on one problem, with the best configuration first."""
    summary, reference, last = stats.summary(results), answer.reference, results.isel(round=[-1])
    score = "mean_reward" if is_replay(results) else "reward"
    summary = summary.sort_values(score, ascending=False, kind="stable")
    configs, compared = list(summary.index), {}
    if reference is not None and answer.verdict != "no_gain":
        of = Runs.of(results).measure
        shares = (stats.kept_share(last, config, reference, of=of) for config in configs)
        compared[f"share of {of} kept"] = [with_interval(share, percent) for share in shares]
    if reference is not None and summary["regret"].notna().any():
        ratios = (stats.regret_ratio(last, config, reference) for config in configs)
        compared["ratio of regrets"] = [with_interval(ratio, times) for ratio in ratios]

    tags: dict[int | None, list[str]] = {config: ["good enough"] for config in answer.good_enough}
    tags |= {reference: ["reference"], answer.config: ["cheapest"]}
    names = [Cell(label, tags=tags.get(config, ())) for config, label in summary["label"].items()]
    columns: dict[str, Any] = {"configuration": names, **_main_columns(summary, compared)}
    for name in summary.columns:
        if name.startswith("final_") and name in results.data_vars and summary[name].notna().any():
            columns[name.replace("_", " ")] = list(map(number, summary[name]))
    cheapest = None if answer.config is None else configs.index(answer.config)
    return Table.from_columns(columns, note=_how_to_read(results, answer), highlight=cheapest)


def _main_columns(summary: pd.DataFrame, compared: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return columns of the numeric settings (which a label may omit), the means and the costs."""
    others = summary.loc[:, "radius":].select_dtypes(float)
    columns = {
        name: [MISSING if math.isnan(value) else f"{value:g}" for value in values]
        for name, values in summary[["ridge", "beta", *others]].dropna(axis=1, how="all").items()
    }
    for name in ("mean_reward" if "mean_reward" in summary else "reward", "regret"):
        if summary[name].notna().any():
            means = zip(summary[name], summary[f"{name}_se"], strict=True)
            columns[name.replace("_", " ")] = [with_error(*x, places=1) for x in means]
    if "mean_reward" in summary:
        columns["observed"] = list(map(number, summary["observed"]))
    columns |= compared
    columns["µs/round"] = _microseconds(summary)
    columns["state size"] = [with_unit(size, "B") for size in summary["state_bytes"]]
    if summary["failed"].any():
        columns["failed"] = list(map(number, summary["failed"]))
    return columns


def _how_to_read(results: xr.Dataset, answer: Recommendation) -> str:
    note = "Means at the horizon ± one standard error, best first."
    if is_one_sample(results):
        note = (
            "Means at the horizon, best first. Errors are unknown: all seeds met the same rounds."
        )
    if is_replay(results):
        note += (
            " A mean reward is over the observed rounds, whose number is the effective sample size."
            " All seeds replay one log, so the errors include the log's own."
        )
    if answer.reference is not None and answer.verdict not in ("no_gain", "one_sample"):
        note += (
            " Each comparison with the reference has its own 95% interval, on paired seeds. “Good "
            "enough” is stricter: it allows for the number of sketches tried, and is never said of "
            "a sketch with a failed run."
        )
    return f"{note} A time has its standard deviation. {unlike_times(results)}".rstrip()
