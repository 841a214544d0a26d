"""The page of a sweep's report."""

import xarray as xr

from jaxsketch import stats
from jaxsketch.report._document import (
    Block,
    Code,
    Gallery,
    Heading,
    Notes,
    Page,
    Paragraph,
    Picture,
    environment,
)
from jaxsketch.report._recommend import Recommendation, Recommendations
from jaxsketch.report._table import configurations, policies_by_problems
from jaxsketch.report._units import counted

_MOST_SEEDS_LISTED = 20


def page(results: xr.Dataset, answers: Recommendations, pictures: list[Picture]) -> Page:
    """Lay out each problem's answer and table. Nothing is averaged over problems."""
    problems, attrs = stats.by_problem(results), results.attrs
    if len(problems) == 1:
        ((label, own),) = problems.items()
        attrs, subheading = own.attrs, _sizes(own)
        blocks: list[Block] = [
            _answer(answers[label]),
            Notes(_notes(own)),
            Gallery(pictures),
            Heading("Every configuration"),
            configurations(own, answers[label]),
            *_failures(own),
        ]
    else:
        nouns = {"problem": "problem", "seed": "seed", "config": "configuration"}
        subheading = " · ".join(counted(results.sizes[dim], noun) for dim, noun in nouns.items())
        blocks = [Notes(_notes(results)), Heading("Every problem"), policies_by_problems(results)]
        blocks += pictures
        for label, own in problems.items():
            blocks += _section(label, own, answers[label], results)

    blocks.append(Code("The data", attrs.get("description", "")))
    if attrs.get("command"):
        blocks.append(Code("To repeat this run", attrs["command"]))
    else:
        blocks.append(Code("The sweep's arguments", attrs.get("arguments", "")))
    data = attrs.get("data", "")
    heading = f"How small a sketch will do for {data}?" if data else "How small a sketch will do?"
    return Page(data, heading, subheading, blocks, environment(attrs))


def _section(label: str, own: xr.Dataset, answer: Recommendation, whole: xr.Dataset) -> list[Block]:
    """One of several problems, without the notes and the description that all of them share."""
    blocks: list[Block] = [
        Heading(label),
        Paragraph(_sizes(own), "quiet"),
        _answer(answer),
        Notes([note for note in _notes(own) if note not in _notes(whole)]),
        configurations(own, answer),
        *_failures(own),
    ]
    if "description" not in whole.attrs:
        blocks.append(Code(f"The data of {label}", own.attrs.get("description", "")))
    return blocks


def _answer(answer: Recommendation) -> Paragraph:
    return Paragraph(answer.sentence, "good" if answer.verdict == "found" else "caution")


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


def _failures(results: xr.Dataset) -> list[Block]:
    """List the seeds that failed, for each configuration that has any."""
    failed, lines = results["failed"].transpose("config", "seed").values, []
    for label, flags in zip(results["label"].values, failed, strict=True):
        if seeds := results["seed"].values[flags].tolist():
            listed = ", ".join(map(str, seeds[:_MOST_SEEDS_LISTED]))
            listed += ", ..." * (len(seeds) > _MOST_SEEDS_LISTED)
            which = f"seed{'s' * (len(seeds) > 1)} {listed}"
            lines.append(f"{label}: {len(seeds):,} of {counted(len(flags), 'run')} ({which})")
    if not lines:
        return [Paragraph("No run failed.", "quiet")]
    return [
        Paragraph("These runs turned non-finite, and are left out of every mean."),
        Notes(lines),
    ]
