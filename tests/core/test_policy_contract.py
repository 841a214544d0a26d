"""What `simulate` does with a policy, beyond the checks of `js.testing`."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.support import named
from slow import spare

import jaxsketch as js
from jaxsketch._core._optional import offer

# Half a run is a multiple of no block, so the second half begins inside one.
HALF, ARMS, DIM = 19, 5, 9
KEY = jax.random.key(7)


def make_rounds():
    rng = np.random.default_rng(0)
    arms = rng.normal(size=(2 * HALF, ARMS, DIM)) / 3
    rewards = (1 + np.tanh(arms @ rng.normal(size=DIM))) / 2  # Some policies take only 0 to 1.
    mask = rng.random((2 * HALF, ARMS)) < 0.6
    mask[np.arange(2 * HALF), rng.integers(ARMS, size=2 * HALF)] = True
    arms[~mask], rewards[~mask] = np.nan, np.nan
    return np.float32(arms), np.float32(rewards), mask


ARMS_BY_ROUND, REWARDS, MASK = make_rounds()
ENV = js.envs.from_arrays(ARMS_BY_ROUND, REWARDS, mask=MASK)


@pytest.fixture(scope="module")
def keys():
    """The keys that `simulate` hands to a policy, by method."""
    seen = {"init": [], "select": [], "update": []}

    def note(method, key):
        jax.debug.callback(seen[method].append, jax.random.key_data(key), ordered=True)

    class Spy:
        def init(self, dim, key):
            note("init", key)
            return ()

        def select(self, key, state, arms, mask):
            note("select", key)
            return jnp.argmax(mask)

        def update(self, state, arms, action, reward, key):
            note("update", key)
            return ()

    jax.block_until_ready(js.simulate(KEY, Spy(), ENV))
    jax.effects_barrier()
    return {method: [jax.random.wrap_key_data(k) for k in data] for method, data in seen.items()}


class Subject(NamedTuple):
    policy: object
    first: object  # The state before any round.
    select: object  # Compiled.
    halves: tuple  # Two traces, of which the second goes on from the first.


@pytest.fixture(scope="module", params=["sketched_ts", spare("sketched_ucb"), spare("linear_ts")])
def subject(request, keys):
    # The first has both what the second has, blocks, and what the third has, random choices.
    policy = js.sketched_ts(4, block=4) if request.param == "sketched_ts" else named(request.param)
    known = {"num_arms": ARMS, "horizon": 2 * HALF, "dtype": jnp.float32}
    first = jax.jit(lambda key: offer(policy.init, key=key, **known)(DIM))(keys["init"][0])
    early = js.simulate(KEY, policy, ENV, HALF, state=first, start=0)
    late = js.simulate(KEY, policy, ENV, state=early.state, start=HALF)
    return Subject(policy, first, jax.jit(policy.select), (early, late))


def joined(subject, field):
    return np.concatenate([getattr(trace, field) for trace in subject.halves])


def test_no_key_is_handed_out_twice(keys):
    distinct = {jax.random.key_data(key).tobytes() for some in keys.values() for key in some}
    assert len(distinct) == 1 + 4 * HALF


@pytest.mark.slow
def test_simulate_in_two_halves_equals_a_loop_of_select_and_update(subject, keys):
    update = jax.jit(lambda key, *rest: offer(subject.policy.update, key=key)(*rest))
    state, actions = subject.first, []
    for t, arms in enumerate(ARMS_BY_ROUND):
        action = int(subject.select(keys["select"][t], state, arms, MASK[t]))
        state = update(keys["update"][t], state, arms, action, REWARDS[t, action])
        actions.append(action)
    np.testing.assert_array_equal(joined(subject, "action"), actions)
    chex.assert_trees_all_equal_shapes_and_dtypes(subject.first, state, subject.halves[1].state)


def test_a_masked_arm_is_never_chosen_and_its_nan_goes_nowhere(subject):
    chosen = np.arange(2 * HALF), joined(subject, "action")
    assert MASK[chosen].all()
    assert not any(trace.failed for trace in subject.halves)
    np.testing.assert_array_equal(joined(subject, "reward"), REWARDS[chosen])
    regret = np.nanmax(REWARDS, axis=1) - REWARDS[chosen]
    np.testing.assert_allclose(joined(subject, "regret"), regret, atol=1e-6)


def test_a_nan_reward_fails_the_run(subject):
    rewards = np.where(np.arange(2 * HALF)[:, None] == 5, np.nan, REWARDS)
    env = js.envs.from_arrays(ARMS_BY_ROUND, rewards, expected=REWARDS, mask=MASK)
    assert js.simulate(KEY, subject.policy, env, HALF, state=subject.first, start=0).failed


def test_shapes_of_a_fresh_run(subject):
    trace = jax.eval_shape(lambda: js.simulate(KEY, subject.policy, ENV, HALF))
    chex.assert_trees_all_equal_shapes_and_dtypes(trace, subject.halves[0])
    chex.assert_shape([trace.action, trace.reward, trace.regret], (HALF,))
    assert (trace.action.dtype, trace.reward.dtype) == (jnp.int32, jnp.float32)
    if hasattr(subject.policy, "predict"):
        found = jax.eval_shape(subject.policy.predict, subject.first, ARMS_BY_ROUND[0])
        chex.assert_shape(list(found), (ARMS,))
