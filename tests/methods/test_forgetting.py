"""The discount, and the environments that call for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

from jaxsketch import envs, policies, rounds, simulate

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


@pytest.mark.parametrize(
    ("policy", "model", "block"),
    [
        (policies.oful(0.5, discount=0.9), reference.Ridge(DIM, 0.5), 1),
        (policies.soful(4, 0.5, discount=0.9), reference.Sketched(DIM, 4, 0.5), 1),
        (policies.cbscfd(3, discount=0.9), reference.Sketched(DIM, 3, block=3, compensate=True), 3),
    ],
    ids=["exact", "sketched", "blocked"],
)
def test_a_block_ages_at_once_as_it_begins(policy, model, block):
    for t, found in enumerate(zip(*predictions(policy, ROWS, REWARDS, ARMS), strict=True)):
        model.discount = 1.0 if t % block else 0.9**block
        model.update(ROWS[t], REWARDS[t])
        assert max(reference.errors(found, model.predict(ARMS))) < 1e-3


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


def test_forgetting_pays_under_switches():
    env = envs.linear(3, 5, switch_every=200)

    def regret(discount, seed):
        policy = policies.oful(beta=0.3, discount=discount)
        return simulate(jax.random.key(seed), policy, env, 1000).regret.sum()

    discounts, seeds = jnp.repeat(jnp.array([0.95, 1.0]), 4), jnp.tile(jnp.arange(4), 2)
    forgetful, faithful = jax.vmap(regret)(discounts, seeds).reshape(2, 4).mean(axis=1)
    assert forgetful < faithful / 2
