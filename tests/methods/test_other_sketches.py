"""The sketches beyond Frequent Directions, and the policies on them, against float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from slow import spare, sparing

from jaxsketch import envs, policies, simulate, sketches
from jaxsketch.policies.radii import radius

DIM, KEY = 12, jax.random.key(0)
RNG = np.random.default_rng(0)
ROWS = (RNG.normal(size=(48, DIM)) / np.arange(1, DIM + 1)).astype(np.float32)
REWARDS = RNG.normal(size=48).astype(np.float32)
ARMS = RNG.normal(size=(5, DIM)).astype(np.float32)
UNIT_ARMS = ARMS / np.linalg.norm(ARMS, axis=1, keepdims=True)


class Adaptive(reference.Sketched):
    def __init__(self, budget, capacity, block):
        super().__init__(DIM, 2, block=block)
        self.budget, self.capacity = budget, capacity

    def shrink(self, eigenvalues):
        padded = np.r_[eigenvalues, np.zeros(self.capacity)]
        while self.size < self.capacity and self.shrinkage + padded[self.size - 1] > self.budget:
            self.size = min(2 * self.size, self.capacity)
        return super().shrink(eigenvalues)


class Truncated(reference.Sketched):
    def shrink(self, eigenvalues):
        self.shrinkage += eigenvalues[self.size - 1 : self.size].sum()
        return np.where(np.arange(len(eigenvalues)) < self.size - 1, eigenvalues, 0)


class Diagonal(reference.Ridge):
    def reduce(self):
        self.rows = np.diag(np.linalg.norm(self.rows, axis=0))


class Projected(reference.Ridge):
    def __init__(self, projection, **settings):
        super().__init__(len(projection), **settings)
        self.projection = np.asarray(projection, np.float64)

    def update(self, x, reward):
        super().update(self.projection @ x, reward)

    def predict(self, arms):
        return super().predict(arms @ self.projection.T)


def projected(**settings):
    projection = policies.cbrap(4).init(DIM).sketch.projection
    return Projected(projection, **settings)


def compare(policy, model):
    """Feed both the same rows, and compare them after each. Returns the policy's last state."""

    def step(state, feedback):
        state = policy.update(state, feedback[0][None], 0, feedback[1])
        return state, policy.predict(state, ARMS)

    state, found = jax.jit(lambda: jax.lax.scan(step, policy.init(DIM), (ROWS, REWARDS)))()
    for row, reward, *prediction in zip(ROWS, REWARDS, *map(np.asarray, found), strict=True):
        model.update(row, reward)
        assert max(reference.errors(prediction, model.predict(ARMS))) < 1e-3
    return state


CASES = {
    "cbscfd": lambda: (
        policies.cbscfd(4, ridge=0.5),
        reference.Sketched(DIM, 4, 0.5, block=4, compensate=True),
    ),
    "isvd": lambda: (policies.isvd_ucb(4, ridge=0.5), Truncated(DIM, 4, 0.5)),
    "isvd, blocked": lambda: (policies.isvd_ucb(4, block=3), Truncated(DIM, 4, block=3)),
    "diagonal, discounted": lambda: (
        policies.diagonal_ucb(0.5, discount=0.9),
        Diagonal(DIM, 0.5, discount=0.9),
    ),
    "cbrap": lambda: (policies.cbrap(4, ridge=0.5), projected(ridge=0.5)),
    "cbrap, discounted": lambda: (policies.cbrap(4, discount=0.9), projected(discount=0.9)),
    "cbrap above d": lambda: (policies.cbrap(DIM + 5), reference.Ridge(DIM)),
}


@pytest.mark.parametrize("name", sparing(CASES, "cbscfd"))
def test_matches_its_reference_after_every_row(name):
    policy, model = CASES[name]()
    state = compare(policy, model)
    assert policy.summarise(state)["shrinkage"] == pytest.approx(model.shrinkage, rel=1e-4)


@pytest.mark.parametrize(
    ("budget", "capacity", "block", "size", "broken"),
    [spare(20.0, 10, 1, 8, False), (1.0, 5, 3, 5, True)],
)
def test_adaptive_doubles_and_reports_a_broken_budget(budget, capacity, block, size, broken):
    policy = policies.adaptive_soful(budget, capacity, block=block)
    state = compare(policy, model := Adaptive(budget, capacity, block))
    summary = policy.summarise(state)
    assert summary["size"] == model.size == size
    assert summary["over_budget"] == (model.shrinkage > budget) == broken
    matrix = np.asarray(state.sketch.matrix, np.float64)
    assert np.linalg.norm(ROWS.T @ ROWS - matrix.T @ matrix, 2) <= summary["shrinkage"] + 1e-4
    assert policy.knowledge(state)["rank"] == size + block - 1


@pytest.mark.slow
def test_adaptive_flattens_the_regret_that_is_linear_for_soful():
    env = envs.fixed(np.eye(2, 3), [0.8, 0.4, 0.0])
    beta = radius(**env.bounds)

    def run(budget):
        policy = policies.adaptive_soful(budget, 4, beta=beta, block=1)
        trace = simulate(KEY, policy, env, 4000)
        return trace.regret.reshape(2, -1).sum(axis=1), trace.state.sketch.size

    (tight, loose), sizes = jax.vmap(run)(jnp.array([1.0, 1e9]))  # The second stays at m = 2.
    assert sizes.tolist() == [4, 2]
    assert tight[1] < 5
    assert tight[1] < tight[0] / 4
    assert loose[1] > 100


@pytest.mark.parametrize(
    "sketch",
    [
        sketches.diagonal(0.5),
        sketches.random_projection(4, 0.5),
        sketches.truncated_svd(4, 0.5, block=5),
    ],
    ids=lambda sketch: type(sketch).__name__,
)
def test_thompson_samples_have_the_predicted_mean_and_width(sketch):
    policy = policies.linear_policy(sketch, policies.thompson(), beta=2.0)

    @jax.jit
    def run():
        def step(state, row):
            return policy.update(state, row[None], 0, row[0]), None

        state = jax.lax.scan(step, policy.init(DIM), ROWS)[0]
        keys = jax.random.split(KEY, 4000)
        return jax.vmap(lambda key: policy.scores(key, state, ARMS))(keys), policy.predict(
            state, ARMS
        )

    samples, (mean, width) = jax.device_get(run())
    standard = (samples - mean) / (2 * width)
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=0.07)
    np.testing.assert_allclose(standard.std(axis=0), 1, atol=0.05)


def test_the_projection_follows_the_key_and_keeps_lengths():
    sketch = sketches.random_projection(50)
    first, second = (np.asarray(sketch.init(200, key=k).projection) for k in jax.random.split(KEY))
    assert np.mean(np.sum(first**2, axis=0)) == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.05


def test_the_diagonals_distance_is_in_its_own_matrix():
    policy, (w, b) = policies.diagonal_ucb(0.5), ARMS[:2]
    diagonal = 0.5 + ROWS[0].astype(float) ** 2
    state = policy.update(policy.init(DIM), ROWS[:1], 0, 0.0)._replace(reward_sum=b)
    found = policy.distance(state, w)
    assert found == pytest.approx(np.sqrt(diagonal @ (w - b / diagonal) ** 2), rel=1e-5)


def test_cbscfd_takes_its_own_radius():
    policy = policies.cbscfd(4, 0.5, radius(noise=0.1, parameter_norm=2.0, arm_norm=3.0))
    model = reference.Sketched(DIM, 4, 0.5, block=4, compensate=True)
    state = compare(policy, model)
    volume = 7 * np.log1p(48 * 9 / (7 * 0.5)) + DIM * np.log1p(model.shrinkage / 0.5)
    expected = 0.1 * np.sqrt(2 * np.log(20) + volume) + 2 * np.sqrt(0.5 + model.shrinkage)
    assert policy.radius(state) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "events"), [spare(policies.soful, 1), (policies.sketched_ts, 4 * 100)]
)
def test_compensated_sketches_take_the_dimension_free_radius(make, events):
    env = envs.fixed(UNIT_ARMS, UNIT_ARMS[0])
    policy = make(2, beta=radius(**env.bounds), block=4, compensate=True)
    trace = simulate(KEY, policy, env, 100, diagnostics=["width", "radius", "shrinkage", "covered"])
    seen = jax.device_get(trace.diagnostics)
    information = np.r_[0, np.cumsum(np.log1p(seen["width"].astype(float) ** 2))[:-1]]
    expected = np.sqrt(0.01 * (information + 2 * np.log(events / 0.05)) + 1 + seen["shrinkage"])
    np.testing.assert_allclose(seen["radius"], expected, rtol=1e-4)
    assert seen["shrinkage"][-1] > 1
    assert seen["covered"].all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: policies.adaptive_soful(budget=-1), "budget .* got -1"),
        (lambda: policies.adaptive_ts(capacity=2.5), "capacity .* got 2.5"),
        (lambda: policies.cbrap(0), "sketch_size .* got 0"),
        (lambda: policies.diagonal_ucb(ridge=0), "ridge .* got 0"),
        (lambda: policies.isvd_ucb(4, beta=radius()), "No radius is proved"),
        (lambda: policies.cbrap(4, beta=radius()), "No radius is proved"),
    ],
)
def test_bad_settings_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
