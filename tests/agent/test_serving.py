"""What a service needs beyond a round: no compiling, scores, ids, new actions and a small hub."""

import json

import jax
import numpy as np
import pytest
from agent_support import DIM, NAMES, WEIGHTS, arms, named, play, shared, solved, weights
from scipy import sparse
from slow import spare

import jaxsketch as js
from jaxsketch.agent import Choice, _history

ROWS = arms(0, 120)
TRUTH = np.array([[1.0, -2.0, 0.5], [3.0, 0.0, 0.5], [2.0, 5.0, -4.0]])


@pytest.fixture
def compilations(caplog):
    """Lists the programs that were compiled, or fetched from a cache on disk, since it last did."""

    def listed():
        found = [line for line in caplog.messages if line.startswith("Compiling")]
        caplog.clear()
        return found

    with jax.log_compiles():
        yield listed


@pytest.mark.parametrize("make", [js.auto, spare(js.ucb1)])
def test_nothing_compiles_after_warm_up(make, compilations, contents, tmp_path):
    agent = js.Agent(make(), 7, actions=["a", "b"]).fork(0)
    before = contents(agent)
    assert contents(agent.warm_up()) == before
    assert compilations()
    rows, other = np.random.default_rng(0).normal(size=(300, 7)), agent.fork(1)
    for added in ("c", "d"):
        late = agent.choose(rows)
        agent.learn([Choice.from_json(choice.to_json()) for choice in late], rows[:, 0])
        agent.learn(agent.choose(rows[0].astype("f4"), k=2), [1e7, 0])
        agent.choose(dict(zip("ba", rows, strict=False)), offered=["a"], explore=False)
        agent.predict(rows[:3]), agent.records(rows, late), agent.state
        agent.add_actions(added)
        agent.save(tmp_path / "agent.npz")
    other.learn(other.choose(rows[0]), 1)
    agent.merge(other).remove_actions("a")
    js.Agent.load(tmp_path / "agent.npz").fork().choose(rows[0])
    assert compilations() == []
    agent.add_actions("e", "f")
    assert compilations()


def test_warm_up_takes_limits_for_arms_that_come_with_the_request(compilations):
    agent = js.Agent(js.diagonal_ucb(), 21).warm_up(actions=9, entries=8)
    assert compilations()
    for offer in (np.eye(21)[:1], np.eye(21)[:16], sparse.eye_array(12, 21)):
        agent.learn(agent.choose(offer), 1)
    assert compilations() == []
    with pytest.raises(ValueError, match="actions must be"):
        agent.warm_up(actions=0)


def test_predict_gives_the_means_and_widths_of_what_is_on_offer(contents):
    agent = shared()
    rows, rewards = play(agent, 0, 10)
    offer, before = arms(1), contents(agent)
    found, inverse = (
        agent.predict(offer, offered=[3, 1]),
        np.linalg.inv(np.eye(DIM) + rows.T @ rows),
    )
    assert found.actions == (1, 3)
    np.testing.assert_allclose(found.mean, offer[[1, 3]] @ solved(rows, rewards), 1e-4)
    np.testing.assert_allclose(found.width**2, np.diag(offer @ inverse @ offer.T)[[1, 3]], 1e-4)
    assert [len(one.mean) for one in agent.predict([offer, offer[:2]])] == [5, 2]
    assert contents(agent) == before


def test_without_exploring_it_serves_the_best_means_for_certain():
    agent = named(floor=0.9).fit([[1, 0, 0]] * 2, [0.2, -1], ["call", "text"])
    slate = agent.choose([1, 0, 0], k=3, explore=False)
    assert (slate.action.tolist(), slate.probability.tolist()) == (
        ["call", "mail", "text"],
        [1] * 3,
    )
    assert agent.choose([0, 1, 0], offered=NAMES[:2], explore=False).probability == 0.5


def test_a_choice_has_an_id_that_a_restart_does_not_repeat(tmp_path):
    named().save(tmp_path / "agent.npz")
    slates = [js.Agent.load(tmp_path / "agent.npz").choose(WEIGHTS, k=2) for _ in range(2)]
    assert len({choice.id for slate in slates for choice in slate}) == 4
    restored = Choice.from_json(slates[0][1].to_json())
    assert named().records(WEIGHTS, restored) == named().records(WEIGHTS, slates[0])[1:]
    (record,) = named().records(WEIGHTS, restored)
    assert (record["id"], "reward" in record) == (restored.id, False)


def test_the_json_of_a_choice_among_thousands_is_small_and_can_be_learnt():
    agent, offer = shared(), arms(0, 5000)
    choice = agent.choose(offer)
    text = choice.to_json()
    assert len(text) < 400
    agent.learn(restored := Choice.from_json(text), 2)
    np.testing.assert_allclose(weights(agent), solved(offer[choice.action], [2]), 1e-4)
    with pytest.raises(ValueError, match="before to_json"):
        agent.records(offer, restored)
    with pytest.raises(ValueError, match="newer jaxsketch"):
        Choice.from_json(json.dumps(json.loads(text) | {"format_version": 3}))


def trained(policy, rewards=lambda linear: linear):
    actions = np.arange(len(ROWS)) % 3
    paid = rewards(np.sum(ROWS * TRUTH[actions], axis=1) + 1)
    agent = js.Agent(policy, DIM, actions=NAMES)
    return agent.fit(ROWS, paid, np.array(NAMES)[actions], probabilities=0.5)


def means(agent):
    return np.array([found.mean for found in agent.predict(arms(1, 6))])


@pytest.mark.parametrize(
    "make",
    [
        js.oful,
        js.auto,
        spare(lambda: js.auto(2, columns=4, prior_mean=[1, 2, 3])),
        spare(lambda: js.soful(4, ridge=3.0, prior_mean=[1, 2, 3])),
        spare(lambda: js.sketched_ucb(4)),
        spare(js.square_cb),
        spare(js.ucb1),
    ],
)
def test_a_new_action_starts_from_the_others_or_from_one_and_then_learns(make):
    agent = trained(make())
    before = means(agent)
    agent.add_actions("mean")
    agent.add_actions("copy", like="text")
    expected = np.c_[before, before.mean(axis=1), before[:, 2]]
    np.testing.assert_allclose(means(agent), expected, rtol=1e-3, atol=1e-3)
    widths = agent.predict(WEIGHTS).width
    assert widths[3:].min() >= 3 * widths[:3].max()
    agent.fit(ROWS, ROWS @ TRUTH[0] + 1, ["copy"] * len(ROWS))
    assert (
        abs(means(agent)[:, 4] - before[:, 0]).mean()
        < 0.4 * abs(before[:, 2] - before[:, 0]).mean() + 0.5
    )


def test_a_start_takes_no_huge_weight_into_a_model_with_other_units():
    """A tiny column varies only in the rounds of an action that has fewer of them."""
    tiny = ROWS * [1, 1, 1e-7]
    agent = js.Agent(js.auto(), DIM, actions=NAMES).fit(tiny[:60], ROWS[:60, 2], ["call"] * 60)
    agent.fit(ROWS * [1, 1, 0], ROWS[:, 0], ["mail"] * 120).add_actions("post")
    agent.fit(tiny, ROWS[:, 1], ["post"] * 120)
    assert [found.mean[3] for found in agent.predict(tiny[:6])] == pytest.approx(
        ROWS[:6, 1], abs=0.3
    )


def test_a_new_action_keeps_its_start_through_a_save_and_any_merge(tmp_path):
    hub = trained(js.oful())
    first, second = hub.fork(), hub.fork()
    for server in (first, second):
        server.add_actions("post", like="text")
    start = weights(first, "post")
    second.fit([[1, 0, 0]], [9], ["post"])
    first.save(tmp_path / "first.npz")
    hub.merge(js.Agent.load(tmp_path / "first.npz"), second)
    np.testing.assert_allclose(weights(hub, "post"), [(start[0] + 9) / 2, *start[1:]], 1e-5)
    with pytest.raises(ValueError, match="no action 'fax'"):
        hub.add_actions("new", like="fax")
    assert hub.actions == (*NAMES, "post")


def test_a_round_compacts_only_the_model_whose_block_is_full(both_forms):
    policy = js.soful(2, block=4)
    agent, alone = js.Agent(policy, DIM, actions=NAMES), policy.init(DIM)
    for t, row in enumerate(ROWS[:21].astype(np.float32)):
        agent.learn(agent.choose(row, offered=[NAMES[t % 2]]), row[0])
        alone = policy.update(alone, row[None], 0, row[0]) if t % 2 else alone
    assert jax.vmap(policy.pending)(agent.state.models).tolist() == [3, 2, 0]
    assert agent.state.pending == 3
    np.testing.assert_allclose(weights(agent, "call"), policy.weights(alone), 1e-4)


def test_the_hubs_file_stops_growing_and_no_round_counts_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(_history, "MOST_STREAMS", 6)
    hub, sizes, sent = shared(), [], []
    servers, stranger = [hub.fork(), hub.fork()], shared().fit([WEIGHTS], [1])
    for turn in range(20):
        for server in servers:
            play(server, turn, 1)
        sent, servers = [*sent, *servers], [server.fork() for server in servers]
        hub.merge(*sent[-4:]).save(tmp_path / "hub.npz")
        hub = js.Agent.load(tmp_path / "hub.npz")
        servers[0].merge(hub)  # The other never hears from the hub.
        sizes.append((tmp_path / "hub.npz").stat().st_size)
    assert sizes[0] < sizes[8] == sizes[-1]
    for old in (sent[0], stranger):
        with pytest.raises(ValueError, match="new fork of the hub"):
            hub.merge(old)
    assert hub.state.round == servers[0].state.round == 40
