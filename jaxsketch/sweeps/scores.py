"""The score of a point in a search, and the tests that compare two or more scores."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy.special import stdtrit

_DRAWS = 2000

Key = TypeVar("Key")


class Score(NamedTuple):
    """How one configuration did on each seed."""

    runs: np.ndarray  # (seeds,): higher is better; NaN for a run that failed
    shared_variance: float = 0.0  # A run's variance from the rounds that all seeds share.
    observed: float = math.inf  # The rounds of a run that revealed a reward; infinite if all did.

    @classmethod
    def of(cls, results: xr.Dataset, by_regret: bool) -> "Score":
        """One configuration's reward, or regret if that is known, per observed round."""
        last = results.isel(round=-1)
        observed = np.maximum(last["observed"].values, 1)
        reward, regret = last["reward"].values / observed, last["regret"].values / observed
        seen = last["observed"].values.mean()
        partial, shared = seen < last["round"].item(), 0.0
        if partial or results.attrs["same_rounds"]:
            spread = last["reward_deviations"].values / observed
            shared = float(np.mean(spread / np.maximum(observed - 1, 1)))
        # Where the world reacts, a policy can lower its regret by spoiling the best arms.
        by_regret = by_regret and not results.attrs.get("reacts")
        runs = -regret if by_regret and np.isfinite(regret).any() else reward
        return cls(runs, shared, seen if partial else math.inf)

    @property
    def mean(self) -> float:
        """The mean over seeds. It is -inf if a run failed, so that the point ranks last."""
        return float(self.runs.mean()) if np.isfinite(self.runs).all() else -math.inf

    def beats(self, other: "Score", risk: float = 0.025) -> bool:
        """A one-sided Student test on two or more paired seeds."""
        gap, seeds = self.mean - other.mean, len(self.runs)
        if not 0 < gap < math.inf:
            return gap == math.inf
        from_seeds = (self.runs - other.runs).var(ddof=1) / seeds
        variance = from_seeds + self.shared_variance + other.shared_variance
        # Welch and Satterthwaite's degrees of freedom: the shared part rests on many rounds.
        freedom = (seeds - 1) * min(variance / from_seeds, 1e3) ** 2 if from_seeds else 1e6
        return bool(gap > stdtrit(freedom, 1 - risk) * math.sqrt(variance))


def better_than(baseline: Score, rivals: Mapping[Key, Score], risk: float) -> list[Key]:
    """The rivals that are shown to beat `baseline`, with a chance of about `risk` of any error.

    A rival's Student statistic must pass the largest that noise would give any of them. Noise is
    simulated by rotating the seeds at random, so rivals that play alike count as one. Those
    that are shown to be worse do not count at all.
    """
    rivals = {key: s for key, s in rivals.items() if s.mean > -math.inf}
    rivals = {key: s for key, s in rivals.items() if not baseline.beats(s)}
    if baseline.mean == -math.inf or not rivals:
        return list(rivals)
    gaps = np.array([score.runs - baseline.runs for score in rivals.values()])  # (rivals, seeds)
    shared = np.array([score.shared_variance for score in rivals.values()])
    seeds, normal = gaps.shape[1], np.random.default_rng(0).standard_normal

    def statistic(means: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        spread = np.maximum((gaps**2).mean(axis=1) - means**2, 0) / (seeds - 1)
        return (means + noise) / np.sqrt(spread + shared + baseline.shared_variance + 1e-300)

    directions = normal((_DRAWS, seeds))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * math.sqrt(seeds)
    noise = normal((_DRAWS, len(gaps))) * np.sqrt(shared)
    noise -= normal((_DRAWS, 1)) * math.sqrt(baseline.shared_variance)
    critical = np.quantile(statistic(directions @ gaps.T, noise).max(axis=1), 1 - risk)
    passed = statistic(gaps.mean(axis=1), 0.0) > max(critical, 0)
    return [key for key, passes in zip(rivals, passed, strict=True) if passes]
