"""Policies and environments from the user's files."""

import concurrent.futures as futures
import multiprocessing
import shutil
import sys
import textwrap
from pathlib import Path

import click
import numpy as np
import pytest
import xarray as xr

import jaxsketch as js
from jaxsketch.cli import _own_code, main
from jaxsketch.cli.experiment.running import Experiment
from jaxsketch.sweeps import serialisation, workers

PAYS = js.envs.from_arrays(np.ones((5, 4, 2)), np.tile([0.0, 1.0, 3.0, 7.0], (5, 1)))

MINE = """
import jax.numpy as jnp
import helper

class Mine:
    def __init__(self, shift=0.0):
        self.shift = shift
    def init(self, dim):
        return ()
    def select(self, key, state, arms):
        return jnp.int32(helper.arm() + self.shift)
    def update(self, state, arms, action, reward):
        return state
"""


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(textwrap.dedent(text).lstrip())


def resolved(*words):
    """What each word's function returns, by the policy's name."""
    with click.Context(main):
        entries = _own_code.policies(words)
        return {entry["name"]: entry["policy"]() for entry in entries}


def test_modules_files_and_packages_each_get_their_own_helpers(command):
    uses = "import helper\ndef f(): return helper.X"
    write({"a/mine.py": uses, "a/helper.py": "X = 1", "b/mine.py": uses, "b/helper.py": "X = 2"})
    write({"pack/__init__.py": "", "pack/one.py": "X = 3", "my-own.py": "def f(): return 5"})
    write({"pack/two.py": "from .one import X\nf = lambda: X", "random.py": "f = lambda: 4"})
    path, random = sys.path[:], sys.modules["random"]
    words = ("a/mine.py:f", "b/mine.py:f", "pack.two:f", "Ours (m=8)=pack/two.py:f", "random:f")
    assert resolved(*words, "my-own.py:f") == {
        **{"a/mine.py:f": 1, "b/mine.py:f": 2, "pack.two:f": 3, "Ours (m=8)": 3},
        **{"random:f": 4, "my-own:f": 5},
    }
    assert (sys.path, sys.modules["random"], "helper" in sys.modules) == (path, random, False)
    write({"a/helper.py": "X = 6"})
    assert resolved("a/mine.py:f") == {"mine:f": 6}


@pytest.mark.parametrize(
    ("text", "word", "parts"),
    [
        ("x = 1\ndef f(:", "mine:f", ["mine.py, line 2\n    def f(:", "SyntaxError"]),
        ("x = 1\nimport absent", "mine:f", ["mine.py, line 2", "No module named 'absent'"]),
        ("import sys\nsys.exit(0)", "mine:f", ["mine.py, line 2", "SystemExit"]),
        ("def f():\n  return 1 / 0", "mine:f", ["mine.py, line 2, in f", "ZeroDivisionError"]),
        (MINE, "mine:Mine", ["line 10, in select", "helper.py, line 1, in arm", "NameError"]),
        (MINE.replace("self, dim", "self"), "mine:Mine", ["Mine (mine.py, line 4)", "TypeError"]),
        ("def make(): pass", "mine:make", ["mine:make", "needs a method init"]),
        ("def make(): pass", "mine:mkae", ["mine has no 'mkae'. Did you mean 'make'?"]),
        ("f = 3", "mine:f", ["must be a function or a class"]),
        ("", "mine.py", ["not of the form module:function"]),
        ("", "yours:f", ["There is no module 'yours'"]),
        ("", "code/mine.py:f", ["There is no file code/mine.py"]),
        ("", "a=oful,a=greedy", ["Two policies are named 'a'"]),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 16 else "",
)
def test_an_error_says_where_it_is(command, text, word, parts):
    write({"mine.py": text, "helper.py": "def arm(): return unknown"})
    said = command(f"run synthetic --dim 2 --policy {word}", status=2).stderr
    assert [part for part in parts if part not in said] == []
    assert not Path("results").exists()


WORLD = """
from typing import NamedTuple
import jax, jax.numpy as jnp, jaxsketch as js

class World(NamedTuple):
    pays: jax.Array
    horizon = 5
    def init(self, key):
        return None
    def draw(self, key, world, t):
        return js.envs.Round(jnp.eye(4), self.pays + 0 * jax.random.normal(key), self.pays)

def world(best=2):
    return World(jnp.eye(4)[best])
"""


def test_own_code_is_tuned_for_each_problem_and_run_again_after_an_edit(
    command, unreported, monkeypatch
):
    write({"code/mine.py": MINE + WORLD, "code/helper.py": "def arm(): return 0"})
    line = "run --policy code/mine.py:Mine --env code/mine.py:world --seeds 8"

    def results():
        (path,) = Path("results").glob("*/results.nc")
        return xr.load_dataset(path).isel(round=-1, seed=0), path.with_name("experiment.toml")

    command(f"{line} --set best=1,2 --tune-over shift=1,2")
    found, experiment = results()
    assert found.problem.values.tolist() == ["best=1", "best=2"]
    assert found["shift"].values.tolist() == [[1], [2]]
    assert found.reward.values.tolist() == [[5], [5]]

    write({"code/helper.py": "def arm(): return 1"})
    with monkeypatch.context() as patch:
        patch.chdir("code")
        repeat = f"run --config ../{experiment} --allow-code"
        said = command(f"{repeat} --no-tune --tune-over shift=1").stderr
    assert "The code behind mine:Mine has changed" in said
    assert results()[0].reward.values.tolist() == [[0], [5]]


def test_flags_and_axes_shape_the_same_problems(command, monkeypatch):
    seen = []

    def run(experiment):
        found = experiment.problems
        envs = {problem.label: found.load(problem).env for problem in found.grid.problems}
        seen.append({label: (env.dim, env.num_arms, env.noise) for label, env in envs.items()})

    monkeypatch.setattr(Experiment, "run", run)
    command("run synthetic --dim 2 --arms 3 --noise 0.1,1")
    command("run --env jaxsketch.envs:linear --set dim=2 --arms 3 --set noise=0.1,1")
    assert seen == [{"noise=0.1": (2, 3, 0.1), "noise=1": (2, 3, 1)}] * 2


SHIPPED = """
import dataclasses, functools, pathlib, typing
import jax, jax.numpy as jnp, jaxsketch as js
import tools.near

STEP = int(pathlib.Path(__file__).with_name("step.txt").read_text())

@js.kit.pytree
class Count:
    value: jax.Array
    step: int = js.kit.static()

@jax.tree_util.register_pytree_node_class
class Box:
    def __init__(self, inside): self.inside = inside
    def tree_flatten(self): return (self.inside,), None
    @classmethod
    def tree_unflatten(cls, _, leaves): return cls(*leaves)

@functools.cache
def last():
    import late
    return late.LAST

class Mine(typing.NamedTuple):
    def init(self, dim):
        return Box(Count(jnp.int32(0), STEP))
    def select(self, key, state, arms):
        return tools.near.at_most(state.inside.value, last())
    def update(self, state, arms, action, reward):
        count = state.inside
        return Box(dataclasses.replace(count, value=count.value + count.step))
"""


def test_a_worker_needs_none_of_the_files(command):
    near = "import jax, tools\nat_most = jax.jit(lambda a, b: jax.numpy.minimum(a, b))"
    write({"code/mine.py": SHIPPED, "code/step.txt": "1", "code/late.py": "LAST = 3"})
    write({"code/tools/__init__.py": "", "code/tools/near.py": near})

    class Bare(futures.ProcessPoolExecutor):
        def submit(self, function, *arguments):
            if function is not workers.describe_host:
                shutil.rmtree("code", ignore_errors=True)
            return super().submit(function, *arguments)

    with click.Context(main), Bare(1, multiprocessing.get_context("spawn")) as pool:
        found = js.sweep(_own_code.policies(["code/mine.py:Mine"]), PAYS, 1, executor=pool)
    assert not Path("code").exists()
    assert found.reward[0, 0].values.tolist() == [0, 1, 4, 11, 18]


def test_what_cannot_be_sent_is_refused(command):
    write({"mine.py": "import threading\nLOCK = threading.Lock()\ndef f(): return LOCK"})
    with click.Context(main), pytest.raises(ValueError, match=r"cannot be sent.*lock"):
        serialisation.dumps(_own_code.policies(["mine:f"]))
