"""The test of whether a sketch keeps a share of what the best reference gains over uniform play."""

import math
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxsketch.stats import Estimate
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
    of them is truly the best. A sketch in `failed` never passes, since the mean of its
    finished runs would be too high.

    Attributes:
        references: the references with enough finished runs for a test, or all if none has.
        best: the reference with the highest mean.
        has_gain: whether `best` is shown to beat uniform play, allowing for its selection.
        is_log: whether all seeds replay one log, whose error more seeds cannot remove.
    """

    def __init__(
        self, runs: Runs, references: Sequence[int], keep: float, failed: Collection[int] = ()
    ) -> None:
        means, _, seeds = runs.means()
        self.references = [row for row in references if seeds[row] >= LEAST_SEEDS] or [*references]
        self.best = max(self.references, key=means.__getitem__)
        self._runs, self._surplus, self._failed = runs, np.array([1.0, -keep]), failed
        self.is_log = bool(runs.log_variance.any())
        gain = runs.paired([self.best], over_uniform=True)
        self.has_gain = _is_positive(gain, np.ones(1), RISK / len(self.references))

    def share(self, sketch: int) -> Estimate:
        """The share of the best reference's gain that a sketch keeps, with its 95% interval."""
        pair = self._pair(sketch, self.best)
        return Estimate(*pair.ratio(stdtrit(pair.seeds - 1, 0.975)), pair.seeds)

    def outcomes(self, sketches: Sequence[int], risk: float = RISK) -> dict[int, Outcome]:
        """The outcome for each sketch. The chance that any of them passes wrongly is `risk`."""
        if not self.has_gain:
            return dict.fromkeys(sketches, "no_gain")
        left = list(sketches)  # Holm's method tests those that are left at an ever higher risk.
        while passed := [sketch for sketch in left if self._passes(sketch, risk / len(left))]:
            left = [sketch for sketch in left if sketch not in passed]
        return {s: self._why_not(s, risk) if s in left else "keeps" for s in sketches}

    def seeds_needed(self, sketch: int, tried: int) -> float:
        """About how many seeds would pass a sketch with 80% power, at its mean and spread."""
        pair = self._pair(sketch, self.best)
        mean, error = pair.mean(self._surplus), pair.error(self._surplus)
        allowed = (mean / (ndtri(1 - RISK / tried) + ndtri(0.8))) ** 2
        from_log = self._surplus @ pair.log_covariance @ self._surplus
        if not (mean > 0 and allowed > from_log):
            return math.inf
        return float(pair.seeds * (error**2 - from_log) / (allowed - from_log))

    def _pair(self, sketch: int, reference: int) -> Paired:
        return self._runs.paired([sketch, reference], over_uniform=True)

    def _passes(self, sketch: int, risk: float) -> bool:
        # A sketch that matches the reference on every seed passes at keep=1 too.
        return sketch not in self._failed and all(
            _is_positive(pair, self._surplus, risk)
            or (pair.seeds >= LEAST_SEEDS and not (self._surplus @ pair.values).any())
            for pair in (self._pair(sketch, reference) for reference in self.references)
        )

    def _why_not(self, sketch: int, risk: float) -> Outcome:
        if sketch in self._failed:
            return "failed"
        pairs = [self._pair(sketch, reference) for reference in self.references]
        if any(_is_positive(pair, -self._surplus, risk / len(pairs)) for pair in pairs):
            return "falls_short"
        # More seeds cannot help if nearly all of the error comes from the log that they share.
        pair = self._pair(sketch, self.best)
        from_log = self._surplus @ pair.log_covariance @ self._surplus
        mostly_log = pair.seeds >= LEAST_SEEDS and from_log > 0.9 * pair.error(self._surplus) ** 2
        return "log_too_short" if mostly_log else "undecided"


def _is_positive(pair: Paired, weights: np.ndarray, risk: float) -> bool:
    """A one-sided Student test that the mean of a weighted sum is above zero.

    A sketch that does badly on a few seeds skews the differences to the left, where the plain test
    passes too often. The first Cornish-Fisher term allows for that, and never loosens the test. It
    is doubled, because the samples that would pass wrongly are those that show too little skew.
    """
    if pair.seeds < LEAST_SEEDS:
        return False
    critical = stdtrit(pair.seeds - 1, 1 - risk)
    critical += max(-pair.skewness(weights), 0) * (2 * critical**2 + 1) / 3
    return bool(pair.mean(weights) > critical * pair.error(weights))
