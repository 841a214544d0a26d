import concurrent.futures
import contextlib
import signal

import jax
import numpy as np
import pandas as pd
import pytest
from agent_support import DIM, NAMES, WEIGHTS, arms, named, play, shared, solved, weights

import jaxsketch as js


def test_feedback_may_be_late_out_of_order_and_in_batches():
    agent, offers = shared(), arms(0, 300, 5).astype(np.float32)
    choices = [agent.choose(offer) for offer in offers]
    rows = offers[np.arange(300), [choice.action for choice in choices]]
    rewards = rows @ WEIGHTS + np.random.default_rng(1).normal(size=300)
    offers[:] = np.nan  # The caller's buffer is its own again.
    first, *order = np.random.default_rng(2).permutation(300)
    agent.learn(js.agent.Choice.from_json(choices[first].to_json()), rewards[first])
    agent.learn([choices[i] for i in order], rewards[order])
    assert agent.state.round == 300
    np.testing.assert_allclose(weights(agent), solved(rows, rewards), 1e-4)


def test_a_slate_is_learnt_whole_or_in_part():
    agent, offer = shared(), arms(0)
    slate = agent.choose(offer, k=3)
    agent.learn(slate[:2], [1, 0])
    np.testing.assert_allclose(weights(agent), solved(offer[slate.action[:2]], [1, 0]), 1e-4)


def test_exp3_weighs_late_feedback_by_the_probability_that_it_was_drawn_with():
    agent = js.Agent(js.exp3(), 1, actions=["a", "b"])
    early = agent.choose([0])
    agent.fit([[0]], [1], ["a"], probabilities=0.01)
    agent.learn(early, 1)
    assert agent.state.sums[1].sum() == pytest.approx(102)
    with pytest.raises(ValueError, match="probabilities="):
        agent.fit([[0]], [1], ["a"])
    agent.remove_actions("a")
    assert agent.state.sums[1].tolist() == [2 * (early.action == "b")]


def test_fit_takes_each_kind_of_log():
    offers, actions, rewards = arms(0, 20, 5), np.arange(20) % 5, arms(1, 20)[:, 0]
    rows = offers[np.arange(20), actions]
    log = js.envs.replay(offers, actions, rewards, np.full(20, 0.2))
    for given in [(log,), (rows, rewards), (offers, rewards, actions)]:
        np.testing.assert_allclose(weights(shared().fit(*given)), solved(rows, rewards), 1e-3)

    shown = np.array(NAMES)[actions % 3]
    rows[:, -1] = 1  # The intercept that `load_log` appends.
    frame = pd.DataFrame(rows[:, :-1], columns=["u", "v"]).assign(shown=shown, paid=rewards)
    roles = {"action": "shown", "reward": "paid", "propensity": 0.3}
    table = js.data.load_log(frame, scale="none", **roles)
    for given in [(table,), (js.envs.replay(rows, shown, rewards, np.full(20, 0.3)),)]:
        own = shown == "text"
        found = weights(named().fit(*given), "text")
        np.testing.assert_allclose(found, solved(rows[own], rewards[own]), 1e-3)
    agent = js.Agent(js.oful(), encoding=js.data.load_log(frame, **roles).encoding)
    with pytest.raises(ValueError, match="raw rows"):
        agent.fit(table)


def test_actions_come_and_go_by_name(tmp_path):
    agent = named(floor=0).fit(np.eye(DIM), [2, 4, 6], NAMES)
    late = [agent.choose(WEIGHTS, offered=[name]) for name in ("mail", "text")]
    agent.remove_actions("mail")
    agent.add_actions("post", like=[])
    agent.save(tmp_path / "agent.npz")
    agent = js.Agent.load(tmp_path / "agent.npz")
    agent.learn(late, [5, 7])
    assert agent.actions == ("call", "text", "post")
    np.testing.assert_allclose(weights(agent, "call"), [0, 2, 0], atol=1e-6)
    np.testing.assert_allclose(weights(agent, "text"), solved([[0, 0, 1], WEIGHTS], [6, 7]), 1e-5)
    assert not weights(agent, "post").any()
    agent.add_actions(7)
    assert list(agent.choose(WEIGHTS).probabilities) == ["call", "text", "post", 7]
    assert agent.choose([0, 1, 0]).action == "call"


def test_threads_lose_no_round():
    agent = shared()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        histories = list(pool.map(lambda seed: (play(agent, seed, 25), agent.state), range(8)))
    rows, rewards = (np.concatenate(x) for x in zip(*(h for h, _ in histories), strict=True))
    assert agent.state.round == 200
    np.testing.assert_allclose(weights(agent), solved(rows, rewards), 1e-4)


def with_entry(value, *shape):
    found = arms(0, *shape)
    found[-1, ..., 1] = value
    return found


BAD = {
    "3 features": lambda agent, _: agent.choose(np.ones((5, 4))),
    "actions=": lambda agent, _: agent.choose(np.ones(3)),
    "one arm or more": lambda agent, _: agent.choose(np.ones((0, 3))),
    "must be numbers": lambda agent, _: agent.choose([["1", "2", "3"]]),
    "array's shape": lambda agent, _: agent.choose([[1, 2, 3], [1, 2]]),
    "encoding=": lambda agent, _: agent.choose({"age": 31}),
    "row 4 .* nan": lambda agent, _: agent.choose(with_entry(np.nan)),
    "holds inf": lambda agent, _: agent.choose(with_entry(1e300)),
    "holds 1e.17": lambda agent, _: agent.choose(with_entry(1e17)),
    "Request 2": lambda agent, _: agent.choose(with_entry(np.nan, 3, 5)),
    "at most the 1 on": lambda agent, _: agent.choose([arms(0), arms(0, 1)], k=2),
    "k must be a whole": lambda agent, _: agent.choose(arms(0), k=0),
    "no action 5": lambda agent, _: agent.choose(arms(0), offered=[5]),
    "No action is": lambda agent, _: agent.choose(arms(0), offered=[False] * 5),
    "a bool for each": lambda agent, _: agent.choose(arms(0), offered=[True]),
    "got nan for choice 1": lambda agent, choice: agent.learn([choice] * 2, [1, np.nan]),
    "got 1e.30": lambda agent, choice: agent.learn(choice, 1e30),
    "Rewards must be": lambda agent, choice: agent.learn(choice, None),
    "2, not 1": lambda agent, choice: agent.learn([choice] * 2, 1),
    "a row for each of the 3": lambda agent, choice: agent.learn(
        [[choice] * 2] * 3, np.ones((2, 3))
    ),
    "what choose returned": lambda agent, choice: agent.learn(choice.action, 1),
    "row 4199": lambda agent, _: agent.fit(with_entry(np.nan, 4200), np.ones(4200)),
    "their rewards": lambda agent, _: agent.fit(arms(0)),
    "named actions=": lambda agent, _: agent.add_actions("new"),
    "merge takes agents": lambda agent, _: agent.merge([agent]),
    "its ridge is 2": lambda agent, _: agent.merge(
        shared().fit(arms(0, 1), [1]), js.Agent(js.oful(2.0), DIM)
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_raises_and_leaves_the_agent_as_it_was(message, contents):
    agent = shared()
    choice, before = agent.choose(arms(0)), contents(agent)
    with pytest.raises(ValueError, match=message):
        BAD[message](agent, choice)
    assert contents(agent) == before


def test_feedback_that_would_overflow_the_state_is_refused(contents):
    agent = js.Agent(js.compose(js.estimators.gradient(1e16, "sgd"), js.epsilon()), 1)
    choice, before = agent.choose([[1e12]]), contents(agent)
    with pytest.raises(ValueError, match="overflow"):
        agent.learn(choice, 1e12)
    assert contents(agent) == before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs dim"),
        ({"dim": 3, "floor": 2}, "floor"),
        ({"dim": 3, "seed": -1}, "seed"),
        ({"dim": 3, "actions": [7, "7"]}, "two actions called"),
        ({"dim": 3, "actions": "abc"}, "list of names"),
        ({"dim": 3, "state": (np.zeros(3),)}, "another kind of policy"),
        ({"encoding": "table.csv"}, "data.Table"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        js.Agent(js.oful(), **settings)


@pytest.mark.parametrize("make", [js.oful, js.auto, lambda: js.sketched_ucb(4)])
def test_reading_the_state_between_rounds_changes_no_bit(make):
    """Reading it makes a round that waits be learnt by a program of its own."""
    dim = DIM if make is js.oful else 100
    watched, alone = js.Agent(make(), dim), js.Agent(make(), dim)
    for offer in np.random.default_rng(0).normal(size=(60, 5, dim)):
        for agent in (watched, alone):
            choice = agent.choose(offer)
            agent.learn(choice, offer[choice.action, 0])
        state = watched.state
    jax.tree.map(np.testing.assert_array_equal, state, alone.state)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer that signals")
def test_an_agent_survives_ctrl_c():
    agent = shared()
    play(agent, 0, 2), agent.state
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for _ in range(30):
            with contextlib.suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.002)
                play(agent, 0, 300)
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert 2 < agent.state.round < 9000
    np.testing.assert_allclose(weights(agent), WEIGHTS, atol=0.3)
