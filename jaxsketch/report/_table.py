"""The tables of a sweep's report."""

import dataclasses
import math
import re
from collections.abc import Sequence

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
_FAILED = "†"
_MOST_COLUMNS = 4  # A printed page has room for this many problems side by side.
_COSTS = {"seconds": "time", "state_bytes": "memory"}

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
    rows = [
        [label, *(cell._replace(text=re.sub("^-", "−", cell.text)) for cell in cells)]
        for label, *cells in found.cells
    ]
    if caption:
        return floating(dataclasses.replace(found, rows=rows, note="").latex(), found.note)
    return dataclasses.replace(found, rows=rows).latex()


def policies_by_problems(
    results: xr.Dataset,
    variable: Variables = None,
    confidence: float = 0.95,
    transpose: bool | None = None,
) -> Table:
    """Each policy's means on each problem. The arguments are those of `table`."""
    problems, count = stats.by_problem(results), results.sizes["config"]
    variables = [variable] if variable is None or isinstance(variable, str) else variable
    found = [
        (label, *(_cost_column(own, name) if name in _COSTS else _column(own, name, confidence)))
        for label, own in problems.items()
        for name in variables or [None]
    ]
    names = list(dict.fromkeys(name for _, name, _ in found))
    titles = [
        name.capitalize() if len(problems) == 1 else f"{label} ({name})" for label, name, _ in found
    ]
    if len(names) == 1:
        titles = [label or name.capitalize() for label, name, _ in found]
    columns, notes = [cells for *_, cells in found], []
    if scores := [name for name in names if name not in _COSTS.values()]:
        notes += [
            f"Mean {' or '.join(scores)} at the horizon ± one standard error, over "
            f"{results.sizes['seed']:,} seeds.",
            f"Bold: the best on each problem, and those that a paired test at {100 * confidence:g}%"
            " confidence, with Bonferroni's correction, does not show to be worse. So a policy that"
            " varies much between seeds can be bold where one with a better mean is not.",
        ]
    means = (cell.text for _, name, cells in found if name in scores for cell in cells)
    if any("±" not in text and MISSING not in text for text in means):
        notes.append("Where there is no error, nothing can be tested: only the best mean is bold.")
    if "regret" in scores and any(own.attrs.get("reacts") for own in problems.values()):
        notes.append(REACTING)
    if "time" in names:
        notes.append(
            f"Time is µs a round ± one standard deviation. {unlike_times(results)}".strip()
        )
    if results["failed"].any():
        notes.append(
            f"{_FAILED} Some runs failed, and are left out. The others may flatter the policy."
        )

    labels, note = [str(label) for label in results["label"].values], "\n".join(notes)
    if transpose is None:
        transpose = len(columns) > max(_MOST_COLUMNS, count)
    if transpose:
        rows = [[Cell(title), *cells] for title, cells in zip(titles, columns, strict=True)]
        return Table(["Problem" if _problems.is_several(results) else "", *labels], rows, note)
    return Table(["Policy", *titles], list(zip(labels, *columns, strict=True)), note)


def _column(results: xr.Dataset, variable: str | None, confidence: float) -> tuple[str, list[Cell]]:
    """The name of what is shown, and a cell for each configuration."""
    variable = ranked_by(results, variable)
    means, errors, _ = (x[: results.sizes["config"]] for x in Runs.of(results, variable).means())
    marks = np.where(results["failed"].any("seed"), _FAILED, "")
    best = stats.tied_with_best(results, variable, confidence=confidence).values.tolist()
    cells = zip(map(with_error, means, errors), marks, best, strict=True)
    name = "reward an observed round" if variable == "reward" and is_replay(results) else variable
    return name, [Cell(text + mark, bold=bold) for text, mark, bold in cells]


def _cost_column(results: xr.Dataset, cost: str | None) -> tuple[str, list[Cell]]:
    if cost == "seconds":
        return "time", list(map(Cell, _microseconds(results)))
    return "memory", [Cell(with_unit(size, "B")) for size in results["state_bytes"].values]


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


def configurations(results: xr.Dataset, answer: Recommendation) -> Table:
    """Everything that was measured on one problem, with the best configuration first."""
    summary = stats.summary(results)
    replay = "mean_reward" in summary
    score = "mean_reward" if replay else "reward"
    summary = summary.sort_values(score, ascending=False, kind="stable")
    configs, reference, last = list(summary.index), answer.reference, results.isel(round=[-1])

    tags: dict[int | None, list[str]] = {config: ["good enough"] for config in answer.good_enough}
    tags |= {reference: ["reference"], answer.config: ["cheapest"]}
    names = [Cell(label, tags=tags.get(config, ())) for config, label in summary["label"].items()]
    columns: dict[str, Sequence[str | Cell]] = {"Configuration": names, **_settings(summary)}
    columns["Reward an observed round" if replay else "Reward"] = _means(summary, score)
    if replay:
        columns["Effective sample size"] = list(map(number, summary["observed"]))
    if reference is not None and answer.verdict != "no_gain":
        of = Runs.of(results).measure
        shares = (stats.kept_share(last, config, reference, of=of) for config in configs)
        columns[f"Share of {of} kept"] = [with_interval(share, percent) for share in shares]
    if summary["regret"].notna().any():
        columns["Regret"] = _means(summary, "regret")
        if reference is not None:
            ratios = (stats.regret_ratio(last, config, reference) for config in configs)
            columns["Ratio of regrets"] = [with_interval(ratio, times) for ratio in ratios]
    columns["µs a round"] = _microseconds(summary)
    columns["Memory"] = [with_unit(size, "B") for size in summary["state_bytes"]]
    for name in summary.columns:
        if name.startswith("final_") and name in results.data_vars and summary[name].notna().any():
            columns[name.replace("_", " ").capitalize()] = list(map(number, summary[name]))
    if summary["failed"].any():
        columns["Failed runs"] = list(map(number, summary["failed"]))

    cheapest = None if answer.config is None else configs.index(answer.config)
    return Table.from_columns(columns, note=_how_to_read(results, answer), highlight=cheapest)


def _how_to_read(results: xr.Dataset, answer: Recommendation) -> str:
    note = "Means at the horizon ± one standard error, best first."
    if is_one_sample(results):
        note = (
            "Means at the horizon, best first. All seeds met the same rounds, so no error can be "
            "given."
        )
    if is_replay(results):
        note += (
            " All seeds replay one log, so the errors include the log's own, which more seeds do "
            "not reduce."
        )
    if answer.reference is not None and answer.verdict not in ("no_gain", "one_sample"):
        note += (
            " Each comparison with the reference has its own 95% interval, on paired seeds. “Good "
            "enough” is stricter: it allows for the number of sketches tried, and is never said of "
            "a sketch with a failed run."
        )
    return f"{note} A time has its standard deviation. {unlike_times(results)}".rstrip()


def brief(results: xr.Dataset) -> Table:
    """The main columns of one problem's summary, which fit a terminal."""
    summary = stats.summary(results)
    columns = {"policy": list(summary["label"]), **_settings(summary)}
    for name in ["mean_reward"] if "mean_reward" in summary else ["reward", "regret"]:
        columns[name.replace("_", " ")] = _means(summary, name, places=1)
    if "observed" in summary:
        columns["observed"] = list(map(number, summary["observed"]))
    columns["µs/round"] = _microseconds(summary)
    columns["kB"] = [f"{size / 1e3:,.1f}" for size in summary["state_bytes"]]
    if summary["failed"].any():
        columns["failed"] = list(map(str, summary["failed"]))
    note = ""
    if "scale" in results.attrs:
        intercept = "with an" if results.attrs.get("intercept") else "and no"
        note = f"Features: --scale {results.attrs['scale']}, {intercept} intercept."
    return Table.from_columns(columns, note=f"{note} {unlike_times(results)}".strip())


def _means(summary: pd.DataFrame, name: str, places: int = 0) -> list[str]:
    pairs = zip(summary[name], summary[f"{name}_se"], strict=True)
    return [with_error(mean, error, places) for mean, error in pairs]


def _settings(summary: pd.DataFrame) -> dict[str, list[str]]:
    """Ridge, beta and the other numeric settings, which a label does not always show."""
    others = summary.loc[:, "radius":].select_dtypes(float)
    settings = summary[["ridge", "beta", *others]].dropna(axis=1, how="all")
    return {
        name: [MISSING if math.isnan(value) else f"{value:g}" for value in settings[name]]
        for name in settings
    }
