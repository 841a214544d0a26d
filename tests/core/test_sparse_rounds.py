"""Sparse tables give sparse arms to the policies that take them, and arrays to all else."""

import os
import re

import chex
import jax
import numpy as np
import pytest
from core.support import named, seeds
from release.scenarios import Scaled
from scipy import sparse
from slow import spare, sparing

import jaxsketch as js
from jaxsketch._kernels import library
from jaxsketch._simulation._advance import with_arms_for
from jaxsketch.envs import catalogue
from jaxsketch.envs.base import probe
from jaxsketch.policies.catalogue import NAMED

COUNT, DIM, KEY = 60, 1009, jax.random.key(0)
RNG = np.random.default_rng(0)
LENGTHS = np.r_[0, 6, RNG.integers(1, 7, COUNT - 2)]
# Rows of several lengths, whose columns are unsorted and often named twice.
COLUMNS = RNG.choice([0, 5, 77, 300, 301, 640, 900, DIM - 1], LENGTHS.sum())
ENTRIES = RNG.integers(1, 9, len(COLUMNS)) / 4, COLUMNS, np.r_[0, LENGTHS.cumsum()]
TABLE = sparse.csr_array(ENTRIES, (COUNT, DIM))
DENSE, LABELS, WEIGHTS = TABLE.toarray(), np.arange(COUNT) % 3, RNG.normal(size=DIM)
VALUES = DENSE @ WEIGHTS


def _arrays(table):
    arms = table if sparse.issparse(table) else table.reshape(-1, 3, DIM)
    return js.envs.from_arrays(arms, VALUES.reshape(-1, 3), mask=VALUES.reshape(-1, 3) > -2)


def _ratings(table):
    users, items = np.divmod(np.arange(2 * COUNT), COUNT)
    return js.envs.ratings(users, items, items % 5, (range(COUNT), table), num_arms=3)


ENVS = {
    "classification": lambda table: js.envs.classification(table, LABELS),
    "multiclass": lambda table: js.envs.multiclass(table, LABELS),
    "regression": lambda table: js.envs.regression(table, VALUES, 3),
    "embeddings": lambda table: js.envs.embeddings(table, 3),
    "from_arrays": _arrays,
    "fatigue": lambda table: js.envs.fatigue(js.envs.fixed(table, WEIGHTS)),
    "ratings": _ratings,
    "replay": lambda table: js.envs.replay(table, LABELS, LABELS == 1, np.full(COUNT, 1 / 3)),
}
REGRESSION, MULTICLASS = ENVS["regression"](TABLE), ENVS["multiclass"](TABLE)


@pytest.mark.parametrize("name", ENVS)
def test_only_a_policy_that_takes_sparse_arms_is_given_them(name):
    env = ENVS[name](TABLE)
    assert not isinstance(probe(env).arms, js.SparseArms)
    assert isinstance(probe(with_arms_for(env, js.square_cb())).arms, js.SparseArms)


@pytest.mark.parametrize("name", sparing(ENVS, *ENVS.keys() - {"regression", "from_arrays"}))
def test_sparse_rounds_are_the_dense_ones(name):
    def drawn(table, **form):
        return jax.jit(lambda env: js.rounds(KEY, env, actions=[0] * 8, **form))(ENVS[name](table))

    found = drawn(TABLE, sparse=True)
    indices, values = np.asarray(found.arms.indices), np.asarray(found.arms.values)
    arms = np.zeros(found.arms.shape, np.float32)
    places = np.nonzero(values)
    arms[(*places[:2], indices[places])] = values[places]  # Wrong if a column came twice.
    chex.assert_trees_all_close(found._replace(arms=arms), drawn(DENSE), atol=1e-5)


def test_narrow_or_full_tables_stay_dense():
    for table in (TABLE[:, :200], sparse.csr_array(DENSE + (np.arange(DIM) < 200))):
        assert not isinstance(
            probe(with_arms_for(ENVS["regression"](table), js.auto())).arms, js.SparseArms
        )


def test_a_folder_knows_a_table_as_it_was_given():
    stored = catalogue.recipe(REGRESSION).arguments["features"]
    chex.assert_trees_all_close(
        tuple(stored[name] for name in ("data", "indices", "indptr")), ENTRIES
    )


def test_given_rounds_may_be_sparse_arms_and_must_match_their_rewards():
    shapes = jax.tree.map(lambda x: x.reshape(-1, 3, x.shape[1]), js.sparse_arms(TABLE))
    env = js.envs.from_arrays(shapes, VALUES.reshape(-1, 3))
    np.testing.assert_array_equal(env.draw(KEY, None, 4).arms, DENSE[12:15])
    with pytest.raises(ValueError, match="a row for each of the 57 rewards"):
        js.envs.from_arrays(TABLE, np.ones((19, 3)))
    with pytest.raises(ValueError, match=r"rewards must have shape \(20, 3\)"):
        js.envs.from_arrays(shapes, np.ones((3, 20)))


class Spy:
    def __init__(self):
        self.seen = set()

    def init(self, dim):
        return ()

    def select(self, key, state, arms):
        self.seen.add(isinstance(arms, js.SparseArms))
        return 0

    def update(self, state, arms, action, reward):
        return state


def trace(policy, env=REGRESSION, **options):
    return jax.eval_shape(lambda: js.simulate(KEY, policy, env, 4, **options))


@pytest.mark.parametrize("wrap", [lambda policy: policy, js.per_arm, js.delayed])
@pytest.mark.parametrize("asks", [False, True])
def test_a_users_policy_gets_arrays_unless_it_asks(wrap, asks):
    spy = Spy()
    if asks:
        spy.takes_sparse_arms = True
    trace(wrap(spy))
    assert spy.seen == {asks}


def test_a_full_policy_may_ask_for_sparse_arms_by_an_attribute_of_the_object():
    class Own(js.kit.FullPolicy):
        init = decide = learn = join = None

    policy = Own()
    assert with_arms_for(REGRESSION, policy) is REGRESSION
    policy.takes_sparse_arms = True
    assert isinstance(probe(with_arms_for(REGRESSION, policy)).arms, js.SparseArms)


def test_a_users_environment_sketch_and_diagnostic_get_arrays():
    @js.kit.pytree
    class Doubled:
        inner: object

        def init(self, key):
            return self.inner.init(key)

        def draw(self, key, world, t):
            found = self.inner.draw(key, world, t)
            return found._replace(arms=2 * found.arms)

    assert with_arms_for(REGRESSION, js.linear_policy(Scaled(1.0), js.optimism())) is REGRESSION
    trace(js.square_cb(), Doubled(REGRESSION))
    asked = {"size": lambda state, arms, action, round: arms[action].sum() + round.arms.max()}
    assert trace(js.square_cb(), diagnostics=asked).diagnostics["size"].shape == (4,)


POLICIES = {name: lambda name=name: named(name) for name in NAMED} | {
    "per_arm": lambda: js.per_arm(js.square_cb(learning_rate=0.3)),
    "per_arm auto": lambda: js.per_arm(js.auto(4)),
    "delayed auto": lambda: js.delayed(js.auto(4), delay=2),
    "discounted auto": lambda: js.auto(4, discount=0.9),
    "with_features": lambda: js.with_features(js.oful(), js.features.random_fourier(8)),
}
# It draws its noise slot by slot.
OTHER_DRAWS = ("auto_ts",)


@pytest.mark.slow
@pytest.mark.parametrize("name", sparing(POLICIES, *POLICIES.keys() - {"per_arm"}))
def test_a_run_on_sparse_arms_is_that_on_dense_ones(name):
    env = ENVS["classification" if name.startswith("logistic") else "regression"]  # For clicks.
    found, wanted = (js.simulate(KEY, POLICIES[name](), env(table), 30) for table in (TABLE, DENSE))
    assert not found.failed
    if name not in OTHER_DRAWS:
        np.testing.assert_array_equal(found.action, wanted.action)


def long_steps(program):
    """The steps of a compiled program that fill d numbers, in any loop that also scatters them."""
    found = []
    for body in re.findall(r"^%(?!fused|wrapped)\S+ \(.*?^}", program.as_text(), re.M | re.S):
        steps = re.findall(rf"%(\S+) = \w+\[(?:\d+,)*{DIM}(?:,\d+)*\]\S* ([\w-]+)\(", body)
        names = [name for name, kind in steps if kind in ("fusion", "copy")]
        if any("scatter" in name for name in names):
            found.append([name for name in names if "scatter" not in name])
    return found


@pytest.mark.parametrize(
    ("policy", "env"),
    [
        pytest.param(js.epsilon_greedy(), REGRESSION, id="gradient"),
        spare(js.per_arm(js.square_cb()), MULTICLASS, id="per_arm"),
        spare(js.auto(4, columns=16), REGRESSION, id="auto"),
        spare(js.per_arm(js.auto_ts(4, columns=16)), MULTICLASS, id="per_arm auto"),
    ],
)
def test_the_compiler_copies_nothing_of_length_d_in_a_batch_of_runs(policy, env):
    run = jax.jit(jax.vmap(lambda key, env: js.simulate(key, policy, env, 50), (0, None)))
    emitters = "xla_cpu_use_fusion_emitters"  # Users have them, and they keep a scatter whole.
    options = {emitters: True} if emitters in os.environ["XLA_FLAGS"] else {}
    with library.using("jax"):
        loops = long_steps(run.lower(seeds(2), env).compile(options))
    assert loops
    assert not any(loops)


def test_a_sweep_plans_by_the_entries_and_plays_as_simulate_does():
    wide = sparse.csr_array(ENTRIES, (COUNT, 10**5))
    env = js.envs.regression(wide, VALUES, num_arms=50)  # A dense round has 20 MB.
    results = js.sweep(["square_cb"], env, seeds=1, horizon=40, memory="20MB")
    wanted = js.simulate(KEY, js.square_cb(), env, 40).regret.cumsum()
    np.testing.assert_allclose(results.regret[0, 0], wanted, rtol=1e-5)
    with pytest.raises(ValueError, match=r"rounds of 20"):
        js.sweep({"spy": Spy}, env, seeds=1, horizon=40, memory="20MB")
