"""Which folder belongs to which environment, in every format."""

import inspect
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from release import scenarios
from release.scenarios import ARMS, LABELS, REWARDS, ROWS

import jaxsketch as js
from jaxsketch.envs.base import has_same_rounds
from jaxsketch.envs.catalogue import REVISIONS
from jaxsketch.sweeps import folders
from jaxsketch.sweeps.identity import environment_id

FOLDERS = Path(__file__).parents[1] / "fixtures" / "format-1" / "folders"
HALVES = np.full(60, 0.5)
USERS, ITEMS = np.repeat(np.arange(6), [8, 9, 10, 10, 11, 12]), np.arange(60) % 12
CHANGES = {  # Two values for every argument of every environment.
    "linear": {
        "dim": (4, 5),
        "num_arms": (2, 3),
        "rank": (2, 3),
        "noise": (0.1, 0.2),
        "decay": (0.0, 1.0),
        "noise_type": ("bernoulli", "bounded"),
        "fixed_arms": (False, True),
        "alignment": (0.0, 1.0),
        "drift": (None, 0.1),
        "switch_every": (None, 5),
        "base_rate": (None, 0.1),
        "signal": (None, 0.5),
    },
    "fixed": {
        "arms": (ARMS[0], ARMS[1]),
        "parameter": (ROWS[0], ROWS[1]),
        "noise": (0.1, 0.2),
        "noise_type": ("gaussian", "bounded"),
    },
    "classification": {
        "features": (ROWS, -ROWS),
        "labels": (LABELS, -LABELS),
        "target": (None, 0),
        "replace": (False, True),
    },
    "multiclass": {"features": (ROWS, -ROWS), "labels": (LABELS, -LABELS)},
    "regression": {
        "features": (ROWS, -ROWS),
        "values": (LABELS, -LABELS),
        "num_arms": (2, 3),
        "noise": (0.0, 0.1),
    },
    "embeddings": {"features": (ROWS, -ROWS), "num_arms": (2, 3), "noise": (0.1, 0.2)},
    "ratings": {
        "users": (USERS, np.roll(USERS, 1)),
        "items": (ITEMS, ITEMS % 11),
        "ratings": (ROWS[:, 0], ROWS[:, 1]),
        "features": ("low-rank", dict(enumerate(ROWS))),
        "rank": (None, 1),
        "num_arms": (2, 3),
        "horizon": (None, 2),
        "min_ratings": (8, 10),
        "intercept": (True, False),
    },
    "from_arrays": {
        "arms": (ARMS, -ARMS),
        "rewards": (REWARDS, -REWARDS),
        "expected": (REWARDS, -REWARDS),
        "mask": (None, REWARDS > 0),
    },
    "replay": {
        "contexts": (ROWS, -ROWS),
        "actions": (LABELS, LABELS[::-1]),
        "rewards": (ROWS[:, 0], ROWS[:, 1]),
        "propensities": (HALVES * 0.66, HALVES * 0.68),
        "acceptance": (0.2, 0.3),
        "offered": (None, (LABELS[:, None] + 1) % 3 != np.arange(3)),
        "items": (None, ROWS[:3]),
        "labels": (None, [2, 1, 0]),
        "shuffle": (False, True),
    },
}


@pytest.mark.parametrize("name", REVISIONS)
def test_every_argument_of_an_environment_tells_folders_apart(name):
    make, changes = getattr(js.envs, name), CHANGES[name]
    assert changes.keys() == inspect.signature(make).parameters.keys() - {"counts"}
    first = {argument: values[0] for argument, values in changes.items()}
    ids = [environment_id(make(**first | {n: v[1]})) for n, v in changes.items()]
    assert len({environment_id(make(**first)), *ids}) == len(changes) + 1


def test_so_do_the_counts_of_a_logs_arms():
    logs = (js.envs.replay(ROWS[:5], [0, 1], [0, 1], 0.5, counts=c) for c in ([2, 3], [3, 2]))
    assert len(set(map(environment_id, logs))) == 2


def test_a_format_1_folder_holds_its_own_environment_and_no_other(tmp_path):
    envs = {name: env for name, (env, _) in scenarios.environments().items() if name != "killed"}
    for name, env in envs.items():
        assert [other for other in envs if folders.holds(FOLDERS / other, env)] == [name]
        assert not folders.holds(tmp_path, env)


def test_the_default_folder_is_the_released_one_if_that_exists(tmp_path):
    arguments = (tmp_path, "my data", js.envs.classification(ROWS, LABELS), (None, 2000, ["width"]))
    assert folders.default_folder(*arguments).name == "my_data-80b924"
    (tmp_path / "my_data-f7379b").mkdir()
    assert folders.default_folder(*arguments).name == "my_data-f7379b"


def test_which_environments_give_every_seed_the_same_rounds():
    class Script(scenarios.Coins):
        def init(self, key):
            return self.chances

        def draw(self, key, world, t):
            return js.envs.Round(jnp.eye(2), world * t)

    envs = {name: env for name, (env, _) in scenarios.environments().items()}
    envs["script"] = Script(jnp.ones(2))
    assert [n for n, env in envs.items() if has_same_rounds(env)] == [
        "from_arrays",
        "replay",
        "script",
    ]
    assert [n for n, env in envs.items() if getattr(env, "shared_context", False)] == [
        "multiclass",
        "replay",
    ]
    assert not js.envs.replay(ARMS, LABELS[:20], REWARDS[:, 0], HALVES[:20] / 1.5).shared_context
