"""Each form of a log gives the arms that it stands for."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxsketch as js
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch.envs import catalogue
from jaxsketch.offline._candidates import candidates
from jaxsketch.offline._log import read_log
from jaxsketch.offline._targets import PolicyRunner
from jaxsketch.policies.greedy_form import without_bonus

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
COLUMNS = [0, 1, 0, 2], [1.0, 2.0, 3.0, 4.0], 1 / 3


def table(rows, columns):
    return np.float32(sparse.random_array((rows, columns), density=3 / columns, rng=RNG).toarray())


def arms_of(log):
    return jax.jit(jax.vmap(lambda t: js.kit.dense(log.arms(t))))(np.arange(log.horizon))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_contexts_are_crossed_with_items(form):
    contexts, items = table(4, 100), table(3, 50)
    log = js.envs.replay(
        form(contexts),
        ["b", "a", "b", "c"],
        *COLUMNS[1:],
        items=form(items),
        labels=["b", "a", "c"],
    )
    assert log.is_sparse == (form is not np.asarray)
    assert log.actions.tolist() == COLUMNS[0]
    np.testing.assert_allclose(arms_of(log), [np.kron(row, items) for row in contexts], rtol=1e-6)


def test_sparse_arms_stay_sparse():
    rows = table(12, 2000)
    arms = jax.tree.map(lambda x: np.reshape(x, (4, 3, -1)), js.sparse_arms(rows))
    log = js.envs.replay(arms, *COLUMNS)
    assert log.is_sparse
    np.testing.assert_array_equal(arms_of(log), rows.reshape(4, 3, -1))


def test_rows_may_differ_in_their_number_of_arms():
    log = js.envs.replay(np.arange(8.0)[:, None], *COLUMNS, counts=[1, 2, 2, 3])
    drawn = js.rounds(KEY, log)
    assert drawn.mask.sum(axis=1).tolist() == [1, 2, 2, 3]
    assert np.asarray(drawn.arms)[np.asarray(drawn.mask)].ravel().tolist() == list(range(8))


def test_a_sweep_tells_logs_apart_by_all_that_they_hold():
    offered = np.array([[1, 1, 0], *[[1, 1, 1]] * 3])
    options = [{}, {"offered": offered}, {"items": np.eye(3)}, {"shuffle": True}]
    recipes = [catalogue.recipe(js.envs.replay(np.eye(4), *COLUMNS, **own)) for own in options]
    assert [own.arguments.keys() - recipes[0].arguments.keys() for own in recipes] == [
        set(own) for own in options
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offered": np.eye(4, 3)}, "Row 2 .* played 0, which was not on offer"),
        ({"offered": np.ones((4, 2))}, r"offered .* \(4, 3\)"),
        ({"labels": [0, 1]}, "labels lack 2, the action of row 3"),
        ({"labels": [0, 1, 2, 2]}, "once"),
        ({"items": np.eye(2)}, "from 0 to 1, but row 3"),
        ({"counts": [1, 1, 1, 2]}, "counts add up to 5, but there are 4"),
        ({"counts": [2, 0, 1, 1]}, "counts .* row 1"),
        ({"counts": [1] * 4, "items": np.eye(3)}, "With counts"),
    ],
)
def test_a_log_that_contradicts_itself_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.envs.replay(np.eye(4), *COLUMNS, **options)


def test_items_are_not_ranked_by_a_state_that_is_not_finite():
    log, policy = js.envs.replay(np.eye(4), *COLUMNS, items=np.eye(3)), without_bonus(js.oful())
    state = jax.tree.map(lambda x: x * np.nan if x.dtype.kind == "f" else x, policy.init(12))
    with pytest.raises(ValueError, match="no choice in row"):
        js.offline.importance_weighted(policy, log, state=state)


@pytest.mark.parametrize("given", ["auto", {"mine": js.auto()}], ids=["named", "built"])
def test_hashed_arms_give_auto_a_state_that_is_small_and_that_an_agent_takes(given, tmp_path):
    (tmp_path / "log.txt").write_text("1:0:0.5 | a b\n2:1:0.5 | a c\n" * 5)
    log = js.data.load_log(tmp_path / "log.txt", dim=2**16)
    (policy,) = candidates(read_log(log).env, given, {}).values()
    state = PolicyRunner(policy, read_log(log)).init(jax.random.key(0))
    assert size_in_bytes(state) < size_in_bytes(jax.eval_shape(lambda: js.auto().init(2**16))) / 4
    assert js.Agent(policy, encoding=log.encoding, state=state).dim == 2**16
