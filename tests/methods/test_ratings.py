"""The environments over ratings and over embeddings."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxsketch as js
from jaxsketch.sweeps.identity import environment_id

KEYS = jax.vmap(jax.random.key)(np.arange(12))
RNG = np.random.default_rng(0)
COUNTS = [12, 6, 10, 7, 5, 6]  # Of ratings, for each user.
USERS = np.repeat(np.arange(6), COUNTS)
ITEMS = np.concatenate([RNG.permutation(14)[:count] for count in COUNTS])
STARS = RNG.permutation(len(USERS)) / 8  # All differ, so a reward names its row.
ONE_HOT = dict(enumerate(np.eye(14)))
SETTINGS = {"num_arms": 3, "min_ratings": 10}


class InTurn:
    def init(self, dim):
        return 0

    def select(self, key, state, arms):
        return state % len(arms)

    def update(self, state, arms, action, reward):
        return state + 1


def make(users=USERS, items=ITEMS, stars=STARS, features="low-rank", **settings):
    return js.envs.ratings(users, items, stars, features, **SETTINGS | settings)


def test_a_run_offers_only_what_one_user_rated_and_has_not_been_shown():
    env = make(features=ONE_HOT, intercept=False)
    assert (env.horizon, env.limit) == (5, 8)

    def offer(state, arms, action):  # The three items, as the digits of one number.
        return arms.argmax(axis=1) @ np.array([1, 14, 14**2])

    def play(key):
        return js.simulate(key, InTurn(), env, env.limit, diagnostics=offer)

    traces = jax.device_get(jax.jit(jax.vmap(play))(KEYS))
    players, offers = set(), set()
    for seed in range(len(KEYS)):
        user = USERS[np.flatnonzero(traces.reward[seed, 0] == STARS)[0]]
        left = dict(zip(ITEMS[user == USERS], STARS[user == USERS], strict=True))
        for t, action in enumerate(traces.action[seed]):
            offered = traces.diagnostics["offer"][seed, t] // np.array([1, 14, 14**2]) % 14
            stars = [left[item] for item in offered]
            assert len(set(offered)) == 3
            assert traces.reward[seed, t] == left.pop(offered[action])
            assert traces.regret[seed, t] == max(stars) - stars[action]
            offers |= {(user, item) for item in offered}
        players.add(user)
    assert players == {0, 2}
    assert len(offers) == 22
    with pytest.raises(ValueError, match="No item is shown twice"):
        js.simulate(KEYS[0], js.uniform(), env, 9)


@pytest.mark.parametrize("features", ["low-rank", "sparse"])
def test_learnt_features_come_from_the_users_who_do_not_play(features):
    plays = np.isin(USERS, [0, 2])
    env = make(features=features)
    other = make(stars=np.where(plays, STARS[::-1], STARS), features=features)
    found, same = (sparse.csr_array(each.rows.on_host()).toarray() for each in (env, other))
    np.testing.assert_array_equal(found, same)

    table = pd.DataFrame({"user": USERS, "item": ITEMS, "stars": STARS})[~plays]
    wide = table.pivot(index="item", columns="user", values="stars").reindex(range(14))
    counts, wanted = wide.count(axis=1).to_numpy(), (wide - wide.mean()).fillna(0).to_numpy()
    if features == "low-rank":  # At full rank, the factors are a rotation of the columns.
        parts = wanted.sum(axis=1, keepdims=True) / (counts[:, None] + 5), wanted
        wanted = np.hstack([p / np.sqrt(counts @ (p**2).sum(1) / counts.sum()) for p in parts])
    wanted = (wanted / np.maximum(np.linalg.norm(wanted, axis=1), 1e-30)[:, None])[ITEMS[plays]]
    found = found[np.asarray(env.items)]
    np.testing.assert_allclose(found @ found.T, wanted @ wanted.T + 1, atol=1e-5)


def test_the_solver_for_many_users_finds_the_same_factors(monkeypatch):
    whole = make(rank=1).rows.values
    monkeypatch.setattr("jaxsketch.envs._items._LARGEST_WHOLE", 0)
    np.testing.assert_allclose(make(rank=1).rows.values, whole, atol=1e-6)


def test_ids_are_only_compared():
    names = ["7", "007", 7, "7.0", " 7", 2**70, 2**70 + 1, *"zyxwvut"]
    renamed = make([names[5 - user] for user in USERS], [names[item] for item in ITEMS])
    assert environment_id(renamed) == environment_id(make())
    np.testing.assert_array_equal(renamed.rows.values, make().rows.values)


def test_the_last_of_two_ratings_counts_and_items_without_features_are_left_out():
    again = make(np.append(USERS, 0), np.append(ITEMS, ITEMS[0]), np.append(STARS, 99))
    assert again.counts.tolist() == [12, 10]
    assert 99 in np.asarray(again.values)
    assert STARS[0] not in np.asarray(again.values)
    frame = pd.DataFrame(np.eye(14)).drop(ITEMS[0])
    with pytest.warns(UserWarning, match="1 of the 13 items have no features"):
        env = make(features=frame)
    assert env.counts[0] == 11
    assert env.rows.values[env.items[0]].tolist() == [*np.eye(14)[ITEMS[1]], 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features": np.eye(14)}, "which item each row is for"),
        ({"features": {"3": [1.0]}}, "not as numbers"),
        ({"features": ([1, 1], np.eye(2))}, "two rows for 1"),
        ({"features": "sparse", "rank": 2}, "only to low-rank"),
        ({"rank": 5}, "at most 4"),
        ({"min_ratings": None, "horizon": 7}, "needs 14 ratings .* is 12"),
        ({"horizon": 9}, "min_ratings must be .* 11 or more"),
        ({"stars": np.ones(46)}, "Every rating is 1"),
        ({"stars": STARS[1:]}, "columns of one table"),
        ({"users": [None] * 46}, "no id at index 0"),
        ({"users": [0] * 46}, "from other users"),
        ({"items": np.arange(46)}, "say nothing of the items"),
    ],
)
def test_bad_ratings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        make(**settings)


def test_embeddings_pay_a_drawn_parameter_with_noise_relative_to_the_spread():
    rows = 1e3 * RNG.normal(size=(30, 4)) * (RNG.random((30, 4)) < 0.6)
    dense, packed = (js.envs.embeddings(x, 5, noise=0.25) for x in (rows, sparse.csr_array(rows)))
    met = jax.device_get(jax.jit(lambda env: js.rounds(KEYS[0], env, 400))(dense))
    parameter = met.parameter[0].astype(np.float64)
    assert (rows @ parameter).std() == pytest.approx(1, 1e-5)
    np.testing.assert_allclose(met.expected, met.arms @ parameter, atol=1e-5)
    assert (met.rewards - met.expected).std() == pytest.approx(0.25, 0.05)
    drawn = np.asarray(jax.jit(jax.vmap(packed.init))(KEYS), np.float64)
    np.testing.assert_allclose((rows @ drawn.T).std(axis=0), 1, 1e-5)
    assert np.linalg.matrix_rank(drawn) == 4
    with pytest.raises(ValueError, match="All the rows are the same"):
        js.envs.embeddings(np.ones((20, 3)))
