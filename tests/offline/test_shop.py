"""From an untidy log to an agent that earns what the log allows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from offline.shop import OFFERS, ROLES, ROWS, earnings, evaluated, logged, rates, visitors

import jaxsketch as js
from jaxsketch.offline._log import read_log
from jaxsketch.offline._targets import PolicyRunner

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WILD = 19850412


def promised(found):
    return found.estimates.set_index(["policy", "estimator"]).loc[found.best, "doubly_robust"]


@pytest.mark.slow
def test_the_loop_of_logging_and_evaluating_keeps_its_agents_good():
    logs, agent = [], None
    for turn in range(5):
        logs.append(logged(turn, agent))
        found, agent = evaluated(pd.concat(logs))
        assert earnings(agent) > 0.27
        assert found.verdict != "untrusted"


def test_an_agent_from_a_good_loggers_log_does_not_seek_what_the_logger_avoided():
    first = evaluated(logged(0))[1]
    values = [earnings(evaluated(logged(seed, first))[1]) for seed in range(1, 6)]
    assert np.mean(values) > 0.24


def test_a_wild_age_in_the_log_or_in_a_request_costs_nothing():
    rows = logged(0)
    found, agent = evaluated(rows.assign(age=rows.age.mask(rows.index == 7, WILD)))
    assert promised(found).low < (before := earnings(agent)) < promised(found).high
    for offer in OFFERS:
        agent.learn(agent.choose({"age": WILD, "city": "Rome"}, offered=[offer]), 0)
    assert min(before, earnings(agent)) > 0.28


def test_clocks_and_ids_are_left_out_and_new_ones_raise_no_warning():
    rng = np.random.default_rng(1)
    untidy = {
        "at": 1_700_000_000 + np.sort(rng.integers(3600, size=ROWS)),
        "cookie": [f"c{id_:x}" for id_ in rng.integers(600, size=ROWS)],
        "user_id": rng.integers(600, size=ROWS),
    }
    agent = evaluated(logged(0).assign(**untidy))[1]
    with warnings.catch_warnings(action="error"):
        assert earnings(agent, at=1_700_090_000, cookie="new", user_id=-1) > 0.28


@pytest.mark.parametrize("told", ["action", "reward"])
@pytest.mark.parametrize("seed", range(5))
def test_a_column_that_is_known_only_after_the_click_is_named(told, seed):
    rows, rng = logged(seed), np.random.default_rng(seed)
    rows["click"] = (rng.random(ROWS) < 0.2).astype(int)
    prices = rows.offer.map({"bike": 300, "book": 10, "skis": 200}) * rng.lognormal(0, 0.3, ROWS)
    bought = rng.random(ROWS) < (0.3 if told == "action" else 1)
    log = js.data.load_log(rows.assign(revenue=rows.click * bought * prices), **ROLES)
    leak = js.offline.check(log)[-1]
    assert (leak.kind, leak.level) == ("leak", "fault")
    assert leak.message.startswith(
        "The column 'revenue' tells " + ("the action" if told == "action" else "whether")
    )


def test_a_leak_gives_no_verdict_and_an_agent_that_ignores_it():
    rows = logged(0).drop(columns="age")
    with pytest.warns(UserWarning, match="only after the decision"):
        found, agent = evaluated(rows.assign(revenue=rows.click * (1 + (rows.offer == "skis"))))
    assert found.verdict == "untrusted"
    assert agent.choose({"city": "Oslo", "revenue": 2}).probability == pytest.approx(1 / 3)


@pytest.mark.parametrize("floor", [0.02, 0.5])
def test_a_column_that_the_logger_went_by_is_no_leak(floor):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        people = visitors(rng)
        laws = (rates(people, OFFERS[:, None]).T == 0.3) * (1 - floor) + floor / 3
        codes = (rng.random((ROWS, 1)) > laws.cumsum(axis=1)).sum(axis=1)
        clicks = rng.random(ROWS) < rates(people, OFFERS[codes])
        rows = people.assign(offer=OFFERS[codes], click=1 * clicks, p=laws[np.arange(ROWS), codes])
        assert len(js.offline.check(js.data.load_log(rows, **ROLES))) == 5


@pytest.mark.parametrize("visits", [3, 10])
def test_users_who_are_kept_on_one_action_are_no_leak(visits):
    users = np.arange(400 * visits) % 400
    for seed in range(10):
        rows = logged(seed, count=400).loc[users].assign(user_id=users)
        assert len(js.offline.check(js.data.load_log(rows, **ROLES))) == 5


def test_a_leak_is_found_where_listed_actions_move_and_change(tmp_path):
    rng, examples = np.random.default_rng(0), []
    for _ in range(1500):
        goods, click = rng.permutation(3), int(rng.random() < 0.2)
        lines = [f"|item id{good} stock:{rng.random():.3f}" for good in goods]
        spend = click * (rng.random() < 0.5) * [5, 20, 70][goods[0]]
        examples.append(f"shared |user spend:{spend}\n0:{-click}:0.3333 " + "\n".join(lines))
    (tmp_path / "log").write_text("\n\n".join(examples))
    assert (
        "'user=spend' tells the action"
        in js.offline.check(js.data.load_log(tmp_path / "log"))[-1].message
    )


def test_a_policy_that_is_worse_than_uniform_play_is_not_served():
    contrary = js.compose(js.estimators.ridge(js.sketches.exact()), Contrary())
    found, agent = evaluated(logged(0), {"contrary": contrary})
    assert promised(found).high < 0.1
    assert earnings(agent) == pytest.approx(0.133, abs=0.01)


@js.kit.pytree
class Contrary(js.Exploration):
    uses_widths = is_random = False

    def scores(self, key, belief, beta):
        return -belief.mean


def test_a_sketch_is_compared_with_its_own_exact_form():
    found = evaluated(logged(0), ["auto", "greedy"])[0]
    assert "of what auto exact gains" in found.size_sentence
    assert "keeps 100%" in found.size_sentence


def test_one_users_rows_are_one_sample():
    held = []
    for seed in range(100):
        rng, users = np.random.default_rng(seed), np.repeat(np.arange(40), 50)
        offers, tastes = rng.integers(3, size=ROWS), rng.beta(1, 3, (40, 3))
        clicks = rng.random(ROWS) < tastes[users, offers]
        rows = {
            "user": [f"{id_:x}" for id_ in users],
            "offer": offers,
            "click": 1 * clicks,
            "p": 1 / 3,
        }
        log = js.data.load_log(pd.DataFrame(rows), **ROLES)
        estimators = js.offline.importance_weighted, js.offline.doubly_robust
        intervals = (estimate(np.zeros(ROWS, int), log).interval for estimate in estimators)
        held.append([low < 0.25 < high for low, high in intervals])
    assert np.mean(held, axis=0).min() >= 0.92


def test_estimates_are_possible_values():
    law, values = np.array([0.96, 0.02, 0.02]), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        actions = rng.choice(3, 300, p=law)
        clicks = rng.random(300) < np.array([0.5, 0.05, 0.95])[actions]
        log = js.envs.replay(np.ones((300, 1)), actions, clicks, law[actions], labels=range(3))
        for target in np.unique(actions)[1:, None].repeat(300, axis=1):
            plain = js.offline.importance_weighted(target, log, normalise=False)
            for value, (low, high), *_ in (plain, js.offline.doubly_robust(target, log)):
                assert 0 <= low <= value <= high <= 1
                values.append(value)
    assert (min(values), max(values)) == (0, 1)


def catalogue(count, rows, seed=0, logged_items=None):
    """Items pay by their warmth in Oslo, and by their lack of it in Rome."""
    rng = np.random.default_rng(seed)
    items = pd.DataFrame(
        {"id": [f"i{k}" for k in range(count)], "warmth": rng.uniform(-1, 1, count)}
    )
    items.loc[count - 1, "warmth"] = 1.2
    people, shown = visitors(rng, rows), rng.integers(logged_items or count, size=rows)
    chances = 0.4 + 0.3 * np.where(people.city == "Oslo", 1, -1) * items.warmth.to_numpy()[shown]
    table = people.assign(offer=items.id.to_numpy()[shown], click=1 * (rng.random(rows) < chances))
    return table.assign(p=1 / (logged_items or count)), items


def test_thousands_of_items_are_no_fault():
    for seed in range(3):
        rows, items = catalogue(5000, 20_000, seed)
        log = js.data.load_log(rows, **ROLES, items=items)
        assert {found.level for found in js.offline.check(log)} == {"ok"}
    # Nine hits where four are due: the weights average 2.25, by luck.
    target = np.where(np.arange(20_000) < 9, rows.offer, np.where(rows.offer == "i0", "i1", "i0"))
    with pytest.warns(UserWarning, match="Estimates are rough") as caught:
        js.offline.importance_weighted(target, log)
    assert len(caught) == 1


@pytest.mark.parametrize("dim", [None, 2**12], ids=["dense", "hashed"])
@pytest.mark.slow
def test_an_item_that_was_never_played_is_ranked_by_its_features(dim):
    rows, items = catalogue(12, ROWS, logged_items=8)
    found, agent = evaluated(rows, "auto" if dim else "oful", items=items, dim=dim)
    assert found.verdict == "better"
    oslo = rows[rows.city == "Oslo"][:500]
    served = agent.fork(0).choose(oslo, offered=["i0", "i3", "i11"]).action == "i11"
    assert served[:10].mean() > 0.8 > 0.1 > served.mean()  # It is only tried, until it has paid.
    taught = agent.fork(0)
    taught.learn([taught.choose(oslo.iloc[0], offered=["i11"])] * 16, np.ones(16))
    assert np.mean(taught.choose(oslo, offered=["i0", "i3", "i11"]).action == "i11") > 0.9

    log = read_log(js.data.load_log(rows, **ROLES, items=items, dim=dim))
    judged = PolicyRunner(found.policy, log).fixed(None, found.state)(np.arange(12))
    laws = [list(choice.probabilities.values()) for choice in agent.choose(rows[:12])]
    np.testing.assert_allclose(0.98 * judged + 0.02 / 12, laws, atol=1e-6)


def test_a_year_in_a_hashed_log_decides_as_it_does_in_a_table(tmp_path):
    rng = np.random.default_rng(0)
    years, actions = rng.integers(2015, 2025, ROWS), rng.integers(2, size=ROWS)
    rows = zip(actions, years, strict=True)
    lines = [f"{k + 1}:{-int(k == (year > 2019))}:0.5 | year:{year}\n" for k, year in rows]
    (tmp_path / "log.vw").write_text("".join(lines))
    log = js.data.load_log(tmp_path / "log.vw", dim=512)
    found = js.offline.evaluate(log, "auto", sketch_size=4)
    agent = js.Agent(found.policy, encoding=log.encoding, state=found.state, floor=0)
    choices = agent.choose([f"| year:{year}" for year in range(2015, 2025)])
    assert choices.action.tolist() == [1] * 5 + [2] * 5
    assert agent.choose("1 | year:2024").probabilities == {1: 1}
