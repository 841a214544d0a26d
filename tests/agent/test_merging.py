import copy

import numpy as np
import pytest
from agent_support import DIM, arms, named, play, shared, solved, weights

import jaxsketch as js
from jaxsketch.agent._history import History


def assert_knows(agent, *histories):
    rows, rewards = (np.concatenate(column) for column in zip(*histories, strict=True))
    assert agent.state.round == len(rows)
    # Widths too, since the weights of rounds without noise hardly feel one that counts twice.
    widths = np.diag(np.linalg.inv(np.eye(DIM) + rows.T @ rows)) ** 0.5
    np.testing.assert_allclose(agent.policy.predict(agent.state, np.eye(DIM)).width, widths, 1e-3)
    np.testing.assert_allclose(weights(agent), solved(rows, rewards), 1e-3)


def test_servers_share_their_start_once(tmp_path):
    hub = shared()
    histories = [play(hub, 0, 6)]
    hub.save(tmp_path / "hub.npz")
    for name in (1, 2):
        server = js.Agent.load(tmp_path / "hub.npz").fork()
        histories.append(play(server, name, 4))
        server.save(tmp_path / f"{name}.npz")
    a, b = (js.Agent.load(tmp_path / f"{name}.npz") for name in (1, 2))
    assert_knows(copy.deepcopy(a).merge(b), *histories)
    histories.append(play(hub, 3, 2))
    assert_knows(hub.merge(a, b, a, hub), *histories)
    assert_knows(a, *histories[:2])
    a.merge(hub)
    histories += [play(a, 4, 2), play(hub, 5, 2)]
    assert_knows(hub.merge(a), *histories)


def test_a_server_loses_no_round_while_the_hub_merges():
    hub, histories = shared(), []
    servers = [hub.fork(), hub.fork()]
    for turn in range(2):
        histories += [play(server, 10 * turn + i, 3) for i, server in enumerate(servers)]
        sent, servers = servers, [server.fork() for server in servers]
        hub.merge(*sent)
        meanwhile = play(servers[0], 100 + turn, 2)
        for server in servers:
            server.merge(hub)
        assert_knows(servers[1], *histories)
        histories.append(meanwhile)
        assert_knows(servers[0], *histories)


def test_a_shared_start_that_cannot_be_told_apart_is_refused():
    start, apart = shared(), shared()
    histories = play(start, 0, 3), play(apart, 1, 3)
    assert_knows(start.merge(apart), *histories)
    for make in (lambda: copy.deepcopy(start), lambda: shared(state=start.state)):
        a, b = make(), make()
        play(a, 2, 1), play(b, 3, 1)
        with pytest.raises(ValueError, match="count twice"):
            a.merge(b)


@pytest.mark.parametrize("seed", range(30))
def test_no_order_of_forks_and_merges_counts_a_round_twice_or_loses_one(seed):
    """Lists of rounds stand for states."""
    random, agents = np.random.default_rng(seed), [([], None, History({}), "first")]
    for step in range(80):
        i, j = random.integers(len(agents), size=2)
        (state, delta, history, stream), operation = agents[i], random.integers(6)
        if operation == 0:  # A fork, or a file that is loaded.
            kept = ([], History(history.rounds, {})) if step % 3 else (delta, history)
            agents.append((state, *kept, str(step)))
        elif operation < 3:
            delta = None if delta is None else [*delta, step]
            agents[i] = [*state, step], delta, history.after(stream, 1), stream
        else:
            theirs, their_delta, other, _ = agents[j]
            try:
                plan, history = history.merged(other)
            except ValueError:
                assert set(state) & set(theirs)
                continue
            if plan == "take":
                joined, delta = theirs, None if delta is None else []
            elif plan == "add our delta":
                joined = theirs + delta
            else:
                added = {"keep": [], "add all": theirs, "add their delta": their_delta}[plan]
                joined, delta = state + added, None if delta is None else delta + added
            assert sorted(joined) == sorted({*state, *theirs})
            agents[i] = joined, delta, history, str(step)


def test_actions_are_merged_by_name():
    hub = named().fit([[1, 0, 0]], [2], ["call"])
    server = hub.fork()
    server.remove_actions("mail")
    server.add_actions("post", like=[])
    server.fit([[1, 0, 0], [0, 1, 0]], [4, 6], ["call", "post"])
    hub.remove_actions("text")
    assert hub.merge(server).actions == ("mail", "call", "post")
    found = [weights(hub, action) for action in hub.actions]
    np.testing.assert_allclose(found, [[0, 0, 0], [2, 0, 0], [0, 3, 0]], atol=1e-5)


def test_an_agent_that_takes_anothers_state_keeps_its_own_way_to_explore():
    other = js.Agent(js.oful(beta=100.0), DIM).fit([[1, 0, 0]], [9])
    assert other.choose(np.eye(DIM)).probabilities[0] < 0.01
    assert shared(floor=0).merge(other).choose(np.eye(DIM)).action == 0


def test_forks_draw_apart_unless_they_are_seeded_alike():
    hub = shared(floor=1)
    seeded, again, first, second = (
        [fork.choose(arms(0)).action for _ in range(30)]
        for fork in (hub.fork(1), hub.fork(1), hub.fork(), hub.fork())
    )
    assert seeded == again
    assert first != second


def test_a_policy_that_cannot_be_merged_says_why():
    hub = js.Agent(js.compose(js.estimators.gradient(0.1, "sgd"), js.epsilon()), 1)
    with pytest.raises(ValueError, match="order of its rounds"):
        hub.merge(hub.fork().fit([[1]], [1]))
