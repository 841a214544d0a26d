"""The steps of a search for a sketch's size, as sentences and as a table."""

from collections.abc import Iterator, Sequence

from jaxsketch.report._document import Table
from jaxsketch.report._units import percent, with_interval
from jaxsketch.sizing._record import Step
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
        clauses, sizes = ["no size was confirmed"], dict[str, list[str]]()
        for size, step in {s.sketch_size: s for s in steps if s.policy == policy}.items():
            words = "passed, but on fresh seeds " * step.fresh + _WORDS[step.outcome]
            if step.confirms:
                clauses[0] = f"size {size:,} passed, and {step.seeds:,} fresh seeds confirmed it"
            else:
                sizes.setdefault(words.format(seeds=step.seeds), []).append(f"{size:,}")
        for words, (*others, last) in sizes.items():
            several = f"sizes {', '.join(others)} and {last} {words.replace('was ', 'were ')}"
            clauses.append(several if others else f"size {last} {words}")
        yield f"For {policy}, {'; '.join(clauses)}."


def table(steps: Sequence[Step]) -> Table:
    """A row for each test that was made."""
    rows = []
    for step in steps:
        kept = with_interval(Estimate(step.kept, step.low, step.high, step.seeds), percent)
        seeds = f"{step.seeds:,}" + " fresh" * step.fresh
        outcome = "confirmed" if step.confirms else step.outcome.replace("keeps", "passes")
        rows.append([step.policy, f"{step.sketch_size:,}", seeds, kept, outcome.replace("_", " ")])
    return Table(["policy", "size", "seeds", "kept", "outcome"], rows)
