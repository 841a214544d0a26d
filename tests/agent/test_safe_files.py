"""An agent's file is private, and a save loses nothing that another process learnt."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from agent_support import DIM, NAMES, arms, named, play, shared

import jaxsketch as js
from jaxsketch.policies.greedy_form import is_greedy, without_bonus

posix = pytest.mark.skipif(os.name != "posix", reason="it needs file modes and fork")


def test_the_file_holds_no_id(tmp_path):
    rng = np.random.default_rng(0)
    ids = {name: [f"{name}-{k}" for k in rng.integers(200, size=600)] for name in ("user", "mail")}
    rows = pd.DataFrame({**ids, "x": rng.random(600), "a": ["p", "q"] * 300, "r": 0})
    log = js.data.load_log(rows, action="a", reward="r", propensity=0.5)
    js.Agent(js.oful(), encoding=log.encoding).save(tmp_path / "agent.npz")
    content = (tmp_path / "agent.npz").read_bytes()
    assert b'"x"' in content
    assert not [id_ for id_ in {*ids["user"], *ids["mail"]} if id_.encode() in content]


@posix
@pytest.mark.parametrize(("before", "after"), [(None, 0o600), (0o644, 0o600), (0o640, 0o640)])
def test_the_file_is_private(before, after, tmp_path):
    path = tmp_path / "agent.npz"
    if before:
        path.touch(), path.chmod(before)
    shared().save(path)
    assert path.stat().st_mode & 0o777 == after


def test_a_save_that_would_lose_another_agents_rounds_is_refused(tmp_path):
    shared().save(path := tmp_path / "agent.npz")
    first, second = js.Agent.load(path), js.Agent.load(path).fork()
    play(first, 0, 10), play(second, 1, 3)
    first.save(path), first.save(path)
    with pytest.raises(ValueError, match="would be lost"):
        second.save(path)
    assert js.Agent.load(path).state.round == 10
    second.merge(js.Agent.load(path)).save(path)
    assert js.Agent.load(path).state.round == 13
    shared().save(path)  # One that never read the file may replace it.


def test_an_action_that_a_fork_adds_again_keeps_its_rounds():
    hub = named()
    earlier = hub.fork().fit(arms(0, 7), np.ones(7), ["text"] * 7)
    hub.remove_actions("text")
    later = hub.fork()
    later.add_actions("text")
    later.fit(arms(0, 50), np.ones(50), ["text"] * 50)
    assert hub.merge(earlier.merge(hub)).actions == NAMES[:2]
    assert hub.merge(later).actions == NAMES
    assert hub.state.pulls.tolist() == [0, 0, 50]


def test_a_users_optimist_is_served_without_its_bonus_if_it_was_saved_so(tmp_path):
    own = js.with_features(js.oful(), lambda x: x**2)
    js.Agent(without_bonus(own), DIM).save(tmp_path / "agent.npz")
    assert is_greedy(js.Agent.load(tmp_path / "agent.npz", own).policy)


FORKING = """
import os, numpy as np, jaxsketch as js
js.Agent(js.uniform(), 2).save("agent.npz")
agent = js.Agent.load("agent.npz")
if not os.fork():
    for call in (lambda: agent.choose(np.eye(2)), lambda: js.Agent.load("agent.npz")):
        try:
            call()
        except RuntimeError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()
"""


@posix
def test_a_forked_process_is_refused_at_once(tmp_path):
    call = [sys.executable, "-c", FORKING]
    done = subprocess.run(call, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.stdout.count("only after the fork") == 2, done.stderr
