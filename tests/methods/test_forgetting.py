"""The discount, and the environments that call for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from core.support import in_turn
from slow import sparing

from jaxsketch import compose, envs, estimators, policies, rounds, simulate, sketches

DIM, KEY = 8, jax.random.key(0)
RNG = np.random.default_rng(1)
ROWS, ARMS = (RNG.normal(size=(n, DIM)).astype(np.float32) for n in (40, 5))
REWARDS = RNG.normal(size=40).astype(np.float32)


def predictions(policy, rows, rewards, arms):
    def step(state, feedback):
        state = policy.update(state, feedback[0][None], 0, feedback[1])
        return state, policy.predict(state, arms)

    run = jax.jit(lambda: jax.lax.scan(step, policy.init(DIM), (rows, rewards))[1])
    return jax.device_get(run())


DISCOUNTED = {
    "exact": (policies.oful(0.5, discount=0.9), {}),
    # With room for every direction, each kind of estimator and block is the one same regression.
    "paper": (policies.soful(DIM + 1, 0.5, discount=0.9), {}),
    "blocked": (policies.soful(DIM + 1, 0.5, block=7, discount=0.9), {}),
    "recursive": (policies.sketched_ucb(DIM + 1, 0.5, block=7, discount=0.9), {}),
    "recursive, with a prior": (
        policies.sketched_ucb(DIM + 1, 0.5, block=1, discount=0.9, prior_mean=ARMS[0]),
        {"prior": ARMS[0]},
    ),
    "ridge, with a prior": (
        policies.oful(0.5, discount=0.9, prior_mean=ARMS[0]),
        {"prior": ARMS[0]},
    ),
    "delayed": (policies.delayed(policies.cbscfd(DIM + 1, 0.5, block=3, discount=0.9)), {}),
    "lossy": (policies.soful(4, 0.5, discount=0.9), {"size": 4}),
    "lossy, blocked": (
        policies.cbscfd(3, 0.5, discount=0.9),
        {"size": 3, "block": 3, "compensate": True},
    ),
}


@pytest.mark.parametrize("name", sparing(DISCOUNTED, "paper", "blocked", "lossy", "recursive"))
def test_a_round_that_is_k_rounds_old_has_the_kth_power_of_the_discount(name):
    policy, settings = DISCOUNTED[name]
    settings = {"size": DIM + 1, **settings}
    prior = settings.pop("prior", np.zeros(DIM))
    model = reference.Sketched(DIM, ridge=0.5, discount=0.9, **settings)
    for t, found in enumerate(zip(*predictions(policy, ROWS, REWARDS, ARMS), strict=True)):
        model.update(ROWS[t], REWARDS[t] - ROWS[t] @ prior)
        mean, width = model.predict(ARMS)
        assert max(reference.errors(found, (mean + ARMS @ prior, width))) < 1e-3


@pytest.mark.parametrize(
    "policy",
    [
        policies.sketched_ucb(2, discount=0.95),
        policies.diagonal_ucb(discount=0.95),
        compose(
            estimators.recursive(sketches.random_projection(4, can_forget=True), discount=0.95),
            policies.optimism(),
        ),
    ],
    ids=["sketched_ucb", "diagonal_ucb", "recursive on a projection"],
)
def test_an_old_estimate_is_forgotten(policy):
    old = np.eye(DIM, dtype=np.float32)[0]
    rows = np.repeat(np.eye(DIM, dtype=np.float32)[:2], [100, 1000], axis=0)
    mean, _ = predictions(policy, rows, -rows @ old, old[None])
    assert mean[99, 0] < -0.8
    assert abs(mean[-1, 0]) < 1e-3


def change_of_best_arm():
    rewards = np.where(np.arange(3000)[:, None] < 1000, [0.2, -0.5], [0.2, 1.0])
    return np.tile(np.eye(2), (3000, 1, 1)), rewards


@pytest.mark.slow
def test_a_change_of_the_best_arm_is_found():
    env = envs.from_arrays(*change_of_best_arm())
    exact = simulate(KEY, policies.oful(0.5, 0.3, discount=0.98), env).regret.sum()
    estimator = estimators.recursive(sketches.partly_compensated(16, 0.5), discount=0.98)
    constant = policies.compose(estimator, policies.optimism(), 0.3)
    assert simulate(KEY, constant, env).regret.sum() == pytest.approx(float(exact), rel=0.05)
    assert exact < 200
    assert simulate(KEY, policies.sketched_ucb(discount=0.98), env).regret.sum() < 200


def test_age_reaches_every_model_of_per_arm():
    policy, arms = policies.per_arm(policies.diagonal_ucb(discount=0.5), 2), np.ones((2, 1))
    state = policy.age(policy.update_batch(policy.init(1), arms, [1.0, 2.0], [0, 1]), jnp.int32(2))
    np.testing.assert_allclose(policy.predict(state, arms).mean, [0.2, 0.4], rtol=1e-6)


@pytest.mark.slow
def test_per_arm_finds_the_change_only_if_every_model_ages():
    env = envs.from_arrays(np.ones((3000, 2, 1)), change_of_best_arm()[1])
    inner = policies.oful(beta=0.5, discount=0.98)
    regrets = [simulate(KEY, policies.per_arm(inner, age_all=a), env).regret.sum() for a in (0, 1)]
    assert regrets[0] > 1500
    assert regrets[1] < 150


@pytest.mark.slow
def test_a_block_ages_by_the_rows_that_it_is_given_and_not_by_its_length():
    rounds, arms = 8000, np.tile(np.eye(20, dtype=np.float32)[0], (10, 1))
    policy = policies.per_arm(policies.soful(2, block=16, discount=0.99), 10)
    played = jax.lax.fori_loop(
        0, rounds, lambda t, s: policy.update(s, arms, t % 10, 1.0), policy.init(20)
    )
    np.testing.assert_allclose(1 / policy.predict(played, arms).width ** 2 - 1, 100, rtol=0.01)

    actions = np.random.default_rng(0).integers(10, size=rounds)
    log = envs.replay(np.tile(arms, (rounds, 1, 1)), actions, np.ones(rounds), np.full(rounds, 0.1))
    replayed = simulate(KEY, policy.policy, log).state
    np.testing.assert_allclose(
        1 / policy.policy.predict(replayed, arms).width ** 2 - 1, 100, rtol=0.01
    )


@pytest.mark.parametrize(
    "policy",
    [policies.oful(0.25, discount=0.9), policies.soful(4, 0.25, block=4, discount=0.9)],
    ids=["exact", "blocked"],
)
def test_an_unplayed_direction_returns_to_the_prior_and_no_further(policy):
    old, new = np.linalg.qr(ROWS[:2].T)[0].T
    rows = np.repeat([old, new], [20, 2000], axis=0)
    mean, width = predictions(policy, rows, np.ones(len(rows), np.float32), old[None])
    assert width[19, 0] < 0.5
    assert width[-1, 0] == pytest.approx(2, rel=1e-4)
    assert width.max() < 2 * (1 + 1e-4)
    assert abs(mean[-1, 0]) < 1e-3 < mean[19, 0]


def test_the_parameter_drifts_by_the_given_angle():
    drawn = jax.device_get(rounds(KEY, envs.linear(DIM, 3, drift=0.02), 100))
    cosines = drawn.parameter @ drawn.parameter[0]
    np.testing.assert_allclose(cosines, np.cos(0.02 * np.arange(100)), atol=1e-5)
    means = np.einsum("tkd,td->tk", drawn.arms, drawn.parameter)
    np.testing.assert_allclose(drawn.expected, means, atol=1e-5)


def test_the_parameter_switches_on_schedule():
    parameters = np.asarray(rounds(KEY, envs.linear(DIM, 3, switch_every=30), 100).parameter)
    assert np.flatnonzero(np.diff(parameters, axis=0).any(axis=1)).tolist() == [29, 59, 89]


@pytest.mark.slow
def test_forgetting_pays_under_switches():
    env = envs.linear(3, 5, switch_every=200)

    def regret(discount, seed):
        policy = policies.oful(beta=0.3, discount=discount)
        return simulate(jax.random.key(seed), policy, env, 1000).regret.sum()

    discounts, seeds = jnp.repeat(jnp.array([0.95, 1.0]), 4), jnp.tile(jnp.arange(4), 2)
    forgetful, faithful = in_turn(regret)(discounts, seeds).reshape(2, 4).mean(axis=1)
    assert forgetful < faithful / 2
