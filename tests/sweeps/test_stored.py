"""Saved states, and the files of each released format, which every later release must open."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import xarray as xr
from click.testing import CliRunner

import jaxsketch as js
from jaxsketch.cli import main

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
ROWS = np.float32((np.arange(21 * 40).reshape(21, 40) ** 3 % 1009 - 504) / 2048)
REWARDS = ROWS[:, 0]
STATES = {  # Each has seen ROWS and REWARDS.
    "oful": (js.oful(), lambda: reference.Ridge(40)),
    "soful": (js.soful(4), lambda: reference.Sketched(40, 4)),
    "blocked": (js.soful(4, block=4), lambda: reference.Sketched(40, 4, block=4)),
    "sketched_ucb": (js.sketched_ucb(32, ridge=1.0), lambda: reference.Ridge(40)),
}


@pytest.mark.parametrize("name", STATES)
def test_a_format_1_state_opens_and_goes_on(name):
    policy, make = STATES[name]
    state, dense = js.load_state(FORMAT_1 / f"{name}.npz", policy.init(40)), make()
    state = jax.jit(policy.update)(state, ROWS, 0, 1.0)
    for row, reward in (*zip(ROWS, REWARDS, strict=True), (ROWS[0], 1.0)):
        dense.update(row, reward)
    assert max(reference.errors(jax.jit(policy.predict)(state, ROWS), dense.predict(ROWS))) < 1e-4


def test_a_format_1_folder_opens_and_is_reported(tmp_path, unrendered):
    folder = shutil.copytree(FORMAT_1 / "sweep", tmp_path / "sweep")
    results = xr.load_dataset(folder / "results.nc")
    assert results.attrs["format_version"] == 1
    assert results.policy.values.tolist() == ["oful", "soful"]
    best = REWARDS.reshape(7, 3).max(axis=1).cumsum()
    np.testing.assert_allclose((results.reward + results.regret)[1, 2], best, rtol=1e-5)
    assert CliRunner().invoke(main, ["report", str(folder)]).exit_code == 0
    assert (folder / "report.html").exists()


def test_a_smaller_sweep_leaves_the_results_of_a_format_1_folder_in_place(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "sweep", tmp_path / "sweep")
    stored = {path: path.read_bytes() for path in (folder / "results.nc", *folder.rglob("*.npz"))}
    env = js.envs.from_arrays(ROWS.reshape(7, 3, 40), REWARDS.reshape(7, 3))
    with pytest.warns(UserWarning, match="first release stored|results-fewer-1") as said:
        js.sweep("uniform", env, 1, out=folder)
    assert len(said) == 2
    assert all(path.read_bytes() == content for path, content in stored.items())


def test_a_format_1_folder_refuses_other_data(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "sweep", tmp_path / "sweep")
    env = js.envs.from_arrays(ROWS.reshape(7, 3, 40), -REWARDS.reshape(7, 3))
    with pytest.raises(ValueError, match="the data differ"):
        js.sweep("uniform", env, 1, out=folder)


SERVICE = """
import sys, jax, jaxsketch as js
policy, env = js.sketched_ts(3, block=4), js.envs.linear(6, num_arms=4)
state = js.load_state(sys.argv[1], policy.init(6))
print(js.simulate(jax.random.key(0), policy, env, 30, state=state, start=30).action.tolist())
"""


@pytest.mark.slow
def test_a_state_survives_a_restart(tmp_path):
    key, policy, env = jax.random.key(0), js.sketched_ts(3, block=4), js.envs.linear(6, num_arms=4)
    js.save_state(tmp_path / "state", js.simulate(key, policy, env, 30).state)
    resumed = subprocess.check_output(
        [sys.executable, "-c", SERVICE, tmp_path / "state"], text=True
    )
    assert resumed.strip() == str(js.simulate(key, policy, env, 60).action[30:].tolist())


def test_a_users_state_may_hold_keys_and_python_numbers(tmp_path):
    state = {"key": jax.random.key(5), "count": 3, "nested": [jnp.arange(2.0), None]}
    js.save_state(tmp_path / "state.npz", state)
    loaded = js.load_state(tmp_path / "state.npz", state | {"key": jax.random.key(0), "count": 0})
    assert jax.tree.all(jax.tree.map(lambda a, b: bool(jnp.all(a == b)), loaded, state))


def test_a_state_that_does_not_fit_is_refused(tmp_path):
    path = FORMAT_1 / "soful.npz"
    with pytest.raises(ValueError, match=r"basis is float32 \(4, 40\), not float32 \(5, 40\)"):
        js.load_state(path, jax.eval_shape(lambda: js.soful(5).init(40)))
    with pytest.raises(ValueError, match="another kind of policy"):
        js.load_state(path, js.uniform().init(40))
    (tmp_path / "torn").write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="damaged"):
        js.load_state(tmp_path / "torn", ())
    np.savez(tmp_path / "newer.npz", jaxsketch_state_version=99)
    with pytest.raises(ValueError, match="newer jaxsketch"):
        js.load_state(tmp_path / "newer.npz", ())
