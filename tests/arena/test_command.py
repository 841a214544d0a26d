"""The whole command, on a suite of one tiny problem, with policies that are quick to compile."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsketch as js
from jaxsketch.arena import PROBLEMS, _files, _reference, _run
from jaxsketch.cli import _terminal, main
from jaxsketch.sweeps import workers

OWN = """
import jax.numpy as jnp

class Aim:
    '''It plays the last arm unless its knob is 30, and then the first.'''

    def __init__(self, knob=1.0):
        self.knob = knob

    def init(self, dim):
        return jnp.zeros(())

    def select(self, key, state, arms):
        return jnp.where(self.knob == 30, 0, len(arms) - 1)

    def update(self, state, arms, action, reward):
        return state

    def search_space(self):
        return {"knob": (1.0, 10.0, 30.0)}
"""
HORIZON = 32


def arena(*flags):
    """Here `flat` has two arms, of which the first pays 2 more; the reference plays at random."""
    env = js.envs.fixed(np.eye(2), [2.0, 0.0])
    tiny = dataclasses.replace(PROBLEMS["flat"], make=lambda _: env, horizon=HORIZON)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_terminal, "keep_compilations", lambda: None)
        patch.setattr(_run, "_BASELINES", ("uniform",))
        patch.setattr(_reference, "reference", lambda ridge, beta: js.uniform())
        patch.setitem(PROBLEMS, "flat", tiny)
        return CliRunner().invoke(main, ["arena", *map(str, flags)], catch_exceptions=False)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    (folder / "own.py").write_text(OWN)
    flags = ["--policy", f"{folder / 'own.py'}:Aim", "--problems", "flat,mushroom", "--seeds", 4]
    result = arena(*flags, "--data", folder, "--out", folder / "out")
    assert result.exit_code == 0, result.output
    return result, folder / "out"


def test_a_users_policy_plays_untuned_and_tuned(played):
    rows = pd.read_csv(played[1] / "arena.csv").set_index("policy")
    assert rows.index.tolist() == ["reference", "own:Aim", "own:Aim (tuned)", "uniform"]
    assert rows["regret"].tolist()[1:3] == [2 * HORIZON, 0]
    assert rows["settings"]["own:Aim (tuned)"] == "knob=30"
    np.testing.assert_allclose(rows["regret_ratio"], rows["regret"] / rows["regret"]["reference"])
    assert rows["regret"]["reference"] == rows["regret"]["uniform"]  # The seeds are paired.
    assert rows["edges"].isna().all()
    assert (rows["seconds"] > 0).all()
    assert "own:Aim (tuned)" in played[0].stdout


def test_absent_data_are_skipped_with_a_word(played):
    assert played[0].stderr.count("mushroom is skipped") == 1
    assert "mushroom is skipped" in (played[1] / "report.html").read_text()


def test_a_repeat_plays_nothing(played, monkeypatch):
    out = played[1]
    before = (out / "arena.csv").read_text().splitlines()
    monkeypatch.setattr(workers, "run_slice", lambda *_: pytest.fail("A run was played again."))
    monkeypatch.setattr(_files, "render", lambda draw, dpi: b"")
    result = arena("--policy", "uniform", "--problems", "flat", "--seeds", 4, "--out", out)
    assert result.exit_code == 0, result.output
    assert (out / "arena.csv").read_text().splitlines() == [before[row] for row in (0, 1, 4)]


def test_the_reference_is_ridge_regression_with_an_all_but_free_intercept():
    random = np.random.default_rng(0)
    rows = random.normal(size=(40, 2))
    rewards = rows @ [1.0, -2.0] + 100 + random.normal(size=40)

    @jax.jit
    def fit(ridge):
        policy = js.arena.reference(ridge)
        return policy.predict(policy.update_batch(policy.init(2), rows, rewards), rows)

    design = np.column_stack([rows, np.ones(40)])
    weights = np.linalg.solve(design.T @ design + np.diag([30, 30, 1 / 900]), design.T @ rewards)
    np.testing.assert_allclose(fit(30.0).mean, design @ weights, atol=0.01)


def test_the_candidates():
    labels, asked = _run.read_policies(["soful", "sketched_ucb", "greedy"], {})
    found = [(label, own.get("sketch_size"), own in asked) for own, label in labels.items()]
    assert found == [
        ("soful", 32, True),
        ("sketched_ucb", 16, True),
        ("greedy", None, True),
        ("uniform", None, False),
    ]
    labels, _ = _run.read_policies("soful", {"sketch_size": [4, 8]})
    assert list(labels.values()) == ["soful m=4", "soful m=8", "greedy", "uniform"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--problems flta", "flta"),
        ("--quick --problems long", "long is not in the quick suite"),
        ("--quick --problems test", "None of these problems"),
        ("--policy ofull", "Unknown policy"),
        ("--policy reference=oful", "the arena's own"),
        ("--policy soful --sketch-size 20%", "sketch sizes in rows"),
        ("--policy oful --set beta=theory", "give beta as a number"),
        ("--set seeds=3", "cannot set seeds"),
        ("--problems mnist", "No problem is left"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flags, message, tmp_path):
    result = arena(*flags.split(), "--data", tmp_path, "--out", tmp_path / "out")
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.stderr
