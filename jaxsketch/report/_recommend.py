"""The cheapest sketch that is good enough, or the reason that none can be named."""

import dataclasses
import math
from typing import Literal

import numpy as np
import xarray as xr

from jaxsketch import stats
from jaxsketch._migrations.results import with_tuned
from jaxsketch._storage import _problems
from jaxsketch.report._caveats import caveats
from jaxsketch.report._size_search import sentences
from jaxsketch.report._units import (
    counted,
    number,
    percent,
    times,
    with_error,
    with_interval,
    with_unit,
)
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

# Times within this factor count as equal, since they are measured.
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
    check_keep(keep)
    answers = {label: recommend_one(own, keep) for label, own in _problems.split(results)}
    return Recommendations(answers) if _problems.is_several(results) else answers.popitem()[1]


def recommend_one(results: xr.Dataset, keep: float) -> Recommendation:
    """The answer for one problem, followed by its caveats."""
    comparison, record = _Comparison(results, keep), read_record(results, keep)
    answer = comparison.unfit_log()
    answer = answer or (comparison.after_search(record) if record else comparison.answer())
    references, sketches = comparison.references, comparison.sketches
    more = list(
        caveats(with_tuned(results), references + sketches if references and sketches else [])
    )
    if comparison.left_out and sketches:
        more.append("A sketch with a failed run is not considered.")
    return dataclasses.replace(answer, sentence=" ".join([answer.sentence, *more]))


class _Comparison:
    """One problem's references and sketches, by their positions, and the sentences about them."""

    def __init__(self, results: xr.Dataset, keep: float) -> None:
        self.results, self.keep = results, keep
        self.runs = Runs.of(results)
        self.replay, self.one_sample = is_replay(results), is_one_sample(results)
        self.ids, self.labels = results["config"].values.tolist(), results["label"].values
        self.seconds, self.bytes = results["seconds"].values, results["state_bytes"].values
        self.means, self.errors, self.seeds = (x[: len(self.ids)] for x in self.runs.means())

        size, whole = results["sketch_size"].values, results["exact"].values.astype(bool)
        finished = self.seeds > 0
        exact = whole & (size == 0) & finished
        sketch = ~whole & ((size > 0) | (results["exploration"].values != ""))
        # A sketch with a failed run is left out, since its other runs would flatter it.
        usable = sketch & finished & ~results["failed"].any("seed").values
        self.has_exact = bool(exact.any())
        references = exact if self.has_exact else usable & (size == size[usable].max(initial=0))
        self.references, self.reference = np.flatnonzero(references).tolist(), 0
        if self.references:
            self.test = KeepTest(self.runs, self.references, keep)
            self.references, self.reference = self.test.references, self.test.best
        self.sketches = [s for s in np.flatnonzero(usable).tolist() if s not in self.references]
        self.tried_sketches = bool(sketch.any())
        self.left_out = bool(sketch[results["failed"].any("seed").values].any())

    def unfit_log(self) -> Recommendation | None:
        """The answer where the command's checks of a log leave nothing to conclude."""
        attrs = self.results.attrs
        if fault := attrs.get("log_fault"):
            return Recommendation(f"These figures cannot be trusted. {fault}", "unfit_log")
        if not attrs.get("log_is_short"):
            return None
        kept = number(round(float(self.results["observed"].mean()), 1))
        return Recommendation(
            f"A replay of this log cannot compare policies: a run kept {kept} of its rows on "
            "average, which show too few rewards. jaxsketch evaluate uses every row.",
            "unfit_log",
        )

    def answer(self) -> Recommendation:
        """The answer that these results give by themselves."""
        if not self.references or not self.sketches:
            return Recommendation(self._nothing_to_compare(), "nothing_to_compare")
        best = max(self.sketches, key=self.means.__getitem__)
        if self.one_sample:
            sentence = f"It cannot be told which sketch keeps {self._target()}.{self._best(best)}"
            return self._without_choice("one_sample", sentence)
        seeds = self.test.pair(best).seeds
        if seeds < LEAST_SEEDS:
            start = f"Too few seeds to tell which sketch keeps {self._target()}"
            sentence = f"{start}: that takes {LEAST_SEEDS} or more, not {seeds}."
            return self._without_choice("too_few_seeds", sentence + self._best(best))
        outcomes = self.test.outcomes(self.sketches)
        if outcomes[best] == "no_gain":
            return self._without_choice("no_gain", self._no_gain())
        if passing := [sketch for sketch in outcomes if outcomes[sketch] == "keeps"]:
            return self._found(passing)
        unsettled = [sketch for sketch in outcomes if outcomes[sketch] != "falls_short"]
        if not unsettled:
            sentence = f"No {self._kind} tried keeps {self._target()}.{self._best(best)}"
            return self._without_choice("none_good_enough", sentence)
        best = max(unsettled, key=self.means.__getitem__)
        lack = "Too few seeds or logged rounds" if self.replay else "Too few seeds"
        if outcomes[best] == "log_too_short":
            lack = "Too few logged rounds"
        sentence = f"{lack} to tell whether any {self._kind} keeps {self._target()}."
        sentence += self._best(best)
        needed = self.test.seeds_needed(best, len(self.sketches))
        if seeds < needed < 100 * seeds:
            step = 10 ** math.floor(math.log10(needed))
            sentence += f" About {math.ceil(needed / step) * step:,} seeds may settle it."
        return self._without_choice("too_few_seeds", sentence)

    def after_search(self, search: SearchRecord) -> Recommendation:
        """The answer of a search for a size, whose tests had more seeds than the results hold."""
        dim = self.results.attrs["dim"]
        if not (self.has_exact and self.sketches):
            return self.answer()
        if search.steps[-1].outcome == "no_gain":
            return self._without_choice("no_gain", self._no_gain())
        if passing := [sketch for sketch in self.sketches if self.ids[sketch] in search.confirmed]:
            answer = self._found(passing)
        elif search.is_settled:
            sentence = f"No size tried below d = {dim:,} keeps {self._target()}."
            answer = self._without_choice("none_good_enough", sentence)
        else:
            sentence = f"It is not settled whether a size below d = {dim:,} keeps {self._target()}."
            answer = self._without_choice("too_few_seeds", sentence)
        sentence = " ".join([answer.sentence, *sentences(search.steps)])
        return dataclasses.replace(answer, sentence=sentence)

    def _found(self, passing: list[int]) -> Recommendation:
        """The answer that names the cheapest of the sketches that passed."""
        faster = self._exact_beats(passing)
        # Where exact is faster, memory is all that a sketch can save.
        limit = math.inf if faster else _SAME_TIME * self.seconds[passing].min()
        fastest = [sketch for sketch in passing if not self.seconds[sketch] > limit]
        chosen = min(fastest, key=lambda sketch: (self.bytes[sketch], -self.means[sketch]))
        time = _cost(self.seconds[chosen], self.seconds[self.reference], "time", "s", " a round")
        memory = _cost(self.bytes[chosen], self.bytes[self.reference], "memory", "B")
        share = self._share(chosen)
        sentence = (
            f"The cheapest sketch that keeps {self._target()} is {self.labels[chosen]} "
            f"({percent(share.value)} measured; {1 - RISK:.0%} confidence, "
            f"{counted(len(self.sketches), 'sketch', 'sketches')} compared){self._regret(chosen)}. "
            f"It takes {time} and {memory}."
        )
        smaller = self.bytes[chosen] < self.bytes[self.reference]
        quicker = _SAME_TIME * self.seconds[chosen] < self.seconds[self.reference]
        if faster:
            advice = "use it unless memory is short" if smaller else "use it"
            sentence += f" Exact is simply faster{self._at_dim}: {advice}."
        elif not (smaller or quicker):
            sentence += f" That saves nothing: use {self.labels[self.reference]}."
        if share.seeds < AMPLE_SEEDS:
            sentence += f" With only {share.seeds} seeds, a rare bad run could have been missed."
        good = tuple(self.ids[sketch] for sketch in passing)
        reference = self.ids[self.reference]
        return Recommendation(sentence, "found", self.ids[chosen], reference, good, faster)

    def _without_choice(self, verdict: Verdict, sentence: str) -> Recommendation:
        faster = self._exact_beats(self.sketches)
        if faster:
            sentence += f" Exact is simply faster than every sketch compared{self._at_dim}."
        reference = self.ids[self.reference]
        return Recommendation(sentence, verdict, reference=reference, exact_is_faster=faster)

    def _exact_beats(self, sketches: list[int]) -> bool:
        slower = self.seconds[sketches] > _SAME_TIME * self.seconds[self.reference]
        return self.has_exact and bool(slower.all())

    def _share(self, sketch: int) -> stats.Estimate:
        config, reference = self.ids[sketch], self.ids[self.reference]
        return stats.kept_share(self.results, config, reference, of=self.runs.measure)

    @property
    def _kind(self) -> str:
        return "sketch" if self.has_exact else "smaller sketch"

    @property
    def _at_dim(self) -> str:
        return f" at d = {self.results.attrs['dim']:,}" if "dim" in self.results.attrs else ""

    def _reference_name(self) -> str:
        label = self.labels[self.reference]
        if not self.has_exact:
            return f"the largest sketch ({label}, as there is no exact run)"
        return f"the {'best ' if len(self.references) > 1 else ''}exact policy ({label})"

    def _target(self) -> str:
        share, name = f"{100 * self.keep:g}%", self._reference_name()
        if self.runs.uniform is None:
            return f"{share} of the reward of {name}"
        return f"{share} of what {name} gains over uniform play"

    def _best(self, sketch: int) -> str:
        share = self._share(sketch)
        if math.isnan(share.value):
            return ""
        kept = with_interval(share, percent)
        return f" The best, {self.labels[sketch]}, kept {kept}{self._regret(sketch)}."

    def _regret(self, sketch: int) -> str:
        ratio = stats.regret_ratio(self.results, self.ids[sketch], self.ids[self.reference])
        known = math.isfinite(ratio.value)
        return f", with {with_interval(ratio, times)} times the regret" if known else ""

    def _no_gain(self) -> str:
        floor = "zero" if self.runs.uniform is None else "uniform play"
        more = "a longer log" if self.replay else "more rounds or seeds"
        return (
            f"There is no gain for a sketch to keep: {self._reference_name()} is not shown to earn "
            f"more than {floor}. Try {more}, or other features."
        )

    def _nothing_to_compare(self) -> str:
        if not self.seeds.any():
            return "No run finished with a reward, so there is nothing to compare."
        if not self.tried_sketches:
            reason = "No sketch was tried"
        elif self.has_exact or not self.references:
            reason = "Every sketch had runs that failed or saw no reward"
        else:
            reason = "There is no exact run and only one size of sketch"
        best = int(np.nanargmax(self.means))
        unit = "an observed round" if self.replay else "a run"
        return (
            f"{reason}, so none is recommended. "
            f"The highest mean reward is that of {self.labels[best]}: "
            f"{with_error(self.means[best], self.errors[best])} {unit}."
        )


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
        amount = f"{number(round(ratio, 1))} times the"
    return f"{amount} {name} ({with_unit(own, unit)}{per} against {with_unit(other, unit)})"
