"""No input crashes a kernel, and no run spoils another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from native.test_forms import ARMS, KEY, cases, make, play, rounds

import jaxsketch as js
from jaxsketch.arms import SparseArms
from jaxsketch.estimators import _native

ODD_INTEGERS = np.int32([-(2**31), -7, -1, 0, 1, 1000, 2**31 - 1])
ODD_FLOATS = np.float32([np.nan, np.inf, -np.inf, 3e38, -1, 0, 1e-38])


@jax.jit
def _go_on(policy, states, arms, rewards):
    def run(state, arms, rewards):
        trace = js.simulate(KEY, policy, js.envs.from_arrays(arms, rewards), state=state)
        state = policy.update(trace.state, arms[0], policy.select(KEY, state, arms[0]), 1.0)
        return trace.action, policy.predict(state, arms[1])

    return jax.vmap(run)(states, arms, rewards)


@cases
def test_a_damaged_run_is_survived_and_leaves_the_next_one_alone(case):
    (dim, policy), rng = make(case), np.random.default_rng(0)
    arms, rewards, mask = rounds(0, dim, "power law")
    healthy = play("native", policy, arms, rewards, mask).state, arms[:40], rewards[:40]

    def damage(leaf):
        odd = ODD_INTEGERS if leaf.dtype == np.int32 else ODD_FLOATS
        is_hit = (rng.random() < 0.2) & (rng.random(np.shape(leaf)) < rng.choice([0.05, 1]))
        return np.where(is_hit, rng.choice(odd, np.shape(leaf)), leaf)

    runs = [run for _ in range(100) for run in (healthy, jax.tree.map(damage, healthy))]
    actions, found = _go_on(policy, *jax.tree.map(lambda *leaves: np.stack(leaves), *runs))
    assert ((actions >= -1) & (actions < ARMS)).all()
    assert np.isfinite(found.mean[0]).all()
    for values in (actions, *found):
        np.testing.assert_array_equal(values[::2], np.broadcast_to(values[0], values[::2].shape))


def test_columns_outside_the_table_are_survived():
    policy = js.auto_ts(2, columns=4)
    arms = SparseArms(jnp.asarray(ODD_INTEGERS).reshape(1, -1), jnp.ones((1, 7)), 20)
    state = policy.update(policy.init(20), arms, 0, 1.0)
    assert policy.select(KEY, state, jax.tree.map(lambda x: jnp.tile(x, (3, 1)), arms)) >= 0


@pytest.mark.parametrize("case", ["exact", "paper", "blocked", "auto, with slots"])
def test_a_field_of_another_shape_is_refused_by_name(case):
    dim, policy = make(case)
    leaves, structure = jax.tree.flatten(policy.init(dim))
    names, refused = list(_native._arrays(policy.init(dim))), 0
    for place in np.random.default_rng(0).permutation(len(leaves))[:8]:
        leaf = leaves[place]
        if not leaf.ndim:
            continue
        state = structure.unflatten([*leaves[:place], leaf[..., :-1], *leaves[place + 1 :]])
        with pytest.raises(Exception, match="does not fit the policy") as caught:
            jax.block_until_ready(_native.run("compact", policy.estimator, state, False, {}, {}))
        refused += names[place] in str(caught.value)
    assert refused
