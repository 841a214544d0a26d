"""Padding and batching change nothing. In float64, where no choice comes down to rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from core.support import random_rows, seeds
from slow import spare

import jaxsketch as js

DIM, HORIZON = 14, 50
ARMS = random_rows(np.random.default_rng(0), 5 * HORIZON, DIM, decay=1).reshape(HORIZON, 5, DIM)
REWARDS = np.tanh(ARMS.sum(axis=-1))
pytestmark = pytest.mark.usefixtures("float64")


def environment():
    return js.envs.from_arrays(ARMS, REWARDS)


def padded_runs(make, block, sizes):
    def run(size):
        policy = make(size, block=block, capacity=6)
        trace = js.simulate(jax.random.key(0), policy, environment(), HORIZON)
        return trace, policy.predict(trace.state, jnp.eye(DIM))

    return jax.device_get(jax.jit(jax.vmap(run))(jnp.array(sizes)))


@pytest.mark.parametrize(
    ("make", "block"), [spare(js.sketched_ts, 1), (js.soful, 4), spare(js.sketched_ts, "size")]
)
def test_padded_sizes_agree_with_unpadded(make, block):
    sizes = [3, 1, 2, 5, 6]
    # A traced size cannot be refused, so a bad one fails its own run.
    traces, found = padded_runs(make, block, [*sizes, 0, 7, 2.5])
    assert traces.failed.tolist() == [False] * 5 + [True] * 3

    alone = js.simulate(jax.random.key(0), make(3, block=block), environment(), HORIZON)
    np.testing.assert_array_equal(traces.action[0], alone.action)
    np.testing.assert_allclose(traces.state.sketch.shrinkage[0], alone.state.sketch.shrinkage)

    # Each unpadded size would compile anew, so the others are held against the reference.
    for i, size in enumerate(sizes):
        model = reference.Sketched(DIM, size, block=size if block == "size" else block)
        for t, action in enumerate(traces.action[i]):
            model.update(ARMS[t, action], REWARDS[t, action])
        prediction = found.mean[i], found.width[i]
        assert max(reference.errors(prediction, model.predict(np.eye(DIM)))) < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(js.linear_ts, id="exact"),
        # The test above holds a batch of each of these against a single run.
        spare(lambda ridge, beta: js.sketched_ts(3, ridge, beta), id="paper"),
        spare(lambda ridge, beta: js.soful(3, ridge, beta, block=4), id="blocked"),
    ],
)
def test_a_batch_agrees_with_its_runs_done_singly(make):
    keys, ridges, betas = seeds(4), np.array([1, 0.01, 0.1, 5]), np.array([1, 3, 0.1, 2])

    def run(key, ridge, beta):
        return js.simulate(key, make(ridge, beta), environment(), HORIZON)

    batch = jax.device_get(jax.vmap(run)(keys, ridges, betas))
    assert len({actions.tobytes() for actions in batch.action}) == 4
    for i in range(4):
        single = run(keys[i], ridges[i], betas[i])
        np.testing.assert_array_equal(batch.action[i], single.action)
        np.testing.assert_allclose(batch.regret[i], single.regret, atol=1e-12)
        np.testing.assert_allclose(batch.state.reward_sum[i], single.state.reward_sum, atol=1e-10)


def users_out_of_step(policy, rewards):
    """Three users, who skip different rounds, so that their shrinks fall due apart."""
    actions = np.where(np.arange(12)[:, None] < np.arange(3), -1, 0)

    def run(actions):
        def learn(state, turn):
            return policy.update(state, *turn), None

        state = jax.lax.scan(learn, policy.init(DIM), (ARMS[:12], actions, rewards))[0]
        return policy.predict(state, ARMS[-1]).mean

    return run, actions.T


def test_a_batch_of_users_shrinks_only_those_who_are_due(monkeypatch):
    shrinks, policy = [], js.soful(3, block=4)
    compact = type(policy.sketch).compact

    def counted(sketch, state):
        jax.debug.callback(shrinks.append, state.pending)
        return compact(sketch, state)

    monkeypatch.setattr(type(policy.sketch), "compact", counted)
    run, actions = users_out_of_step(policy, REWARDS[:12, 0])
    found = jax.block_until_ready(jax.jit(jax.vmap(run))(actions))
    jax.effects_barrier()
    assert shrinks == [4] * (3 + 2 + 2)
    for user, means in enumerate(found):
        model = reference.Sketched(DIM, 3, block=4)
        for t in range(user, 12):
            model.update(ARMS[t, 0], REWARDS[t, 0])
        np.testing.assert_allclose(means, model.predict(ARMS[-1])[0], rtol=1e-7)


def test_a_count_that_all_runs_share_stays_shared():
    sketch = js.sketches.frequent_directions(3, block=4)

    def run(rows):
        state = jax.lax.scan(lambda s, row: (sketch.update(s, row), None), sketch.init(DIM), rows)[
            0
        ]
        return state.pending, state.shrinkage

    pending, shrinkage = jax.vmap(run, 1, (None, 0))(ARMS[:9])
    model = reference.Sketched(DIM, 3, block=4)
    for row in ARMS[:9, 2]:
        model.update(row)
    assert pending == 1
    np.testing.assert_allclose(shrinkage[2], model.shrinkage)


def test_a_batch_of_users_can_be_sharded():
    policy, users = js.sketched_ucb(2), jax.P("users")
    update = jax.vmap(lambda state, action: policy.update(state, ARMS[0], action, 1.0))
    mesh = jax.make_mesh((1,), ("users",), devices=jax.devices()[:1])
    states = jax.vmap(lambda: policy.init(DIM), axis_size=4)()
    given = jax.device_put((states, jnp.arange(4)), jax.NamedSharding(mesh, users))
    sharded = jax.shard_map(update, mesh=mesh, in_specs=users, out_specs=users)
    assert jax.eval_shape(sharded, *given).weights.shape == (4, DIM)


def test_a_batch_whose_blocks_end_apart_has_a_gradient():
    policy, rows = js.soful(2, block=2), jnp.asarray(np.random.default_rng(0).normal(size=(4, 3)))

    def width(scale, actions):
        def learn(state, played):
            return policy.update(state, scale * played[0][None], played[1], 1.0), None

        state = jax.lax.scan(learn, policy.init(3), (rows, actions))[0]
        return policy.predict(state, rows).width.sum()

    actions = jnp.array([[0, 0, 0, 0], [0, -1, 0, 0]])
    total = jax.jit(lambda scale: jax.vmap(width, (None, 0))(scale, actions).sum())
    slope = (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(total)(1.0), slope, rtol=1e-5)


def test_a_batch_of_users_has_derivatives():
    @jax.jit
    def total(ridge):
        run, actions = users_out_of_step(js.soful(3, ridge, block=4), REWARDS[:12, 0])
        return jax.vmap(run)(actions).sum()

    slope = (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(total)(1.0), slope, rtol=1e-5)
