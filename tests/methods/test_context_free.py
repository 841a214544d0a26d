"""UCB1, Beta-Bernoulli Thompson sampling and EXP3, against their formulas in float64."""

import re
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsketch as js
from jaxsketch.estimators.counts import _log_gamma
from jaxsketch.simulation import warn_if_guessing

KEY, T, K = jax.random.key(0), 300, 3
ARMS, MEANS = np.ones((K, 1), np.float32), np.array([0.2, 0.5, 0.8])
RANDOM = np.random.default_rng(0)
REWARDS = np.float32(RANDOM.random((T, K)) < MEANS)
MASK = RANDOM.random((T, K)) < 0.7
ACTIONS = RANDOM.integers(K, size=T)
PAID, ROWS = REWARDS[np.arange(T), ACTIONS], np.ones((T, 1), np.float32)
each = pytest.mark.parametrize("make", [js.ucb1, js.beta_ts, js.exp3])


def play(policy, rewards=REWARDS):
    env = js.envs.from_arrays(np.ones((T, K, 1)), rewards, mask=MASK)
    return jax.device_get(js.simulate(KEY, policy, env))


def taught(policy, rounds=slice(None), **keywords):
    state = policy.init(1, num_arms=K)
    return policy.update_batch(state, ROWS[rounds], PAID[rounds], ACTIONS[rounds], **keywords)


def exp3_law(totals, allowed=(True,) * K, gamma=0.1):
    allowed = np.array(allowed)
    weights = special.softmax(np.where(allowed, gamma * totals / K, -np.inf))
    return (1 - gamma) * weights + gamma * allowed / allowed.sum()


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (0.5, 0), (100, -30)])
def test_ucb1_plays_the_highest_index(scale, offset):
    rewards, pulls, totals, seen = scale * REWARDS + offset, np.zeros(K), np.zeros(K), []
    for action, paid, allowed in zip(play(js.ucb1(), rewards).action, rewards, MASK, strict=True):
        if not allowed.any():
            assert action == -1
            continue
        span, tried = max(np.ptp(seen or 0), 1), np.maximum(pulls, 1)
        index = totals / tried + span * np.sqrt(2 * np.log(max(len(seen), 1)) / tried)
        index[pulls == 0] = 1e9
        assert allowed[action]
        assert index[action] == pytest.approx(index[allowed].max(), rel=1e-5)
        pulls[action] += 1
        totals[action] += paid[action]
        seen.append(paid[action])
    assert pulls.argmax() == 2


@pytest.mark.parametrize("delay", [0, 25])
def test_exp3_weighs_by_the_probability_of_the_real_draw(delay):
    policy = js.per_arm(js.delayed(js.exp3(), delay)) if delay else js.exp3()
    trace, gains = play(policy), [np.zeros(K)]
    for action, paid, allowed in zip(trace.action, REWARDS, MASK, strict=True):
        if action >= 0:
            law = exp3_law(sum(gains[: max(len(gains) - delay, 1)]), allowed)
            gains.append(np.eye(K)[action] * paid / law[action])
    totals = sum(gains[: len(gains) - delay])
    found = policy.predict(trace.state, ARMS).mean * (len(gains) - 1 - delay)
    np.testing.assert_allclose(found, totals, rtol=1e-4)
    for mask in np.array([[1, 1, 1], [1, 1, 0]], bool):
        found = policy.probabilities(KEY, trace.state, ARMS, mask)
        np.testing.assert_allclose(found, exp3_law(totals, mask), rtol=1e-3)


@pytest.mark.slow
def test_exp3_is_unbiased_at_any_scale_of_reward():
    policy, rewards = js.exp3(0.3), 100 * REWARDS - 30
    env = js.envs.from_arrays(np.ones((T, K, 1)), rewards, mask=MASK)
    states = jax.vmap(lambda key: js.simulate(key, policy, env).state)(jax.random.split(KEY, 400))
    means = np.asarray(jax.vmap(policy.predict, (0, None))(states, ARMS).mean)
    errors = means - (rewards * MASK).sum(axis=0) / MASK.any(axis=1).sum()
    assert (abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()


def test_exp3_learns_a_batch_by_its_own_probabilities_or_a_loggers():
    policy, totals = js.exp3(), np.zeros(K)
    for action, paid in zip(ACTIONS, PAID, strict=True):
        totals[action] += paid / exp3_law(totals)[action]
    np.testing.assert_allclose(policy.predict(taught(policy), ARMS).mean, totals / T, rtol=1e-3)
    logged = taught(policy, probabilities=np.full(T, 1 / K))
    wanted = K * np.bincount(ACTIONS, PAID) / T
    np.testing.assert_allclose(policy.predict(logged, ARMS).mean, wanted, rtol=1e-5)


@pytest.mark.slow
def test_beta_ts_plays_each_arm_with_the_posterior_probability_that_it_is_best():
    policy, early = js.beta_ts(0.5, 2.0), slice(12)
    state = taught(policy, early)
    wins, losses = (np.bincount(ACTIONS[early], x[early], K) for x in (PAID, 1 - PAID))
    posterior = stats.beta(0.5 + wins, 2 + losses)
    np.testing.assert_allclose(
        policy.predict(state, ARMS), [posterior.mean(), posterior.std()], rtol=1e-5
    )
    best = np.bincount(posterior.rvs((200_000, K), random_state=0).argmax(axis=1)) / 200_000
    np.testing.assert_allclose(policy.probabilities(KEY, state, ARMS), best, atol=0.015)


@pytest.mark.slow
def test_gamma_variates_have_their_law_at_any_shape():
    shapes = np.array([0.01, 0.5, 1, 7, 1e4, 1e7], np.float32)
    logs = np.float64(jax.jit(_log_gamma)(KEY, np.tile(shapes, (50_000, 1))))
    for shape, drawn in zip(shapes, logs.T, strict=True):
        assert stats.kstest(drawn, stats.loggamma(float(shape)).cdf).pvalue > 1e-3


@each
def test_ten_million_rounds_in_float32(make):
    rounds, policy = 10**7, make(num_arms=2)
    actions = np.arange(rounds, dtype=np.int32) % 2
    rewards = np.float32([0.7, 0.700001])
    halves = np.full(rounds, 0.5, np.float32)
    state = policy.update_batch(
        policy.init(1), halves[:, None], rewards[actions], actions, probabilities=halves
    )
    np.testing.assert_allclose(policy.predict(state, ARMS[:2]).mean, rewards, rtol=5e-7)
    if make is js.exp3:
        wanted = 0.9 * special.softmax(0.05 * rounds * np.float64(rewards)) + 0.05
        np.testing.assert_allclose(policy.probabilities(KEY, state, ARMS[:2]), wanted, atol=2e-3)


@each
def test_a_merge_is_both_streams(make):
    policy = make()
    first, second, both = (
        taught(policy, rounds, probabilities=np.full(T, 0.4)[rounds])
        for rounds in (slice(T // 2), slice(T // 2, None), slice(None))
    )
    chex.assert_trees_all_close(policy.merge(first, second), both, rtol=1e-6)


@each
def test_in_a_users_loop(make, tmp_path):
    policy = make()
    state = taught(policy)
    assert policy.select_many(KEY, state, ARMS * [[1], [1], [np.inf]], K)[-1] == -1
    assert 2 not in policy.select_many(KEY, state, ARMS * [[1], [1], [np.inf]], K)
    chex.assert_trees_all_equal(policy.update(state, ARMS, -1, np.nan), state)
    spoilt = jax.jit(policy.update)(state, ARMS, 0, jnp.inf)
    assert (policy.select_many(KEY, spoilt, ARMS, K) == -1).all()
    with pytest.raises(ValueError, match="not finite"):
        js.save_state(tmp_path / "state.npz", spoilt)
    with pytest.raises(ValueError, match="needs actions="):
        policy.update_batch(state, ROWS, PAID)
    with pytest.raises(ValueError, match="made for 3 arms, got 2"):
        policy.select(KEY, state, ARMS[:2])
    with pytest.raises(ValueError, match="needs the number of arms"):
        policy.init(1)
    with pytest.raises(ValueError, match="made for 2 arms, got 3"):
        make(num_arms=2).init(1, num_arms=3)
    chex.assert_trees_all_equal(js.per_arm(policy, K).init(1), policy.init(1, num_arms=K))


def test_beta_ts_fails_a_run_with_rewards_out_of_range_unless_told_to_clip():
    assert play(js.beta_ts(), 2 * REWARDS).failed
    policy = js.beta_ts(num_arms=K, clip=True)
    clipped = policy.update_batch(policy.init(1), ROWS, 3 * PAID - 1, ACTIONS)
    chex.assert_trees_all_equal(clipped, taught(js.beta_ts()))


def test_with_a_shared_context_they_need_no_per_arm_and_it_changes_nothing():
    env = js.envs.multiclass(RANDOM.normal(size=(T, 2)), RANDOM.random(T) < 0.9)
    with warnings.catch_warnings(action="error"):
        for policy in (js.ucb1(), js.beta_ts(), js.exp3()):
            warn_if_guessing(policy, env)
            chex.assert_trees_all_equal(js.per_arm(policy), policy)
        assert js.simulate(KEY, js.per_arm(js.ucb1()), env).reward.mean() > 0.75


def test_counts_with_epsilon_is_the_classic_epsilon_greedy():
    policy = js.compose(js.estimators.counts(), js.epsilon(0.3))
    state = taught(policy)
    means = np.bincount(ACTIONS, PAID) / np.bincount(ACTIONS)
    np.testing.assert_allclose(policy.predict(state, ARMS).mean, means, rtol=1e-6)
    np.testing.assert_allclose(policy.probabilities(KEY, state, ARMS), [0.1, 0.1, 0.8], rtol=1e-6)


class Noisy(js.Exploration):
    uses_widths = False

    def scores(self, key, belief, beta):
        return belief.mean + jax.random.normal(key, belief.mean.shape)


def update(policy, reward=1.0, **keywords):
    return policy.update(policy.init(1, num_arms=K), ARMS, 0, reward, **keywords)


REFUSALS = {
    "from 0 to 1, got 1.5": lambda: update(js.beta_ts(), 1.5),
    "from 0 to 1, got -1": lambda: update(js.delayed(js.beta_ts(), 2), -1),
    "probability must be above 0": lambda: update(js.exp3(), probability=0.0),
    "one probability for each action": lambda: update(js.exp3(), probability=MEANS),
    "gamma must be above 0 and at most 1": lambda: js.exp3(2),
    "successes must be": lambda: js.beta_ts(0),
    "keeps none": lambda: js.compose(js.estimators.counts(), js.exponential_weights()),
    "no uncertainty": lambda: js.compose(js.estimators.importance_weighted(), js.optimism()),
    "needs exact probabilities": lambda: js.compose(js.estimators.importance_weighted(), Noisy()),
    "its own posterior": lambda: play(
        js.compose(js.estimators.beta_bernoulli(), js.thompson(jax.random.rademacher))
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        REFUSALS[message]()
