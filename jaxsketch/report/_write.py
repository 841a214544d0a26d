"""Writes the report of a sweep: its summary, its plots and its page."""

import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.report import _document
from jaxsketch.report._document import Block, Code, Heading, Notes, Page, Paragraph, Picture
from jaxsketch.report._folder import publish
from jaxsketch.report._pictures import pdfs, pictures
from jaxsketch.report._recommend import Recommendation, Recommendations, recommend_each
from jaxsketch.report._table import configurations, policies_by_problems, table
from jaxsketch.report._units import counted

_MOST_SEEDS_LISTED = 20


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

    A PDF of regret is written for each of `pdf_axes`, and table.tex too unless they are empty.
    `figures` adds the other plots that `pdfs` can draw, and table-time.tex.
    """
    answers = recommend_each(results, keep)
    summary, drawn = stats.summary(results), pictures(results, answers)
    files = {
        "summary.csv": summary.reset_index("problem") if _problems.is_several(results) else summary,
        "regret.png": drawn[0].png,
        "report.html": _page(results, answers, drawn).html(),
    }
    if pdf_axes:
        files["table.tex"] = table(results)
    if figures:
        files["table-time.tex"] = table(results, [None, "seconds"], caption=True)
    files |= pdfs(results, pdf_axes, pdf_width, figures)
    return answers, publish(folder, files)


def _page(results: xr.Dataset, answers: Recommendations, drawn: list[Picture]) -> Page:
    """Lay out each problem's answer and table. Nothing is averaged over problems."""
    problems, blocks = stats.by_problem(results), list[Block]()
    if is_several := len(problems) > 1:
        shared_notes = _notes(results)
        blocks += [Notes(shared_notes), Heading("Every problem"), policies_by_problems(results)]
        blocks += drawn
    else:
        (results,) = problems.values()
    attrs = results.attrs
    for label, own in problems.items():
        answer = answers[label]
        verdict = Paragraph(answer.sentence, "good" if answer.verdict == "found" else "caution")
        if is_several:
            notes = Notes([note for note in _notes(own) if note not in shared_notes])
            blocks += [Heading(label), Paragraph(_sizes(own), "quiet"), verdict, notes]
        else:
            gallery = _document.Gallery(drawn)
            blocks += [verdict, Notes(_notes(own)), gallery, Heading("Every configuration")]
        blocks += [configurations(own, answer), Notes(_failures(own))]
        if "description" not in attrs:
            blocks.append(Code(f"The data of {label}", own.attrs.get("description", "")))

    blocks.append(Code("The data", attrs.get("description", "")))
    if attrs.get("command"):
        blocks.append(Code("To repeat this run", attrs["command"]))
    else:
        blocks.append(Code("The sweep's arguments", attrs.get("arguments", "")))
    data = attrs.get("data", "")
    heading = f"How small a sketch will do for {data}?" if data else "How small a sketch will do?"
    subheading = counted(len(problems), "problem") if is_several else _sizes(results)
    return Page(data, heading, subheading, blocks, _document.environment(attrs))


def _notes(results: xr.Dataset) -> list[str]:
    return [line for line in results.attrs.get("notes", "").splitlines() if line.strip()]


def _sizes(results: xr.Dataset) -> str:
    counts = {
        "feature": results.attrs.get("dim"),
        "arm": results.attrs.get("num_arms"),
        "round": results["round"].values[-1],
        "seed": results.sizes["seed"],
        "configuration": results.sizes["config"],
    }
    facts = [counted(int(count), noun) for noun, count in counts.items() if count]
    if "scale" in results.attrs:
        intercept = "with an intercept" if results.attrs.get("intercept") else "no intercept"
        facts += [f"scale: {results.attrs['scale']}", intercept]
    return " · ".join(facts)


def _failures(results: xr.Dataset) -> list[str]:
    """A sentence for each configuration that has failed runs."""
    failed, lines = results["failed"].transpose("config", "seed").values, []
    for label, flags in zip(results["label"].values, failed, strict=True):
        if seeds := results["seed"].values[flags].tolist():
            listed = ", ".join(map(str, seeds[:_MOST_SEEDS_LISTED]))
            listed += ", ..." * (len(seeds) > _MOST_SEEDS_LISTED)
            runs = f"{len(seeds):,} of {counted(len(flags), 'run')}"
            which = f"seed{'s' * (len(seeds) > 1)} {listed}"
            lines.append(f"Means of {label} leave out {runs} ({which}), which turned non-finite.")
    return lines
