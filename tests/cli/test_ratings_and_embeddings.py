"""The command on tables that have no label."""

from pathlib import Path

import numpy as np
import pytest

from jaxsketch.cli.experiment.loading import load_problem
from jaxsketch.sweeps import driver


@pytest.fixture(autouse=True)
def files(command):
    rows = [f"{u}::{i:02}::{1 + (i * u) % 5}::99\n" for u in range(1, 7) for i in range(8 + u)]
    Path("ratings.dat").write_text("".join(rows))
    films = [f"x{i},{['a|b', 'b', 'c'][i % 3]},{i:02}\n" for i in range(14)]
    Path("films.csv").write_text("".join(["title,genres,id\n", *films]))
    np.save("rows.npy", np.random.default_rng(0).normal(size=(30, 4)).round())


def test_ratings_reach_the_sweep_with_the_features_of_a_file(command, monkeypatch):
    def stop(configs, env, seeds, horizon, options):
        raise ValueError(f"{env.rows.shape[1]} features, {env.num_arms} arms, {horizon} rounds")

    monkeypatch.setattr(driver, "run", stop)
    features = "--item-features films.csv --item-id id --drop title"
    run = "--arms 3 --horizon 6 --policy uniform --seeds 1 --out out"
    said = command(f"run ratings.dat --protocol ratings {features} {run}", status=2).stderr
    assert "one of 3 users, who have 12 ratings or more" in said
    assert "4 features, 3 arms, 6 rounds" in said


def test_a_matrix_is_embeddings_unless_a_label_is_asked_for():
    problem = load_problem("rows.npy", 0.25, arms=4)
    assert problem.attrs["protocol"] == "embeddings"
    assert (problem.env.rows.shape, problem.env.noise, problem.env.num_arms) == ((30, 4), 0.25, 4)
    for flags in ({"label": "4"}, {"protocol": "classes"}, {"target": "0"}):
        problem = load_problem("rows.npy", None, **flags)
        assert (problem.attrs["protocol"], problem.env.rows.shape) == ("classes", (30, 3))
    assert load_problem("films.csv", None, protocol="embeddings").env.horizon == 14


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--protocol ratings", "needs DATA"),
        ("ratings.dat --protocol ratings --scale none", "--scale does not apply"),
        ("ratings.dat --protocol ratings --item-features lowrank", "takes low-rank, sparse or"),
        ("ratings.dat --protocol ratings --horizon 8", "needs 17 ratings"),
        ("ratings.dat --user 1", "--user does not apply to --protocol classes"),
        ("rows.npy --label 4 --arms 3", "--arms does not apply to --protocol classes"),
        ("rows.npy --protocol embeddings --label 4", "has no label"),
    ],
)
def test_flags_that_do_not_fit_are_refused(command, line, message):
    assert message in command(f"run {line}", status=2).stderr
