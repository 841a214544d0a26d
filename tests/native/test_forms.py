"""The kernels against the JAX form, which is their definition."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.support import random_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch._kernels.library import TARGET, using

KEY, HORIZON, ARMS = jax.random.key(0), 96, 5


def recursive_exact(dim):
    estimator = js.estimators.recursive(js.sketches.exact(), prior_mean=np.ones(dim) / dim)
    return js.compose(estimator, js.thompson(), 0.3)


# No dimension fills whole vectors but 48. At 70 the paper's sketch defers its rotations.
CASES = {
    "exact": (37, lambda dim: js.oful(0.5, prior_mean=np.ones(dim) / dim)),
    "exact, sampled": (5, lambda dim: js.linear_ts(beta=0.3)),
    "exact, recursive": (48, recursive_exact),
    "paper": (70, lambda dim: js.soful(7)),
    "paper, sampled and padded": (13, lambda dim: js.sketched_ts(5, beta=0.3, capacity=9)),
    "paper, spanning": (5, lambda dim: js.soful(5, compensate=True)),
    "blocked": (37, lambda dim: js.sketched_ucb(6, block=5)),
    "blocked, sampled": (48, lambda dim: js.sketched_ts(9, beta=0.3, block=8, compensate=True)),
    "blocked, spanning": (13, lambda dim: js.sketched_ts(6, beta=0.3, block=8)),
    "auto": (37, lambda dim: js.auto(9, prior_mean=np.ones(dim) / dim)),
    "auto, sampled and exact": (13, lambda dim: js.auto_ts()),
    "auto, with slots": (48, lambda dim: js.auto_ts(4, columns=12)),
}
cases = pytest.mark.parametrize("case", CASES)


def make(case):
    dim, policy = CASES[case]
    return dim, policy(dim)


@functools.partial(jax.jit, static_argnames=("horizon", "start"))
def _play(policy, arms, rewards, mask, state, horizon, start):
    env = js.envs.from_arrays(arms, rewards, mask=mask)
    return js.simulate(KEY, policy, env, horizon, state=state, start=start)


def play(backend, policy, arms, rewards, mask, state=None, horizon=HORIZON, start=0):
    with using(backend):
        return jax.device_get(_play(policy, arms, rewards, mask, state, horizon, start))


def predicted(policy, state, arms):
    with using("jax"):
        return np.array(policy.predict(state, arms))


def rounds(seed, dim, spectrum, masked=0.2):
    rng = np.random.default_rng(seed)
    count = HORIZON * ARMS
    rows = {
        "power law": lambda: random_rows(rng, count, dim, decay=1),
        "flat": lambda: random_rows(rng, count, dim) / dim**0.5,
        "steep": lambda: random_rows(rng, count, dim, decay=4),
        "low rank": lambda: rng.integers(-2, 3, (count, 2)) @ rng.integers(-2, 3, (2, dim)) / 8,
        "few arms": lambda: random_rows(rng, 3, dim, decay=1)[rng.integers(3, size=count)],
        "zeros": lambda: random_rows(rng, count, dim, decay=1) * (rng.random((count, 1)) < 0.3),
    }[spectrum]()
    arms = rows.reshape(HORIZON, ARMS, dim)
    rewards = arms @ rng.normal(size=dim) + 0.1 * rng.normal(size=(HORIZON, ARMS))
    return np.float32(arms), np.float32(rewards), rng.random((HORIZON, ARMS)) >= masked


def assert_close(found, expected, tolerance=2e-3):
    """Means and widths, each against the largest of either."""
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@cases
def test_both_forms_make_the_same_choices(case):
    dim, policy = make(case)
    given = rounds(0, dim, "power law")
    native, plain = (play(backend, policy, *given) for backend in ("native", "jax"))
    np.testing.assert_array_equal(native.action, plain.action)
    np.testing.assert_allclose([native.reward, native.regret], [plain.reward, plain.regret], 1e-6)
    assert (native.failed, native.state.round) == (plain.failed, plain.state.round)
    assert_close(*(predicted(policy, x.state, given[0][0]) for x in (native, plain)), 2e-4)
    assert TARGET in _play.lower(policy, *given, None, HORIZON, 0).as_text()


@cases
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**16),
    spectrum=st.sampled_from(["flat", "steep", "low rank", "few arms", "zeros"]),
)
def test_both_forms_learn_the_same_from_degenerate_rows(case, seed, spectrum):
    dim, policy = make(case)
    arms, rewards, _ = rounds(seed, dim, spectrum)
    only_one = np.arange(ARMS) == np.random.default_rng(seed).integers(ARMS + 1, size=(HORIZON, 1))
    native, plain = (play(form, policy, arms, rewards, only_one) for form in ("native", "jax"))
    assert not native.failed
    with using("native"):
        found = np.array(policy.predict(native.state, arms[-1]))
    # `auto` takes discrete steps, such as a choice of ridge, which rounding can tip.
    assert_close(found, predicted(policy, plain.state, arms[-1]), 0.05 if "auto" in case else 2e-3)


@pytest.mark.parametrize("case", ["exact", "paper", "blocked", "auto"])
def test_a_run_goes_on_under_the_other_form(case):
    dim, policy = make(case)
    given = rounds(1, dim, "power law")
    whole = play("jax", policy, *given)
    cut = play("native", policy, *given, horizon=41)  # In the middle of a block.
    with using("jax"):
        stopped = js.simulate(KEY, policy, js.envs.from_arrays(*given[:2], mask=given[2]), 41).state
    with using("native"):
        assert_close(
            np.array(policy.predict(stopped, given[0][0])),
            predicted(policy, cut.state, given[0][0]),
        )
    rest = play("native", policy, *given, stopped, HORIZON - 41, 41)
    np.testing.assert_array_equal(rest.action, whole.action[41:])


@cases
def test_a_loop_of_select_and_update_plays_as_a_stretch_does(case):
    dim, policy = make(case)
    arms, rewards, mask = rounds(2, dim, "power law", masked=0)
    stream = jax.random.fold_in(KEY, 3)

    def step(state, t):
        offered = jnp.asarray(arms)[t]
        action = policy.select(jax.random.fold_in(stream, t), state, offered)
        return policy.update(state, offered, action, jnp.asarray(rewards)[t, action]), action

    actions = jax.lax.scan(step, policy.init(dim), jnp.arange(HORIZON))[1]
    np.testing.assert_array_equal(actions, play("native", policy, arms, rewards, mask).action)


@pytest.mark.parametrize("case", ["exact", "paper", "auto"])
def test_ties_fall_as_in_the_jax_form(case):
    dim, policy = make(case)
    arms, rewards, mask = rounds(3, dim, "power law")
    alike = np.repeat(arms[:, :1], ARMS, axis=1), np.repeat(rewards[:, :1], ARMS, axis=1), mask
    native, plain = (play(backend, policy, *alike).action for backend in ("native", "jax"))
    assert len(set(native)) >= ARMS
    np.testing.assert_array_equal(native, plain)


@pytest.mark.parametrize("case", ["exact", "paper", "blocked", "auto"])
def test_many_arms_are_scored_in_parts(case):
    dim, policy = make(case)
    given = rounds(4, dim, "power law")
    state, many = play("native", policy, *given).state, given[0].reshape(-1, dim)[:150]
    with using("native"):
        assert_close(np.array(policy.predict(state, many)), predicted(policy, state, many), 1e-4)


@pytest.mark.parametrize("case", ["blocked", "auto"])
def test_an_agent_updates_and_compacts_only_the_played_model_in_either_form(case):
    dim, policy = make(case)
    arms, rewards, _ = rounds(6, dim, "power law")
    actions = np.random.default_rng(6).choice(3, HORIZON, p=[0.7, 0.3, 0])

    def learnt(backend):
        with using(backend):
            agent = js.Agent(policy, dim, actions=range(3))
            agent.fit(arms[:, 0], rewards[:, 0], actions)
            return agent.state.models, np.array(agent.predict(arms[0, 1])[1:])

    (native, found), (plain, expected) = learnt("native"), learnt("jax")
    np.testing.assert_array_equal(native.round, np.bincount(actions, minlength=3))
    np.testing.assert_array_equal(*(jax.vmap(policy.pending)(x) for x in (native, plain)))
    assert_close(found, expected)


def test_auto_screens_wild_values_and_finds_units_as_the_jax_form_does():
    dim, policy = make("auto")
    arms, rewards, mask = rounds(5, dim, "power law")
    arms *= np.float32(10.0 ** (np.arange(dim) % 9 - 4))
    arms[2, :, 3], arms[40, :, 0], rewards[1], rewards[50] = 1e9, 1e7, 1e6, -1e6
    arms[70:] *= 1000
    only_one = mask & (np.arange(ARMS) == 0)
    native, plain = (play(form, policy, arms, rewards, only_one) for form in ("native", "jax"))
    assert native.state.model.wild.size == plain.state.model.wild.size > 1
    ours, theirs = (x.state.model.units.scales.columns for x in (native, plain))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    assert_close(*(predicted(policy, x.state, arms[-1]) for x in (native, plain)))


@functools.partial(jax.jit, static_argnames=("horizon", "start"))
def _play_together(policy, arms, rewards, mask, states, horizon, start):
    return jax.vmap(lambda *own: _play(policy, *own, horizon, start))(arms, rewards, mask, states)


# At a small d, ridge regression plays a run in each vector lane.
IN_LANES = {
    "exact": (37, js.oful(0.5)),
    "exact, sampled": (5, js.linear_ts(beta=0.3)),
    "paper": (37, js.soful(7)),
    "paper, sampled and padded": (13, js.sketched_ts(5, beta=0.3, capacity=9)),
    "paper, spanning": (5, js.soful(5, compensate=True)),
}


@pytest.mark.parametrize("case", IN_LANES)
def test_a_batch_in_lanes_plays_as_each_run_does_alone(case):
    dim, policy = IN_LANES[case]
    spectra = ["power law"] * 4 + ["flat", "steep", "low rank", "few arms", "zeros"] * 3
    runs = [rounds(seed, dim, spectrum) for seed, spectrum in enumerate(spectra)]
    for seed, (_, _, mask) in enumerate(runs[4:]):  # Their ties would be tipped by rounding.
        mask[:] = np.arange(ARMS) == np.random.default_rng(seed).integers(
            ARMS + 1, size=(HORIZON, 1)
        )
    runs[2][0][5, 1, 0], runs[3][1][50] = np.nan, np.inf
    given = [np.stack(arrays) for arrays in zip(*runs, strict=True)]
    together = jax.device_get(_play_together(policy, *given, None, HORIZON, 0))
    for place, run in enumerate(runs):
        found = jax.tree.map(lambda leaf, place=place: leaf[place], together)
        alone = play("native", policy, *run)
        np.testing.assert_array_equal([found.action, found.regret], [alone.action, alone.regret])
        assert (found.failed, found.state.round) == (alone.failed, alone.state.round)
        if not alone.failed:
            np.testing.assert_allclose(found.state.information[0], alone.state.information[0], 1e-4)
            assert_close(*(predicted(policy, x.state, run[0][-1]) for x in (found, alone)), 2e-4)


def test_lanes_go_on_from_the_jax_form_whether_or_not_its_updates_wait():
    dim, policy = IN_LANES["exact"]
    given = rounds(1, dim, "power law")
    stopped = [play("jax", policy, *given, horizon=count).state for count in (32, 41)]
    states = jax.tree.map(lambda *leaves: np.stack(leaves * 9), *stopped)
    found = _play_together(policy, *(np.stack([x] * 18) for x in given), states, HORIZON - 41, 41)
    alone = [play("native", policy, *given, state, HORIZON - 41, 41).action for state in stopped]
    np.testing.assert_array_equal(found.action, alone * 9)


def test_traced_settings_and_sizes_share_one_call():
    env = js.envs.from_arrays(*rounds(6, 13, "power law")[:2])

    def actions(size, ridge):
        policy = js.soful(size, ridge, beta=0.5 * ridge, block="size", capacity=5)
        return js.simulate(KEY, policy, env).action

    each = jax.jit(jax.vmap(jax.vmap(actions, (None, 0)), (0, None)))
    values = jnp.array([2, 5]), jnp.array([0.1, 1.0, 3.0])
    with using("jax"):
        expected = each(*values)
    np.testing.assert_array_equal(each(*values), expected)
    assert each.lower(*values).as_text().count(TARGET) == 1
