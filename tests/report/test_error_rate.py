"""How often a sketch that is not good enough is passed. Run this file to print the full table."""

import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxsketch import report
from jaxsketch.sizing._keep_test import KeepTest
from jaxsketch.stats._runs import Runs

KEEP, GAIN = 0.95, 500.0

# Each has mean zero. "collapse" is a sketch that loses most of its gain on one seed in twenty.
NOISES = {
    "normal": lambda rng, shape: rng.normal(0, 25, shape),
    "heavy tails": lambda rng, shape: 15 * rng.standard_t(3, shape),
    "skewed": lambda rng, shape: 25 - rng.exponential(25, shape),
    "collapse": lambda rng, shape: rng.normal(15, 20, shape) - 300 * (rng.random(shape) < 0.05),
}


def totals(rng, noise, seeds, sketches, share=KEEP, references=1):
    """Equally good references, then sketches that keep exactly `share`, over uniform play's 0."""
    luck = rng.normal(GAIN, 60, seeds)
    exact = luck + rng.normal(0, 10, (references, seeds))
    return np.vstack([exact, share * luck + NOISES[noise](rng, (sketches, seeds))])


def pass_rate(trials, noise, seeds, sketches, share=KEEP, references=1):
    rng = np.random.default_rng(0)
    passed = 0
    for _ in range(trials):
        values = totals(rng, noise, seeds, sketches, share, references)
        test = KeepTest(Runs(values, np.zeros(len(values)), None), range(references), KEEP)
        passed += "keeps" in test.outcomes(range(references, len(values))).values()
    return passed / trials


def allowed(trials):
    return scipy_stats.binom.ppf(0.995, trials, 0.05) / trials


def test_one_sketch_on_the_boundary_passes_one_time_in_twenty():
    assert 0.03 < pass_rate(2000, "normal", 30, 1) <= allowed(2000)


@pytest.mark.parametrize(
    ("noise", "seeds", "references"),
    [("normal", 10, 1), ("normal", 30, 3), ("heavy tails", 30, 1), ("skewed", 100, 1)],
)
def test_many_sketches_on_the_boundary(noise, seeds, references):
    assert pass_rate(500, noise, seeds, 8, references=references) <= allowed(500)


def test_a_plain_t_test_would_not_do_on_skewed_runs():
    rng = np.random.default_rng(0)
    values = np.array([totals(rng, "skewed", 100, 8) for _ in range(2000)])
    surplus = values[:, 1:] - KEEP * values[:, :1]
    p = scipy_stats.ttest_1samp(surplus, 0, axis=-1, alternative="greater").pvalue
    assert (p.min(axis=1) < 0.05 / 8).mean() > allowed(500)


def test_good_sketches_are_found():
    assert pass_rate(100, "normal", 100, 8, share=0.97) > 0.95


def test_a_sketch_needs_ten_seeds_in_common_with_every_reference():
    values = totals(np.random.default_rng(0), "normal", 20, 1, share=2.0, references=2)
    values[1] -= 50
    values[1, :10] = values[2, 15:] = np.nan  # The second reference shares five with the sketch.
    assert KeepTest(Runs(values, np.zeros(3), None), [0, 1], KEEP).outcomes([2]) == {2: "undecided"}


def test_the_recommendation_holds_its_risk_beside_a_good_sketch(make):
    """The boundary sketches are all cheaper than the good one, so any that passes is named."""
    rng = np.random.default_rng(1)
    chosen = []
    for _ in range(120):
        values = totals(rng, "normal", 20, 9)
        values[-1] = values[0]
        results = make(values, ["oful"] + ["soful"] * 9, 4 * np.arange(10), uniform=0.0, rounds=1)
        chosen.append(report.recommend(results).config)
    assert np.mean(np.array(chosen) != 9) <= allowed(120)


if __name__ == "__main__":
    for name in NOISES:
        for count in (1, 10):
            rates = (f"{pass_rate(2000, name, n, count):.1%}" for n in (10, 30, 100, 300))
            print(name, count, *rates, sep=" | ", flush=True)
