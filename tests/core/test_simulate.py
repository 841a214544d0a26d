"""`simulate`, with a user's own parts, and at its edges."""

import dataclasses
import subprocess
import sys
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from core.support import in_turn, seeds
from slow import spare

import jaxsketch as js

KEY = jax.random.key(0)


class FollowTheLeader:
    """The least that a policy can be: no pytree, no mask and no keys."""

    def init(self, dim):
        return jnp.zeros(dim)

    def select(self, key, state, arms):
        return jnp.argmax(arms @ state)

    def update(self, state, arms, action, reward):
        return state + reward * arms[action]


class Axes(NamedTuple):
    """The least that an environment can be. It does not know its means."""

    pay: jax.Array

    def init(self, key):
        return None

    def draw(self, key, world, t):
        return js.envs.Round(jnp.eye(len(self.pay)), self.pay)


def test_a_users_policy_and_environment():
    trace = js.simulate(KEY, FollowTheLeader(), Axes(jnp.array([-1.0, -2.0, 3.0])), horizon=5)
    assert trace.action.tolist() == [0, 1, 2, 2, 2]
    assert trace.reward.tolist() == [-1, -2, 3, 3, 3]
    assert trace.state.tolist() == [-1, -2, 9]
    assert np.isnan(trace.regret).all()
    assert not trace.failed


def test_a_policy_that_was_changed_is_compiled_again():
    class Always(FollowTheLeader):
        def select(self, key, state, arms):
            return self.arm

    policy, env = Always(), Axes(jnp.ones(3))
    for policy.arm, failed in [(2, False), (3, True)]:
        trace = js.simulate(KEY, policy, env, horizon=2)
        assert (trace.action.tolist(), trace.failed) == ([policy.arm] * 2, failed)


def test_two_classes_with_the_same_fields_are_not_confused():
    def always(arm):
        @jax.tree_util.register_dataclass
        @dataclasses.dataclass
        class Always(FollowTheLeader):
            def select(self, key, state, arms):
                return arm

        return Always()

    env = Axes(jnp.ones(3))
    assert [js.simulate(KEY, always(arm), env, horizon=1).action[0] for arm in (1, 2)] == [1, 2]


def test_new_numbers_and_data_do_not_compile_again():
    traced = []

    class Counted(Axes):
        def draw(self, key, world, t):
            traced.append(t)
            return super().draw(key, world, t)

    def width(seed, ridge, beta, pay):
        policy, env = js.soful(2, ridge, beta), Counted(jnp.full(3, pay, float))
        return js.simulate(jax.random.key(seed), policy, env, 5, diagnostics=["width"])

    assert width(0, 1.0, 1.0, 1).diagnostics["width"][0] == 1
    count = len(traced)
    assert width(1, 4, 0.3, 2).diagnostics["width"][0] == 0.5
    assert len(traced) == count > 0


def test_a_table_is_an_argument_and_not_a_constant():
    features = np.random.default_rng(0).normal(size=(5000, 20))
    env = js.envs.classification(features, np.arange(5000) % 2)
    program = jax.jit(lambda env: js.simulate(KEY, js.uniform(), env, 5)).lower(env).as_text()
    assert len(program) < features.size


def test_a_run_goes_on_from_any_round(float64):
    arms = np.random.default_rng(0).normal(size=(35, 4, 10))
    policy, env = js.sketched_ts(3, block=4), js.envs.from_arrays(arms, arms[..., 0])
    whole, state = js.simulate(KEY, policy, env, 35), policy.init(10, horizon=35)
    for start in range(0, 35, 7):
        part = js.simulate(KEY, policy, env, 7, state=state, start=start)
        np.testing.assert_array_equal(part.action, whole.action[start : start + 7])
        state = part.state
    chex.assert_trees_all_close(state, whole.state, atol=1e-10)

    # On a new clock, the rows that wait in the block must not be overwritten.
    again = js.simulate(KEY, policy, env, 7, state=state, start=0)
    rows = np.vstack([arms[np.arange(35), whole.action], arms[np.arange(7), again.action]])
    sketch = again.state.sketch
    lost = np.linalg.eigvalsh(rows.T @ rows - sketch.matrix.T @ sketch.matrix)
    assert -1e-6 < lost[0] < lost[-1] < sketch.shrinkage + 1e-6


def test_a_round_with_no_arm_or_no_feedback_teaches_nothing():
    class Patchy(Axes):
        def draw(self, key, world, t):
            mask, observed = jnp.full(3, t % 3 != 1), jnp.full(3, t % 3 != 2)
            arms = jnp.where(mask[:, None], jnp.eye(3), jnp.nan)
            return js.envs.Round(arms, self.pay, self.pay, mask, observed)

    policy = js.oful()
    trace = js.simulate(KEY, policy, Patchy(jnp.array([0.1, 0.2, 0.3])), 12)
    assert not trace.failed
    assert (trace.action[1::3] == -1).all()
    assert not np.any([trace.regret[1::3], trace.reward[1::3], trace.reward[2::3]])
    model = reference.Ridge(3)
    for action, reward in zip(trace.action[::3].tolist(), trace.reward[::3], strict=True):
        model.update(np.eye(3)[action], reward)
    found = policy.predict(trace.state, np.eye(3))
    assert max(reference.errors(found, model.predict(np.eye(3)))) < 1e-5


@pytest.mark.parametrize("block", [spare(1), 3])
def test_a_nan_fails_its_own_run_and_the_others_stand(block):
    rng = np.random.default_rng(0)
    arms = np.tile(rng.normal(size=(20, 3, 8)), (4, 1, 1, 1))
    rewards = np.tile(rng.normal(size=(20, 3)), (4, 1, 1))
    run = jax.jit(
        jax.vmap(lambda *a: js.simulate(KEY, js.soful(3, block=block), js.envs.from_arrays(*a)))
    )
    clean = run(arms, rewards)
    rewards[1, 4], arms[2, 7, 1, 5], arms[3, 19, 0, 0] = np.nan, np.nan, np.inf
    broken = run(arms, rewards)
    assert clean.failed.tolist() == [False] * 4
    assert broken.failed.tolist() == [False, True, True, True]
    np.testing.assert_array_equal(broken.action[0], clean.action[0])


def test_the_reward_sum_still_grows_after_ten_million_rounds():
    policy, arms = js.oful(), jnp.ones((1, 1))

    def step(_, state):
        return policy.update(state, arms, 0, 0.1)

    state = jax.lax.fori_loop(0, 10**7, step, policy.init(1))
    np.testing.assert_allclose(state.reward_sum, [10**6], rtol=1e-5)
    np.testing.assert_allclose(np.ravel(policy.predict(state, arms)), [0.1, 10**-3.5], rtol=1e-3)


@pytest.mark.slow
def test_a_sketch_runs_at_a_dimension_where_an_exact_policy_is_refused(monkeypatch):
    env = js.envs.linear(100_000, num_arms=2, rank=3)
    trace = js.simulate(KEY, js.soful(4, block=4), env, 10)
    assert not trace.failed
    assert max(leaf.size for leaf in jax.tree.leaves(trace.state)) <= 8 * 100_000
    monkeypatch.setattr("jaxsketch._core._checks.device_memory", lambda: 16 * 10**9)
    with pytest.raises(ValueError, match=r"d = 100,000 needs [\d,]{14,} bytes"):
        js.simulate(KEY, js.oful(), env, 10)


@pytest.mark.slow
def test_greedy_play_sticks_on_fixed_arms_where_exploring_pays():
    env = js.envs.linear(8, num_arms=20, fixed_arms=True)
    run = jax.jit(lambda keys, p: in_turn(lambda key: js.simulate(key, p, env, 1000).regret)(keys))
    greedy, oful = (np.asarray(run(seeds(100), policy)) for policy in (js.greedy(), js.oful()))
    assert greedy.sum() > 5 * oful.sum()
    assert greedy[:, 500:].sum() > 0.9 * greedy[:, :500].sum()
    assert oful[:, 500:].sum() < 0.3 * oful[:, :500].sum()


def test_importing_changes_no_global_setting():
    script = """
import os, jax, matplotlib, numpy

def settings():
    # Importing Optax and Chex adds flags of their own, so only those from before are compared.
    values = {name: jax.config.values[name] for name in names}
    return values, dict(os.environ), dict(dict.items(matplotlib.rcParams)), numpy.geterr()

names = list(jax.config.values)
import sklearn  # It sets variables of the environment for OpenMP.
before = settings()
import jaxsketch
for name in jaxsketch.__all__:
    getattr(jaxsketch, name)
assert settings() == before
jax.config.update("jax_num_cpu_devices", 2)  # This raises if a backend has been started.
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "make",
    [
        js.oful,
        spare(lambda ridge: js.cbrap(4, ridge), id="cbrap"),
        spare(lambda ridge: js.soful(4, ridge, js.theory.radius(noise=0.1)), id="soful"),
    ],
)
def test_the_derivative_of_a_diagnostic_is_its_finite_difference(make, float64):
    @jax.jit
    @jax.value_and_grad
    def total(ridge):
        asked = ["width", "radius", "covered"]
        found = js.simulate(KEY, make(ridge), js.envs.linear(8), 40, diagnostics=asked).diagnostics
        return jnp.sum(found["width"] * found["radius"])

    difference = (total(0.7 + 1e-6)[0] - total(0.7 - 1e-6)[0]) / 2e-6
    assert abs(difference) > 1
    np.testing.assert_allclose(total(0.7)[1], difference, rtol=1e-5)
