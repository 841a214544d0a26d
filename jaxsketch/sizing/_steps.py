"""Which size to test next, and on which seeds. The runs themselves are made by the caller."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from jaxsketch.sizing._keep_test import AMPLE_SEEDS, RISK, KeepTest
from jaxsketch.sizing._record import Step

# The first seed of a confirmation. It is fixed, so that a larger budget reuses the stored runs.
FIRST_FRESH_SEED = 10**9

# Runs some policies at one size on some seeds. In the returned test, they are the first rows.
Play = Callable[[Sequence[str], int, range], KeepTest]


def doubling(first: int, last: int) -> list[int]:
    """`first`, twice that, and so on, up to `last`."""
    return [first * 2**power for power in range((last // first).bit_length())]


def seed_counts(seeds: int, max_seeds: int) -> list[int]:
    """The numbers of seeds after which a test may end."""
    return sorted({*doubling(seeds, max_seeds), max_seeds})


def search_steps(
    sizes: Mapping[str, Sequence[int]], play: Play, counts: Sequence[int]
) -> Iterator[Step]:
    """Test each policy's sizes in ascending order, until one keeps enough on two sets of seeds.

    A size that keeps too little must pass two independent tests to be named. If each has the risk
    r, the whole search errs with a chance of at most r² times the number of all the sizes.
    """
    total = sum(map(len, sizes.values()))

    def decide(policies: list[str], size: int, fresh: bool) -> Iterator[Step]:
        # A confirmation on few seeds would miss a sketch that collapses now and then.
        start, least = (FIRST_FRESH_SEED, min(AMPLE_SEEDS, counts[-1])) if fresh else (0, 0)
        for count in (count for count in counts if count >= least):
            if not policies:
                return
            test = play(policies, size, range(start, start + count))
            # Both sets of seeds meet the same log, so there one test has to bear the whole risk.
            risk = RISK / total if test.is_log and fresh else min(RISK, math.sqrt(RISK / total))
            for row, policy in list(enumerate(policies)):
                outcome = test.outcomes([row], risk / len(counts))[row]
                if outcome not in ("undecided", "no_gain") or count == counts[-1]:
                    policies.remove(policy)
                    kept = () if outcome in ("failed", "no_gain") else test.share(row)[:3]
                    yield Step(policy, size, fresh, count, outcome, *kept)

    confirmed: set[str] = set()
    for size in sorted({size for own in sizes.values() for size in own}):
        policies = [policy for policy in sizes if size in sizes[policy] and policy not in confirmed]
        first = list(decide(policies, size, fresh=False))
        second = list(decide([s.policy for s in first if s.outcome == "keeps"], size, fresh=True))
        yield from first + second
        confirmed |= {step.policy for step in second if step.confirms}
        if any(step.outcome == "no_gain" for step in first):  # No larger size could pass either.
            return
