"""What every environment must do, and then what each does of its own."""

import functools
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.support import in_turn, is_uniform, seeds
from scipy import sparse
from slow import sparing

import jaxsketch as js

pytestmark = pytest.mark.filterwarnings("ignore:The horizon of")

HORIZON = 24
RNG = np.random.default_rng(0)
LABELS = RNG.permutation(np.repeat(["b", "c", "a"], [7, 12, 4]))
# A row's first feature is its number, so that a round shows which rows it took.
FEATURES = np.column_stack([np.arange(23), RNG.normal(size=(23, 3)) * (RNG.random((23, 3)) < 0.5)])
VALUES = RNG.normal(size=23)
GIVEN = RNG.normal(size=(HORIZON, 3, 4)), RNG.normal(size=(HORIZON, 3))
ENVS = {
    "linear": lambda: js.envs.linear(12, 5, rank=4, noise=0.3, decay=1.0),
    "linear-by-fft": lambda: js.envs.linear(300, 3, rank=280),
    "linear-fixed": lambda: js.envs.linear(6, 4, noise=0.3, noise_type="bounded", fixed_arms=True),
    "fixed": lambda: js.envs.fixed(GIVEN[0][0], [1, 0, 2, 0]),
    "from_arrays": lambda: js.envs.from_arrays(*GIVEN),
    "classification": lambda: js.envs.classification(FEATURES, LABELS),
    "classification-sparse": lambda: js.envs.classification(sparse.csr_array(FEATURES), LABELS),
    "multiclass": lambda: js.envs.multiclass(FEATURES, LABELS),
    "regression": lambda: js.envs.regression(FEATURES, VALUES, num_arms=4, noise=0.3),
}


@functools.partial(jax.jit, static_argnums=2)
def draw_all(keys, env, over_seeds):
    return over_seeds(lambda key: js.rounds(key, env, HORIZON))(keys)


@functools.cache
def drawn(name):
    """Rounds, indexed (seed, round, ...)."""
    over_seeds = in_turn if name in ("linear", "linear-fixed") else jax.vmap
    return jax.device_get(draw_all(seeds(60 if "fft" in name else 2400), ENVS[name](), over_seeds))


class InTurn:
    def init(self, dim):
        return jnp.int32(0)

    def select(self, key, state, arms):
        return state % len(arms)

    def update(self, state, arms, action, reward):
        return state + 1


@pytest.mark.parametrize(
    "name",
    sparing(
        ENVS, "classification-sparse", "linear-by-fft", "linear-fixed", "multiclass", "regression"
    ),
)
def test_contract(name):
    env, rounds = ENVS[name](), drawn(name)
    chex.assert_tree_all_finite(rounds)
    chex.assert_shape([rounds.rewards, rounds.expected], rounds.arms.shape[:3])
    chex.assert_type([rounds.arms, rounds.rewards, rounds.expected], np.float32)
    assert (rounds.rewards[0] != rounds.rewards[1:]).any() == (name != "from_arrays")

    # A round depends on the seed and its number: not on the batch, the policy or earlier rounds.
    trace = js.simulate(seeds(len(rounds.arms))[3], InTurn(), env, 10, start=HORIZON - 10)
    late = jax.tree.map(lambda array: array[3, -10:], rounds)
    chosen = np.arange(10), np.asarray(trace.action)
    np.testing.assert_allclose(trace.reward, late.rewards[chosen], atol=1e-6)
    np.testing.assert_allclose(
        trace.regret, late.expected.max(1) - late.expected[chosen], atol=1e-6
    )

    bounds, noise = getattr(env, "bounds", {}), rounds.rewards - rounds.expected
    assert abs(noise.mean()) <= 4 * noise.std() / np.sqrt(noise.size)
    assert noise.std() <= 1.05 * bounds.get("noise", np.inf)
    assert np.linalg.norm(rounds.arms, axis=-1).max() <= 1.00001 * bounds.get("arm_norm", np.inf)
    if rounds.parameter is not None:
        means = np.einsum("stkd,std->stk", rounds.arms, rounds.parameter)
        np.testing.assert_allclose(rounds.expected, means, atol=1e-6)
        lengths = np.linalg.norm(rounds.parameter, axis=-1)
        np.testing.assert_allclose(lengths, bounds["parameter_norm"], rtol=1e-5)


def test_linear_has_the_rank_decay_and_noise_asked_for():
    rounds = drawn("linear")
    np.testing.assert_allclose(np.linalg.norm(rounds.arms, axis=-1), 1, rtol=1e-5)
    vectors = np.vstack([rounds.arms[0].reshape(-1, 12), rounds.parameter[0]])
    assert np.linalg.matrix_rank(vectors, tol=1e-4) == 4
    spectrum = (np.linalg.svdvals(rounds.arms[:200].reshape(200, -1, 12))[:, :4] ** 2).mean(axis=0)
    normal = RNG.normal(size=(20_000, 4)) ** 2 / np.arange(1, 5)
    expected = (normal / normal.sum(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(spectrum / spectrum.sum(), expected, atol=0.015)
    assert np.std(rounds.rewards - rounds.expected) == pytest.approx(0.3, rel=0.01)


def test_fixed_arms_and_bounded_noise():
    rounds = drawn("linear-fixed")
    assert (rounds.arms == rounds.arms[:, :1]).all()
    assert np.abs(rounds.rewards - rounds.expected).max() == pytest.approx(0.3, abs=1e-3)


def rows_of(name):
    return drawn(name).arms[..., 0].astype(int)


def test_classification_offers_each_row_of_a_class_once_before_any_again():
    rows = rows_of("classification")
    np.testing.assert_array_equal(drawn("classification").arms, np.float32(FEATURES)[rows])
    assert ENVS["classification"]().horizon == 4
    for arm, label in enumerate("abc"):
        members = np.flatnonzero(label == LABELS)
        passes = rows[:, : 2 * len(members), arm].reshape(len(rows), 2, -1)
        assert (np.sort(passes) == members).all()
        assert (passes[:, 0] == passes[:, 1]).all(axis=1).mean() < 0.06


def test_a_horizon_past_the_smallest_class_says_that_it_reshuffles():
    with pytest.warns(UserWarning, match="reshuffled"):
        jax.eval_shape(lambda: js.rounds(jax.random.key(0), ENVS["classification"](), 5))


def test_the_shuffle_is_uniform():
    a, b, c = (
        np.searchsorted(np.flatnonzero(label == LABELS), rows_of("classification")[..., arm])
        for arm, label in enumerate("abc")
    )
    assert is_uniform(np.unique(a.reshape(-1, 4), axis=0, return_inverse=True)[1], 24)
    for t in (0, 5, 11, 12):
        assert is_uniform(c[:, t], 12)
    assert is_uniform(11 * c[:, 0] + (c[:, 1] - c[:, 0]) % 12 - 1, 12 * 11)
    assert is_uniform(7 * a[:, 0] + b[:, 0], 4 * 7)


def test_a_large_class_is_shuffled_well():
    env = js.envs.classification(np.arange(20_000.0)[:, None], np.arange(20_000) // 10_000)
    order = np.asarray(js.rounds(jax.random.key(0), env).arms[:, 0, 0], int)
    assert (np.sort(order) == np.arange(10_000)).all()
    assert is_uniform(order // 1000 * 10 + np.arange(10_000) // 1000, 100)
    assert is_uniform(order[::2] // 1000 * 10 + order[1::2] // 1000, 100)


def test_the_target_is_drawn_for_each_seed_unless_named():
    rewards = drawn("classification").rewards
    assert (rewards == rewards[:, :1]).all()
    assert (rewards.sum(axis=-1) == 1).all()
    assert is_uniform(rewards[:, 0].argmax(axis=-1), 3)
    named = js.rounds(jax.random.key(0), js.envs.classification(FEATURES, LABELS, target="c"))
    assert named.rewards.tolist() == [[0, 0, 1]] * 4


def test_sparse_features_give_the_same_rounds():
    chex.assert_trees_all_equal(drawn("classification"), drawn("classification-sparse"))


def test_multiclass_pays_the_rows_own_label():
    rows = rows_of("multiclass")
    assert (np.sort(rows[:, :23, 0]) == np.arange(23)).all()
    assert (drawn("multiclass").rewards == (LABELS[rows] == np.array(["a", "b", "c"]))).all()


def test_regression_offers_distinct_rows_that_pay_their_value():
    rows = rows_of("regression")
    assert (np.diff(np.sort(rows)) > 0).all()
    assert is_uniform(rows, 23)
    np.testing.assert_array_equal(drawn("regression").expected, np.float32(VALUES)[rows])


def test_from_arrays_gives_its_arrays():
    rounds = drawn("from_arrays")
    np.testing.assert_array_equal(rounds.arms[5], np.float32(GIVEN[0]))
    np.testing.assert_array_equal(rounds.rewards[5], np.float32(GIVEN[1]))


def test_with_replacement_a_class_gives_its_rows_evenly_and_independently():
    env = js.envs.classification(np.arange(6.0)[:, None], [0, 0, 0, 0, 1, 1], replace=True)
    with warnings.catch_warnings(action="error"):
        rows = np.int32(js.rounds(jax.random.key(0), env, 4000).arms[..., 0])
    assert is_uniform(4 * rows[::2, 0] + rows[1::2, 0], 16)
    assert is_uniform(2 * rows[:, 0] + rows[:, 1] - 4, 8)
