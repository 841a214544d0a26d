"""What was written against a release, or stored by it, works in every later one."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from release import scenarios, surface

import jaxsketch as js

RELEASE = Path(__file__).parents[1] / "fixtures" / "format-1"
SURFACE = Path(__file__).parent  # The names and flags of the latest release.


def breaks(name, released, now):
    """Each way in which a call that fitted `released` could fail to fit `now`."""
    found = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(now)}
    for place, (parameter, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [kind for _, kind, _ in now] and parameter != "_":
                yield f"{name} no longer takes *{parameter}"
        elif parameter not in found:
            yield f"{name} no longer takes {parameter}"
        elif kind != "KEYWORD_ONLY" and found[parameter][:2] != (place, kind):
            yield f"{name} has moved {parameter}"
        elif default not in ("required", found[parameter][2]):
            yield f"{name} has another default for {parameter}"
    before = {parameter for parameter, *_ in released}
    for parameter, kind, default in now:
        if default == "required" and not kind.startswith("VAR_") and parameter not in before:
            yield f"{name} now needs {parameter}"


def test_every_released_name_takes_its_released_arguments():
    released, now = json.loads((SURFACE / "names.json").read_text()), surface.names()
    assert sorted(released.keys() - now.keys()) == []
    signed = {name: old for name, old in released.items() if old is not None}
    assert [text for name, old in signed.items() for text in breaks(name, old, now[name])] == []


def test_every_released_flag_is_read_as_it_was():
    now = surface.flags()
    for flag, (takes_value, repeats, choices) in json.loads(
        (SURFACE / "flags.json").read_text()
    ).items():
        assert now[flag][0] == takes_value, flag
        assert now[flag][1] >= repeats, flag
        assert not now[flag][2] or set(choices) <= set(now[flag][2]), flag


@pytest.mark.parametrize("name", scenarios.POLICIES)
def test_a_stored_state_goes_on_as_it_did(name):
    policy = scenarios.POLICIES[name]()
    state = js.load_state(
        RELEASE / "states" / f"{name}.npz", jax.eval_shape(lambda: policy.init(6))
    )
    with np.load(RELEASE / "predictions.npz") as released:
        found = scenarios.learn(policy, state, range(11, 19))[1]
        np.testing.assert_allclose(found, released[name], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", [n for n in scenarios.environments() if n != "killed"])
def test_a_stored_folder_opens_and_extends(name, tmp_path):
    folder = shutil.copytree(RELEASE / "folders" / name, tmp_path / name)
    stored = xr.load_dataset(folder / "results.nc")
    assert len(js.stats.summary(stored)) == 1
    with pytest.warns(UserWarning, match="first release stored this folder"):
        more = scenarios.sweep(name, folder, seeds=4)
    assert not more.failed.any()
    # Its runs were played again, so the rounds of a seed have not changed.
    np.testing.assert_allclose(more.reward.isel(seed=[0, 1]), stored.reward, atol=1e-5)
    kept = (xr.load_dataset(path).isel(seed=[0, 1]) for path in folder.glob("*.nc"))
    assert any(np.array_equal(results.reward, stored.reward) for results in kept)


def test_a_folder_that_was_killed_midway_is_finished(tmp_path):
    found = scenarios.sweep("killed", shutil.copytree(RELEASE / "folders/killed", tmp_path / "out"))
    np.testing.assert_array_equal(found.regret, scenarios.sweep("killed", None).regret)


@pytest.mark.parametrize(
    ("own", "twin"),
    [
        ("own_sketch", js.linear_policy(js.sketches.diagonal(), js.thompson())),
        ("own_exploration", js.oful(beta=1.0)),
    ],
)
def test_a_part_written_as_the_guide_said_plays_as_its_built_in_twin(own, twin):
    key, env = jax.random.key(0), js.envs.from_arrays(scenarios.ARMS, scenarios.REWARDS)
    found = js.simulate(key, scenarios.POLICIES[own](), env)
    np.testing.assert_array_equal(found.action, js.simulate(key, twin, env).action)
