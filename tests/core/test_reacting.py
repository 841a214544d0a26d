"""Environments that react to the action, against a plain Python loop."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_sweep import groups_of

import jaxsketch as js
from jaxsketch.envs.base import has_same_rounds
from jaxsketch.sweeps import identity, runner

KEY = jax.random.key(0)
MEANS = np.array([0.0, 1.0, 0.75, 0.25], np.float32)
DROPS = np.array([0.25, 0.125, 0.125, 0.5], np.float32)
FIXED = js.envs.fixed(np.eye(4), MEANS, noise=0.0)


class Tiring(NamedTuple):
    """A play costs its arm `drop` for good. Every fifth round offers nothing; arm 2 never tells."""

    means: jax.Array = MEANS
    drop: jax.Array = DROPS

    def init(self, key):
        return {"plays": jnp.zeros(4, jnp.int32), "lowest": jnp.inf, "key": key}

    def draw(self, key, world, t):
        means = self.means - self.drop * world["plays"]
        mask, observed = jnp.full(4, t % 5 != 4), jnp.arange(4) != 2
        return js.envs.Round(means[:, None], means, means, mask, observed)

    def react(self, world, round_, action):
        return world | {"plays": world["plays"].at[action].add(1)}


class Second(NamedTuple):
    """Plays the second best arm. Its period makes `simulate` pad a run at both ends."""

    def init(self, dim):
        return jnp.int32(0)

    def select(self, key, state, arms, mask):
        return jnp.where(mask.any(), jnp.argsort(-arms[:, 0], stable=True)[1], -1)

    def update(self, state, arms, action, reward):
        return state + 1

    append = update

    def period(self, state):
        return 7

    def compact(self, state):
        return state


def by_hand(horizon):
    """Each round's action, reward and regret; and the plays of each arm."""
    plays, rows = np.zeros(4), []
    for t in range(horizon):
        means = MEANS - DROPS * plays
        action = np.argsort(-means, kind="stable")[1]
        if t % 5 == 4:
            rows.append((-1, 0, 0))
            continue
        rows.append((action, means[action] * (action != 2), means.max() - means[action]))
        plays[action] += 1
    return np.array(rows).T, plays


def test_a_run_and_its_continuation_equal_a_python_loop():
    first = js.simulate(KEY, Second(), Tiring(), 17)
    action, reward, regret, state, failed, _ = first
    np.testing.assert_array_equal([action, reward, regret], by_hand(17)[0])
    np.testing.assert_array_equal(first.world["plays"], by_hand(17)[1])
    assert not failed

    @jax.jit
    def go_on(trace, start):
        return js.simulate(KEY, Second(), Tiring(), 17, state=state, start=start, world=trace.world)

    second = go_on(first._replace(failed=True), 17)
    np.testing.assert_array_equal(second[:3], by_hand(34)[0][:, 17:])
    np.testing.assert_array_equal(second.world["plays"], by_hand(34)[1])
    assert pickle.loads(pickle.dumps(first)).world["plays"].sum() == 14
    with pytest.raises(ValueError, match=r"world=trace\.world"):
        js.simulate(KEY, Second(), Tiring(), 17, state=state, start=17)

    met = js.rounds(KEY, Tiring(), actions=action)
    np.testing.assert_array_equal(met.expected[-1], MEANS - DROPS * by_hand(16)[1])
    with pytest.raises(ValueError, match=r"actions=trace\.action"):
        js.rounds(KEY, Tiring(), 17)


def test_a_sweep_carries_the_world_over_segments_and_a_stop(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_segment_length", lambda *_: 16)
    monkeypatch.setattr(runner, "_SECONDS_IN_A_SLICE", 0)
    monkeypatch.setattr(runner, "_STORED_BYTES_A_SECOND", np.inf)
    monkeypatch.setattr("jaxsketch.sweeps.timing._SECONDS_IN_A_CALL", 1e3)
    starts, run_slice = [], runner.run_slice

    def stopping(job, chunk, progress, *rest):
        starts.append(progress.round if progress else 0)
        if starts[-1] == 32 and starts.count(32) == 1:
            raise KeyboardInterrupt
        return run_slice(job, chunk, progress, *rest)

    monkeypatch.setattr("jaxsketch.sweeps.workers.run_slice", stopping)
    settings = {"seeds": 3, "horizon": 50, "out": tmp_path, "chunk_size": 3}
    with pytest.raises(KeyboardInterrupt):
        js.sweep({"second": Second}, Tiring(), **settings)
    found = js.sweep({"second": Second}, Tiring(), **settings).isel(config=0)
    assert starts == [0, 7, 16, 32, 32, 48]  # The first call times one block.
    _, reward, regret = by_hand(50)[0].cumsum(axis=1)
    np.testing.assert_array_equal(found.reward, [reward] * 3)
    np.testing.assert_array_equal(found.regret, [regret] * 3)
    assert not found.failed.any()
    assert found.attrs["reacts"]

    # The baseline is uniform play in a world of its own, and not what this policy left on offer.
    actions = np.asarray(js.simulate(KEY, js.uniform(), Tiring(), 50).action)
    drops = DROPS[actions[actions >= 0]]
    assert found.uniform_reward[0] == (MEANS.mean() - (drops.cumsum() - drops) / 4).sum()


def test_an_arm_that_was_played_stays_masked():
    env = js.envs.no_repeats(FIXED)
    masks = js.rounds(KEY, env, actions=[1, -1, 1, 0]).mask
    assert masks.tolist() == [[1, 1, 1, 1], *[[1, 0, 1, 1]] * 3]
    assert env.horizon == 2
    with pytest.raises(ValueError, match="played twice"):
        js.simulate(KEY, js.uniform(), env, 5)


def test_fatigue_follows_its_recurrence_also_around_another_reaction():
    actions = np.array([1, 1, 2, 1, -1, 0, 1])
    met = js.rounds(KEY, js.envs.fatigue(Tiring(), drop=0.5, recovery=0.25), actions=actions)
    plays, tired = np.zeros((2, 4))
    for t, action in enumerate(actions):
        np.testing.assert_allclose(met.rewards[t], MEANS - DROPS * plays - tired, atol=1e-6)
        if action >= 0:
            plays, tired = plays + np.eye(4)[action], 0.75 * tired + 0.5 * np.eye(4)[action]
    np.testing.assert_array_equal(met.expected, met.rewards)
    with pytest.raises(ValueError, match="fixed_arms=True"):
        js.envs.fatigue(js.envs.linear(4))


def test_a_reaction_counts_in_identity_memory_and_randomness():
    class Twice(Tiring):
        def react(self, world, round_, action):
            return world | {"plays": world["plays"].at[action].add(2)}

    class Random(Tiring):
        def react(self, world, round_, action):  # The key reaches the rounds only later.
            plays = world["plays"] + (world["lowest"] < 0.5)
            return world | {"plays": plays, "lowest": jax.random.uniform(world["key"])}

    assert identity.rounds_of(Tiring()) == identity.rounds_of(Tiring())
    assert identity.rounds_of(Tiring()).id != identity.rounds_of(Twice()).id
    assert has_same_rounds(Tiring())
    assert not has_same_rounds(Random())
    for env, worlds in ((Tiring(), 2 * (16 + 4 + 8)), (FIXED, 0)):
        (group,) = groups_of("uniform", env)
        assert group.footprint.carried - group.footprint.state == worlds


def test_bad_reactions_are_named():
    class Truncated(Tiring):
        def react(self, world, round_, action):
            return world | {"plays": world["plays"] + round_.rewards}

    class Impure(Tiring):
        def react(self, world, round_, action):
            calls.append(action)
            return world | {"plays": world["plays"] + len(calls)}

    calls = []
    with pytest.raises(ValueError, match=r"world\['plays'\] from int32 .* into float32"):
        js.simulate(KEY, js.uniform(), Truncated(), 3)
    js.testing.check_environment(Tiring(), only=["values", "react"])
    with pytest.raises(AssertionError, match="reacted otherwise"):
        js.testing.check_environment(Impure(), only="react")
