"""Random Fourier features, and a map in front of a policy."""

import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from slow import spare

import jaxsketch as js
from jaxsketch._core._pytree import size_in_bytes

KEY, T, K, DIM, D = jax.random.key(0), 22, 4, 3, 16
RANDOM = np.random.default_rng(0)
ROUNDS, REWARDS = np.float32(RANDOM.normal(size=(T, K, DIM))), np.float32(RANDOM.random((T, K)))
ARMS, ROWS, PAID = ROUNDS[0], ROUNDS[:, 1], REWARDS[:, 1]
fourier = js.features.random_fourier


def kernel(x, y, bandwidth):
    return np.exp(-cdist(x, y, "sqeuclidean") / (2 * bandwidth**2))


def taught(policy, rounds=slice(None)):
    return policy.update_batch(policy.init(DIM), ROWS[rounds], PAID[rounds])


class Minimal:
    def init(self, dim):
        return jnp.zeros(dim)

    def select(self, key, state, arms):
        return jnp.argmax(arms @ state)

    def update(self, state, arms, action, reward):
        return state + (reward - 0.5) * arms[action]


@pytest.mark.parametrize(("dim", "most"), [(3, 0.5), (5000, 1.3)])
def test_products_are_the_gaussian_kernel(dim, most):
    """`most` is a share of the error of independent frequencies, which the widest arms have."""
    arms = np.zeros((40, dim), np.float32)
    arms[:, -7:] = RANDOM.normal(size=arms[:, -7:].shape) * (2 / min(dim, 7)) ** 0.5
    features = jax.jit(lambda features, arms: features(arms))
    found, wanted = np.float64(features(fourier(2049, 2.0), arms)), kernel(arms, arms, 2.0)
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1, rtol=1e-5)
    assert (
        np.linalg.norm(found @ found.T - wanted) < most * np.linalg.norm(1 - wanted**2) / 2048**0.5
    )
    np.testing.assert_allclose(features(fourier(2049, 2.0), js.sparse_arms(arms)), found, atol=1e-6)


def test_with_an_exact_policy_it_is_a_gaussian_process():
    policy = js.with_features(js.oful(ridge=0.5), fourier(512, 2.0))
    across = kernel(ROWS, ARMS, 2.0)
    solved = np.linalg.solve(kernel(ROWS, ROWS, 2.0) + 0.5 * np.eye(T), across)
    wanted = PAID @ solved, np.sqrt((1 - np.sum(across * solved, axis=0)) / 0.5)
    np.testing.assert_allclose(policy.predict(taught(policy), ARMS), wanted, atol=0.03)


@pytest.mark.slow
def test_a_sketch_comes_near_gp_ucb_where_a_linear_policy_learns_nothing(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks import kernels

    run = kernels.draw(kernels.PROBLEMS["cosine, d = 4"], seed=0, horizon=400)
    exact = kernels.gp_ucb(*run, bandwidth=1.0, ridge=0.5, beta=0.3)
    assert kernels.regret(js.with_features(js.sketched_ucb(32), fourier()), *run) < 1.5 * exact
    assert kernels.regret(js.oful(0.5, 0.3), *run) > 3 * exact


@pytest.mark.parametrize(
    ("policy", "wrap"),
    [
        (js.exp3(), lambda policy: policy),
        spare(js.delayed(js.square_cb(), 3), js.per_arm),
        (Minimal(), lambda policy: js.delayed(js.per_arm(policy), 2, 3)),
    ],
)
def test_it_plays_as_the_policy_does_on_the_features(policy, wrap):
    mapped = fourier(D)(ROUNDS.reshape(-1, DIM)).reshape(T, K, D)
    wanted = js.simulate(KEY, wrap(policy), js.envs.from_arrays(mapped, REWARDS))
    found = js.simulate(
        KEY, wrap(js.with_features(policy, fourier(D))), js.envs.from_arrays(ROUNDS, REWARDS)
    )
    np.testing.assert_array_equal(found.action, wanted.action)
    assert not found.failed


@pytest.mark.slow
def test_it_offers_what_the_policy_does_and_an_arm_that_is_not_finite_stays_out():
    inner = js.epsilon_greedy(0.3)
    policy = js.with_features(inner, jnp.tanh)
    state = policy.update_batch(policy.init(DIM), js.sparse_arms(ROWS), PAID)
    model = inner.update_batch(inner.init(DIM), np.tanh(ROWS), PAID)
    arms, mapped = ARMS.copy(), np.tanh(ARMS)
    arms[0, 0], mapped[0] = np.inf, np.nan
    for method, more in {"scores": (), "probabilities": (), "select_many": (K,)}.items():
        wanted = getattr(inner, method)(KEY, model, mapped, *more)
        found = getattr(policy, method)(KEY, state, arms, *more)
        np.testing.assert_allclose(found, wanted, rtol=1e-4)
    chex.assert_trees_all_equal(policy.update(state, arms, -1, 1.0), state)


def test_it_describes_itself_and_keeps_the_policys_clock():
    policy = js.with_features(js.sketched_ucb(4), fourier(D, 3.0))
    state = policy.init(DIM)
    assert policy.period(state) == 4
    assert policy.settings().items() >= {"sketch_size": 4, "features": D, "bandwidth": 3}.items()
    assert policy.search_space().keys() == {"beta", "ridge", "bandwidth"}
    found = jax.jit(policy.diagnose)(state, ARMS, 0, ARMS[0])
    assert found["width"] == pytest.approx(0.5**-0.5, rel=1e-5)
    assert size_in_bytes(state) == size_in_bytes(state.model) + 16


def test_the_derivative_by_the_bandwidth(float64):
    @jax.jit
    @jax.value_and_grad
    def total(bandwidth):
        policy = js.with_features(js.oful(), fourier(D, bandwidth))
        arms = np.vstack([ARMS, np.full(DIM, np.nan)])
        state = policy.update(policy.init(DIM), ARMS, 0, 1.0)
        return sum(policy.predict(state, arms))[:K].sum()

    difference = (total(1.0001)[0] - total(0.9999)[0]) / 0.0002
    assert total(1.0)[1] == pytest.approx(float(difference), rel=1e-5)


def test_states_merge_whatever_their_keys():
    policy = js.with_features(js.diagonal_ucb(), fourier(D))
    other = policy.init(DIM, key=jax.random.key(5))
    other = policy.update_batch(other, ROWS[T // 2 :], PAID[T // 2 :])
    merged = policy.merge(taught(policy, slice(T // 2)), other)
    chex.assert_trees_all_close(
        *(policy.predict(state, ARMS) for state in (merged, taught(policy))), atol=1e-5
    )


@pytest.mark.parametrize(
    "maps", [(fourier(D), fourier(D, seed=1)), (fourier(D), fourier(D, 1.01)), (jnp.sin, jnp.tanh)]
)
def test_states_of_different_maps_are_refused(maps, tmp_path):
    policy, other = (js.with_features(js.uniform(), features) for features in maps)
    states = policy.init(DIM), other.init(DIM)
    with pytest.raises(ValueError, match="different feature maps"):
        policy.merge(*states)
    assert policy.select(KEY, jax.jit(policy.merge)(*states), ARMS) == -1
    js.save_state(tmp_path / "state.npz", states[0], policy=policy)
    js.load_state(tmp_path / "state.npz", states[1], policy=policy)
    with pytest.raises(ValueError, match=r"another policy: its (feature|bandwidth)"):
        js.load_state(tmp_path / "state.npz", states[1], policy=other)


@pytest.mark.slow
def test_a_sweep_traces_the_bandwidth_and_tells_seeds_apart():
    def wrap(policy, bandwidth=1.0, draw=0):
        return js.with_features(policy, fourier(D, bandwidth, seed=draw))

    env = js.envs.from_arrays(ROUNDS, REWARDS)
    results = js.sweep("diagonal_ucb", env, 1, wrap=wrap, bandwidth=[0.5, 2.0], draw=[0, 1])
    found = results.reward.isel(seed=0, round=-1).values
    assert len(set(found)) == 4
    wanted = js.simulate(KEY, wrap(js.diagonal_ucb(), 2.0, 1), env).reward.sum()
    assert found[-1] == pytest.approx(float(wanted), rel=1e-5)


UNIFORM = js.with_features(js.uniform(), fourier(D))
REFUSALS = {
    "bandwidth must be": lambda: fourier(bandwidth=0),
    "features must be a whole number, 2 or more": lambda: fourier(1),
    "seed must be": lambda: fourier(seed=2**32),
    "features must be a map": lambda: js.with_features(js.oful(), 2048),
    "such as features.random_fourier()": lambda: js.with_features(js.oful(), fourier),
    "into a vector": lambda: js.with_features(js.oful(), jnp.sum).init(DIM),
    "shape (K, 3), got (4, 2)": lambda: UNIFORM.select(KEY, UNIFORM.init(DIM), ARMS[:, :2]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        REFUSALS[message]()
