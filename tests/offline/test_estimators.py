"""Values against their formulas, and intervals against known truth."""

import numpy as np
import pandas as pd
import pytest
from offline.simulated import EVEN, SKEWED, WORTH, K, draw, holds
from scipy import stats

import jaxsketch as js
from jaxsketch.offline._cross_fitting import random_folds, time_folds
from jaxsketch.offline._estimators import Sample, Target
from jaxsketch.offline._intervals import simultaneous_confidence

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_each_value_matches_its_formula():
    logged, rng = draw(0, logger=SKEWED), np.random.default_rng(0)
    target, model = rng.dirichlet(np.ones(K), 1500), rng.random((1500, K))
    played, log = (np.arange(1500), logged.actions), logged.log()
    for clip in (None, 5.0):
        weights = np.minimum(target[played] / logged.propensities, clip or np.inf)
        corrections = weights * (logged.rewards - model[played])
        found = [
            js.offline.importance_weighted(target, log, normalise=False, clip=clip),
            js.offline.importance_weighted(target, log, clip=clip),
            js.offline.doubly_robust(target, log, predictions=model, clip=clip),
        ]
        assert [estimate.value for estimate in found] == pytest.approx(
            [
                np.mean(weights * logged.rewards),
                np.average(logged.rewards, weights=weights),
                np.mean((target * model).sum(axis=1) + corrections),
            ]
        )
        size = weights.sum() ** 2 / (weights @ weights)
        assert [estimate.effective_sample_size for estimate in found] == pytest.approx([size] * 3)


def test_the_open_bandit_log_gives_its_known_figures_and_no_alarm(data_dir):
    table = pd.read_csv(data_dir / "obd" / "men-bts.csv.gz")
    log = js.envs.replay(np.ones((10_000, 1)), table.item_id, table.click, table.propensity_score)
    uniform = np.full((10_000, 34), 1 / 34)
    plain = js.offline.importance_weighted(uniform, log, normalise=False)
    normalised = js.offline.importance_weighted(uniform, log)
    assert (plain.value, normalised.value) == pytest.approx((0.0030086, 0.0031894), abs=1e-7)
    assert plain.effective_sample_size == pytest.approx(655.7, abs=0.05)
    assert holds(js.offline.doubly_robust(uniform, log), 0.0046)  # What men-random earned.


@pytest.mark.parametrize("clip", [None, 5.0])
@pytest.mark.parametrize("logger", [EVEN, SKEWED], ids=["even", "skewed"])
@pytest.mark.parametrize("rate", [0.01, 0.4])
def test_each_interval_holds_the_truth(rate, logger, clip):
    held = []
    for seed in range(200):
        kinds, actions, rewards, propensities = draw(seed, 1500, rate, logger)
        sample = Sample(rewards, rate, clip=clip)
        best, truth = Target((actions == kinds) / propensities, rate), rate * WORTH[0]
        estimators = sample.importance_weighted, sample.self_normalised, sample.doubly_robust
        lift = sample.difference(best, sample.logger)
        held.append([holds(estimate(best), truth) for estimate in estimators])
        held[-1].append(holds(lift, truth - rate * WORTH @ logger))
    assert np.mean(held, axis=0).min() >= 0.92


def test_with_many_clicks_an_interval_is_the_normal_one():
    kinds, actions, rewards, propensities = draw(0, 50_000, 0.01, EVEN)
    terms = (weights := (actions == kinds) / propensities) * rewards
    normal = stats.norm.interval(0.95, terms.mean(), stats.sem(terms))
    found = Sample(rewards).importance_weighted(Target(weights))
    assert 1 < np.ptp(found.interval) / np.ptp(normal) < 1.06


def test_play_that_the_logger_never_tried_may_pay_anything():
    rewards = 1.0 * (np.arange(4000) % 10 == 0)
    found = Sample(rewards).self_normalised(Target(np.full(4000, 0.5)))
    assert found.interval == pytest.approx((0.05, 0.55), abs=0.011)


@pytest.mark.parametrize("layout", ["contexts", "items", "arms"])
def test_the_model_narrows_the_interval_in_any_units(layout):
    rng = np.random.default_rng(0)
    contexts, items = rng.normal(size=(3000, 4)), rng.normal(size=(K, 2))
    means = 100 + 3 * contexts[:, :1] + contexts[:, 1:2] * items[:, 0]
    actions = rng.integers(K, size=3000)
    columns = actions, rng.normal(means[np.arange(3000), actions], 0.1), 1 / K
    raw = 50 + contexts * [1e3, 1e-2, 1, 1]
    if layout == "arms":
        raw = np.stack([np.tile(raw[:, :1], K), contexts[:, 1:2] * items[:, 0]], axis=2)
    log = js.envs.replay(raw, *columns, items=items if layout == "items" else None)
    target = np.zeros(3000, int)
    robust = js.offline.doubly_robust(target, log)
    assert holds(robust, means[:, 0].mean())
    weighted = js.offline.importance_weighted(target, log)
    assert np.ptp(robust.interval) < 0.65 * np.ptp(weighted.interval)


def test_no_two_folds_train_each_other_and_time_runs_one_way():
    folds = random_folds(np.random.default_rng(0).permutation(103))
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(103))
    trains = np.array([[np.isin(a.test, b.train).any() for b in folds] for a in folds])
    assert trains.sum() == 10
    assert not (trains & trains.T).any()
    for train, test in time_folds(103):
        assert train.tolist() == list(range(test[0]))


def test_picking_among_like_policies_costs_less_than_among_unlike():
    errors = np.random.default_rng(0).normal(size=(4, 5000))
    assert simultaneous_confidence(errors, 0.95) == pytest.approx(0.95**0.25, abs=1e-3)
    assert simultaneous_confidence(errors[[0, 0, 0]], 0.95) == pytest.approx(0.95, abs=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clip": 0.5}, "clip must be 1 or more"),
        ({"confidence": 95}, "confidence must be"),
        ({"predictions": np.zeros(1500)}, r"predictions .* \(1500, 3\)"),
    ],
)
def test_a_bad_setting_is_refused(options, message):
    logged = draw(0)
    with pytest.raises(ValueError, match=message):
        js.offline.doubly_robust(logged.kinds, logged.log(), **options)
