"""Bad input is refused before anything runs, by name and value."""

import inspect
import re

import jax
import numpy as np
import pandas as pd
import pytest
from core.support import named

import jaxsketch as js
from jaxsketch import envs
from jaxsketch.policies.catalogue import NAMED

KEY, EYE = jax.random.key(0), np.eye(3)
BAD_SETTINGS = {
    "ridge": [0, -1, np.nan, np.inf, "1", [1, 2]],
    "beta": [-0.5, np.nan, "large"],
    "sketch_size": [0, 2.5, -3, True],
    "block": [0, 1.5, "half"],
    "compensate": ["no", 2],
}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        (name, setting)
        for name, make in NAMED.items()
        for setting in BAD_SETTINGS
        if setting in inspect.signature(make).parameters
    ],
)
def test_a_bad_setting(name, setting):
    for value in BAD_SETTINGS[setting]:
        with pytest.raises(ValueError, match=f"{setting} .*{re.escape(str(value))}"):
            named(name, **{setting: value})


def call(method, *arguments):
    policy = js.oful()
    front = (KEY,) if method == "select" else ()
    return jax.eval_shape(lambda: getattr(policy, method)(*front, policy.init(3), *arguments))


def play(env=None, policy=None, **keywords):
    env = env or envs.from_arrays(np.ones((5, 2, 3)), np.ones((5, 2)))
    return js.simulate(KEY, policy or js.oful(), env, **keywords)


BAD_CALLS = {
    "at most capacity (4), got 5": lambda: js.soful(5, capacity=4),
    "needs capacity=": lambda: jax.eval_shape(js.soful, 3),
    "dim must be a whole number": lambda: js.oful().init(0),
    "shape (K, 3), got (3,)": lambda: call("select", EYE[0]),
    "shape (K, 3), got (2, 2)": lambda: call("predict", np.eye(2)),
    "one bool for each of the 3 arms": lambda: call("select", EYE, np.ones(2, bool)),
    "from 0 to 2, got 3": lambda: call("update", EYE, 3, 1.0),
    "from 0 to 2, got -2": lambda: call("update", EYE, np.int64(-2), 1.0),
    "must be scalars": lambda: call("update", EYE, 0, np.ones(3)),
    "needs a method init": lambda: play(policy=object()),
    "give a horizon": lambda: play(envs.linear(3)),
    "horizon must be a whole number": lambda: play(horizon=0),
    "has 5 rounds, but the horizon asks for 6": lambda: play(horizon=4, start=2),
    "No diagnostic 'covered'": lambda: play(diagnostics=["covered"]),
    "rank must be at most dim (3), got 4": lambda: envs.linear(3, rank=4),
    "noise must be": lambda: envs.linear(3, noise=-1),
    "two classes or more": lambda: envs.classification(EYE, [1, 1, 1]),
    "each of the 3 rows": lambda: envs.classification(EYE, [0, 1]),
    "no value in row 1": lambda: envs.classification(EYE, [0, np.nan, 1]),
    "no value in row 2": lambda: envs.multiclass(EYE, pd.array(["a", "b", None], "string")),
    "target 2 is not among": lambda: envs.classification(EYE, [0, 1, 1], target=2),
    "rewards must have shape (5, 2)": lambda: envs.from_arrays(np.ones((5, 2, 3)), EYE),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_a_bad_call(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        BAD_CALLS[message]()
