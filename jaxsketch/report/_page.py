"""The page of a sweep's report."""

import xarray as xr

from jaxsketch import stats
from jaxsketch.report import _document
from jaxsketch.report._document import Block, Code, Heading, Notes, Page, Paragraph, Picture
from jaxsketch.report._recommend import Recommendations
from jaxsketch.report._table import configurations, policies_by_problems
from jaxsketch.report._units import counted

_MOST_SEEDS_LISTED = 20


def page(results: xr.Dataset, answers: Recommendations, pictures: list[Picture]) -> Page:
    """Lay out each problem's answer and table. Nothing is averaged over problems."""
    problems, blocks = stats.by_problem(results), list[Block]()
    if is_several := len(problems) > 1:
        subheading = counted(len(problems), "problem")
        blocks += [Notes(_notes(results)), Heading("Every problem"), policies_by_problems(results)]
        blocks += pictures
    else:
        (results,) = problems.values()
        subheading = _sizes(results)
    attrs = results.attrs
    for label, own in problems.items():
        answer = answers[label]
        verdict = Paragraph(answer.sentence, "good" if answer.verdict == "found" else "caution")
        if is_several:
            notes = Notes([note for note in _notes(own) if note not in _notes(results)])
            blocks += [Heading(label), Paragraph(_sizes(own), "quiet"), verdict, notes]
        else:
            gallery = _document.Gallery(pictures)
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
