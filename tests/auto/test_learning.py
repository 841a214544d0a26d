"""What `auto` makes of a given history."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from auto import dense_reference
from core.support import random_rows

import jaxsketch as js
from jaxsketch._core._pytree import size_in_bytes

DIM, SIZE, COUNT, KEY = 12, 4, 120, jax.random.key(0)
POLICY = js.auto(SIZE)
RNG = np.random.default_rng(0)
ARMS = np.float32(random_rows(RNG, COUNT * 5, DIM, decay=0.5).reshape(COUNT, 5, DIM))
PROBES, WEIGHTS = ARMS[0], RNG.normal(size=DIM)
LOW_RANK = np.float32(3 + random_rows(RNG, COUNT, DIM, rank=SIZE))
NOISE = RNG.normal(size=COUNT)
ALL = np.zeros(COUNT, np.int32)


@jax.jit
def _replay(policy, rows, rewards, actions, arms):
    def step(state, round_):
        row, reward, action, arms = round_
        law = policy.probabilities(KEY, state, arms)
        return policy.update(state, row[None], action, reward), law

    state, laws = jax.lax.scan(step, policy.init(DIM), (rows, rewards, actions, arms))
    return state, laws, policy.predict(state, arms[0]), policy.summarise(state)


def replay(rows, rewards, actions=ALL, arms=ARMS, policy=POLICY):
    """The last state, the law of each choice, the prediction for `arms[0]`, and the summary."""
    given = np.float32(rows), np.float32(rewards), np.int32(actions), np.float32(arms)
    return jax.device_get(_replay(policy, *given))


@pytest.mark.parametrize("noise", [0.1, 1, 10])
def test_at_low_rank_it_is_least_squares_at_a_ridge_that_the_evidence_allows(noise):
    rewards = 50 + LOW_RANK @ WEIGHTS + noise * NOISE
    state, _, found, summary = replay(LOW_RANK, rewards)
    ridge = summary["learnt_ridge"]
    wanted = dense_reference.with_intercept(LOW_RANK, rewards, ridge, PROBES)
    assert max(reference.errors(found, wanted)) < 1e-3

    own, level = dense_reference.evidence(LOW_RANK, rewards, ridge)
    ridges = ridge * 4.0 ** (np.arange(8) - state.model.regression.choice)
    best = max(dense_reference.evidence(LOW_RANK, rewards, x)[0] for x in ridges)
    assert own > best - 3
    assert summary["learnt_noise"] == pytest.approx(level, rel=0.05)


def test_a_sketch_with_a_row_for_each_column_is_exact_on_weak_directions_too():
    rows = np.float32(random_rows(np.random.default_rng(1), COUNT, DIM, decay=2))
    rewards, policy = rows @ WEIGHTS + 0.01 * NOISE, js.auto()
    _, _, found, summary = replay(rows, rewards, policy=policy)
    wanted = dense_reference.with_intercept(rows, rewards, summary["learnt_ridge"], PROBES)
    assert max(reference.errors(found, wanted)) < 1e-3


def test_a_noisier_history_gets_a_larger_ridge():
    ridges = [
        replay(ARMS[:, 0], ARMS[:, 0] @ WEIGHTS + s * NOISE)[3]["learnt_ridge"] for s in (0, 30)
    ]
    assert ridges[1] > 50 * ridges[0]


@pytest.mark.parametrize("rows", [1e-4, 0.37, 1e4])
@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 1e-2), (7.3, 0), (1e4, -1e6)])
def test_units_make_no_difference(rows, scale, offset):
    rewards = ARMS[:, 0] @ WEIGHTS / 3 + 0.3 * NOISE
    _, laws, (mean, width), summary = replay(ARMS[:, 0], rewards)
    _, moved, found, other = replay(rows * ARMS[:, 0], scale * rewards + offset, arms=rows * ARMS)
    np.testing.assert_array_equal(moved, laws)
    np.testing.assert_allclose((found.mean - offset) / scale, mean, atol=2e-3)
    np.testing.assert_allclose(found.width, width, rtol=2e-3)
    assert other["learnt_ridge"] == pytest.approx(rows**2 * summary["learnt_ridge"], rel=1e-3)
    assert other["learnt_noise"] == pytest.approx(scale * summary["learnt_noise"], rel=1e-3)


def test_an_offset_in_the_rows_makes_no_difference():
    rewards = ARMS[:, 0] @ WEIGHTS + NOISE
    laws = (replay(ARMS[:, 0] + shift, rewards, arms=ARMS + shift)[1] for shift in (0, 100))
    np.testing.assert_array_equal(*laws)


@pytest.mark.parametrize("start", ["zeros", "nearly equal", "huge"])
def test_the_first_rows_do_not_fix_the_units(start):
    rows = LOW_RANK - 3
    first = {"zeros": 0, "nearly equal": rows[0] * (1 + 1e-6 * np.arange(4)[:, None])}
    rows[:4] = first.get(start, 30 * rows[:4])
    _, _, found, summary = replay(
        rows, rows @ WEIGHTS + 0.1 * NOISE, arms=np.tile(rows[-5:], (COUNT, 1, 1))
    )
    np.testing.assert_allclose(found.mean, rows[-5:] @ WEIGHTS, atol=0.15)
    assert 0.07 < summary["learnt_noise"] < 1


def test_while_every_reward_is_the_same_it_tries_what_it_knows_least():
    laws = replay(np.tile(ARMS[0, 0], (COUNT, 1)), np.full(COUNT, 7), arms=ARMS[[0] * COUNT])[1]
    np.testing.assert_allclose(laws[0], 0.2)
    np.testing.assert_allclose(laws[-1], [0, 0.25, 0.25, 0.25, 0.25])


def test_a_discount_weighs_the_rounds_and_returns_to_the_prior():
    policy, rewards = js.auto(SIZE, discount=0.9, prior_mean=-WEIGHTS), LOW_RANK @ WEIGHTS + NOISE
    _, laws, (mean, width), summary = replay(LOW_RANK, rewards, policy=policy)
    ages, ridge = 0.9 ** np.arange(COUNT)[::-1], summary["learnt_ridge"]
    wanted = dense_reference.with_intercept(
        LOW_RANK, rewards + LOW_RANK @ WEIGHTS, ridge, PROBES, ages
    )
    assert max(reference.errors((mean + PROBES @ WEIGHTS, width), wanted)) < 1e-3
    assert laws[0].argmax() == np.argmin(PROBES @ WEIGHTS)


def test_a_discount_that_leaves_no_ridge_is_refused():
    with pytest.raises(ValueError, match=r"discount of 0.3 .* at least 0.69"):
        js.auto(discount=0.3).init(DIM)


@pytest.mark.parametrize("first", [0, 7, 60])
def test_a_merge_is_least_squares_on_both_histories_in_common_units(first):
    early = np.arange(COUNT) < first
    rows = np.where(early[:, None], 3 + 5 * (LOW_RANK - 3), LOW_RANK)
    rewards = rows @ WEIGHTS + NOISE
    a, b = (replay(rows, rewards, actions=-np.int32(out))[0] for out in (~early, early))
    merged = POLICY.merge(a, b)
    summary = POLICY.summarise(merged)
    wanted = dense_reference.with_intercept(rows, rewards, summary["learnt_ridge"], PROBES)
    assert max(reference.errors(POLICY.predict(merged, PROBES), wanted)) < 1e-3
    assert summary["learnt_noise"] == pytest.approx(1, rel=0.25)
    assert merged.round == COUNT


def test_a_merge_of_sketches_that_lost_directions_is_as_good_as_one_state():
    rows, early = ARMS[:, 0], np.arange(COUNT) < COUNT // 2
    rewards = rows @ WEIGHTS + 0.3 * NOISE
    a, b, whole = (replay(rows, rewards, -np.int32(out))[0] for out in (~early, early, ALL))

    def error(state):
        return np.linalg.norm(ARMS[:, 1] @ (POLICY.weights(state) - WEIGHTS))

    assert error(POLICY.merge(a, b)) < min(1.25 * error(whole), error(a), error(b))


@pytest.mark.slow
def test_any_sketch_serves_it():
    sketch = js.sketches.frequent_directions(SIZE + 1, ridge=123.0, block=5)
    policy, rewards = (
        js.compose(js.estimators.self_tuning(sketch), js.epsilon()),
        LOW_RANK @ WEIGHTS + NOISE,
    )
    state = policy.update_batch(policy.init(DIM), LOW_RANK, rewards)
    ridge = policy.summarise(state)["learnt_ridge"]
    wanted = dense_reference.with_intercept(LOW_RANK, rewards, ridge, PROBES)
    assert max(reference.errors(policy.predict(state, PROBES), wanted)) < 1e-3


def test_thompson_sampling_draws_with_the_widths():
    state = replay(ARMS[:, 0], ARMS[:, 0] @ WEIGHTS + NOISE)[0]
    keys = jax.random.split(KEY, 4000)
    drawn = jax.jit(jax.vmap(js.auto_ts(SIZE).scores, (0, None, None)))(keys, state, PROBES)
    belief = jax.jit(lambda state: POLICY.believe(state, jnp.asarray(PROBES))[:2])(state)
    np.testing.assert_allclose(drawn.std(axis=0), 0.35 * belief[1], rtol=0.05)
    np.testing.assert_allclose(drawn.mean(axis=0), belief[0], atol=0.03 * belief[1].max())


@pytest.mark.slow
def test_the_models_of_the_arms_share_the_evidence():
    policy, actions = js.per_arm(js.auto(None), num_arms=3), np.minimum(np.arange(COUNT) % 9, 2)
    rows = ARMS[:, 0, :3]
    rewards = 1000 + actions * (1 + rows[:, 0]) + NOISE
    state = policy.update_batch(policy.init(3), rows, rewards, actions)
    assert all((leaf == leaf[0]).all() for leaf in jax.tree.leaves(state.models.evidence))
    assert state.models.evidence.terms[0] == COUNT - 3
    assert policy.summarise(state)["learnt_noise"] == pytest.approx(1, rel=0.15)

    state = policy.compact(state)
    found, ridges = policy.predict(state, rows[:3]), jax.vmap(js.auto(None).summarise)(state.models)
    for arm, own in enumerate(actions == np.arange(3)[:, None]):
        ridge = ridges["learnt_ridge"][arm]
        wanted = dense_reference.with_intercept(rows[own], rewards[own], ridge, rows[arm][None])
        np.testing.assert_allclose((found.mean[arm], found.width[arm]), np.ravel(wanted), atol=2e-3)


@pytest.mark.parametrize("count", [1, 70], ids=["one arm", "many arms"])
def test_thompson_sampling_draws_alike_for_any_number_of_arms(count):
    state, arms = replay(ARMS[:, 0], ARMS[:, 0] @ WEIGHTS + NOISE)[0], ARMS[:count, 1]
    keys = jax.random.split(KEY, 4000)
    drawn = jax.jit(jax.vmap(js.auto_ts(SIZE).scores, (0, None, None)))(keys, state, arms)
    widths = jax.jit(lambda state: POLICY.believe(state, jnp.asarray(arms)).width)(state)
    np.testing.assert_allclose(drawn.std(axis=0), 0.35 * widths, rtol=0.06)


def test_thompson_sampling_draws_with_the_posteriors_correlations():
    state, _, _, summary = replay(LOW_RANK, LOW_RANK @ WEIGHTS + NOISE)
    arms, keys = LOW_RANK[[0, 1, 2, 3, 0]], jax.random.split(KEY, 4000)
    drawn = jax.jit(jax.vmap(js.auto_ts(SIZE).scores, (0, None, None)))(keys, state, arms)
    design, probes = (np.c_[np.float64(x), np.ones(len(x))] for x in (LOW_RANK, arms))
    matrix = design.T @ design + np.diag([summary["learnt_ridge"]] * DIM + [0])
    wanted = probes @ np.linalg.solve(matrix, probes.T)
    wanted /= np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    np.testing.assert_allclose(np.corrcoef(drawn.T), wanted, atol=0.06)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_widths_stay_right_in_a_long_run_of_fixed_arms():
    arms, actions = LOW_RANK[:3], np.arange(120_000) % 3
    state = POLICY.update_batch(POLICY.init(DIM), arms[actions], np.float32(actions))
    mean, width = POLICY.predict(state, arms)
    np.testing.assert_allclose(mean, [0, 1, 2], atol=1e-3)
    np.testing.assert_allclose(width, 40_000**-0.5, rtol=0.03)


def test_at_d_64_its_state_is_near_that_of_exact_play():
    assert size_in_bytes(jax.eval_shape(lambda: js.auto(32).init(64))) < 45_000


def test_at_d_1024_it_has_a_twentieth_of_the_exact_state():
    auto, exact = (size_in_bytes(p.init(1024)) for p in (js.auto(), js.oful()))
    assert 20 * auto <= exact
