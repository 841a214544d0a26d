"""The cheapest sketch that is good enough, or the reason that none can be named."""

import dataclasses
import math
from typing import Literal

import numpy as np
import xarray as xr

from jaxsketch import stats
from jaxsketch.report._trial import AMPLE_SEEDS, LEAST_SEEDS, RISK, Trial
from jaxsketch.report._units import counted, number, percent, with_unit
from jaxsketch.stats._runs import Runs, is_replay

Verdict = Literal["found", "none_good_enough", "too_few_seeds", "no_gain", "nothing_to_compare"]

# Times within this factor count as equal, since they are measured.
_SAME_TIME = 1.1


@dataclasses.dataclass(frozen=True)
class Recommendation:
    """The answer to "how small a sketch will do?". Configurations are given by their index."""

    sentence: str
    verdict: Verdict
    config: int | None = None  # The cheapest sketch that is shown to be good enough.
    reference: int | None = None  # What it is measured against.
    good_enough: tuple[int, ...] = ()  # Every sketch that is shown to be.
    exact_is_faster: bool = False  # Than every good sketch, or every sketch if none is good.

    def __str__(self) -> str:
        return self.sentence


def recommend(results: xr.Dataset, keep: float = 0.95) -> Recommendation:
    """Find the cheapest sketch that keeps `keep` of the best exact policy's gain over uniform play.

    The test is at 95% confidence on paired seeds, however many sketches were tried. With no exact
    policy, the largest sketch is the reference. Cheapest means fastest, and then smallest.
    """
    if not 0 < keep <= 1:
        raise ValueError(f"keep is a share, above 0 and at most 1, such as 0.95; got {keep}.")
    comparison = _Comparison(results, keep)
    answer = comparison.answer()
    if failed := int(results["failed"].sum()):
        note = f" Failed, and left out: {failed:,} of {counted(results['failed'].size, 'run')}."
        if comparison.barred and comparison.sketches:
            note += " A sketch with a failed run is not considered."
        return dataclasses.replace(answer, sentence=answer.sentence + note)
    return answer


class _Comparison:
    """Who is compared with whom. Configurations are held by position."""

    def __init__(self, results: xr.Dataset, keep: float) -> None:
        self.results, self.keep = results, keep
        self.runs = Runs.of(results)
        self.replay = is_replay(results)
        self.ids, self.labels = results["config"].values.tolist(), results["label"].values
        self.seconds, self.bytes = results["seconds"].values, results["state_bytes"].values
        self.means, _, self.seeds = (x[: len(self.ids)] for x in self.runs.means())

        size, whole = results["sketch_size"].values, results["exact"].values.astype(bool)
        stands = self.seeds > 0
        exact = whole & (size == 0) & stands
        sketch = ~whole & ((size > 0) | (results["exploration"].values != ""))
        # The runs that are left of a sketch that failed would flatter it.
        sound = sketch & stands & ~results["failed"].any("seed").values
        self.has_exact = bool(exact.any())
        references = exact if self.has_exact else sound & (size == size[sound].max(initial=0))
        # A reference that nearly always failed would leave nothing to be decided.
        if (references & (self.seeds >= LEAST_SEEDS)).any():
            references = references & (self.seeds >= LEAST_SEEDS)
        self.references = np.flatnonzero(references).tolist()
        self.sketches = np.flatnonzero(sound & ~references).tolist()
        self.tried_sketches, self.barred = bool(sketch.any()), bool((sketch & ~sound).any())
        self.reference = max(self.references, key=self.means.__getitem__, default=0)

    def answer(self) -> Recommendation:
        if not self.references or not self.sketches:
            return Recommendation(self._nothing_to_compare(), "nothing_to_compare")
        trial = Trial(self.runs, self.references, self.keep)
        best = max(self.sketches, key=self.means.__getitem__)
        seeds = self.runs.paired([best, self.reference], over_uniform=True).seeds
        if seeds < LEAST_SEEDS:
            start = f"Too few seeds to tell which sketch keeps {self._target()}"
            sentence = f"{start}: that takes {LEAST_SEEDS} or more, not {seeds}."
            return self._without_choice("too_few_seeds", sentence + self._best(best))
        if not trial.gains(self.reference):
            return self._without_choice("no_gain", self._no_gain())
        if passing := trial.passing(self.sketches):
            return self._found(passing)
        unsettled = [sketch for sketch in self.sketches if not trial.falls_short(sketch)]
        if not unsettled:
            sentence = f"No {self._kind} tried keeps {self._target()}.{self._best(best)}"
            return self._without_choice("none_good_enough", sentence)
        best = max(unsettled, key=self.means.__getitem__)
        lack = "Too few seeds or logged rounds" if self.replay else "Too few seeds"
        sentence = f"{lack} to tell whether any {self._kind} keeps {self._target()}."
        sentence += self._best(best)
        needed = trial.seeds_needed(best, self.reference, len(self.sketches))
        if seeds < needed < 100 * seeds:
            step = 10 ** math.floor(math.log10(needed))
            sentence += f" About {math.ceil(needed / step) * step:,} seeds may settle it."
        return self._without_choice("too_few_seeds", sentence)

    def _found(self, passing: list[int]) -> Recommendation:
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
            f"{counted(len(self.sketches), 'sketch', 'sketches')} compared). "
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
        bounded = math.isfinite(share.low)
        interval = f" ({percent(share.low)} to {percent(share.high)})" if bounded else ""
        return f" The best, {self.labels[sketch]}, kept {percent(share.value)}{interval}."

    def _no_gain(self) -> str:
        floor = "zero" if self.runs.uniform is None else "uniform play"
        return (
            f"There is no gain for a sketch to keep: {self._reference_name()} is not shown to earn "
            f"more than {floor}. Try more rounds or seeds, or tune ridge and beta."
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
            f"{number(self.means[best])} {unit}."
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
