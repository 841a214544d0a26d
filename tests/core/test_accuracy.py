"""Means, widths and chosen arms, against dense float64 references."""

import jax
import numpy as np
import pytest
import reference
from core.support import correlated_rows, random_rows, replay, replay_in_lanes, worst_errors

import jaxsketch as js
from jaxsketch import data
from jaxsketch._kernels import library

pytestmark = pytest.mark.usefixtures("optimised", "both_forms")

DIM, ROWS = 12, 80
# Up to d = 32 an exact policy rewrites its factor each round, and above it defers.
# A sketch of 4 with a block of 9 has room for every direction of DIM.
KINDS = {
    "exact": (DIM, None),
    "exact-deferred": (40, None),
    "paper": (DIM, {"block": 1}),
    "blocked": (DIM, {"block": 3}),
    "blocked-full-basis": (DIM, {"block": 9}),
    "compensated": (DIM, {"block": 1, "compensate": True}),
    "compensated-blocked": (DIM, {"block": 3, "compensate": True}),
}
PLAIN = ["exact", "exact-deferred", "paper", "blocked", "blocked-full-basis"]


def pair(dim, settings, ridge, size=4):
    if settings is None:
        return js.oful(ridge), reference.Ridge(dim, ridge)
    return js.soful(size, ridge, **settings), reference.Sketched(dim, size, ridge, **settings)


def errors_on(kind, rows, ridge, dtype, model=None):
    rng = np.random.default_rng(1)
    dim, settings = KINDS[kind]
    policy, own_model = pair(dim, settings, ridge)
    rewards = rng.uniform(0.5, 1, len(rows))
    probes = np.vstack([rows[-4:], rng.normal(size=(3, dim)), np.zeros(dim)])
    arrays = (array.astype(dtype) for array in (rows, rewards, probes))
    return worst_errors(policy, model or own_model, *arrays)


@pytest.mark.parametrize("kind", KINDS)
def test_float64_agrees_after_every_row(kind, float64):
    rng = np.random.default_rng(0)
    for ridge, decay in [(1.0, 0.0), (0.01, 2.0), (30.0, 1.0)]:
        rows = 3 * random_rows(rng, ROWS, KINDS[kind][0], decay=decay)
        assert errors_on(kind, rows, ridge, np.float64).max() < 1e-6


def awkward_rows(case, dim):
    rng = np.random.default_rng(2)
    rows = random_rows(rng, ROWS, dim, decay=1)
    return {
        "zero arms": rows * (np.arange(ROWS) % 5 > 1)[:, None],
        "only zero arms": 0 * rows,
        "one-hot in turn": np.eye(dim)[np.arange(ROWS) % dim],
        "one-hot at random": np.eye(dim)[rng.integers(6, size=ROWS)],
        "rows in the span": rows[rng.integers(3, size=ROWS)] * rng.normal(size=(ROWS, 1)),
        "each row twice": np.repeat(rows[: ROWS // 2], 2, axis=0),
        "tiny rows": rows * np.where(np.arange(ROWS) % 3, 1e-16, 1)[:, None],
    }[case]


@pytest.mark.parametrize("kind", PLAIN)
@pytest.mark.parametrize(
    "case",
    [
        "zero arms",
        "only zero arms",
        "one-hot in turn",
        "one-hot at random",
        "rows in the span",
        "each row twice",
        "tiny rows",
    ],
)
def test_degenerate_rows(kind, case):
    rows = awkward_rows(case, KINDS[kind][0])
    assert errors_on(kind, rows, 1.0, np.float32).max() < 1e-4


@pytest.mark.parametrize("kind", ["paper", "blocked", "blocked-full-basis"])
@pytest.mark.parametrize("rank", [1, 3])
def test_rank_below_the_size_is_exact(kind, rank):
    rows = random_rows(np.random.default_rng(3), ROWS, DIM, rank=rank)
    assert errors_on(kind, rows, 1.0, np.float32, reference.Ridge(DIM)).max() < 1e-4
    policy, _ = pair(*KINDS[kind], 1.0)
    state, _ = replay(policy, *(np.float32(a) for a in (rows, rows[:, 0], rows[:8])))
    assert 0 <= state.sketch.shrinkage < 1e-6


@pytest.mark.parametrize("block", [1, "size"])
def test_a_size_above_the_dimension_is_exact_and_no_larger(block):
    rows = np.float32(random_rows(np.random.default_rng(4), ROWS, 5))
    policy = js.soful(50, block=block)
    assert worst_errors(policy, reference.Ridge(5), rows, rows[:, 0], rows[:8]).max() < 1e-4

    def values(size):
        state = jax.eval_shape(lambda: js.soful(size, block=block).init(5))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert values(5000) == values(6)


@pytest.mark.parametrize("kind", PLAIN)
def test_large_correlated_features_with_a_small_ridge(kind):
    dim = KINDS[kind][0]
    rows, rewards = correlated_rows(5, ROWS, dim, dim)
    # Until the rows fill the space, their own rounding to float32 decides the answer.
    policy, model = pair(*KINDS[kind], 0.01)
    mean_error, width_error = worst_errors(policy, model, rows, rewards, rows[-8:], every=ROWS)
    assert width_error < 1e-2
    assert mean_error < 1e-2


@pytest.mark.parametrize("kind", ["exact", "exact-deferred", "paper", "blocked"])
def test_one_arm_a_hundred_thousand_times(kind):
    dim, settings = KINDS[kind]
    arm, rounds = np.float32(np.random.default_rng(6).normal(size=(1, dim))), 100_000
    policy, _ = pair(dim, settings, 1.0)
    given = policy, np.repeat(arm, rounds, axis=0), np.full(rounds, 0.7, "f4"), arm
    _, found = replay(*given)
    if library.is_in_use():
        np.testing.assert_allclose(replay_in_lanes(*given), np.array(found)[:, -1], rtol=0.01)
    mass = np.arange(1, rounds + 1) * np.sum(np.float64(arm) ** 2)
    np.testing.assert_allclose(found.width[:, 0], np.sqrt(mass[0] / (1 + mass)), rtol=0.01)
    np.testing.assert_allclose(found.mean[:, 0], 0.7 * mass / (1 + mass), rtol=0.01)


@pytest.fixture(scope="module")
def spam(data_dir):
    tables = {
        scale: data.load(data_dir / "spam.arff.gz", scale=scale) for scale in ("none", "unit")
    }
    order = np.random.default_rng(0).permutation(len(tables["none"].labels))
    return {scale: (t.features[order], t.labels[order]) for scale, t in tables.items()}


@pytest.mark.parametrize("block", [None, 1, 34], ids=["exact", "paper", "blocked"])
@pytest.mark.parametrize("scale", ["none", "unit"])
@pytest.mark.parametrize("ridge", [0.01, 1.0])
@pytest.mark.slow
def test_float32_on_spam(spam, block, scale, ridge):
    rows, labels = map(np.float32, spam[scale])
    policy, model = pair(57, block and {"block": block}, ridge, size=34)
    errors = worst_errors(policy, model, rows[:1800], labels[:1800], rows[1800:1900], every=600)
    assert errors.max() < (1e-2 if block == 34 and scale == "none" else 1e-4)


@pytest.mark.parametrize("kind", ["exact-deferred", "paper", "compensated-blocked"])
def test_chosen_arms_are_the_references(kind):
    (dim, settings), key, horizon = KINDS[kind], jax.random.key(0), 150
    rng = np.random.default_rng(7)
    arms = np.float32(random_rows(rng, 6 * horizon, dim, decay=1)).reshape(horizon, 6, dim)
    expected = arms.sum(axis=-1)
    rounds = js.envs.Round(arms, expected + np.float32(rng.normal(0, 0.1, (horizon, 6))), expected)
    env = js.envs.from_arrays(rounds.arms, rounds.rewards, expected=expected)
    policy, model = pair(dim, settings, 1.0)
    trace = jax.device_get(js.simulate(key, policy, env))
    clear = 0
    for arms, rewards, action in zip(rounds.arms, rounds.rewards, trace.action, strict=True):
        scores = np.add(*model.predict(arms))
        if np.diff(np.sort(scores))[-1] > 1e-4:
            clear += 1
            assert action == np.argmax(scores)
        model.update(arms[action], rewards[action])
    assert clear > 0.9 * horizon
    chosen = np.arange(horizon), trace.action
    np.testing.assert_allclose(trace.reward, rounds.rewards[chosen], atol=1e-6)
    regret = rounds.expected.max(axis=1) - rounds.expected[chosen]
    np.testing.assert_allclose(trace.regret, regret, atol=1e-6)
