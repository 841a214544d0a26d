"""The decisions of a search for a size, on made-up scores. Run it to print its error rates."""

import numpy as np
import pytest
from report.test_error_rate import GAIN, KEEP, NOISES, allowed

from jaxsketch import report
from jaxsketch.report._size_search import sentences
from jaxsketch.sizing import _record, _steps
from jaxsketch.sizing._keep_test import KeepTest
from jaxsketch.stats._runs import Runs

SIZES = (2, 4, 8, 16, 32)


def steps_of(shares, rng=None, noise="normal", counts=(20, 40, 80), fresh=None, **sample):
    """`shares` has what each policy truly keeps at each size. A seed's scores never change."""
    rng = rng or np.random.default_rng(0)
    luck = rng.normal(sample.pop("gain", GAIN), 60, (2, counts[-1]))
    own = NOISES[noise](rng, (2, len(shares), len(SIZES), counts[-1]))
    variance = sample.pop("log_variance", 0.0)

    def play(policies, size, seeds):
        assert seeds.start in (0, _steps.FIRST_FRESH_SEED)
        stage, place = int(seeds.start > 0), SIZES.index(size)
        true = fresh if stage and fresh else shares
        rows = [
            true[p][place] * luck[stage] + own[stage, [*shares].index(p), place] for p in policies
        ]
        values = np.array([*rows, luck[stage]])[:, : len(seeds)]
        failed = np.flatnonzero(np.isnan(values).any(axis=1))
        runs = Runs(values, np.full(len(values), variance), None)
        return KeepTest(runs, [len(rows)], KEEP, failed)

    sizes = {policy: SIZES[: len(own)] for policy, own in shares.items()}
    return list(_steps.search_steps(sizes, play, counts))


def brief(steps):
    return [(s.policy, s.sketch_size, s.fresh, s.seeds, s.outcome) for s in steps]


def wrong_rate(trials, noise, seeds):
    """Every size is on the boundary, where a wrong answer is likeliest."""
    rng, shares = np.random.default_rng(0), {"a": [KEEP] * 5}
    counts = _steps.seed_counts(seeds, 8 * seeds)
    searches = (steps_of(shares, rng, noise, counts) for _ in range(trials))
    return np.mean([any(step.confirms for step in steps) for steps in searches])


def right_rate(trials, share, seeds):
    rng, counts = np.random.default_rng(0), _steps.seed_counts(seeds, 8 * seeds)
    searches = (steps_of({"a": [0.5, 0.9, share, 1, 1]}, rng, counts=counts) for _ in range(trials))
    return np.mean([steps[-1].confirms and steps[-1].sketch_size == 8 for steps in searches])


def test_sizes_on_the_boundary_are_rarely_confirmed_though_they_often_pass():
    rng, shares = np.random.default_rng(0), {"a": [KEEP] * 5}
    searches = [steps_of(shares, rng, counts=(20, 40)) for _ in range(100)]
    passed = np.mean([any(step.outcome == "keeps" for step in steps) for steps in searches])
    confirmed = np.mean([any(step.confirms for step in steps) for steps in searches])
    assert confirmed <= 0.05 < allowed(100) < passed


def test_the_smallest_good_size_is_found():
    assert right_rate(40, 0.97, 100) > 0.9


def test_each_policy_stops_at_its_own_size():
    steps = steps_of({"a": [0.5, 1.1, 1.1], "b": [np.nan, 0.5, 1.1], "c": [0.5, 0.5]})
    assert [step for step in brief(steps) if step[0] == "a"] == [
        ("a", 2, False, 20, "falls_short"),
        ("a", 4, False, 20, "keeps"),
        ("a", 4, True, 80, "keeps"),
    ]
    assert steps[0].low < 0.5 < steps[0].high
    assert list(sentences(steps)) == [
        "For a, size 4 passed, and 80 fresh seeds confirmed it; size 2 fell short.",
        "For b, size 8 passed, and 80 fresh seeds confirmed it; size 2 had runs that turned "
        "non-finite; size 4 fell short.",
        "For c, no size was confirmed; sizes 2 and 4 fell short.",
    ]


def test_it_doubles_on_after_a_failed_confirmation_and_after_a_spent_budget():
    steps = steps_of({"a": [1.1, KEEP, 0.965]}, fresh={"a": [0.5, 0, 1.1]}, counts=(10, 20, 400))
    assert brief(steps) == [
        ("a", 2, False, 10, "keeps"),
        ("a", 2, True, 400, "falls_short"),
        ("a", 4, False, 400, "undecided"),
        ("a", 8, False, 400, "keeps"),
        ("a", 8, True, 400, "keeps"),
    ]
    (sentence,) = sentences(steps)
    assert "size 2 passed, but on fresh seeds fell short" in sentence
    assert "size 4 was undecided when the budget of 400 seeds ran out" in sentence


def test_seeds_are_not_spent_where_they_cannot_help():
    assert brief(steps_of({"a": [1, 1]}, gain=-50)) == [("a", 2, False, 80, "no_gain")]
    assert brief(steps_of({"a": [1]}, log_variance=900.0)) == [("a", 2, False, 20, "log_too_short")]


def test_the_budget_is_kept_and_used():
    assert _steps.seed_counts(100, 500) == [100, 200, 400, 500]
    assert _steps.seed_counts(10, 10) == [10]
    assert (_steps.doubling(2, 63), _steps.doubling(2, 64)[-1]) == ([2, 4, 8, 16, 32], 64)


@pytest.mark.parametrize(
    ("shares", "verdict", "words"),
    [
        ([0.5, 1.1], "found", "is soful m=8"),
        ([0.5, 0.5], "none_good_enough", "No size tried below d = 256 keeps 95%"),
        ([0.5, KEEP], "too_few_seeds", "It is not settled"),
    ],
)
def test_the_report_gives_the_searchs_answer(keeping, shares, verdict, words):
    results, steps = keeping([1, 1]), steps_of({"soful": shares})
    record = _record.SearchRecord(KEEP, steps, [2] * steps[-1].confirms).to_json(3, 40)
    results.attrs[_record.ATTRIBUTE] = record
    answer = report.recommend(results)
    assert (answer.verdict, words in answer.sentence) == (verdict, True)
    # Neither a selection nor another share was searched, so the usual test answers for them.
    assert report.recommend(results.isel(config=[0, 1])).config == 1
    assert report.recommend(results, keep=0.9).config == 1


if __name__ == "__main__":
    for name in NOISES:
        print(name, *(f"{wrong_rate(300, name, n):.1%}" for n in (10, 100)), sep=" | ", flush=True)
    print("right", *(f"{right_rate(300, share, 100):.1%}" for share in (0.955, 0.96)))
