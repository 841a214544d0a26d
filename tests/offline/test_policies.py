"""Policies on a log: replayed, and trained on some rows to be judged on the rest.

All use one policy on logs of one shape, so that little is compiled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from offline.simulated import EVEN, SKEWED, WORTH, K, draw, holds

import jaxsketch as js
from jaxsketch.offline._estimators import Sample, Target
from jaxsketch.offline._verdict import Comparison, smallest_sketch

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KEY, LOGGED = jax.random.key(0), draw(0)
POLICY = js.per_arm(js.diagonal_ucb(beta=0.5))


class Live(NamedTuple):
    """The world that the logs come from, paying 1 or 5."""

    def init(self, key):
        return None

    def draw(self, key, world, t):
        kind_key, click_key = jax.random.split(key)
        kind = jax.random.randint(kind_key, (), 0, K)
        clicks = jax.random.bernoulli(click_key, 0.4 * jnp.roll(WORTH, kind))
        return js.envs.Round(jnp.tile(jax.nn.one_hot(kind, K), (K, 1)), 1.0 + 4 * clicks)


def evaluate(log, **options):
    return js.offline.evaluate(log, {"ucb": POLICY}, **options)


def value(found, policy, estimator="doubly_robust"):
    return found.estimates.set_index(["policy", "estimator"]).loc[policy, estimator]


@pytest.mark.slow
def test_replay_holds_the_live_value_of_a_policy_that_settles_by_luck():
    def live(key):
        return js.simulate(key, POLICY, Live(), 500).reward.mean()

    runs = jax.jit(jax.vmap(live))(jax.random.split(KEY, 1000))
    assert runs.std() > 0.3  # Three times what the rewards' own noise makes of it.
    held = []
    for seed in range(20):
        log = (logged := draw(seed))._replace(rewards=1 + 4 * logged.rewards).log()
        found = js.offline.replay(jax.random.key(seed), POLICY, log, runs=[1, 64][seed % 2])
        held.append(holds(found, runs.mean()))
    assert sum(held) >= 19


def test_replay_gives_a_sorted_log_the_value_of_a_shuffled_one():
    def value(logged):  # Runs enough that their luck is a third of the tolerance.
        return js.offline.replay(KEY, POLICY, logged.log(), runs=128).value

    with pytest.warns(UserWarning, match="sorted by its reward"):
        found = value(LOGGED.take(LOGGED.rewards.argsort(kind="stable")))
    assert found == pytest.approx(value(LOGGED), abs=0.02)


def test_replay_in_order_follows_a_world_that_changes_and_is_less_sure():
    logged = LOGGED._replace(rewards=1.0 * (LOGGED.actions == np.arange(1500) // 750))
    policy = js.per_arm(js.diagonal_ucb(discount=0.95), age_all=True)
    shuffled, in_order = (
        js.offline.replay(KEY, policy, logged.log(), in_order=flag) for flag in (False, True)
    )
    assert in_order.interval[0] > shuffled.interval[1]


def test_replay_says_why_it_keeps_few_rows():
    log = LOGGED._replace(propensities=np.where(np.arange(1500) == 7, 5e-4, 1 / K)).log()
    with pytest.warns(UserWarning, match="row") as caught:
        js.offline.replay(KEY, POLICY, log)
    assert "0.75 rows of 1,500, because the smallest propensity, 0.0005 in row 7" in str(
        caught[-1].message
    )
    with pytest.warns(UserWarning, match="acceptance, 0.5, is above the propensity in 100%"):
        js.offline.replay(KEY, POLICY, LOGGED.log(acceptance=0.5))


def test_a_policy_counts_by_its_probabilities_and_not_by_one_draw():
    fresh = POLICY.init(K, num_arms=K)  # All its actions are tied.
    found = js.offline.importance_weighted(POLICY, LOGGED.log(), state=fresh)
    assert found.effective_sample_size == pytest.approx(1500)
    assert found.value == pytest.approx(LOGGED.rewards.mean())


@pytest.mark.parametrize("in_order", [False, True])
def test_an_evaluation_finds_a_lift_that_is_there(in_order):
    steps = []
    found = evaluate(LOGGED.log(), in_order=in_order, progress=lambda *step: steps.append(step))
    served = 0.4 * (0.98 * WORTH[0] + 0.02 * WORTH.mean())
    assert (found.verdict, found.best, found.rows_needed) == ("better", "ucb", None)
    assert found.sentence.startswith("ucb beats the logger")
    assert holds(found.lift, served - 0.4)
    assert found.estimates.policy.unique().tolist() == ["logger", "uniform", "ucb"]
    assert value(found, "logger").value == pytest.approx(LOGGED.rewards[150 * in_order :].mean())
    assert steps[-1] == (len(steps), len(steps))
    assert found.state.pulls.tolist() == np.bincount(LOGGED.actions).tolist()


def test_what_is_judged_is_what_an_agent_serves():
    logged = LOGGED._replace(rewards=(LOGGED.actions == LOGGED.kinds) * LOGGED.rewards)
    found = evaluate(logged.log())
    agent = js.Agent(found.policy, K, actions=range(K), state=found.state)
    served = max(choice.probability for choice in agent.choose(np.eye(K)))
    assert served < 1
    plain = value(found, "ucb", "importance_weighted").value
    assert plain == pytest.approx(K * served * logged.rewards.mean())


def test_one_tiny_propensity_does_not_decide_an_evaluation():
    row = np.argmax((LOGGED.actions == LOGGED.kinds) & (LOGGED.rewards == 0))
    log = LOGGED._replace(propensities=np.where(np.arange(1500) == row, 5e-4, 1 / K)).log()
    with pytest.warns(UserWarning, match="The weights were clipped at 39"):
        found = evaluate(log)
    assert found.verdict == "better"
    assert found.lift.value == pytest.approx(evaluate(LOGGED.log()).lift.value, abs=0.03)
    with pytest.warns(UserWarning, match="clip the weights"):
        assert evaluate(log, clip=np.inf).lift.value < 0


def test_noise_gives_no_lift_and_the_rows_that_would():
    found = [evaluate(draw(seed, worth=np.ones(K)).log()) for seed in range(20)]
    assert sum(own.verdict == "cannot_tell" for own in found) >= 18
    first = next(own for own in found if own.verdict == "cannot_tell")
    assert first.rows_needed > 1500
    assert f"cannot tell whether any policy beats the logger; about {first.rows_needed:,}" in str(
        first
    )


def test_an_evaluation_claims_nothing_of_a_log_that_fails_a_check():
    with pytest.warns(UserWarning, match="propensit"):
        found = evaluate(LOGGED._replace(propensities=np.ones(1500)).log())
    assert (found.verdict, found.smallest) == ("untrusted", None)
    assert "The propensity is 1 in every row" in found.sentence


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": "uniform"}, "always judged"),
        ({"policies": {"logger": POLICY}}, "'logger' is taken"),
        ({"floor": 2}, "floor must be"),
        ({"sketch_sizes": [4]}, "No policy here takes 'sketch_sizes'"),
    ],
)
def test_a_bad_evaluation_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.offline.evaluate(LOGGED.log(), **arguments)


def fixed(logged, choices):
    return Target((logged.actions == choices) / logged.propensities, 0.4)


def test_the_interval_of_the_best_of_many_allows_for_the_choice():
    held, unadjusted = [], []
    for seed in range(60):
        logged, rng = draw(seed, 600, worth=np.ones(K)), np.random.default_rng([seed, 1])
        sample = Sample(logged.rewards, 0.4)
        targets = {str(n): fixed(logged, rng.integers(K, size=600)) for n in range(12)}
        comparison = Comparison(sample, targets)
        held.append(holds(comparison.lifts[comparison.best], 0))
        unadjusted.append(holds(sample.difference(targets[comparison.best], sample.logger), 0))
    assert np.mean(unadjusted) < 0.85 < 0.92 < np.mean(held)


def test_the_rows_that_are_asked_for_would_show_the_lift():
    def comparison(seed, rows):
        logged = draw(seed, rows, logger=SKEWED, worth=np.array([1.1, 1, 1]))
        return Comparison(Sample(logged.rewards, 0.4), {"best": fixed(logged, logged.kinds)})

    lift, rows = comparison(0, 1000).rows_needed(1000)
    rows = round(rows * (lift / 0.038) ** 2)  # For the lift that is there.
    assert (
        0.65
        < np.mean([comparison(seed, rows).verdict(()) == "better" for seed in range(40)])
        < 0.95
    )


@pytest.mark.parametrize(
    ("rows", "wrong", "start", "smallest"),
    [
        (50_000, (0.3, 0.01), "The smallest sketch that is shown to keep 95%", "m=32"),
        (50_000, (0.3, 0.2), "No smaller sketch tried keeps", None),
        (1000, (0.3, 0.03), "This log cannot tell whether a smaller sketch", None),
        (15, (0.3, 0.01), "This log cannot tell how small", None),
    ],
)
def test_what_is_said_of_the_size(rows, wrong, start, smallest):
    logged, rng = draw(0, rows, logger=EVEN), np.random.default_rng(1)
    sizes = {"m=8": 8, "m=32": 32, "exact": None}
    targets = {
        name: fixed(logged, np.where(rng.random(rows) < share, 0, logged.kinds))
        for name, share in zip(sizes, (*wrong, 0), strict=True)
    }
    sentence, found = smallest_sketch(
        Sample(logged.rewards, 0.4), targets, Target(np.ones(rows), 0.4), sizes, 0.95
    )
    assert sentence.startswith(start)
    assert found == smallest
