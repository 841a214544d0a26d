"""Arms that are many or sparse take another path, which must give the same answers for less."""

import jax
import numpy as np
import pytest
import reference
from core.support import equations, random_rows, seeds
from slow import sparing

import jaxsketch as js
from jaxsketch._kernels import library

DIM, SIZE, ROWS, ARMS = 130, 4, 50, 301  # The arms fill no whole number of chunks.
SKETCHES = {
    "exact": js.sketches.exact,
    "paper": lambda ridge: js.sketches.frequent_directions(SIZE, ridge),
    "blocked": lambda ridge: js.sketches.frequent_directions(SIZE, ridge, block=4),
    "low-rank": lambda ridge: js.sketches.diagonal_low_rank(SIZE, ridge),
}


@jax.jit
def learn(policy, arms, actions, rewards):
    def step(state, played):
        return policy.update(state, arms, *played), None

    return jax.lax.scan(step, policy.init(DIM), (actions, rewards))[0]


def catalogue(length):
    """Half of the arms lie in the span of those that are played, where a difference cancels."""
    rng = np.random.default_rng(0)
    arms = rng.integers(-3, 4, (ARMS, DIM)) * (rng.random((ARMS, DIM)) < 0.1)
    arms[::2] = rng.integers(-2, 3, (len(arms[::2]), SIZE - 1)) @ arms[1 : 2 * SIZE - 1 : 2]
    return np.float32(arms * length), 2 * rng.integers(ARMS // 2, size=ROWS), rng.random(ROWS)


@pytest.mark.parametrize("form", [np.asarray, js.sparse_arms], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", sparing(SKETCHES, "paper"))
def test_means_and_widths_agree_with_float64(name, form):
    policy = js.compose(js.estimators.ridge(SKETCHES[name](1.0)), js.optimism())
    for length in 2.0 ** np.array([-6, -3, 0]):
        arms, actions, rewards = catalogue(length)
        model = reference.Ridge(DIM, 1.0)
        for action, reward in zip(actions, rewards, strict=True):
            model.update(arms[action], reward)
        state = learn(policy, form(arms), actions, np.float32(rewards))
        found = policy.predict(state, form(arms))
        assert max(reference.errors(found, model.predict(arms))) < (1e-4 if length < 1 else 2e-3)


def test_the_papers_sketch_ignores_its_drift_among_many_arms_too():
    rng = np.random.default_rng(0)
    rows = np.float32(rng.integers(1, 10, (2000, 3)) @ rng.integers(5, 18, (3, DIM)) / 4)
    rewards, model = np.float32(rng.uniform(size=2000)), reference.Ridge(DIM, 0.01)
    model.rows, model.b = np.float64(rows), np.float64(rewards) @ rows
    policy = js.soful(8, 0.01)
    found = policy.predict(learn(policy, rows, np.arange(2000), rewards), rows[:40])
    assert max(reference.errors(found, model.predict(rows[:40]))) < 0.02


THOMPSON = {
    "linear_ts": js.linear_ts(),
    "sketched_ts": js.sketched_ts(SIZE, block=4),
    "recursive": js.compose(js.estimators.recursive(SKETCHES["paper"](1.0)), js.thompson()),
}


@pytest.mark.parametrize("name", sparing(THOMPSON, "recursive"))
def test_a_key_draws_the_same_weights_for_few_arms_and_for_many(name):
    policy, key = THOMPSON[name], jax.random.key(0)
    arms = np.float32(random_rows(np.random.default_rng(0), ARMS, DIM, decay=0.5))
    state = learn(policy, arms, np.arange(ROWS), arms[:ROWS, 0])
    arms = arms.copy()  # JAX may still be reading them.
    arms[5, 0], arms[6, 1] = np.inf, np.nan
    many, few = (policy.scores(key, state, some)[:8] for some in (arms, arms[:8]))
    np.testing.assert_allclose(many, few, atol=1e-4)
    assert np.isnan(many).nonzero()[0].tolist() == [5, 6]


def touching_every_arm(function, *arguments):
    """The products that are left after pruning, and that have an axis of arms."""
    with library.using("jax"):
        text = jax.jit(function).lower(*arguments).as_text()
    return [line for line in text.splitlines() if "dot_general" in line and f"{ARMS}x" in line]


@pytest.mark.parametrize("name", THOMPSON)
def test_thompson_sampling_takes_one_product_with_the_arms_and_an_update_none(name):
    policy, arms = THOMPSON[name], np.ones((ARMS, DIM), "f4")
    state = jax.eval_shape(lambda: policy.init(DIM))
    (product,) = touching_every_arm(policy.select, jax.random.key(0), state, arms)
    assert f"(tensor<{ARMS}x{DIM}xf32>, tensor<{DIM}xf32>)" in product
    assert not touching_every_arm(policy.update, state, arms, 0, 1.0)


def test_a_users_answer_does_not_depend_on_the_others_in_its_batch():
    policy = js.compose(js.estimators.ridge(SKETCHES["blocked"](1.0)), js.optimism())
    arms, actions, rewards = catalogue(1.0)
    fresh, learnt = policy.init(DIM), learn(policy, arms, actions, np.float32(rewards))
    predict = jax.jit(jax.vmap(policy.predict, (0, None)))
    calm, mixed = (
        predict(jax.tree.map(lambda *x: np.stack(x), fresh, other), arms).width
        for other in (fresh, learnt)
    )
    np.testing.assert_array_equal(calm[0], mixed[0])
    np.testing.assert_allclose(mixed[1], policy.predict(learnt, arms).width, rtol=1e-4)


@pytest.mark.parametrize(
    "policy", [js.sketched_ucb(4), js.oful(), js.auto(4)], ids=["sketched", "exact", "auto"]
)
def test_no_array_holds_d_numbers_for_each_user_and_arm(policy):
    users, arms = 3, jax.ShapeDtypeStruct((2000, DIM), "f4")
    states = jax.eval_shape(jax.vmap(lambda _: policy.init(DIM)), seeds(users))
    program = jax.make_jaxpr(jax.vmap(policy.select, (0, 0, None)))(seeds(users), states, arms)
    largest = max(out.aval.size for each in equations(program.jaxpr) for out in each.outvars)
    assert largest < users * arms.size / 2


@pytest.mark.slow
def test_widths_of_many_arms_have_their_derivative():
    sketch = SKETCHES["blocked"](1.0)
    arms = np.float32(random_rows(np.random.default_rng(0), ARMS, DIM))

    def total(rows, count):
        state = jax.lax.scan(lambda s, row: (sketch.update(s, row), None), sketch.init(DIM), rows)
        return sketch.widths(state[0], arms[:count])[:8].sum()

    many, few = (jax.jit(jax.grad(total), static_argnums=1)(arms[:3], n) for n in (ARMS, 8))
    np.testing.assert_allclose(many, few, atol=1e-4)
