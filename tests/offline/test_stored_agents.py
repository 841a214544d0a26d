"""A stored agent is judged by the very probabilities that it would serve."""

import json

import numpy as np
import pandas as pd
import pytest
from agent_support import DIM, NAMES, WEIGHTS, arms, named, shared

import jaxsketch as js

ROWS = 40


def assert_judged_as_served(agent, log, requests, logged):
    """Uniform play made the log, and every reward is 1 plus the row's number."""
    served = [
        choice.probabilities.get(own.action, 0) / own.probability
        for choice, own in zip(agent.fork(0).choose(requests), logged, strict=True)
    ]
    assert np.ptp(served) > 1
    with pytest.warns(match="effective|Weights|weight|rows|sorted"):
        found = js.offline.evaluate(log, [], agents={"now": agent}, clip=np.inf)
    value = found.estimates.set_index(["policy", "estimator"]).value["now", "importance_weighted"]
    assert value == pytest.approx(np.mean(served * np.arange(1.0, ROWS + 1)), 1e-5)
    assert (found.best, found.agent) == ("now", agent)


def written(logger, requests, folder, **flags):
    choices = logger.choose(requests)
    records = logger.records(requests, choices, np.arange(1, ROWS + 1))
    if "c" in records[0]:
        (folder / "log").write_text("\n".join(map(json.dumps, records)))
    else:
        pd.DataFrame(records).to_csv(folder / "log", index=False, sep=";", decimal=",")
        flags = {role: role for role in ("action", "reward", "propensity", "offered")}
    return js.data.load_log(folder / "log", keep_requests=True, **flags), requests, choices


def trained(agent, rows, actions):
    return agent.fit(rows, np.random.default_rng(0).normal(size=len(rows)), actions)


def test_contexts_reach_it_unscaled_and_it_may_lack_an_action(tmp_path):
    agent = trained(js.Agent(js.oful(), DIM, actions=NAMES[:0:-1]), arms(0, 60), NAMES[1:] * 30)
    log, contexts, choices = written(named(floor=1), 5 + 9 * arms(1, ROWS), tmp_path)
    assert_judged_as_served(agent, log, contexts, choices)
    replay = js.envs.replay(contexts, choices.action, np.arange(1, ROWS + 1), 1 / 3)
    assert_judged_as_served(agent, replay, contexts, choices)
    with pytest.raises(
        ValueError, match="now: The agent takes 2 numbers, but the log's context has 3"
    ):
        js.offline.evaluate(log, [], agents={"now": js.Agent(js.oful(), 2, actions=NAMES)})


def test_it_keeps_the_actions_whose_names_the_log_spells_otherwise(tmp_path):
    names = (" mail", "call ", "7.0")
    agent = trained(js.Agent(js.oful(), DIM, actions=names), arms(0, 60), names * 20)
    logger = js.Agent(js.uniform(), DIM, actions=names)
    assert_judged_as_served(agent, *written(logger, 5 + 9 * arms(1, ROWS), tmp_path))


def test_raw_rows_get_its_own_encoding_and_not_the_logs(tmp_path):
    people = pd.DataFrame({"age": 9 * arms(0, 60)[:, 0], "zip": ["007", "7"] * 30})
    table = js.data.load(people, labelled=False, categorical=["zip"], scale="standard")
    agent = trained(js.Agent(js.oful(), encoding=table, actions=NAMES), people, NAMES * 20)
    logger = js.Agent(js.oful(), encoding=table, actions=NAMES, floor=1)
    older = people[:ROWS].assign(age=people["age"] / 4 + 5)
    assert_judged_as_served(agent, *written(logger, older, tmp_path))


def test_arms_come_back_from_their_records(tmp_path):
    agent = shared().fit(arms(0, 60), arms(0, 60) @ WEIGHTS)
    requests = [arms(row, 2 + row % 3) for row in range(ROWS)]
    assert_judged_as_served(agent, *written(shared(floor=1), requests, tmp_path, dim=16))
    alike = np.array([arms(row, 3) for row in range(ROWS)])
    choices = shared(floor=1).choose(alike)
    replay = js.envs.replay(alike, choices.action, np.arange(1, ROWS + 1), 1 / 3)
    assert_judged_as_served(agent, replay, alike, choices)


@pytest.mark.parametrize("names", [(), NAMES])
def test_hashed_requests_get_its_own_hashing(names, tmp_path):
    listed = {} if names else {"_multi": {name: {name: 1} for name in NAMES}}
    requests = [{"user": {"age": age}, **listed} for age in arms(0, 60)[:, 0].tolist()]
    settings = {"encoding": js.data.Encoding.hashing(names, dim=8)}
    agent = trained(js.Agent(js.oful(), **settings), requests, NAMES * 20)
    logger = js.Agent(js.oful(), floor=1, **settings)
    assert_judged_as_served(agent, *written(logger, requests[:ROWS], tmp_path, dim=16))
