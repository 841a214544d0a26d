from pathlib import Path

import pytest
import xarray as xr

from jaxsketch import report
from jaxsketch.sizing._steps import FIRST_FRESH_SEED as FRESH
from jaxsketch.sweeps import workers

# Arm 1 pays. Only size 4 finds it, and then only with knob = 2, which the exact policy lacks.
CODE = """
from typing import NamedTuple
import jax, jax.numpy as jnp, jaxsketch as js

class Plays(NamedTuple):
    arm: float
    exact: bool = False
    def init(self, dim): return ()
    def select(self, key, state, arms): return jnp.int32(self.arm)
    def update(self, state, arms, action, reward): return state
    def settings(self): return {"exact": self.exact}

def mine(sketch_size, knob=0.0):
    if sketch_size < 4:
        raise ValueError("it needs four rows.")
    return Plays(knob / 2)

def whole():
    return Plays(1, exact=True)

class World:
    def init(self, key): return None
    def draw(self, key, world, t):
        pays = jnp.arange(2.0)
        return js.envs.Round(jnp.eye(2, 5), pays + 1e-3 * jax.random.bits(key) / 2.0**32, pays)
"""


@pytest.mark.slow
def test_a_search_tunes_confirms_on_other_seeds_and_resumes(command, unreported, monkeypatch):
    Path("own.py").write_text(CODE)
    flags = "--policy own:mine,own:whole --env own:World --horizon 5 --seeds 10 --out o"
    said = command(f"run {flags} --sketch-size search --max-seeds 10 --tune-over knob=0,2").stderr
    assert "own:mine is not tried at size 2: it needs four rows." in said
    results = xr.load_dataset("o/results.nc")
    assert results.seed.values.tolist() == list(range(FRESH, FRESH + 10))
    assert (results.knob[1], results.tuned[1]) == (2, True)
    answer = report.recommend(results)
    assert answer.config == 1
    assert "For own:mine, size 4 passed, and 10 fresh seeds confirmed it." in answer.sentence

    monkeypatch.setattr(workers, "run_slice", None)  # Nothing may run again.
    command("run --config o/experiment.toml --allow-code")
    xr.testing.assert_equal(xr.load_dataset("o/results.nc").reward, results.reward)
