import json

import numpy as np
import pandas as pd
import pytest

import jaxsketch as js
from jaxsketch.data import DataError

LOG = "id,x,action\n007,1,a\n7,2,b\nA1,3,a\n12345678901234567891,4,b\nlast,5,a\n"
CLEAN = "id,reward\n007,0.5\n7,2\n12345678901234567891,4\nlast,1\n"


@pytest.fixture
def load(tmp_path):
    def read(rewards, log=LOG, **flags):
        (tmp_path / "log.csv").write_text(log)
        (tmp_path / "rewards.csv").write_bytes(rewards.encode())
        flags = {"action": "action", "propensity": 0.5, "no_reward": -1} | flags
        return js.data.load_log(tmp_path / "log.csv", rewards=tmp_path / "rewards.csv", **flags)

    return read


@pytest.mark.parametrize(
    "rewards",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace("0.5", "0,5"),
        CLEAN.replace("id,reward", "Event ID,click"),
        CLEAN.replace("\n7,", "\n7.0,").replace("last", "LAST"),
        CLEAN + "7,2\n7,2.0\n7,\nA1,\nother,9\n",
    ],
)
def test_rewards_as_people_save_them(load, rewards):
    log = load(rewards)
    assert log.rewards.tolist() == [0.5, 2, -1, 4, 1]
    assert log.encoding.table.input_names() == ["x"]


@pytest.mark.parametrize(
    ("rewards", "flags", "message"),
    [
        (CLEAN, {"no_reward": None}, "No reward came for 1 decision, such as 'A1'.*--no-reward 0"),
        (CLEAN + "7,3\n", {}, "rewards.csv: Line 6.*'7' has another value in line 3"),
        (CLEAN + ",3\n", {}, "Line 6.*the id is missing"),
        (CLEAN + "A1,maybe\n", {}, "Line 6.*maybe"),
        (CLEAN.replace("567891,", "500000,"), {}, "spreadsheet"),
        (CLEAN.replace("12345678901234567891", "1.23457E+19"), {}, "spreadsheet"),
        (CLEAN.replace("007", "07"), {}, "spreadsheet"),
        ("id,reward\nq,1\n", {}, "No reward has the id of a decision"),
        ("id,click,paid\n7,1,2\n", {}, "--reward or --cost"),
        (CLEAN, {"log": LOG + "7,6,a\n"}, "log.csv: Line 7.*'7' comes twice"),
        (CLEAN, {"wait": 5}, "--timestamp"),
        (CLEAN, {"no_reward": np.nan}, "finite"),
    ],
)
def test_what_cannot_be_joined_is_refused_with_its_cause(load, rewards, flags, message):
    with pytest.raises(DataError, match=message):
        load(rewards, **flags)


def test_costs_and_the_logs_own_rewards(load):
    log = load(CLEAN.replace("reward", "cost"), LOG.replace(",x,", ",reward,"), no_reward=9)
    assert log.rewards.tolist() == [-0.5, -2, -9, -4, -1]
    assert log.encoding.table.input_names() == []


@pytest.mark.parametrize("known", ["times", "wait", "neither"])
def test_decisions_too_recent_to_have_a_reward_do_not_bias_the_mean(known):
    """Half of the decisions earn 1, after up to 2,000 s. The files end at 8,000 s."""
    rng, seconds = np.random.default_rng(0), np.arange(8000)
    came = np.where(rng.random(8000) < 0.5, seconds + rng.uniform(0, 2000, 8000), np.inf)
    dates = pd.to_datetime(1.8e9 + seconds, unit="s").astype(str)
    log = pd.DataFrame({"id": seconds, "time": dates, "a": seconds % 2}).sample(frac=1)
    rewards = pd.DataFrame({"id": seconds, "time": 1.8e12 + 1e3 * came, "r": 1})[came < 8000]
    found = js.data.load_log(
        log,
        action="a",
        propensity=0.5,
        timestamp="time",
        rewards=rewards if known == "times" else rewards[["id", "r"]],
        no_reward=0,
        wait=2000 if known == "wait" else None,
    )
    assert len(found) == pytest.approx(6000, abs=500 if known == "neither" else 40)
    assert found.rewards.mean() == pytest.approx(0.5, abs=0.015)
    assert len(rewards) / 8000 < 0.45


def test_the_records_of_arms_are_joined_by_their_event_ids(tmp_path):
    agent, offers = js.Agent(js.oful(), 3), np.random.default_rng(0).normal(size=(4, 5, 3))
    choices = agent.choose(offers)
    lines = [json.dumps(event) for event in agent.records(offers, choices)]
    (tmp_path / "log.json").write_text("\n".join(lines))
    rewards = pd.DataFrame({"id": [choices[2].id, choices[0].id], "reward": [3, 2]})
    log = js.data.load_log(tmp_path / "log.json", rewards=rewards, no_reward=0)
    assert (log.rewards.tolist(), log.actions.tolist()) == ([2, 0, 3], choices.action[:3].tolist())
    with pytest.raises(DataError, match="--rewards FILE"):
        js.data.load_log(tmp_path / "log.json")
