"""Which size to test next, and on which seeds. The runs themselves are made by the caller."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from scipy.special import stdtrit

from jaxsketch.sizing._keep_test import AMPLE_SEEDS, LEAST_SEEDS, RISK, KeepTest, Outcome
from jaxsketch.stats._runs import Runs

# The first seed of a confirmation. It does not depend on the budget, so that seeds can be added.
FIRST_FRESH_SEED = 10**9


class Sample(NamedTuple):
    """The runs of one size on some seeds. Configurations are given as rows of `runs`."""

    runs: Runs
    references: Sequence[int]
    sketches: Mapping[str, int | None]  # By policy. It is None if one of the policy's runs failed.
    is_log: bool = False


Play = Callable[[Sequence[str], int, range], Sample]  # Takes the policies, a size and the seeds.


class Step(NamedTuple):
    """One test of one size, at the number of seeds on which it ended."""

    policy: str
    sketch_size: int
    fresh: bool  # Whether it is a confirmation on fresh seeds.
    seeds: int
    outcome: Outcome
    kept: float  # The share of the best reference's gain. `low` and `high` are its 95% interval.
    low: float
    high: float

    @property
    def confirms(self) -> bool:
        return self.fresh and self.outcome == "keeps"


def doubling(first: int, last: int) -> list[int]:
    """`first`, twice that, and so on, up to `last`."""
    return [first * 2**power for power in range((last // first).bit_length())]


def seed_counts(seeds: int, max_seeds: int) -> list[int]:
    """The numbers of seeds after which a test may end."""
    counts = doubling(seeds, max_seeds)
    return counts if max_seeds in counts else [*counts, max_seeds]


def search_steps(
    sizes: Mapping[str, Sequence[int]], play: Play, counts: Sequence[int], keep: float
) -> Iterator[Step]:
    """Test each policy's sizes in ascending order, until one keeps enough on two sets of seeds.

    A size that keeps too little must pass two independent tests to be named. If each has the risk
    r, the whole search errs with a chance of at most r² times the number of all the sizes.
    """
    total = sum(map(len, sizes.values()))

    def test(policies: list[str], size: int, fresh: bool) -> Iterator[Step]:
        # A confirmation on few seeds would miss a sketch that collapses now and then.
        start, least = (FIRST_FRESH_SEED, min(AMPLE_SEEDS, counts[-1])) if fresh else (0, 0)
        for count in (count for count in counts if count >= least):
            if not policies:
                return
            sample = play(policies, size, range(start, start + count))
            # Both sets of seeds meet the same log, so there one test has to bear the whole risk.
            risk = RISK / total if sample.is_log and fresh else min(RISK, math.sqrt(RISK / total))
            keep_test = KeepTest(sample.runs, sample.references, keep)
            for policy in policies[:]:
                outcome, *kept = _judge(keep_test, sample.sketches[policy], risk / len(counts))
                if outcome not in ("undecided", "no_gain") or count == counts[-1]:
                    policies.remove(policy)
                    yield Step(policy, size, fresh, count, outcome, *kept)

    searching = list(sizes)
    for size in sorted({size for own in sizes.values() for size in own}):
        steps = list(test([policy for policy in searching if size in sizes[policy]], size, False))
        yield from steps
        for step in test([step.policy for step in steps if step.outcome == "keeps"], size, True):
            yield step
            if step.confirms:
                searching.remove(step.policy)
        if any(step.outcome == "no_gain" for step in steps):  # No larger size could change that.
            return


def _judge(test: KeepTest, sketch: int | None, risk: float) -> tuple[Outcome, float, float, float]:
    """One sketch's outcome, and the share that it kept with its interval."""
    unknown = (math.nan, math.nan, math.nan)
    if sketch is None:
        return "failed" if test.has_gain() else "no_gain", *unknown
    outcome, pair = test.outcomes([sketch], risk)[sketch], test.pair(sketch)
    if outcome == "no_gain" or pair.seeds < LEAST_SEEDS:
        return outcome, *unknown
    return outcome, *pair.ratio(stdtrit(pair.seeds - 1, 0.975))
