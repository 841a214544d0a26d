import json

import numpy as np
import pytest
import xarray as xr
from scipy import optimize
from scipy import stats as scipy_stats

from jaxsketch import stats


@pytest.fixture
def totals():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 50, 12) + rng.normal([[600], [560], [300]], 10, (3, 12))
    values[1, 4] = values[2] = np.nan
    return values


@pytest.fixture
def results(make, totals):
    return make(totals, ["oful", "soful", "soful"], [0, 8, 16])


def test_summary_starts_with_the_fixed_columns(results):
    fixed = "policy sketch_size block ridge beta reward reward_se regret regret_se state_bytes"
    assert list(stats.summary(results))[:10] == fixed.split()


def test_results_may_be_dask_arrays(results):
    assert stats.summary(results.chunk()).equals(stats.summary(results))
    xr.testing.assert_allclose(*map(stats.mean_interval, (results.chunk(), results)), rtol=1e-12)


def test_summary_leaves_out_and_counts_failed_runs(results, totals):
    results["reward"][1, 4] = 1e9  # The flag decides, whatever the run left behind.
    table = stats.summary(results)
    kept = np.delete(totals[1], 4)
    assert table.loc[1, "reward"] == pytest.approx(kept.mean())
    assert table.loc[1, "regret"] == pytest.approx(1000 - kept.mean())
    assert table.loc[1, "reward_se"] == pytest.approx(scipy_stats.sem(kept))
    assert table["failed"].tolist() == [0, 1, 12]
    assert table["seeds"].tolist() == [12, 11, 0]
    assert table.loc[2, ["reward", "reward_se"]].isna().all()


def test_summary_shows_final_values_and_other_arguments(results):
    results["final_size"] = ("config", "seed"), np.tile(np.arange(12.0), (3, 1))
    results = results.assign_coords(
        compensate=("config", [np.nan, 0, 1]),
        label_argument=("config", ["", "a", "b"]),
        seeds=("config", [7, 8, 9]),
    )
    results.attrs["arguments"] = json.dumps({"axes": ["compensate", "label", "seeds"]})
    row = stats.summary(results).loc[1]
    assert row["final_size"] == pytest.approx((66 - 4) / 11)
    assert (row["compensate"], row["label"], row["label_argument"]) == (0, "soful m=8", "a")
    assert (row["seeds"], row["seeds_argument"]) == (11, 8)


def test_mean_interval_is_students(results, totals):
    band = stats.mean_interval(results, confidence=0.9).sel(config=1, round=1000)
    expected = scipy_stats.ttest_1samp(np.delete(totals[1], 4), 0).confidence_interval(0.9)
    np.testing.assert_allclose([band["low"], band["high"]], expected)
    assert band["label"] == "soful m=8"


def test_an_argument_may_have_the_name_of_an_end_of_the_interval(results):
    band = stats.mean_interval(results.assign_coords(low=("config", [7, 8, 9])))
    assert band["low_argument"].values.tolist() == [7, 8, 9]
    np.testing.assert_array_equal(band["low"], stats.mean_interval(results)["low"])


def test_mean_interval_of_one_run_or_one_configuration(results, totals):
    one = stats.mean_interval(results.isel(seed=[0], round=-1, config=0))
    assert one["value"] == totals[0, 0]
    assert np.isnan(one["low"])


def test_quantiles(results, totals):
    found = stats.quantiles(results, q=[0.1, 0.5]).sel(round=1000)
    np.testing.assert_allclose(found.sel(config=1), np.nanquantile(totals[1], [0.1, 0.5]))
    assert found.sel(config=2).isnull().all()


@pytest.mark.parametrize(("variable", "sign"), [("reward", 1), ("regret", -1)])
def test_paired_difference_is_the_paired_t_interval(results, totals, variable, sign):
    a, b = sign * np.delete(totals[:2], 4, axis=1)
    low, high = scipy_stats.ttest_rel(a, b).confidence_interval()
    found = stats.paired_difference(results, "oful", 1, variable)
    np.testing.assert_allclose(found, [(a - b).mean(), low, high, 11])


def test_configurations_keep_their_numbers_in_a_selection(results):
    part = results.sel(config=[1, 0])
    assert stats.paired_difference(part, 0, 1) == stats.paired_difference(results, 0, 1)


@pytest.mark.parametrize(("of", "base"), [("gain", 100), ("reward", 0)])
def test_kept_share_holds_the_ratios_that_a_t_test_accepts(results, totals, of, base):
    bottom, top = np.delete(totals[:2], 4, axis=1) - base
    ratio = top.mean() / bottom.mean()

    def excess(share):
        return scipy_stats.ttest_rel(top, share * bottom).pvalue - 0.05

    ends = optimize.brentq(excess, 0, ratio), optimize.brentq(excess, ratio, 2)
    np.testing.assert_allclose(stats.kept_share(results, 1, 0, of=of), [ratio, *ends, 11])


def test_kept_share_at_the_edges(make, results):
    assert stats.kept_share(results, 0, 0) == (1, 1, 1, 12)
    assert stats.kept_share(results, 2, 0).seeds == 0
    unsure = make([[90, 130, 95], [100, 110, 105], [50, 60, 70]], ["oful"] * 3, [0, 1, 2])
    assert stats.kept_share(unsure, 1, 0) == (1, -np.inf, np.inf, 3)
    assert np.isnan(stats.kept_share(unsure, 1, 2).value)


def test_a_uniform_policy_stands_in_for_the_expectation(make):
    values = [[600, 620], [350, 370], [100, 120]]
    results = make(values, ["oful", "soful", "uniform"], [0, 4, 0], uniform=np.nan)
    assert stats.kept_share(results, 1, 0).value == pytest.approx(0.5)
    with pytest.raises(ValueError, match="Add the policy 'uniform'"):
        stats.kept_share(results.sel(config=[0, 1]), 1, 0)


def test_the_horizons_uniform_reward_is_not_used_for_an_earlier_round(results):
    with pytest.raises(ValueError, match="what uniform play earns"):
        stats.kept_share(results.sel(round=slice(400)), 1, 0)


def test_a_replay_keeps_the_error_of_its_log(replayed):
    """Every seed sees the same rows, so the spread over seeds is zero, and the error is not."""
    sums, observed = np.tile([[120], [150]], 50), [[400], [600]]
    results = replayed(sums, observed, ["oful", "soful"], [0, 4])
    errors = [scipy_stats.sem(np.arange(n) < k) for k, n in [(120, 400), (150, 600)]]
    table = stats.summary(results)
    np.testing.assert_allclose(table["mean_reward"], [0.3, 0.25])
    np.testing.assert_allclose(table["mean_reward_se"], errors)
    assert table["observed"].tolist() == [400, 600]
    found = stats.paired_difference(results, 0, 1)
    assert found.value == pytest.approx(0.05)
    assert found.high - 0.05 == pytest.approx(scipy_stats.t.ppf(0.975, 49) * np.hypot(*errors))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: stats.paired_difference(r, "ofull", 0), "no configuration 'ofull'.*'oful'"),
        (lambda r: stats.paired_difference(r, 3, 0), "no configuration 3"),
        (lambda r: stats.mean_interval(r, "width"), "reward, regret.*got 'width'"),
        (lambda r: stats.mean_interval(r, confidence=95), "confidence.*95"),
        (lambda r: stats.kept_share(r, 1, 0, of="regret"), "'gain' or 'reward'"),
    ],
)
def test_bad_arguments_are_named(results, call, message):
    with pytest.raises(ValueError, match=message):
        call(results)


def test_regret_ratio_holds_the_ratios_that_a_t_test_accepts(results, totals):
    bottom, top = 1000 - np.delete(totals[:2], 4, axis=1)
    ratio = top.mean() / bottom.mean()

    def excess(factor):
        return scipy_stats.ttest_rel(top, factor * bottom).pvalue - 0.05

    ends = optimize.brentq(excess, 0, ratio), optimize.brentq(excess, ratio, 2)
    np.testing.assert_allclose(stats.regret_ratio(results, 1, "oful"), [ratio, *ends, 11])


@pytest.mark.parametrize(
    "attrs", [{"same_rounds": 1}, {"arguments": json.dumps({"environment": "FromArrays"})}]
)
def test_seeds_that_met_the_same_rounds_give_no_interval(make, attrs):
    results = make([[600] * 20, [550] * 20], ["oful", "soful"], [0, 4]).assign_attrs(attrs)
    for estimate, value in [
        (stats.paired_difference(results, 0, 1), 50),
        (stats.paired_difference(results, 0, 1, "regret"), -50),
        (stats.kept_share(results, 1, 0), 0.9),
        (stats.regret_ratio(results, 1, 0), 1.125),
    ]:
        np.testing.assert_allclose(estimate, [value, np.nan, np.nan, 20])
    assert stats.summary(results)[["reward_se", "regret_se"]].isna().all(axis=None)
    assert stats.mean_interval(results)["low"].isnull().all()


def test_seeds_that_replay_a_log_alike_give_no_band_of_no_width(replayed):
    results = replayed(np.full((1, 12), 80), 400, ["oful"], [0])
    assert stats.mean_interval(results)["se"].isnull().all()


def test_an_offset_of_the_rewards_moves_no_comparison(make, totals):
    plain, raised = (
        make(totals + offset, ["oful", "soful", "soful"], [0, 8, 16], uniform=100 + offset)
        for offset in (0, 1e11)
    )
    for compare in (stats.kept_share, stats.paired_difference):
        np.testing.assert_allclose(compare(raised, 1, 0), compare(plain, 1, 0), rtol=1e-5)


def test_an_error_that_the_first_release_lost_to_an_offset_is_not_shown(replayed):
    results = replayed(np.full((1, 12), 400 * 1e5 + 80), 400, ["oful"], [0])
    results["reward_squares"][:] = np.float32(320 * 1e10 + 80 * (1e5 + 1) ** 2)
    assert np.isnan(stats.summary(results)["mean_reward_se"][0])
