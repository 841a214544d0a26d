"""A user's sound parts pass the checks, and each check fails a part that breaks its promise."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from slow import spare

import jaxsketch as js
from jaxsketch.estimators.recursive import Recursive
from jaxsketch.policies.compose import Composed
from jaxsketch.policies.uniform import Uniform
from jaxsketch.testing import check_environment, check_policy, check_sketch


class Minimal:
    def init(self, dim):
        return jnp.zeros(dim)

    def select(self, key, state, arms):
        return jnp.argmax(arms @ state)

    def update(self, state, arms, action, reward):
        return state + (reward - 0.5) * arms[action]


class Counts:
    """It needs K and the horizon, and takes a mask."""

    def init(self, dim, num_arms, horizon):
        return jnp.full(num_arms, 1 / horizon)

    def select(self, key, state, arms, mask=None):
        return js.best_arm(key, -state, mask)

    def update(self, state, arms, action, reward):
        return state.at[action].add(1)


class Released(js.sketches.Sketch):
    """The diagonal, by `whiten` alone."""

    ridge = 2.0

    def init(self, dim, *, key=None, dtype=None):
        return jnp.zeros(dim, dtype)

    def append(self, state, vectors, index):
        return state + vectors[index] ** 2

    def whiten(self, state, vectors):
        return vectors / jnp.sqrt(state + self.ridge)[None]


class Asked(js.sketches.Sketch):
    """The diagonal, with no `whiten`."""

    ridge, init, append = Released.ridge, Released.init, Released.append

    def dim(self, state):
        return len(state)

    def widths(self, state, arms, ridge=None):
        return jnp.sqrt(jnp.sum(js.kit.dense(arms) * self.solve(state, arms, None, ridge), axis=1))

    def solve(self, state, vectors, index=None, ridge=None):
        solved = js.kit.dense(vectors) / (state + (self.ridge if ridge is None else ridge))[None]
        return solved if index is None else solved[index]

    def sample(self, key, state, dim, ridge=None, distribution=jax.random.normal):
        variances = self.solve(state, jnp.ones((1, dim)), 0, ridge)
        return distribution(key, (dim,), state.dtype) * jnp.sqrt(variances)


class Sums(NamedTuple):
    weights: jax.Array
    round: jax.Array


class Summing(js.estimators.Estimator):
    def init(self, dim):
        return Sums(jnp.zeros(dim), jnp.int32(0))

    def believe(self, state, arms):
        return js.estimators.Belief(js.kit.dot(arms, state.weights), jnp.ones(len(arms)))

    def append(self, state, feedback):
        arms, action, reward, weight, _ = feedback
        step = jnp.where(weight > 0, reward * js.kit.dense(arms[action]), 0)
        return Sums(state.weights + step, js.kit.tick(state.round, weight, reward))


class Softmax(js.Exploration):
    is_random = False

    def scores(self, key, belief, beta):
        return belief.mean / beta

    def law(self, scores, mask=None):
        return jax.nn.softmax(scores, where=js.kit.usable(scores, mask))


class Coins:
    def init(self, key):
        return jax.random.uniform(key, (3,))

    def draw(self, key, world, t):
        return js.envs.Round(jnp.eye(3), jax.random.bernoulli(key, world).astype(float), world)


def test_a_minimal_policy_passes():
    check_policy(Minimal())


def test_a_wrapped_policy_that_needs_the_arms_and_the_horizon_passes():
    check_policy(js.delayed(Counts(), delay=1), only=["shapes", "masks", "merge", "sharding"])


def test_an_estimator_and_a_rule_pass():
    check_policy(js.compose(Summing(), Softmax()), skip=["vmap", "batch_derivatives"])


@pytest.mark.parametrize("sketch", [Released, spare(Asked)])
def test_a_sketch_in_either_style_passes(sketch):
    check_sketch(sketch(), skip=["batch_derivatives", "settings_derivatives"])


def test_sparse_arms_that_are_taken_for_an_array_are_refused():
    arms = js.sparse_arms(np.eye(3))
    assert len(list(itertools.islice(arms, 4))) == 3
    with pytest.raises(TypeError, match=r"kit\.dense"):
        np.asarray(arms)


def test_an_environment_passes():
    check_environment(Coins())


def but(base, *fields, **methods):
    """An object of the class `base`, with some of its methods replaced."""
    broken = type("Broken", (base,), methods)
    return (js.kit.pytree(broken) if base in (Composed, Recursive) else broken)(*fields)


def summing(**methods):
    return js.compose(but(Summing, **methods), Softmax())


def composed(**methods):
    return but(Composed, Summing(), Softmax(), 1.0, **methods)


def least_squares(**methods):
    return js.compose(but(Recursive, js.sketches.exact(), None, None, **methods), js.optimism())


def without_derivative(self, state, feedback):
    return Summing.append(self, state, jax.lax.stop_gradient(feedback))


def by_length(self, state, arms, action, reward):
    return state + jnp.linalg.norm(arms[action])


def predict(self, state, arms):
    return arms @ state, jnp.ones(len(arms))


def fresh_loop(self, state, *feedback, key=None):
    state = jax.lax.fori_loop(0, 1, lambda _, state: state, state)
    return Composed.update(self, state, *feedback)


def overflowing(self, state, feedback):
    return Summing.append(self, state, feedback)._replace(round=state.round + 1)


def unvarying_carry(self, key, state, arms):
    return jax.lax.scan(lambda best, arm: (jnp.argmax(state), None), 0, arms)[0] % len(arms)


def is_traced(value):
    return isinstance(value, jax.core.Tracer)


def test_a_state_that_is_changed_in_place_fails():
    def update(self, state, arms, action, reward):
        state["count"] = state["count"] + 1
        return state

    policy = but(Minimal, init=lambda self, dim: {"count": 0}, select=lambda *_: 0, update=update)
    with pytest.raises(AssertionError, match="changed in place"):
        check_policy(policy)


CALLS = itertools.count()
BROKEN_POLICIES = [
    ("shapes", but(Minimal, update=lambda self, state, *_: state.astype(jnp.float16))),
    ("shapes", but(Minimal, select=lambda *_: 0.5)),
    ("purity", but(Minimal, select=lambda *_: next(CALLS) % 3)),
    ("jit", but(Minimal, select=lambda self, key, state, arms: int(jnp.argmax(arms @ state)))),
    ("jit", but(Minimal, select=lambda self, key, state, arms: len(arms))),
    ("masks", but(Minimal, select=lambda self, key, state, arms, mask=None: 0)),
    ("ties", js.compose(Summing(), but(Softmax, choose=lambda s, k, x, mask: jnp.argmax(x)))),
    ("vmap", but(Minimal, period=lambda *_: 2, append=Minimal.update, compact=lambda _, s: -s)),
    ("bad_arms", summing(check_arms=lambda self, state, arms: jnp.nan_to_num(arms))),
    ("no_action", summing(append=overflowing)),
    ("bad_rewards", but(Uniform, count=lambda *_: 0)),
    ("compiles_once", composed(update=fresh_loop)),
    ("long_runs", summing(append=overflowing)),
    ("probabilities", but(Minimal, probabilities=lambda self, key, state, arms: jnp.ones(4) / 4)),
    ("select_many", but(Counts, select_many=lambda *_, mask: jnp.zeros(4, int))),
    ("update_batch", least_squares(append_batch=lambda self, state, batch: state)),
    ("merge", least_squares(merge=lambda self, a, b: a)),
    ("merge", summing(merge=lambda self, a, b: a)),
    ("sparse", summing(check_arms=lambda self, state, arms: jnp.asarray(arms))),
    ("donation", but(Minimal, init=lambda _, d: [jnp.zeros(d)] * 2, update=lambda _, s, *f: s)),
    ("rank_promotion", but(Minimal, select=lambda _, k, w, arms: jnp.argmax((arms * w).sum(1)))),
    ("debug_nans", but(Minimal, update=lambda _, state, *f: jnp.nan_to_num(state / state))),
    ("sharding", but(Minimal, select=unvarying_carry)),
    ("derivatives", summing(append=without_derivative)),
    ("batch_derivatives", summing(append=without_derivative)),
    ("settings_derivatives", composed(predict=lambda self, state, arms: (
        arms[:, 0], jnp.full(len(arms), jax.lax.stop_gradient(self.beta))
    ))),
]  # fmt: skip
BROKEN_SKETCHES = [
    ("shapes", but(Released, update=lambda self, state, row, weight: state[1:])),
    ("purity", but(Released, init=lambda self, dim, **_: jnp.full(dim, next(CALLS), float))),
    ("agreement", but(Released, whiten=lambda self, state, vectors: jnp.tanh(vectors))),
    ("agreement", but(Asked, sample=lambda self, key, s, dim: jax.random.normal(key, (dim,)))),
    ("learning", but(Released, append=lambda self, state, vectors, index: state)),
    ("learning", but(Released, is_exact=True)),
    ("another_ridge", but(Asked, solve=lambda s, state, x, index=None, ridge=None: (
        Asked.solve(s, state, x, index)
    ), sample=lambda s, key, state, dim, ridge: Asked.sample(s, key, state, dim))),
    ("sparse", but(Asked, widths=lambda self, state, arms: jnp.linalg.norm(arms, axis=1))),
    ("weights", but(Released, append=lambda self, state, x, i, weight=1: state + x[i] ** 2)),
    ("clock", but(Released, compact=lambda self, state: state / 2)),
    ("vmap", but(Released, update=lambda self, state, row: state + np.square(row))),
    ("update_batch", but(Released, update_batch=lambda self, state, rows: state)),
    ("merge", but(Released, merge=lambda self, a, b: a)),
    ("forget", but(Released, forget=lambda self, state, discount: (state, discount))),
    ("debug_nans", but(Released, append=lambda self, state, x, i: state + x[i] / state * 0)),
    ("rank_promotion", but(Released, whiten=lambda self, state, x: x / jnp.sqrt(state + 2))),
]  # fmt: skip


def coins(arms):
    return but(Coins, draw=lambda self, key, world, t: js.envs.Round(arms(world, t), world))


BROKEN_ENVIRONMENTS = [
    ("shapes", coins(lambda world, t: jnp.eye(2))),
    ("purity", coins(lambda world, t: jnp.eye(3) * next(CALLS))),
    ("values", coins(lambda world, t: jnp.eye(3) / t)),
    ("values", but(Coins, bounds={"arm_norm": 0.5})),
    ("vmap", coins(lambda world, t: jnp.eye(3) * is_traced(t))),
    ("rank_promotion", coins(lambda world, t: jnp.eye(3) * world)),
    ("debug_nans", coins(lambda world, t: jnp.nan_to_num(jnp.eye(3) / jnp.eye(3)))),
]


@pytest.mark.parametrize(
    ("check", "name", "part"),
    [
        pytest.param(check, name, part, id=f"{check.__name__}-{name}")
        for check, parts in {
            check_policy: BROKEN_POLICIES,
            check_sketch: BROKEN_SKETCHES,
            check_environment: BROKEN_ENVIRONMENTS,
        }.items()
        for name, part in parts
    ],
)
def test_a_broken_promise_is_named(check, name, part):
    with pytest.raises(AssertionError, match=f"fails '{name}'"):
        check(part, only=name)


def test_a_derivative_that_is_not_finite_is_a_missing_ability():
    with pytest.raises(
        AssertionError, match="cannot be checked for 'derivatives': it has no deriv"
    ):
        check_policy(but(Minimal, update=by_length, predict=predict), only="derivatives")


def test_a_rule_for_reverse_mode_alone_is_a_missing_ability():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, tangent: (tangent,))
    policy = but(Minimal, update=lambda _, state, x, i, r: state + same(x[i]), predict=predict)
    with pytest.raises(AssertionError, match="it has no derivative"):
        check_policy(policy, only="derivatives")


def test_a_check_that_is_asked_for_must_exist_and_apply():
    with pytest.raises(ValueError, match="no check 'mask'; there are: shapes"):
        check_policy(Minimal(), skip="mask")
    with pytest.raises(AssertionError, match="cannot be checked for 'masks'"):
        check_policy(Minimal(), only="masks")
    with pytest.raises(AssertionError, match="needs a method init"):
        check_policy(object())
