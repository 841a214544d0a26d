"""The test of whether a sketch keeps a share of what the best reference gains over uniform play."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxsketch.stats._runs import Paired, Runs

RISK = 0.05
# With fewer seeds, the spread and skewness of the runs are too poorly known to test anything.
LEAST_SEEDS = 10
# With fewer seeds, a sketch that collapses on one seed in twenty has often not done so yet.
AMPLE_SEEDS = 100

Outcome = Literal["keeps", "falls_short", "undecided", "log_too_short", "failed", "no_gain"]


def check_keep(keep: float) -> None:
    if not 0 < keep <= 1:
        raise ValueError(f"keep is a share, above 0 and at most 1, such as 0.95; got {keep}.")


class KeepTest:
    """Compares sketches with references on paired seeds. Both are given as rows of `runs`.

    A sketch's surplus is (sketch - uniform) - keep × (reference - uniform). The sketch keeps enough
    if its mean surplus is shown to be positive against every reference, so it does not matter which
    of them is truly the best.

    Attributes:
        references: those with enough finished runs for a test, or all if none has.
        best: the reference with the highest mean.
    """

    def __init__(self, runs: Runs, references: Sequence[int], keep: float) -> None:
        means, _, seeds = runs.means()
        self.references = [row for row in references if seeds[row] >= LEAST_SEEDS] or [*references]
        self.best = max(self.references, key=means.__getitem__)
        self._runs, self._surplus = runs, np.array([1.0, -keep])

    def pair(self, sketch: int, reference: int | None = None) -> Paired:
        """The gains of a sketch and of a reference, by default the best, on their common seeds."""
        rows = [sketch, self.best if reference is None else reference]
        return self._runs.paired(rows, over_uniform=True)

    def has_gain(self) -> bool:
        """Whether the best reference is shown to beat uniform play, allowing for its selection."""
        gain = self._runs.paired([self.best], over_uniform=True)
        risk = RISK / len(self.references)
        return gain.seeds >= LEAST_SEEDS and _is_positive(gain, np.ones(1), risk)

    def outcomes(self, sketches: Sequence[int], risk: float = RISK) -> dict[int, Outcome]:
        """What is shown of each sketch. The chance that any of them passes wrongly is `risk`."""
        if not self.has_gain():
            return dict.fromkeys(sketches, "no_gain")
        passing = self.passing(sketches, risk)

        def outcome(sketch: int) -> Outcome:
            pair = self.pair(sketch)
            if pair.seeds < LEAST_SEEDS:
                return "undecided"
            if sketch in passing:
                return "keeps"
            pairs = [self.pair(sketch, reference) for reference in self.references]
            if any(_is_positive(own, -self._surplus, risk / len(pairs)) for own in pairs):
                return "falls_short"
            # More seeds cannot help if nearly all of the error comes from the log that they share.
            mostly_log = self._log_variance(pair) > 0.9 * pair.error(self._surplus) ** 2
            return "log_too_short" if mostly_log else "undecided"

        return {sketch: outcome(sketch) for sketch in sketches}

    def passing(self, sketches: Sequence[int], risk: float = RISK) -> list[int]:
        """The sketches whose surplus is shown to be positive, by Holm's step-down method."""
        left = {s: [self.pair(s, reference) for reference in self.references] for s in sketches}
        while passed := [
            s for s in left if all(self._passes(p, risk / len(left)) for p in left[s])
        ]:
            left = {sketch: pairs for sketch, pairs in left.items() if sketch not in passed}
        return [sketch for sketch in sketches if sketch not in left]

    def seeds_needed(self, sketch: int, tried: int) -> float:
        """About how many seeds would pass a sketch four times in five, if its figures hold."""
        pair = self.pair(sketch)
        mean, error = pair.mean(self._surplus), pair.error(self._surplus)
        allowed = (mean / (ndtri(1 - RISK / tried) + ndtri(0.8))) ** 2
        from_log = self._log_variance(pair)
        if not (mean > 0 and allowed > from_log):
            return math.inf
        return float(pair.seeds * (error**2 - from_log) / (allowed - from_log))

    def _passes(self, pair: Paired, risk: float) -> bool:
        # A sketch that matches the reference on every seed passes at keep=1 too.
        matches = pair.seeds >= LEAST_SEEDS and not (self._surplus @ pair.values).any()
        return matches or _is_positive(pair, self._surplus, risk)

    def _log_variance(self, pair: Paired) -> float:
        return float(self._surplus @ pair.log_covariance @ self._surplus)


def _is_positive(pair: Paired, weights: np.ndarray, risk: float) -> bool:
    """A one-sided Student test that the mean of a weighted sum is above zero.

    A sketch that does badly on a few seeds skews the differences to the left, where the plain test
    passes too often. The first Cornish-Fisher term allows for that, and never loosens the test. It
    is doubled, because the samples that would pass wrongly are those that show too little skew.
    """
    if pair.seeds < 2:
        return False
    critical = stdtrit(pair.seeds - 1, 1 - risk)
    critical += max(-pair.skewness(weights), 0) * (2 * critical**2 + 1) / 3
    return bool(pair.mean(weights) > critical * pair.error(weights))
