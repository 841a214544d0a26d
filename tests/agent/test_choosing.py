import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from agent_support import DIM, NAMES, arms, named, play, shared, solved, weights
from scipy import sparse, stats

import jaxsketch as js
from jaxsketch.agent._choosing import draw, with_floor


def upper_bounds(rows, rewards, offer):
    inverse = np.linalg.inv(np.eye(DIM) + rows.T @ rows)
    return offer @ solved(rows, rewards) + np.sqrt(np.sum(offer @ inverse * offer, axis=1))


def test_it_plays_what_a_float64_oful_would_for_any_number_of_arms():
    agent = shared(floor=0)
    history = play(agent, 0, 10)
    for count in range(1, 9):
        offer = arms(count, count)
        choice = agent.choose(offer)
        assert (choice.action, choice.probability) == (upper_bounds(*history, offer).argmax(), 1)
        assert (type(choice.action), type(choice.probability)) == (int, float)
    slate = agent.choose(offer, k=3)
    assert slate.action.tolist() == np.argsort(-upper_bounds(*history, offer))[:3].tolist()


def test_nothing_compiles_when_the_number_of_arms_changes_or_in_another_agent(caplog):
    play(shared(), 0, 2)
    agent = js.Agent(js.oful(ridge=3.0), DIM)
    with jax.log_compiles():
        for count in range(1, 9):
            agent.learn(agent.choose(arms(0, count).astype("f4" if count % 2 else "f8")), count)
        assert not caplog.records
        jax.jit(lambda x: x)(1)
    assert caplog.records


@pytest.mark.parametrize("seed", range(20))
def test_the_floor_changes_a_law_as_little_as_it_must(seed):
    random = np.random.default_rng(seed)
    law, floor = random.dirichlet(np.full(6, 10.0 ** random.uniform(-2, 1))), random.uniform()
    found = np.array(with_floor(law.tolist(), floor))
    assert found.sum() == pytest.approx(1, abs=1e-14)
    assert found.min() == pytest.approx(max(law.min(), floor / 6))
    counts = np.bincount([draw(found, u) for u in (np.arange(2000) + 0.5) / 2000], minlength=6)
    np.testing.assert_allclose(counts / 2000, found, atol=1 / 2000)


def test_a_slates_probabilities_are_those_of_each_slot_given_the_ones_before():
    agent, offer = shared(floor=0.6), np.diag([3.0, 2.0, 1.0])
    slates = [agent.choose(offer, k=2) for _ in range(1500)]
    counts = collections.Counter(tuple(slate.action) for slate in slates)
    reported = {tuple(slate.action): slate.probability.prod() for slate in slates}
    # The leader has 0.6 of three and 0.7 of two.
    law = {(0, 1): 0.42, (0, 2): 0.18, (1, 0): 0.14, (1, 2): 0.06, (2, 0): 0.14, (2, 1): 0.06}
    assert reported == pytest.approx(law)
    assert (
        stats.chisquare([counts[s] for s in law], [1500 * p for p in law.values()]).pvalue > 0.001
    )


def test_thompson_sampling_draws_from_the_estimate_that_it_reports():
    agent = js.Agent(js.linear_ts(), DIM, draws=4, floor=0.3).fit(np.eye(DIM)[:1], [1.0])
    choices = [agent.choose(np.eye(DIM)[:2]) for _ in range(2000)]
    by_estimate = collections.defaultdict(list)
    for choice in choices:
        by_estimate[round(choice.probabilities[0], 6)].append(choice.action == 0)
    assert sorted(by_estimate) == [0.15, 0.25, 0.5, 0.75, 0.85]
    for estimate, wins in by_estimate.items():
        assert stats.binomtest(sum(wins), len(wins), estimate).pvalue > 0.001
    estimates = [np.clip(k / 4, 0.15, 0.85) for k in range(5)]
    truth = stats.binom.pmf(range(5), 4, stats.norm.cdf(0.5 / 1.5**0.5)) @ estimates
    assert np.mean([c.probabilities[0] for c in choices]) == pytest.approx(truth, abs=0.015)


def test_a_batch_is_answered_as_its_requests_would_be_one_by_one():
    requests = [arms(i, 3 + i % 5) for i in range(7)]
    batch, agent = shared(floor=0.5).choose(requests, k=2), shared(floor=0.5)
    singly = [agent.choose(request, k=2) for request in requests]
    assert batch.action.tolist() == [slate.action.tolist() for slate in singly]
    np.testing.assert_allclose(batch.probability, [slate.probability for slate in singly])
    assert agent.choose(arms(0, 4, 5)).action.shape == (4,)
    assert agent.choose([]) == ()


def test_sparse_arms_and_arms_by_name_are_the_same_arms():
    offer = arms(1) * (arms(2) > 0)
    forms = sparse.csr_matrix(offer), sparse.coo_array(offer), js.sparse_arms(offer), offer.tolist()
    best = int(np.linalg.norm(offer, axis=1).argmax())
    for form in forms:
        agent = shared(floor=0)
        choice = agent.choose(form)
        agent.learn([choice, agent.choose(offer)], [1, 2])
        assert choice.action == best
        np.testing.assert_allclose(weights(agent), solved([offer[best]] * 2, [1, 2]), atol=1e-5)
    assert shared(floor=0).choose(dict(zip("abcde", offer, strict=True))).action == "abcde"[best]


def test_only_what_is_on_offer_is_drawn():
    offer = arms(0)
    offer[2] = np.nan
    for offered in ([4, 1], np.array([False, True, False, False, True])):
        assert list(shared().choose(offer, offered=offered).probabilities) == [1, 4]
    batch = named().choose(arms(0, 2), offered=[["text"], ["call", "mail"]])
    assert [choice.probabilities for choice in batch] == [{"text": 1}, {"mail": 0.5, "call": 0.5}]
    by_name = named(floor=0).choose({"text": [9, 0, 0], "mail": [1, 0, 0]})
    assert by_name.probabilities == {"mail": 0, "text": 1}


def test_raw_rows_are_encoded_as_the_tables_were():
    people = pd.DataFrame({"age": [20, 40, 30, 60], "city": ["Oslo", "Rome"] * 2})
    table = js.data.load(people, labelled=False, scale="standard")
    agent = js.Agent(js.oful(), encoding=table, actions=NAMES, floor=0)
    agent.fit(people, [9, 9, 9, 9], ["call", "text"] * 2)
    np.testing.assert_allclose(weights(agent, "call"), solved(table.features[::2], [9, 9]), 1e-4)
    assert agent.choose({"city": "Oslo", "age": 31}).action == "call"
    assert agent.choose(people).action.tolist() == ["call", "text"] * 2
    as_arms = js.Agent(js.oful(), encoding=table, floor=0).fit(people, [0, 9, 0, 9])
    assert as_arms.choose(people[:2].to_dict("records")).action == 1
    assert as_arms.choose([people[:2], people[1:3]]).action.tolist() == [1, 0]


class Counter:
    """It takes no mask, and counts the arms that it is shown."""

    def init(self, dim):
        return {"shown": 0, "sum": jnp.zeros(dim), "worst": jnp.inf}

    def select(self, key, state, arms):
        return len(arms) - 1

    def update(self, state, arms, action, reward):
        row = jax.nn.one_hot(action, len(arms)) @ arms
        return state | {"shown": len(arms), "sum": state["sum"] + reward * row}


def test_a_users_policy_sees_no_padding(tmp_path):
    agent, offer = js.Agent(Counter(), DIM, floor=0, draws=2), arms(0)
    agent.learn(agent.choose(offer), 1e7)
    assert agent.state["shown"] == 5
    np.testing.assert_allclose(agent.state["sum"], 1e7 * offer[4], 1e-6)
    agent.save(tmp_path / "own.npz")
    with pytest.raises(ValueError, match="your own code"):
        js.Agent.load(tmp_path / "own.npz")
    assert js.Agent.load(tmp_path / "own.npz", Counter()).state["shown"] == 5
