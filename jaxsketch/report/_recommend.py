"""The cheapest sketch that is good enough, or the reason that none can be named."""

import dataclasses
import math
from typing import Literal

import numpy as np
import xarray as xr

from jaxsketch import stats
from jaxsketch._migrations.results import with_tuned
from jaxsketch._storage import _problems
from jaxsketch.report import _units
from jaxsketch.report._caveats import caveats, unfit_log
from jaxsketch.report._size_search import sentences
from jaxsketch.report._units import percent, with_interval, with_unit
from jaxsketch.sizing._keep_test import AMPLE_SEEDS, LEAST_SEEDS, RISK, KeepTest, check_keep
from jaxsketch.sizing._record import SearchRecord, read_record
from jaxsketch.stats._runs import Runs, is_one_sample, is_replay

Verdict = Literal[
    "found",
    "none_good_enough",
    "too_few_seeds",
    "no_gain",
    "one_sample",
    "unfit_log",
    "nothing_to_compare",
]

# Times within this factor count as equal, since measured times are noisy.
_SAME_TIME = 1.1


@dataclasses.dataclass(frozen=True)
class Recommendation:
    """The answer to "how small a sketch will do?". Configurations are given by their number.

    Attributes:
        sentence: the answer in words, which `str` gives too.
        verdict: "found", "none_good_enough", "too_few_seeds", "no_gain", "one_sample",
            "unfit_log" or "nothing_to_compare".
        config: the cheapest sketch that is shown to be good enough.
        reference: the configuration that it is measured against.
        good_enough: every sketch that is shown to be good enough.
        exact_is_faster: whether the exact reference is faster than every sketch that passed, or
            than every sketch if none did.

    Examples:
        >>> answer = js.report.recommend(results)
        >>> str(answer) == answer.sentence
        True
    """

    sentence: str
    verdict: Verdict
    config: int | None = None
    reference: int | None = None
    good_enough: tuple[int, ...] = ()
    exact_is_faster: bool = False

    def __str__(self) -> str:
        return self.sentence


class Recommendations(dict[str, Recommendation]):
    """A `Recommendation` for each problem, by its label. `str` gives a line for each."""

    def __str__(self) -> str:
        return "\n".join(f"{label}: {answer}" for label, answer in self.items())


def recommend(results: xr.Dataset, keep: float = 0.95) -> Recommendation | Recommendations:
    """Find the cheapest sketch that keeps `keep` of the best exact policy's gain over uniform play.

    The test is at 95% confidence on paired seeds, however many sketches were tried. With no exact
    policy, the largest sketch is the reference. Cheapest means fastest, and then smallest. Of the
    results of `search_size`, only the sizes that it confirmed are named.

    Args:
        results: what `sweep` returns, or a selection of its configurations.
        keep: the share of the gain, above 0 and at most 1.

    Returns:
        The sketch, or the reason that none can be named. For several problems, a dictionary of
        those, by problem.

    Examples:
        >>> js.report.recommend(results, keep=0.9).reference
        0
    """
    answers = recommend_each(results, keep)
    return answers if _problems.is_several(results) else answers.popitem()[1]


def recommend_each(results: xr.Dataset, keep: float) -> Recommendations:
    """Each problem's answer, whose sentence is followed by its caveats."""
    check_keep(keep)
    answers = Recommendations()
    for label, own in _problems.split(results):
        compared, more = _Comparison(own, keep), list[str]()
        references, sketches = compared.references, compared.sketches
        if reason := unfit_log(own):
            answer = Recommendation(reason, "unfit_log")
        elif not (references and sketches):
            answer = Recommendation(compared.why_nothing(), "nothing_to_compare")
        elif compared.has_exact and (search := read_record(own, keep)):
            answer = compared.after_search(search)
            more += sentences(search.steps) if answer.verdict != "no_gain" else []
        else:
            answer = compared.answer()
        more += caveats(with_tuned(own), references + sketches if references and sketches else [])
        if sketches and (compared.is_sketch & compared.failed).any():
            more.append("A sketch with a failed run is not considered.")
        answers[label] = dataclasses.replace(answer, sentence=" ".join([answer.sentence, *more]))
    return answers


class _Comparison:
    """One problem's references and sketches, by their positions, and the sentences about them."""

    def __init__(self, results: xr.Dataset, keep: float) -> None:
        self.results, self.runs, self.replay = results, Runs.of(results), is_replay(results)
        self.ids, self.labels = results["config"].values.tolist(), results["label"].values
        self.seconds, self.bytes = results["seconds"].values, results["state_bytes"].values
        self.means, self.errors, self.seeds = (x[: len(self.ids)] for x in self.runs.means())
        self.failed = results["failed"].any("seed").values
        self.at_dim = f" at d = {results.attrs['dim']:,}" if "dim" in results.attrs else ""

        size, whole = results["sketch_size"].values, results["exact"].values.astype(bool)
        exact = whole & (size == 0) & (self.seeds > 0)
        self.has_exact = bool(exact.any())
        self.is_sketch = ~whole & ((size > 0) | (results["exploration"].values != ""))
        # A sketch with a failed run is left out, since its finished runs alone look too good.
        usable = self.is_sketch & (self.seeds > 0) & ~self.failed
        references = exact if self.has_exact else usable & (size == size[usable].max(initial=0))
        self.references, self.sketches = list[int](), list[int]()
        if not references.any():
            return
        self.test = KeepTest(self.runs, np.flatnonzero(references).tolist(), keep)
        self.references, self.reference = self.test.references, self.test.best
        self.sketches = [s for s in np.flatnonzero(usable).tolist() if s not in self.references]

        label, best = self.labels[self.reference], "best " * (len(self.references) > 1)
        self.name = f"the {best}exact policy ({label})"
        if not self.has_exact:
            self.name = f"the largest sketch ({label}, as there is no exact run)"
        self.goal = f"{100 * keep:g}% of what {self.name} gains over uniform play"
        if self.runs.uniform is None:
            self.goal = f"{100 * keep:g}% of the reward of {self.name}"

    def answer(self) -> Recommendation:
        """The answer for an ordinary sweep, from a test of these results."""
        best, goal = max(self.sketches, key=self.means.__getitem__), self.goal
        kind = "sketch" if self.has_exact else "smaller sketch"
        if is_one_sample(self.results):
            sentence = f"It cannot be told which sketch keeps {goal}.{self._best(best)}"
            return self._without_choice("one_sample", sentence)
        if (seeds := self.test.share(best).seeds) < LEAST_SEEDS:
            start = f"Too few seeds to tell which sketch keeps {goal}"
            sentence = f"{start}: that takes {LEAST_SEEDS} or more, not {seeds}."
            return self._without_choice("too_few_seeds", sentence + self._best(best))
        outcomes = self.test.outcomes(self.sketches)
        if outcomes[best] == "no_gain":
            return self._no_gain()
        if passing := [sketch for sketch in outcomes if outcomes[sketch] == "keeps"]:
            return self._found(passing)
        unsettled = [sketch for sketch in outcomes if outcomes[sketch] != "falls_short"]
        if not unsettled:
            sentence = f"No {kind} tried keeps {goal}.{self._best(best)}"
            return self._without_choice("none_good_enough", sentence)
        best = max(unsettled, key=self.means.__getitem__)
        lack = "seeds or logged rounds" if self.replay else "seeds"
        lack = "logged rounds" if outcomes[best] == "log_too_short" else lack
        sentence = f"Too few {lack} to tell whether any {kind} keeps {goal}.{self._best(best)}"
        if seeds < (needed := self.test.seeds_needed(best, len(self.sketches))) < 100 * seeds:
            step = 10 ** math.floor(math.log10(needed))
            sentence += f" About {math.ceil(needed / step) * step:,} seeds may settle it."
        return self._without_choice("too_few_seeds", sentence)

    def after_search(self, search: SearchRecord) -> Recommendation:
        """The answer of a search for a size, whose tests had more seeds than the results hold."""
        if search.steps[-1].outcome == "no_gain":
            return self._no_gain()
        if passing := [sketch for sketch in self.sketches if self.ids[sketch] in search.confirmed]:
            return self._found(passing)
        claim = f"below d = {self.results.attrs['dim']:,} keeps {self.goal}"
        last = {(step.policy, step.sketch_size): step.outcome for step in search.steps}
        if set(last.values()) <= {"falls_short", "failed"}:
            return self._without_choice("none_good_enough", f"No size tried {claim}.")
        return self._without_choice("too_few_seeds", f"It is not settled whether a size {claim}.")

    def why_nothing(self) -> str:
        """Say why there is no sketch, or no reference."""
        if not self.seeds.any():
            return "No run finished with a reward, so there is nothing to compare."
        if not self.is_sketch.any():
            reason = "No sketch was tried"
        elif self.has_exact or not self.references:
            reason = "Every sketch had runs that failed or saw no reward"
        else:
            reason = "There is no exact run and only one size of sketch"
        best = int(np.nanargmax(self.means))
        mean = _units.with_error(self.means[best], self.errors[best])
        return (
            f"{reason}, so none is recommended. The highest mean reward is that of "
            f"{self.labels[best]}: {mean} {'an observed round' if self.replay else 'a run'}."
        )

    def _found(self, passing: list[int]) -> Recommendation:
        """The answer that names the cheapest of the sketches that passed."""
        faster, reference = self._exact_beats(passing), self.reference
        # Where exact is faster, memory is all that a sketch can save.
        limit = math.inf if faster else _SAME_TIME * self.seconds[passing].min()
        fastest = [sketch for sketch in passing if not self.seconds[sketch] > limit]
        chosen = min(fastest, key=lambda sketch: (self.bytes[sketch], -self.means[sketch]))
        time = _cost(self.seconds[chosen], self.seconds[reference], "time", "s", " a round")
        memory = _cost(self.bytes[chosen], self.bytes[reference], "memory", "B")
        share, regret = self._kept(chosen)
        sentence = (
            f"The cheapest sketch that keeps {self.goal} is {self.labels[chosen]} "
            f"({percent(share.value)} measured; {1 - RISK:.0%} confidence, "
            f"{_units.counted(len(self.sketches), 'sketch', 'sketches')} compared){regret}. "
            f"It takes {time} and {memory}."
        )
        smaller = self.bytes[chosen] < self.bytes[reference]
        if faster:
            advice = "use it unless memory is short" if smaller else "use it"
            sentence += f" Exact is simply faster{self.at_dim}: {advice}."
        elif not (smaller or _SAME_TIME * self.seconds[chosen] < self.seconds[reference]):
            sentence += f" That saves nothing: use {self.labels[reference]}."
        if share.seeds < AMPLE_SEEDS:
            sentence += f" With only {share.seeds} seeds, a rare bad run could have been missed."
        good = tuple(self.ids[sketch] for sketch in passing)
        return Recommendation(
            sentence, "found", self.ids[chosen], self.ids[reference], good, faster
        )

    def _no_gain(self) -> Recommendation:
        floor = "zero" if self.runs.uniform is None else "uniform play"
        more = "a longer log" if self.replay else "more rounds or seeds"
        sentence = (
            f"There is no gain for a sketch to keep: {self.name} is not shown to earn more than "
            f"{floor}. Try {more}, or other features."
        )
        return self._without_choice("no_gain", sentence)

    def _without_choice(self, verdict: Verdict, sentence: str) -> Recommendation:
        if faster := self._exact_beats(self.sketches):
            sentence += f" Exact is simply faster than every sketch compared{self.at_dim}."
        return Recommendation(sentence, verdict, None, self.ids[self.reference], (), faster)

    def _exact_beats(self, sketches: list[int]) -> bool:
        slower = self.seconds[sketches] > _SAME_TIME * self.seconds[self.reference]
        return self.has_exact and bool(slower.all())

    def _kept(self, sketch: int) -> tuple[stats.Estimate, str]:
        """The share that a sketch keeps, and a clause on its regret if that is known."""
        ratio = stats.regret_ratio(self.results, self.ids[sketch], self.ids[self.reference])
        clause = f", with {with_interval(ratio, _units.times)} times the regret"
        return self.test.share(sketch), clause if math.isfinite(ratio.value) else ""

    def _best(self, sketch: int) -> str:
        share, regret = self._kept(sketch)
        if math.isnan(share.value):
            return ""
        return f" The best, {self.labels[sketch]}, kept {with_interval(share, percent)}{regret}."


def _cost(own: float, other: float, name: str, unit: str, per: str = "") -> str:
    """Such as "12% of the memory (8 kB against 66 kB)"."""
    if not (own > 0 and other > 0):
        return f"unmeasured {name}"
    ratio = own / other
    if 1 / _SAME_TIME <= ratio <= _SAME_TIME:
        amount = "about the same"
    elif ratio < 1:
        amount = f"{100 * ratio:.2g}% of the"
    else:
        amount = f"{_units.number(round(ratio, 1))} times the"
    return f"{amount} {name} ({with_unit(own, unit)}{per} against {with_unit(other, unit)})"
