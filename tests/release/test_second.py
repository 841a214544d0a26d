"""What the second release stored opens whole, and can be gone on from."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from release import second
from slow import sparing

import jaxsketch as js
from jaxsketch.cli import _terminal, main

STORED = Path(__file__).parents[1] / "fixtures" / "format-2"
THEN = json.loads((STORED / "predictions.json").read_text())


def assert_predicts(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Calls the command in a copy of the stored folders."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    monkeypatch.setattr(_terminal, "keep_compilations", lambda: None)  # It is process-wide.
    return lambda line: main(line.split(), standalone_mode=False)


@pytest.mark.parametrize("name", second.POLICIES)
def test_a_state_and_an_agent_of_auto_predict_as_they_did_and_learn_on(name):
    make, rounds = second.POLICIES[name]
    policy, agent = make(), js.Agent.load(STORED / f"agent-{name}.npz")
    like = jax.eval_shape(lambda: policy.init(6))
    for state in (js.load_state(STORED / f"state-{name}.npz", like, policy=policy), agent.state):
        assert_predicts(second.predictions(name, policy, state), THEN[name][0])
        later = second.learn(name, policy, state, range(rounds, 19))
        # The estimator has changed since, so it can only come close to one that met every round.
        fresh = second.learn(name, policy, policy.init(6), range(19))
        found, (mean, width) = (second.predictions(name, policy, own) for own in (later, fresh))
        assert (abs(found[0] - mean) < width / 2).all()
        np.testing.assert_allclose(np.log(found[1]), np.log(width), atol=np.log(2))


@pytest.mark.parametrize("name", second.OTHERS)
def test_other_states_of_self_tuning_predict_as_they_did(name):
    policy = second.OTHERS[name]()
    like = jax.eval_shape(lambda: policy.init(6, num_arms=3))
    state = js.load_state(STORED / f"state-{name}.npz", like, policy=policy)
    assert_predicts(second.predictions(name, policy, state), THEN[name][0])
    assert np.isfinite(
        second.predictions(name, policy, second.learn(name, policy, state, [0]))
    ).all()


def test_an_old_state_with_another_sketch_asks_for_its_policy():
    like = jax.eval_shape(lambda: second.OTHERS["directions"]().init(6))
    with pytest.raises(ValueError, match="Give that as policy="):
        js.load_state(STORED / "state-directions.npz", like)


@pytest.mark.parametrize("name", sparing(["table", "items", "hashed"], "hashed"))
def test_the_agent_of_an_evaluation_expects_what_it_did(name):
    agent = js.Agent.load(STORED / name / "agent.npz")
    assert_predicts(second.served(agent, second.VISITORS), THEN[name])


@pytest.mark.parametrize("name", ["run", "problems"])
def test_a_run_is_extended_by_its_experiment_file(name, command, unrendered):
    stored = xr.load_dataset(f"{name}/results.nc")
    command(f"run --config {name}/experiment.toml --seeds 3")
    more = xr.load_dataset(f"{name}/results.nc")
    assert more.sizes["seed"] == 3
    np.testing.assert_array_equal(more.reward.isel(seed=[0, 1]), stored.reward)
    assert not list(Path(name).glob("*-2.*"))


def test_an_arena_is_taken_up(command):
    stored = pd.read_csv("arena/arena.csv")
    command(f"{second.COMMANDS['arena']} --out arena")
    found, is_reused = pd.read_csv("arena/arena.csv"), stored.policy != "reference"
    np.testing.assert_array_equal(found.regret[is_reused], stored.regret[is_reused])
    # The reference is played again, and its rounding depends on the processor.
    np.testing.assert_allclose(found.regret, stored.regret, rtol=1e-6)
