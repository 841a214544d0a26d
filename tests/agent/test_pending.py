"""An action of which little is known does not get all the traffic while its feedback is late."""

import numpy as np
import pytest
from agent_support import DIM, NAMES, WEIGHTS, arms, named, shared

import jaxsketch as js
from jaxsketch.agent._pending import WINDOW, PendingChoices
from jaxsketch.policies.greedy_form import without_bonus

ROWS = np.c_[arms(0, 900)[:, :-1], np.ones(900)]


def with_a_new_action(policy=None, like=None):
    """All of the first actions cost 1, so that even greedy play prefers one that knows nothing."""
    agent = named() if policy is None else js.Agent(policy, DIM, actions=NAMES)
    agent.fit(ROWS, arms(1, 900)[:, 0] / 10 - 1, NAMES * 300).add_actions("post", like=like)
    return agent


@pytest.mark.parametrize(
    ("make", "like"),
    [
        *((make, like) for make in (js.oful, js.auto, js.linear_ts) for like in (None, [])),
        (lambda: without_bonus(js.oful()), []),
        (js.square_cb, []),
    ],
)
def test_a_new_action_is_tried_but_gets_under_a_quarter_of_the_requests(make, like):
    agent = with_a_new_action(make(), like)
    assert 0.02 < np.mean(agent.choose(ROWS[:500]).action == "post") < 0.1


def test_so_do_many_new_actions_together():
    agent = with_a_new_action()
    agent.add_actions(*range(12))
    assert 0.1 < np.mean(~np.isin(agent.choose(ROWS[:500]).action, NAMES)) < 0.25


def test_so_does_a_new_arm_of_a_shared_model():
    agent = shared().fit(np.eye(DIM)[[0, 1] * 200], [0.2, 0.4] * 200)
    assert 0.02 < np.mean(agent.choose([np.eye(DIM)] * 500).action == 2) < 0.1


def test_arms_that_are_known_and_merely_long_are_not_held_back():
    agent = shared(floor=0).fit(arms(0, 100), arms(0, 100) @ WEIGHTS)
    for offers in (arms(1, 600, 5), np.tile(np.diag([2, 0.1, 0.1]), (600, 1, 1))):
        mean, width = agent.policy.predict(agent.state, offers.reshape(-1, DIM))
        best = np.argmax((mean + width).reshape(600, -1), axis=1)
        assert agent.choose(offers).action.tolist() == best.tolist()


def test_a_batch_a_loop_and_a_loaded_agent_count_alike(tmp_path):
    batch, agent = with_a_new_action().choose(ROWS[:40], k=2), with_a_new_action()
    singly = [agent.choose(row, k=2) for row in ROWS[:10]]
    agent.save(tmp_path / "agent.npz")
    agent = js.Agent.load(tmp_path / "agent.npz")
    singly += [agent.choose(row, k=2) for row in ROWS[10:40]]
    assert batch.action.tolist() == [slate.action.tolist() for slate in singly]
    assert "post" in batch.action[0]
    assert batch[-1][1].probabilities["post"] == pytest.approx(0.02 / 3)


def test_feedback_and_time_both_free_an_action():
    agent = with_a_new_action()
    agent.choose(ROWS[: WINDOW // 2])
    assert agent.choose(WEIGHTS).probabilities["post"] < 0.01
    agent.choose(ROWS[: WINDOW // 2 + 20], offered=NAMES)
    assert agent.choose(ROWS[0]).probabilities["post"] > 0.9
    agent = with_a_new_action()
    first = [js.agent.Choice.from_json(choice.to_json()) for choice in agent.choose(ROWS[:30])]
    agent.learn(first, [float(choice.action == "post") for choice in first])
    assert not agent._learner.pending.tags
    assert np.mean(agent.choose(ROWS[:30]).action == "post") > 0.9


def test_the_count_is_bounded():
    pending = PendingChoices()
    for tag in range(3 * WINDOW):
        pending = pending.plus(tag, time=0)
    assert pending.tags == tuple(range(2 * WINDOW, 3 * WINDOW))
    assert pending.at(WINDOW) == PendingChoices()
