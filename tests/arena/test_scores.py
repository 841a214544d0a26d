"""Scores and files, from results that are made up."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsketch as js
from jaxsketch.arena._scores import ratio

ODD = "=<b>a_&$x"
FACTORS = {"reference": [1, 1, 1], "steady": [2, 8, 0.5], ODD: [3, 9, 3], "frail": [1, 1, 1]}


@pytest.fixture(scope="module")
def results():
    base = np.random.default_rng(0).gamma(4.0, size=(3, 1, 6)) * [[[1]], [[100]], [[0.01]]]
    factors = np.transpose(list(FACTORS.values()))
    regret = base * factors[..., None]
    regret[2, 3, 4] = np.nan
    edges = np.full((3, 4), "", object)
    edges[1, 1] = "beta = 9 is the highest tried"
    cells = ("problem", "policy")
    facts = {"test": [False, False, True], "linear": [True, False, True], "about": ["…"] * 3}
    facts |= {name: [5] * 3 for name in ("dim", "num_arms", "horizon")}
    return xr.Dataset(
        {
            "regret": ((*cells, "seed"), regret),
            "seconds": (cells, 0.1 / factors),
            "state_bytes": (cells, np.tile([1000, 10, 0, 1000], (3, 1))),
            "settings": (cells, np.full((3, 4), "")),
            "edges": (cells, edges),
        },
        {
            "problem": ["one", "two", "three"],
            "policy": list(FACTORS),
            "tuned": ("policy", [False] * 4),
            **{name: ("problem", values) for name, values in facts.items()},
        },
        dict.fromkeys(("device", "dtype", "jaxsketch_version", "jax_version"), "any")
        | {"suite_version": 1, "quick": 0, "skipped": "four is skipped: it is absent."},
    )


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("arena")
    (folder / "scores.csv").write_text("mine")
    with pytest.warns(UserWarning, match="scores.csv was edited"):
        js.arena.write(results, folder)
    return folder


def test_scores_are_geometric_means_and_paired(results):
    scores = js.arena.scores(results).set_index(["policy", "set"]).loc["steady"]
    expected = {"all": 2, "training": 4, "test": 0.5, "linear training": 2, "linear test": 0.5}
    for column in ("regret_ratio", "ratio_low", "ratio_high"):  # Pairing removes all the noise.
        assert scores[column].to_dict() == pytest.approx(expected)
    overall = scores.loc["all"]
    assert (overall.worst, overall.worst_problem, overall.edges) == (pytest.approx(8), "two", 1)
    assert (overall.time_ratio, overall.memory_ratio) == pytest.approx((0.5, 0.01))


def test_an_interval_holds_the_truth_95_times_in_100():
    random = np.random.default_rng(1)
    shape = (5, 4000, 16)  # Each "policy" is a trial, and a seed's luck is shared by all problems.
    bar = random.gamma(4.0, size=shape)
    regret = 1.5 * bar * random.gamma(20.0, 1 / 20, shape[1:]) * random.gamma(9.0, 1 / 9, shape)
    _, low, high = ratio(regret, bar)
    assert np.mean((low < 1.5) & (high > 1.5)) == pytest.approx(0.945, abs=0.015)


def test_a_failed_run_is_not_averaged_away(results, folder):
    table = js.arena.table(results).query("policy == 'frail'")
    assert table["failed"].tolist() == [0, 0, 1]
    assert table[["regret", "regret_ratio"]].isna().all(axis=1).tolist() == [False, False, True]
    scores = js.arena.scores(results).set_index(["policy", "set"]).loc["frail", "regret_ratio"]
    assert scores[["all", "training", "test"]].isna().tolist() == [True, False, True]
    for name in ("report.html", "arena.tex"):
        text = (folder / name).read_text()
        assert "Runs of frail failed on three (1 of 6)" in text
        assert "steady on two: the best point is on the grid" in text
        assert "four is skipped" in text


def test_the_csv(results, folder):
    table = pd.read_csv(folder / "arena.csv")
    columns = "problem,policy,regret,regret_se,regret_ratio,seconds,state_bytes"
    assert list(table)[:7] == columns.split(",")
    row, runs = table.iloc[5], results["regret"].sel(problem="two", policy="steady").values
    assert (row.problem, row.policy, row.set) == ("two", "steady", "training")
    expected = runs.mean(), runs.std(ddof=1) / 6**0.5, 8
    assert (row.regret, row.regret_se, row.regret_ratio) == pytest.approx(expected)
    assert table["policy"][2] == f"'{ODD}"


def test_the_best_rival_is_bold(folder):
    rows = dict(
        re.findall(
            r"^(\w+|Mean, all)\S* & \S* & (.*) \\\\", (folder / "arena.tex").read_text(), re.M
        )
    )
    assert rows["one"] == r"2.00 & 3.00 & \textbf{1.00}"
    assert rows["three"] == r"\textbf{0.50} & 3.00 & failed"
    assert rows["Mean, all"] == r"\textbf{2.00} & 4.33 & failed"


def test_a_name_stays_text(folder):
    page = (folder / "report.html").read_text()
    assert ODD not in page
    assert "=&lt;b&gt;a_&amp;$x" in page
    assert r"a\_\&\$x" in (folder / "scores.tex").read_text()


def test_someone_elses_file_is_kept(folder):
    assert (folder / "scores.csv").read_text() == "mine"
    assert len(pd.read_csv(folder / "scores-2.csv")) == 5 * 4
