"""The steps of a search for a sketch's size, as sentences and as a table."""

from collections.abc import Iterator, Sequence

from jaxsketch.report._document import Table
from jaxsketch.report._units import percent, with_interval
from jaxsketch.sizing._steps import Step
from jaxsketch.stats import Estimate

_WORDS = {
    "keeps": "passed",
    "falls_short": "fell short",
    "undecided": "was undecided when the budget of {seeds:,} seeds ran out",
    "log_too_short": "was undecided, and the log is too short for more seeds to help",
    "failed": "had runs that turned non-finite",
    "no_gain": "had no gain to keep",
}


def sentences(steps: Sequence[Step]) -> Iterator[str]:
    """A sentence for each policy, which says what became of each of its sizes."""
    for policy in dict.fromkeys(step.policy for step in steps):
        last = {step.sketch_size: step for step in steps if step.policy == policy}
        lead = "no size was confirmed"
        sizes: dict[str, list[int]] = {}
        for size, step in last.items():
            if step.confirms:
                lead = f"size {size:,} passed, and {step.seeds:,} fresh seeds confirmed it"
            else:
                words = _WORDS[step.outcome].format(seeds=step.seeds)
                sizes.setdefault("passed, but on fresh seeds " * step.fresh + words, []).append(
                    size
                )
        clauses = [_clause(own, words) for words, own in sizes.items()]
        yield f"For {policy}, {'; '.join([lead, *clauses])}."


def table(steps: Sequence[Step]) -> Table:
    """A row for each test that was made."""
    rows = [
        [
            step.policy,
            f"{step.sketch_size:,}",
            f"{step.seeds:,}" + " fresh" * step.fresh,
            with_interval(Estimate(step.kept, step.low, step.high, step.seeds), percent),
            "confirmed"
            if step.confirms
            else step.outcome.replace("_", " ").replace("keeps", "passes"),
        ]
        for step in steps
    ]
    return Table(["policy", "size", "seeds", "kept", "outcome"], rows)


def _clause(sizes: Sequence[int], words: str) -> str:
    *others, last = (f"{size:,}" for size in sizes)
    if others:
        return f"sizes {', '.join(others)} and {last} {words.replace('was ', 'were ')}"
    return f"size {last} {words}"
