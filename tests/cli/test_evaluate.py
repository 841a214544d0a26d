import json

import numpy as np
import pandas as pd
import pytest

import jaxsketch as js

ROWS = 600
ROLES = "--action offer --reward click --propensity 0.5"
ODD = "<b>=$x$"


@pytest.fixture
def rows(tmp_path):
    """Each city clicks on one of two offers. One's name is markup, and a formula."""
    rng = np.random.default_rng(0)
    cities, offers = rng.integers(2, size=(2, ROWS))
    table = pd.DataFrame(
        {
            "city": np.array(["Oslo", "Rome"])[cities],
            "offer": np.array(["skis", ODD])[offers],
            "click": (rng.random(ROWS) < np.where(cities == offers, 0.8, 0.2)).astype(int),
        }
    )
    table.to_csv(tmp_path / "log.csv", index=False)
    return table


def values(folder, estimator="doubly_robust"):
    return (
        pd.read_csv(folder / "estimates.csv").query("estimator == @estimator").set_index("policy")
    )


def usual(agent, request):
    choices = agent.choose([request] * 4)
    return max(choices, key=lambda choice: choice.probability).action


def test_the_answer_the_files_and_the_agent(command, rows, tmp_path):
    result = command(f"evaluate log.csv {ROLES} --out out --policy", "<i>$a$=oful")
    assert result.stdout.startswith("<i>$a$ beats the logger, with a lift of +0.")
    assert "smallest class" not in result.output
    table = values(tmp_path / "out")
    assert list(table) == ["estimator", "value", "low", "high", "effective_sample_size"]
    assert list(table.index) == ["logger", "uniform", "<i>$a$"]
    assert table.value["logger"] == pytest.approx(rows.click.mean())
    assert table.low["<i>$a$"] < 0.8 < table.high["<i>$a$"]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;i&gt;$a$ beats the logger" in page
    assert "<i>" not in page
    agent = js.Agent.load("out/agent.npz")
    assert [usual(agent, {"city": city}) for city in ("Oslo", "Rome")] == ["skis", ODD]


def test_costs_and_files_that_are_not_ours(command, rows, tmp_path, undrawn):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "agent.npz").write_text("mine")
    flags = ROLES.replace("--reward", "--cost")
    result = command(f"evaluate log.csv {flags} --policy oful --in-order --floor 0 --out out")
    assert (tmp_path / "out" / "agent.npz").read_text() == "mine"
    assert "out/agent-2.npz" in result.stdout
    assert values(tmp_path / "out").value["logger"] == pytest.approx(-rows.click[60:].mean())
    choice = js.Agent.load("out/agent-2.npz").choose({"city": "Rome"})
    assert (choice.action, choice.probability) == ("skis", 1)


def test_two_logs_of_one_name_keep_both_their_agents(command, rows, tmp_path, undrawn):
    for month, own in {"jan": rows, "feb": rows[::-1]}.items():
        (tmp_path / month).mkdir()
        own.to_csv(f"{month}/log.csv", index=False)
    for month, folder in [("jan", ""), ("feb", "-2"), ("jan", ""), ("feb", "-2")]:
        result = command(f"evaluate {month}/log.csv {ROLES} --policy oful")
        assert f"results/log-evaluation{folder}/agent.npz" in result.stdout
    assert (tmp_path / "results/log-evaluation/agent.npz").stat().st_mode & 0o777 == 0o600


def test_a_log_that_fails_a_check_names_no_winner(command, rows, tmp_path, undrawn):
    result = command("evaluate log.csv --action 2 --reward 3 --propensity 1 --policy oful")
    assert result.stdout.startswith("This log cannot tell whether any policy beats the logger")
    assert "FAULT   The propensity is 1 in every row" in result.stdout
    assert "not shown to beat the logger" in result.stdout
    assert (tmp_path / "results" / "log-evaluation" / "report.html").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--action offer", "needs --reward COLUMN (or --cost), --propensity COLUMN|NUMBER"),
        (f"{ROLES} --item-id id", "--item-id needs --items"),
        (f"{ROLES} --items none.csv", "none.csv: Cannot read the file"),
        (f"{ROLES} --clip 0.5", "clip must be"),
        (f"{ROLES} --set clip=3", "cannot set clip"),
        (f"{ROLES} --policy ofull", "ofull"),
        (f"{ROLES} --out log.csv/out", "Cannot write in log.csv/out"),
    ],
)
def test_bad_flags_are_refused(command, rows, tmp_path, flags, message):
    assert message in command(f"evaluate log.csv {flags}", status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


@pytest.mark.parametrize("kind", ["items", "cb", "dsjson"])
def test_each_kind_of_log_gives_an_agent(command, rows, tmp_path, undrawn, kind):
    goods = [{"_tag": name, "good": {"id": name}} for name in ("skis", ODD)]
    lines, flags, extra, names = [], "--dim 64", {}, ["skis", ODD]
    for city, offer, click in rows.itertuples(index=False):
        label = {"_label_cost": -click, "_label_probability": 0.5, "_labelIndex": int(offer == ODD)}
        record = json.dumps(label | {"c": {"city": city, "_multi": goods}})
        lines.append(
            record if kind == "dsjson" else f"{1 + (offer == ODD)}:{-click}:0.5 | city={city}"
        )
    if kind == "items":
        pd.DataFrame({"id": names, "price": [9, 1]}).to_csv("goods.csv", index=False)
        flags = f"{ROLES} --items goods.csv"
    else:
        (tmp_path / "log.csv").write_text("\n".join(lines))
        extra, names = ({"_multi": goods}, names) if kind == "dsjson" else ({}, [1, 2])
    said = command(f"evaluate log.csv {flags} --policy oful --out out").stdout
    assert "beats the logger, with" in said
    agent = js.Agent.load("out/agent.npz")
    assert [usual(agent, {"city": city, **extra}) for city in ("Oslo", "Rome")] == names


@pytest.mark.parametrize(("name", "rate"), [("bts", 0.0069), ("random", 0.0046)])
@pytest.mark.slow
def test_the_open_bandit_logs_as_they_stand(command, data_dir, tmp_path, undrawn, name, rate):
    items = ["--items", str(data_dir / "obd" / "men-items.csv")] * (name == "random")
    log = str(data_dir / "obd" / f"men-{name}.csv.gz")
    result = command("evaluate --policy greedy --out out", log, *items)
    assert result.stdout.startswith(
        "This log cannot tell whether any policy beats the logger; about"
    )
    assert values(tmp_path / "out").value["logger"] == pytest.approx(rate)
    for estimator, value in [("importance_weighted", 0.0030086), ("self_normalised", 0.0031894)]:
        found = values(tmp_path / "out", estimator).value["uniform"]
        assert found == pytest.approx(value if name == "bts" else rate, abs=1e-7)


def test_a_stored_agent_is_judged_as_it_stands_and_a_lift_can_be_required(
    command, rows, tmp_path, undrawn
):
    command(f"evaluate log.csv {ROLES.replace('reward', 'cost')} --policy oful --out bad")
    served = (tmp_path / "bad" / "agent.npz").read_bytes()
    gate = f"evaluate log.csv {ROLES} --require-lift --out bad --policy bad/agent.npz"
    assert "not written" in command(gate, status=1).stdout
    assert (tmp_path / "bad" / "agent.npz").read_bytes() == served
    assert values(tmp_path / "bad").value["agent.npz"] == pytest.approx(0.2, abs=0.05)
    assert command(f"{gate},oful").stdout.startswith("oful beats the logger")
    assert list(values(tmp_path / "bad").index) == ["logger", "uniform", "agent.npz", "oful"]
    assert "a copy of new" in command(gate.replace("bad/", "new=bad/")).stdout
    assert "ridge cannot be set" in command(f"{gate} --ridge 2", status=2).stderr
