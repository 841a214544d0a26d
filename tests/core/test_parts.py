"""Estimators, sketches and ways to explore: any with any, ours or a user's, on one clock."""

import contextlib
import dataclasses
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.support import equations, random_rows
from release.scenarios import Scaled, Twice

import jaxsketch as js
from jaxsketch import estimators, sketches

KEY, DIM = jax.random.key(0), 12
# Rounds that are given compile in half the time of rounds that are drawn.
ARMS = random_rows(np.random.default_rng(2), 600, DIM).reshape(200, 3, DIM) / DIM**0.5
ENV = js.envs.from_arrays(ARMS, ARMS[..., 0])
ROWS = np.float32(random_rows(np.random.default_rng(0), 42, DIM, decay=1))


class Unwhitened(sketches.Sketch):
    """A sketch that writes `widths`, `solve` and `sample`, and has no `whiten`."""

    ridge = 1.0

    def init(self, dim, *, key=None, dtype=None):
        return jnp.zeros(dim, dtype)

    def append(self, state, vectors, index):
        return state + vectors[index] ** 2

    def widths(self, state, arms, ridge=None):
        return jnp.sqrt(js.kit.dense(arms) ** 2 @ self._inverse(state, ridge))

    def solve(self, state, vectors, index=None, ridge=None):
        return js.kit.dense(vectors)[slice(None) if index is None else index] * self._inverse(
            state, ridge
        )

    def sample(self, key, state, dim, ridge=None, distribution=jax.random.normal):
        return distribution(key, (dim,), state.dtype) * jnp.sqrt(self._inverse(state, ridge))

    def _inverse(self, state, ridge):
        return 1 / (state + (self.ridge if ridge is None else ridge))


SKETCHES = [
    sketches.exact(),
    sketches.partly_compensated(3),
    sketches.random_projection(4),
    Scaled(1.0),
    Unwhitened(),
]
RULES = [js.optimism(), js.thompson(), js.inverse_gap(), js.epsilon()]


@pytest.mark.parametrize(
    "estimator", [estimators.ridge, estimators.recursive, estimators.self_tuning]
)
def test_every_estimator_joins_every_sketch_and_rule(estimator):
    arms = js.sparse_arms(ROWS[:3])
    for sketch, rule in itertools.product(SKETCHES, RULES):
        policy = js.compose(estimator(sketch), rule)
        state = jax.eval_shape(lambda policy=policy: policy.init(DIM))
        assert jax.eval_shape(policy.probabilities, KEY, state, arms).shape == (3,)
    for sketch in SKETCHES:
        policy = js.compose(estimator(sketch), js.epsilon())
        state = jax.eval_shape(lambda policy=policy: policy.init(DIM))
        assert jax.eval_shape(policy.update, state, ROWS, 0, 1.0) == state


def test_a_sketch_with_no_whiten_plays_as_its_twin_with_one():
    own, twin = (js.linear_policy(s, js.thompson()) for s in (Unwhitened(), sketches.diagonal()))
    np.testing.assert_array_equal(*(js.simulate(KEY, p, ENV, 40).action for p in (own, twin)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.compose(estimators.gradient(), js.optimism()), "keeps no uncertainty"),
        (lambda: js.compose(estimators.gradient(), Twice()), "keeps no uncertainty"),
        (lambda: js.compose(sketches.exact(), js.optimism()), "estimator must be"),
        (lambda: js.compose(estimators.gradient(), js.epsilon), "exploration must be"),
        (lambda: js.sketched_ucb(beta=js.theory.radius()), "No radius is proved"),
        (lambda: estimators.ridge(sketches.exact(), discount=0.9), "can_forget=True"),
        (lambda: js.oful(prior_mean=[1.0, np.nan]), "prior_mean must be"),
        (lambda: js.oful(prior_mean=[1.0]).init(2), r"shape \(2,\), got \(1,\)"),
        (lambda: js.sparse_arms([[1.0]], [[3]], dim=3), "from 0 to 2, got 3"),
    ],
)
def test_a_pair_that_makes_no_sense_is_refused_with_the_reason(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_rule_with_no_use_for_beta_ignores_it():
    policy = js.compose(estimators.recursive(sketches.exact()), js.epsilon(), js.theory.radius())
    assert "beta" not in policy.settings() | policy.search_space()


def test_a_sparse_round_of_a_gradient_learner_touches_only_its_entries():
    policy, dim = js.square_cb(), 10**6
    arms = js.sparse_arms([[1.0, 2.0, 0.0], [3.0, 1.0, 1.0]], [[0, 9, 0], [5, dim - 1, 5]], dim)

    def play(state, arms):
        return policy.update(state, arms, policy.select(KEY, state, arms), 1.0)

    program = jax.make_jaxpr(play)(policy.init(dim), arms).jaxpr
    whole = [
        e.primitive.name for e in equations(program) if any(v.aval.size >= dim for v in e.outvars)
    ]
    assert whole == ["scatter"] * 2  # The weights and their squares, each in place.

    sparse, dense = (policy.update(policy.init(dim), a, 0, 1.0) for a in (arms, js.kit.dense(arms)))
    assert np.flatnonzero(sparse.weights).tolist() == [0, 9]
    np.testing.assert_allclose(sparse.weights, dense.weights, rtol=1e-6)


@pytest.mark.parametrize("start", [0, 5])
def test_a_run_has_no_loop_of_unknown_length(start):
    policy = js.delayed(js.per_arm(js.sketched_ucb(3)), 2)
    program = jax.make_jaxpr(lambda key: js.simulate(key, policy, ENV, 10, start=start))(KEY)
    names = {equation.primitive.name for equation in equations(program.jaxpr)}
    assert "scan" in names
    assert "while" not in names


def test_a_skipped_round_does_not_pick_between_two_whole_states():
    state = jax.eval_shape(lambda: js.oful().init(64))
    program = jax.make_jaxpr(js.oful().append)(state, np.ones((2, 64)), -1, 0.0)
    picks = [e for e in equations(program.jaxpr) if e.primitive.name == "select_n"]
    assert 0 < max(e.outvars[0].aval.size for e in picks) < 64 * 64


class Log(NamedTuple):
    rows: jax.Array
    pending: jax.Array
    shrinks: jax.Array  # Whether there was one after each row.


class Recording(sketches.Sketch):
    """It records after which rows it was compacted."""

    ridge = 1.0

    def init(self, dim, *, key=None, dtype=None):
        return Log(jnp.int32(0), jnp.int32(0), jnp.zeros(40, bool))

    def whiten(self, state, vectors):
        return vectors

    def append(self, state, vectors, index):
        return state._replace(rows=state.rows + 1, pending=state.pending + 1)

    def period(self, state):
        return 8

    def pending(self, state):
        return state.pending

    def compact(self, state):
        return Log(state.rows, jnp.int32(0), state.shrinks.at[state.rows].set(True))


def test_a_run_and_a_plain_loop_compact_after_the_same_rounds():
    policy = js.delayed(js.linear_policy(Recording(), js.optimism()))
    early = js.simulate(KEY, policy, ENV, 19).state
    whole = js.simulate(KEY, policy, ENV, 19, state=early, start=19).state
    looped = policy.init(DIM)
    for row in ROWS[:38]:
        looped = policy.update(looped, row[None], 0, 1.0)
    for state in (whole, looped):
        assert np.flatnonzero(state.model.sketch.shrinks).tolist() == [8, 16, 24, 32]


def test_a_plain_rule_is_compiled_once_and_again_when_it_has_changed():
    traces = []

    class Tilted(js.Exploration):
        def __init__(self, tilt):
            self.tilt = np.array(tilt)

        def scores(self, key, belief, beta):
            traces.append(None)
            return 1e6 * jnp.asarray(self.tilt, belief.mean.dtype)

    def first_action(rule):
        return js.simulate(KEY, js.linear_policy(Scaled(1.0), rule), ENV, 2).action[0]

    rule = Tilted([0, 1, 0])
    assert first_action(rule) == 1
    count = len(traces)
    assert (first_action(Tilted([0, 1, 0])), len(traces)) == (1, count)
    rule.tilt[2] = 2
    assert first_action(rule) == 2


def test_a_diagnostic_may_be_the_users_own_function(tmp_path):
    def error(state, arms, action, policy, round):
        return policy.predict(state, arms).mean[action] - round.expected[action]

    trace = js.simulate(KEY, js.diagonal_ucb(), ENV, 5, diagnostics=[error, "width"])
    first = js.rounds(KEY, ENV, 1).expected[0, trace.action[0]]
    assert trace.diagnostics["error"][0] == pytest.approx(-float(first), abs=1e-6)
    for factor in (1, 2):
        own = {"rounds": lambda state, arms, action, factor=factor: factor * state.round}
        with pytest.warns(match="has changed|earlier") if factor == 2 else contextlib.nullcontext():
            found = js.sweep("uniform", ENV, 1, 3, diagnostics=own, out=tmp_path)
        assert found["rounds"].values.ravel().tolist() == [0, factor, 2 * factor]
    for bad, message in [([lambda *_: 0], "give a lambda as"), ({"reward": error}, "is taken")]:
        with pytest.raises(ValueError, match=message):
            js.simulate(KEY, js.uniform(), ENV, 5, diagnostics=bad)


@pytest.mark.slow
def test_thompson_with_a_radius_goes_on_as_if_unbroken_when_told_the_whole_horizon():
    policy = js.linear_ts(beta=js.theory.radius(noise=0.1))
    early = js.simulate(KEY, policy, ENV, 100, whole_horizon=200)
    late = js.simulate(KEY, policy, ENV, 100, state=early.state, start=100)
    whole = js.simulate(KEY, policy, ENV, 200)
    np.testing.assert_array_equal(np.r_[early.action, late.action], whole.action)


class Positional(js.estimators.Estimator):
    def init(self, dim):
        return jnp.zeros(3)

    def believe(self, state, arms):
        return js.estimators.Belief(state, jnp.ones(3))

    def append(self, state, feedback):
        return state.at[feedback.action].add(feedback.reward)


def test_a_policy_that_can_only_guess_is_refused():
    env = js.envs.multiclass(ROWS, np.arange(42) % 3)
    with pytest.raises(ValueError, match="can only guess"):
        js.simulate(KEY, js.square_cb(), env)
    for problems in (env, [ENV, env]):
        with pytest.raises(ValueError, match="can only guess"):
            js.sweep("square_cb", problems, 1, 10, progress=pytest.fail)
    own = js.compose(Positional(), js.optimism())
    with pytest.warns(UserWarning, match="can only guess"):  # It may tell the arms by position.
        jax.eval_shape(lambda: js.simulate(KEY, own, env))
    with warnings.catch_warnings(action="error"):
        for policy in (js.uniform(), js.delayed(js.per_arm(js.oful()))):
            jax.eval_shape(lambda policy=policy: js.simulate(KEY, policy, env))


def test_two_rules_whose_attributes_are_slots_are_not_taken_for_each_other():
    @dataclasses.dataclass(slots=True)
    class Favours(js.Exploration):
        arm: int

        def scores(self, key, belief, beta):
            return jnp.eye(3)[self.arm]

    policies = [js.linear_policy(Scaled(1.0), Favours(arm)) for arm in (1, 2)]
    assert [p.select(KEY, p.init(DIM), ROWS[:3]) for p in policies] == [1, 2]


def test_a_sketch_may_have_a_field_named_rank():
    @js.kit.pytree
    class Ranked(Unwhitened):
        rank: int = js.kit.static()

    policy = js.linear_policy(Ranked(3), js.optimism(), js.theory.radius("oful"))
    exact = js.oful(beta=js.theory.radius("oful"))
    assert policy.radius(policy.init(DIM)) == exact.radius(exact.init(DIM))
