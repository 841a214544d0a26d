"""Each way in which a log misleads is found, and a sound log raises no alarm."""

import numpy as np
import pytest
from offline.simulated import EVEN, SKEWED, WORTH, K, draw, holds

import jaxsketch as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOGGED = draw(0, 3000)


def found(log, **options):
    return {own.kind: own.level for own in js.offline.check(log, **options) if own.level != "ok"}


def latecomer():
    """Action 2 pays most, and is on offer only in the last fifth."""
    rng, offered = np.random.default_rng(0), np.ones((3000, K), bool)
    offered[:2400, 2] = False
    actions = rng.integers(offered.sum(axis=1))
    rewards = rng.random(3000) < np.array([0.5, 0.5, 0.8])[actions]
    return (np.ones((3000, 1)), actions, rewards, 1 / offered.sum(axis=1)), offered


@pytest.mark.parametrize("logger", [EVEN, SKEWED], ids=["even", "skewed"])
@pytest.mark.parametrize("rate", [0.01, 0.4])
def test_sound_logs_raise_no_alarm(rate, logger):
    assert [found(draw(seed, 3000, rate, logger).log()) for seed in range(25)] == [{}] * 25


@pytest.mark.parametrize("floor", [0.02, 0.2])
def test_a_logger_that_learns_is_no_fault(floor):
    ramp = np.minimum(np.arange(3000) / 100, 1)[:, None]
    law = (1 - ramp) / K + ramp * ((1 - floor) * np.eye(K)[0] + floor / K)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        actions = (rng.random((3000, 1)) > law.cumsum(axis=1)[:, :-1]).sum(axis=1)
        rewards = rng.random(3000) < 0.4 * WORTH[actions]
        log = js.envs.replay(np.ones((3000, 1)), actions, rewards, law[np.arange(3000), actions])
        assert found(log).keys() <= {"effective_sample_size"}


@pytest.mark.parametrize("estimator", [js.offline.importance_weighted, js.offline.doubly_robust])
def test_propensities_of_one_are_warned_of_and_claim_nothing(estimator):
    # The logger plays what suits the context, where it pays 0.9. Always playing 0 earns 0.5.
    kinds = np.arange(3000) % 2
    rewards = np.random.default_rng(0).random(3000) < 0.9
    log = js.envs.replay(np.eye(2)[kinds], kinds, rewards, 1.0)
    with pytest.warns(UserWarning, match="propensit|should average 1") as caught:
        assert holds(estimator(np.zeros(3000, int), log), 0.5)
    assert "The propensity is 1 in every row" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_wrong_propensities_are_found_by_their_weights(factor):
    log = LOGGED._replace(propensities=factor * LOGGED.propensities).log()
    assert found(log)["weights"] == "fault"


def test_one_propensity_for_a_logger_that_was_not_uniform_is_found():
    actions = np.random.default_rng(0).choice(K, 3000, p=[0.6, 0.2, 0.2])
    assert found(LOGGED._replace(actions=actions).log()) == {"actions": "fault"}


def test_an_action_that_comes_late_is_found_and_can_be_declared():
    columns, offered = latecomer()
    with pytest.warns(UserWarning, match="rows 0 to 2,399 .*, 2 is played 0 times|average"):
        js.offline.importance_weighted(np.full(3000, 2), js.envs.replay(*columns))
    assert found(js.envs.replay(*columns))["actions"] == "fault"

    log = js.envs.replay(*columns, offered=offered)
    assert found(log).keys() <= {"order"}  # Uniform play does earn more at the end.
    with pytest.raises(ValueError, match="on offer, but row 0"):
        js.offline.importance_weighted(np.full(3000, 2), log)


@pytest.mark.filterwarnings("ignore:The order of the rows")
def test_what_was_on_offer_gives_the_true_value():
    columns, offered = latecomer()
    estimate = js.offline.doubly_robust(
        2 * offered[:, 2], js.envs.replay(*columns, offered=offered)
    )
    assert holds(estimate, 0.56)
    assert np.ptp(estimate.interval) < 0.06


@pytest.mark.parametrize("column", ["rewards", "actions"])
def test_a_sorted_log_is_a_fault_only_for_what_goes_by_its_order(column):
    rows = np.argsort(getattr(LOGGED, column), kind="stable")
    log = LOGGED.take(rows).log()
    assert (found(log), found(log, in_order=True)) == ({"order": "caution"}, {"order": "fault"})
    with pytest.warns(UserWarning, match=f"sorted by its {column[:-1]}"):
        estimate = js.offline.importance_weighted(LOGGED.kinds[rows], log)
    assert estimate.value == pytest.approx(
        js.offline.importance_weighted(LOGGED.kinds, LOGGED.log()).value
    )


def test_a_world_that_changes_is_found():
    rewards = np.append(LOGGED.rewards[:1500], draw(1, 1500, 0.2).rewards)
    assert found(LOGGED._replace(rewards=rewards).log()) == {"order": "caution"}


def test_an_action_that_was_never_played_is_named():
    log = js.envs.replay(np.eye(K)[LOGGED.kinds], *LOGGED[1:], labels=[0, 1, 2, 7])
    assert "never played 1 of the 4 actions (7)" in str(js.offline.check(log)[0])


@pytest.mark.parametrize("reward", [0, 1])
def test_one_tiny_propensity_leaves_a_usable_estimate(reward):
    rng = np.random.default_rng(0)
    actions, rewards = rng.integers(2, size=3001), np.arange(3001) % 2
    propensities = np.full(3001, 0.5)
    rewards[7], propensities[7] = reward, 0.0005
    log, uniform = js.envs.replay(np.ones((3001, 1)), actions, rewards, propensities), [[0.5] * 2]
    for clip, widest in ((None, 0.2), (55, 0.1)):
        with pytest.warns(UserWarning, match="One row holds 25% of the weight.* clip .* at 55"):
            estimate = js.offline.importance_weighted(uniform * 3001, log, clip=clip)
        assert holds(estimate, 0.5)
        assert np.ptp(estimate.interval) < widest
