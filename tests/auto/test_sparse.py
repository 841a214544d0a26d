"""`auto(columns=...)`, whose sketch relates only some columns at once."""

import jax
import numpy as np
import pytest
import reference
from auto import dense_reference
from core.support import equations, random_rows

import jaxsketch as js
from jaxsketch._kernels import library

DIM, SLOTS, COUNT, ENTRIES, KEY = 500, 16, 600, 8, jax.random.key(0)
POLICY, PROBES = js.auto(4, columns=SLOTS), slice(250, 350)
RNG = np.random.default_rng(0)
WEIGHTS, NOISE = RNG.normal(size=DIM), RNG.normal(size=COUNT)
# Six correlated columns, which come late, beside two of 60 tags.
COMMON, TAGS = np.arange(6) * 64 + 3, 1 + RNG.integers(30, size=(COUNT, 2)) * 16 + [0, 8]
VALUES = np.c_[1 + random_rows(RNG, COUNT, 6, rank=2), np.ones((COUNT, 2))]
VALUES[:30, :6] = 0
INDICES = np.c_[np.tile(COMMON, (COUNT, 1)), TAGS]
ROWS = js.sparse_arms(VALUES, INDICES, DIM)
DENSE = np.zeros((COUNT, DIM), np.float32)
np.put_along_axis(DENSE, INDICES, VALUES, axis=1)
REWARDS = 20 + DENSE @ WEIGHTS + 0.3 * NOISE


def learn(rows, rewards, live=True):
    actions = np.where(np.broadcast_to(live, COUNT), 0, -1)
    return POLICY.update_batch(POLICY.init(DIM), rows, np.float32(rewards), actions)


def error(mean):
    return np.sqrt(np.mean((mean - 20 - DENSE[PROBES] @ WEIGHTS) ** 2))


def test_while_the_columns_fit_it_is_least_squares():
    values = VALUES * (np.arange(ENTRIES) < 6)
    rows, dense = js.sparse_arms(values, INDICES, DIM), DENSE * np.isin(np.arange(DIM), COMMON)
    state = learn(rows, rewards := dense @ WEIGHTS + NOISE)
    ridge = POLICY.summarise(state)["learnt_ridge"]
    wanted = dense_reference.with_intercept(dense, rewards, ridge, DENSE[PROBES])
    assert max(reference.errors(POLICY.predict(state, ROWS[PROBES]), wanted)) < 1e-3


@pytest.mark.parametrize("noise", [0.3, 0.0], ids=["by differences", "where they cancel"])
def test_columns_that_all_have_slots_are_learnt_as_dense_ones(noise, both_forms):
    """They fill all 16, in two groups, so none may be given up."""
    rng = np.random.default_rng(1)
    group, loadings = rng.integers(2, size=COUNT), rng.normal(size=(2, ENTRIES))
    values = loadings[group] * rng.normal(1, 1, (COUNT, 1))
    values += noise * rng.normal(size=values.shape)
    indices = group[:, None] * ENTRIES + np.arange(ENTRIES)
    dense = np.zeros((COUNT, SLOTS), np.float32)
    np.put_along_axis(dense, indices, values, axis=1)
    rewards = np.float32(dense @ WEIGHTS[:SLOTS] + NOISE)
    rows, plain = js.sparse_arms(values, 31 * indices, DIM), js.auto(4)
    live = np.arange(COUNT) < COUNT - 1  # So that the last block is open.
    state = plain.update_batch(plain.init(SLOTS), dense, rewards, live - 1)
    found = POLICY.predict(learn(rows, rewards, live), rows[PROBES])
    # The kernel adds a sparse arm's terms in another order than a dense one's. Where they cancel,
    # each of the two widths is about 1e-4 from its value in float64, and so are the two states.
    tolerance = 4e-4 if library.is_in_use() and noise == 0 else 1e-4
    assert max(reference.errors(found, plain.predict(state, dense[PROBES]))) < tolerance


def test_correlated_columns_win_the_slots_and_the_others_are_still_learnt():
    state = learn(ROWS, REWARDS)
    assert set(COMMON) <= set(state.model.rest.columns.tolist())
    mean, width = POLICY.predict(state, ROWS[PROBES])
    ridge = POLICY.summarise(state)["learnt_ridge"]
    wanted = dense_reference.with_intercept(DENSE, REWARDS, ridge, DENSE[PROBES])
    assert error(mean) < 0.25
    np.testing.assert_allclose(width, wanted[1], rtol=0.35)
    assert np.ptp(mean - DENSE[PROBES] @ POLICY.weights(state)) < 1e-3


def test_states_with_different_columns_merge():
    early = np.arange(COUNT) < COUNT // 2
    a, b, whole = (learn(ROWS, REWARDS, live) for live in (early, ~early, True))
    assert set(a.model.rest.columns.tolist()) != set(b.model.rest.columns.tolist())
    merged, first, second, one = (
        POLICY.predict(s, ROWS[PROBES]) for s in (POLICY.merge(a, b), a, b, whole)
    )
    assert error(merged.mean) < min(error(first.mean), error(second.mean))
    np.testing.assert_allclose(merged.width, one.width, rtol=0.15)


def test_a_round_and_a_shrink_touch_only_the_entries_and_the_slots():
    policy, dim = js.auto_ts(columns=256), 10**6
    arms = js.sparse_arms(VALUES[:3], INDICES[:3], dim)

    def round_(state):
        return policy.update(state, arms, policy.select(KEY, state, arms), 1.0)

    with library.using("jax"):
        program = jax.make_jaxpr(round_)(jax.eval_shape(lambda: policy.init(dim)))
    long = {
        equation.primitive.name
        for equation in equations(program.jaxpr)
        if any(dim in getattr(out.aval, "shape", ()) for out in equation.outvars)
    }
    assert long <= {"scatter", "scatter-add", "cond", "custom_jvp_call", "custom_vmap_call"}


def test_sparse_arms_get_slots_unless_the_whole_matrix_is_asked_for():
    def columns(policy, **told):
        return jax.eval_shape(lambda: policy.init(2000, **told)).model.centre.value.size

    assert (columns(js.auto()), columns(js.auto(), sparse=True)) == (2000, 1024)
    assert (columns(js.auto(None), sparse=True), columns(POLICY, sparse=True)) == (2000, SLOTS)


def test_columns_need_the_sketch_that_has_a_diagonal():
    with pytest.raises(ValueError, match="diagonal_low_rank; got Diagonal"):
        js.estimators.self_tuning(js.sketches.diagonal(), columns=8)
