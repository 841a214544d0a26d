"""float32 on long rows, offsets and small ridges. Where it cannot serve, the run says so."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from core.support import correlated_rows, worst_errors
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("both_forms")]

KEY, DIM, SIZE, ROWS = jax.random.key(0), 16, 8, 600
FD = js.sketches.frequent_directions


class Diagonal(reference.Ridge):
    def reduce(self):
        self.rows = np.diag(np.linalg.norm(self.rows, axis=0))


# The rows have rank below SIZE, so every sketch but the last two loses nothing.
SKETCHES = {
    "exact": js.sketches.exact,
    "spectral": lambda ridge: js.sketches.exact(ridge, can_forget=True),
    "paper": lambda ridge: FD(SIZE, ridge),
    "blocked": lambda ridge: FD(SIZE, ridge, block=3, compensate=True),
    "blocked-full-basis": lambda ridge: FD(SIZE, ridge, block=9),
    "partly-compensated": lambda ridge: js.sketches.partly_compensated(SIZE, ridge, block=4),
    "adaptive": lambda ridge: js.sketches.adaptive(1e-30, SIZE, ridge, block=4),
    "truncated": lambda ridge: js.sketches.truncated_svd(SIZE, ridge, block=3),
    "projection": lambda ridge: js.sketches.random_projection(12, ridge),
    "diagonal": js.sketches.diagonal,
}


@pytest.mark.parametrize("name", SKETCHES)
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    rank=st.integers(1, SIZE - 2),
    scale=st.integers(-12, 5),  # A power of two, so that the rows' rank survives their rounding.
    offset=st.sampled_from([0, 5, 40]),
    ridge=st.sampled_from([0.01, 1.0, 100.0]),
    seed=st.integers(0, 2**16),
)
def test_every_sketch_agrees_with_float64(name, rank, scale, offset, ridge, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-3, 4, (ROWS, rank)) @ rng.integers(-3, 4, (rank, DIM)) + offset
    rows = rows * 2.0 ** min(scale, np.log2(400 / (offset + 10)) // 1)
    rewards, sketch = rng.uniform(0.5, 1, ROWS), SKETCHES[name](ridge)
    estimator = js.estimators.recursive if name == "partly-compensated" else js.estimators.ridge
    policy, seen = js.compose(estimator(sketch), js.optimism()), rows
    if name == "projection":
        seen = rows @ np.float64(sketch.init(DIM).projection).T
    model = (Diagonal if name == "diagonal" else reference.Ridge)(seen.shape[1], ridge)
    model.rows, model.b = seen, rewards @ seen
    model.reduce()
    found = learn(policy, np.float32(rows), np.float32(rewards))
    assert max(reference.errors(found, model.predict(seen[:20]))) < 0.02


@jax.jit
def learn(policy, rows, rewards):
    def step(state, played):
        return policy.update(state, played[0][None], 0, played[1]), None

    return policy.predict(jax.lax.scan(step, policy.init(DIM), (rows, rewards))[0], rows[:20])


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_sketch_on_long_rows_of_low_rank(seed):
    rng = np.random.default_rng(seed)
    rows = np.float32(rng.integers(1, 10, (2000, 3)) @ rng.integers(5, 18, (3, DIM)))
    arrays = rows, np.float32(rng.uniform(size=2000)), rows[:20]
    model = reference.Ridge(DIM, 0.01)
    assert worst_errors(js.soful(SIZE, 0.01), model, *arrays, every=101).max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_blocked_sketch_on_long_rows_of_low_rank(seed):
    rows, rewards = correlated_rows(seed, 2000, SIZE - 1, 32)
    policy, model = js.soful(SIZE, 0.01, block=SIZE), reference.Ridge(32, 0.01)
    assert worst_errors(policy, model, rows, rewards, rows[:20], every=101).max() < 0.01


@pytest.mark.parametrize(("scale", "ridge"), [(1000, 0.5), (1, 1e-6)])
def test_the_recursive_estimate_does_not_diverge_on_long_arms(scale, ridge):
    rng = np.random.default_rng(0)
    arms, parameter = (x / np.linalg.norm(x, axis=-1)[:, None] for x in rng.normal(size=(2, 5, 64)))
    env = js.envs.fixed(scale * arms, parameter[0] / scale)
    estimator = js.estimators.recursive(js.sketches.partly_compensated(16, ridge))
    exact, sketched = (
        js.simulate(KEY, policy, env, 2000).regret.sum()
        for policy in (js.oful(ridge, 0.3), js.compose(estimator, js.optimism(), 0.3))
    )
    assert sketched < 2 * exact + 2 < 30


def test_the_recommended_policy_on_raw_bank_data(data_dir):
    table = js.data.load(data_dir / "bank.arff.gz", scale="none")
    env = js.envs.classification(table.features, table.labels)
    found = js.sweep(["oful", "sketched_ucb"], env, 8, 2000, points=1)
    exact, sketched = found.regret.mean(["seed", "round"]).values
    assert sketched < 1.15 * exact < 400
    assert not found.imprecise.any()


def test_a_run_that_rounding_decides_says_so():
    arms = np.random.default_rng(0).normal(size=(3, 6))
    with warnings.catch_warnings(action="error"):
        js.simulate(KEY, js.oful(), js.envs.fixed(100 * arms, arms[0] / 100), 200)
    env = js.envs.fixed(1e8 * arms, arms[0] / 1e8)
    with pytest.warns(UserWarning, match="In float32, rounding decides"):
        js.simulate(KEY, js.oful(), env, 200)


def test_a_sketch_sees_small_features_beside_a_huge_one_or_says_so():
    rng, policy = np.random.default_rng(0), js.soful(SIZE, block=SIZE)
    small, huge = 0.3 * rng.normal(size=(400, 32)), rng.uniform(1, 1.1, (400, 1)) * np.eye(1, 32)
    rewards = np.float32(1 + small[:, 1:9].sum(axis=1))

    def play(rows):
        return js.simulate(KEY, policy, js.envs.from_arrays(rows[:, None], rewards[:, None])).state

    rows, model = np.float32(small + 1e5 * huge), reference.Sketched(32, SIZE, 1.0, block=SIZE)
    for row, reward in zip(rows, rewards, strict=True):
        model.update(row, reward)
    with warnings.catch_warnings(action="error"):
        found = policy.predict(play(rows), rows[:20])
        play(np.float32(1e7 * small))  # Long rows alone are no cause.
    assert max(reference.errors(found, model.predict(rows[:20]))) < 0.02
    with pytest.warns(UserWarning, match="Scale the features"):
        play(np.float32(small + 1e7 * huge))


def test_one_round_of_auto_raises_no_alarm():
    arms = np.random.default_rng(0).normal(size=(3, 6))
    with warnings.catch_warnings(action="error"):
        js.simulate(KEY, js.auto(2), js.envs.fixed(arms, arms[0]), 1)


def test_a_sketch_that_has_shrunk_millions_of_times_says_so():
    policy, env = js.soful(2), js.envs.fixed(np.eye(2), [1.0, 0.0])
    with pytest.warns(UserWarning, match="a larger block"):
        js.simulate(KEY, policy, env, 1, state=policy.init(2)._replace(round=jnp.int32(10**7)))


class Coins(NamedTuple):
    arms: jax.Array

    def init(self, key):
        return None

    def draw(self, key, world, t):
        means = jnp.array([0.2, 0.5, 0.8])
        return js.envs.Round(self.arms, jax.random.bernoulli(key, means), means)


@pytest.mark.parametrize("dtype", [jnp.int32, bool, jnp.bfloat16])
def test_rewards_do_not_take_the_type_of_the_arms(dtype):
    trace = js.simulate(KEY, js.uniform(), Coins(jnp.eye(3, dtype=dtype)), 2000)
    np.testing.assert_allclose([trace.reward.sum(), trace.regret.sum()], [1000, 600], rtol=0.07)
    shapes = jax.eval_shape(
        lambda: js.simulate(KEY, js.soful(2), Coins(jnp.eye(3, dtype=dtype)), 5)
    )
    assert shapes.state.reward_sum.dtype == shapes.reward.dtype == jnp.float32


@pytest.mark.parametrize("policy", [js.oful(), js.square_cb(), js.delayed(js.uniform())])
def test_a_state_of_low_precision_is_refused(policy):
    with pytest.raises(ValueError, match=r"dtype must be float32 or float64, got bfloat16"):
        policy.init(3, dtype=jnp.bfloat16)


def test_a_state_goes_on_learning_past_two_billion_rounds():
    policy = js.delayed(js.oful(beta=js.theory.radius(noise=0.01)), delay=3, batch=2)
    late = jnp.int32(2**31 - 2)
    state = policy.init(2)
    state = state._replace(round=late, learner=state.learner._replace(round=late))
    state = jax.lax.fori_loop(
        0, 200, lambda t, s: policy.update(s, jnp.eye(2), t % 2, t % 2), state
    )
    # Of the 200 rounds, the last 3 wait, and the last one that has arrived may await its batch.
    assert 196 <= (1 / policy.predict(state, jnp.eye(2)).width ** 2 - 1).sum().round() <= 197
    assert policy.probabilities(KEY, state, jnp.eye(2)).tolist() == [0, 1]
