"""`auto` on columns in their own units, and on wild values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.support import seeds
from sklearn.datasets import load_digits

import jaxsketch as js

RUNS, HORIZON, ARMS, DIM = 8, 1200, 4, 8
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(RUNS, HORIZON, ARMS, DIM))
WEIGHTS = RNG.normal(size=(RUNS, ARMS, DIM)) * (np.arange(DIM) < 6) / 6**0.5
NOISE = RNG.normal(size=ROWS.shape[:3])
COLUMN = np.eye(DIM)

pytestmark = pytest.mark.usefixtures("optimised")

FORMS = {
    "auto": js.auto(),
    "auto_ts": js.auto_ts(),
    "per_arm": js.per_arm(js.auto()),
    "sparse": js.auto(4, columns=4),  # Half of the columns have no slot.
}
forms = pytest.mark.parametrize(
    "form", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in list(FORMS)[1:])]
)


@jax.jit
def _actions(policy, rows, rewards):
    def run(key, rows, rewards):
        return js.simulate(key, policy, js.envs.from_arrays(rows, rewards)).action

    return jax.vmap(run)(seeds(RUNS), rows, rewards)


def regrets(form, rows=lambda rows: rows, rewards=lambda rewards: rewards):
    """The mean regret of each round over uniform play's, when rows and rewards are spoilt so."""
    clean, weights = (
        (ROWS[:, :, [0] * ARMS], WEIGHTS) if form == "per_arm" else (ROWS, WEIGHTS[:, :1])
    )
    means = np.sum(clean * weights[:, None], axis=-1)
    given = np.float32(rows(clean.copy())), np.float32(rewards(means + NOISE))
    actions = np.asarray(_actions(FORMS[form], *given))
    assert (actions >= 0).all()
    lost = means.max(axis=-1) - np.take_along_axis(means, actions[..., None], -1)[..., 0]
    lost = np.delete(lost, lost.sum(axis=1).argmax(), axis=0)  # One run may be out of luck.
    return lost.mean(axis=0) / (means.max(axis=-1) - means.mean(axis=-1)).mean()


tidy = functools.cache(regrets)


def put(place, value):
    def spoil(array):
        array[place] = value(array[place]) if callable(value) else value
        return array

    return spoil


UNITS = {
    "an income": lambda rows: rows * (1 + 2e4 * COLUMN[7]) + 5e4 * COLUMN[7],
    "a timestamp": put((..., 7), 1.7e9 + 60 * np.arange(HORIZON)[:, None]),
    "a tiny useful column": put((..., 0), lambda column: 1e-6 * column),
    "a useful column that is somewhat small": put((..., 0), lambda column: column / 20),
    "several units": lambda rows: rows * [1e6, 1e-5, 1, 1, 1, 1, 1, 1e3],
    "a shift": lambda rows: rows + 1e4 * COLUMN[1],
}


@forms
@pytest.mark.parametrize("case", UNITS)
def test_units_cost_little(form, case):
    assert regrets(form, UNITS[case]).sum() < 1.25 * tidy(form).sum()


@forms
@pytest.mark.parametrize("round_", [0, 1, 5, 200])
@pytest.mark.parametrize("what", ["cell", "row", "reward"])
def test_a_wild_value_costs_a_passing_regret(form, round_, what):
    spoilt = {
        "cell": {"rows": put(np.s_[:, round_, :, 0], 999_999)},
        "row": {"rows": put(np.s_[:, round_], lambda row: 1e6 * row)},
        "reward": {"rewards": put(np.s_[:, round_], 1e6)},
    }
    assert regrets(form, **spoilt[what])[-300:].mean() < tidy(form)[-300:].mean() + 0.02


def test_wild_cells_that_recur_now_and_then_do_not_spoil_their_column():
    is_wild = np.random.default_rng(1).random(ROWS.shape[:3]) < 0.002
    assert regrets("auto", put((is_wild, 0), 999_999))[-300:].mean() < 0.02


@pytest.mark.parametrize("factor", [1e3, 1e-3])
@pytest.mark.parametrize("what", ["rows", "rewards"])
def test_a_true_change_of_scale_is_followed(what, factor):
    scaled = put(np.s_[:, 400:], lambda values: factor * values)
    assert regrets("auto", **{what: scaled})[-300:].mean() < 0.05


@pytest.mark.parametrize("rounds", [np.s_[:2], np.s_[200:203], np.s_[200:230]], ids=str)
def test_a_run_of_wild_cells_passes_too(rounds):
    assert regrets("auto", put(np.s_[:, rounds, :, 0], 999_999))[-300:].mean() < 0.02


def test_a_wild_arm_that_is_offered_again_and_again_is_not_always_played():
    rows, means = ROWS.copy(), np.sum(ROWS * WEIGHTS[:, None, :1], axis=-1)
    rows[:, 50::10, 0, 0], means[:, 50::10, 0] = 999_999, -1
    actions = _actions(js.auto(), np.float32(rows), np.float32(means + NOISE))
    assert np.mean(actions[:, 600::10] == 0) < 0.25


def learnt(policy, rows, rewards, live=True):
    actions = np.where(np.broadcast_to(live, HORIZON), 0, -1)
    return policy.update_batch(policy.init(DIM), np.float32(rows), np.float32(rewards), actions)


@pytest.mark.slow
@pytest.mark.parametrize("round_", [0, 200])
@pytest.mark.parametrize("what", ["row", "reward"])
def test_a_value_whose_square_overflows_is_only_wild(what, round_):
    policy, rows, weights = js.auto(), ROWS[0, :, 0].copy(), WEIGHTS[0, 0]
    rewards = rows @ weights
    (rows if what == "row" else rewards)[round_] = 1e25
    np.testing.assert_allclose(policy.weights(learnt(policy, rows, rewards)), weights, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("what", ["row", "reward"])
def test_a_young_state_with_a_wild_value_does_not_spoil_a_merge(what):
    policy, rows, weights = js.auto(), ROWS[0, :, 0].copy(), WEIGHTS[0, 0]
    rewards, is_young = rows @ weights + NOISE[0, :, 0] / 10, np.arange(HORIZON) < 3
    (rows if what == "row" else rewards)[0] *= 1e6
    old, young = (learnt(policy, rows, rewards, live) for live in (~is_young, is_young))
    for merged in (policy.merge(old, young), policy.merge(young, old)):
        np.testing.assert_allclose(policy.weights(policy.compact(merged)), weights, atol=0.1)


@pytest.mark.slow
def test_under_a_discount_rare_clicks_count_and_a_fall_in_scale_is_followed():
    policy, rows, weights = js.auto(discount=0.95), ROWS[0, :, 0], WEIGHTS[0, 0]
    clicked = learnt(policy, 0 * rows, np.arange(HORIZON) % 200 == 199)
    assert policy.predict(clicked, 0 * rows[:1]).mean == pytest.approx(0.05, rel=0.01)
    factors = np.where(np.arange(HORIZON) < 200, 1, -1e-3)[:, None]
    state = learnt(policy, factors * rows, rows @ weights)
    np.testing.assert_allclose(policy.weights(state), -1e3 * weights, atol=50)


def test_a_column_may_change_its_unit():
    assert regrets("auto", put(np.s_[:, 400:, :, 7], lambda x: 1e6 * x))[-300:].mean() < 0.02


def test_an_arm_whose_rare_large_rewards_make_it_the_best_is_preferred():
    arms = np.broadcast_to(np.eye(ARMS, DIM), ROWS.shape)
    jackpots = 100 * (np.random.default_rng(2).random((RUNS, HORIZON, 1)) < 0.05) * np.eye(ARMS)[0]
    actions = _actions(js.auto(), np.float32(arms), np.float32(1 + NOISE / 2 + jackpots))
    assert np.median(np.mean(actions[:, -300:] == 0, axis=1)) > 0.9


@pytest.mark.slow
def test_an_agent_finds_a_flag_beside_an_income():
    agent, rng, right = (
        js.Agent(js.auto(), dim=2, actions=[0, 1], floor=0),
        np.random.default_rng(0),
        [],
    )
    for flag in rng.integers(2, size=300):
        choice = agent.choose([rng.normal(5e4, 2e4), flag])
        right.append(choice.action == flag)
        agent.learn(choice, float(right[-1]))
    assert all(right[100:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["digits", "cnae9"])
def test_on_the_papers_protocol_it_is_near_oful_at_its_best(name, request):
    if name == "digits":
        table = js.data.from_arrays(*load_digits(return_X_y=True))
    else:
        table = js.data.load(request.getfixturevalue("data_dir") / "cnae9.arff.gz")
    env = js.envs.classification(table.features, table.labels)
    settings = [{"policy": "oful", "ridge": ridge, "beta": 0.1} for ridge in (0.3, 1.0)]
    found = js.sweep(["auto", *settings], env, seeds=36).regret[..., -1].mean("seed").values
    assert found[0] < 1.4 * found[1:].min()


@pytest.mark.slow
@pytest.mark.parametrize("policy", [js.sketched_ucb(), js.per_arm(js.sketched_ucb())])
def test_sketched_ucb_does_not_stick_on_fixed_arms(policy):
    env = js.envs.fixed(jnp.eye(3), jnp.array([0.2, 0.5, 0.8]), noise=0.5)
    regret = jax.vmap(lambda key: js.simulate(key, policy, env, 1600).regret)(seeds(32))
    assert regret[:, -400:].mean(axis=1).max() < 0.05
