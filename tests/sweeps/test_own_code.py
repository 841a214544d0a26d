"""A sweep never returns the numbers of code that has since changed."""

import concurrent.futures as futures
import functools
import multiprocessing
import os
import subprocess
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_sweep
import xarray as xr

import jaxsketch as js
from jaxsketch.policies import catalogue
from jaxsketch.sweeps import traces

PAYS = js.envs.from_arrays(np.ones((5, 3, 2)), np.tile([0.0, 1.0, 3.0], (5, 1)))

MODULE = """
import jax, jax.numpy as jnp, jaxsketch as js
from typing import NamedTuple

ARM = {arm}

@jax.jit
def favourite():
    return jnp.int32(ARM)

class Mine(NamedTuple):
    def init(self, dim):
        return ()
    def select(self, key, state, arms):
        return favourite()
    def update(self, state, arms, action, reward):
        return state

class World(NamedTuple):
    def init(self, key):
        return favourite() * 1.0
    def draw(self, key, world, t):
        return js.envs.Round(jnp.eye(3), jnp.full(3, world + 10 * favourite()))
"""


@pytest.fixture
def mine(monkeypatch):
    module = types.ModuleType("mine")
    monkeypatch.setitem(sys.modules, "mine", module)
    exec(MODULE.format(arm=1), vars(module))
    return module


def total(results):
    return results.reward[:, 0, -1].values.tolist()


def key_of(policy, env=PAYS, wrap=(), **axes):
    (group,) = small_sweep.groups_of({"it": policy}, env, wrap, **axes)
    (key,) = group.values
    return key


pytestmark = pytest.mark.filterwarnings("ignore:.*is kept as", "ignore:The code behind")


@pytest.mark.parametrize("stored", [False, True])
def test_a_constant_changes_behind_a_jitted_helper(mine, stored, tmp_path):
    out = tmp_path if stored else None
    assert total(js.sweep({"mine": mine.Mine}, PAYS, 1, out=out)) == [5]
    mine.ARM = 2
    assert total(js.sweep({"mine": mine.Mine}, PAYS, 1, out=out)) == [15]


def test_a_changed_environment_runs_again_and_keeps_the_old_results(mine, tmp_path, slices):
    run = functools.partial(js.sweep, "uniform", mine.World(), 1, 2, out=tmp_path)
    assert total(run()) == [22]
    mine.ARM = 2
    with pytest.warns(
        UserWarning, match="behind uniform has changed|kept as results-earlier-1.nc"
    ) as said:
        assert total(run()) == [44]
    assert len(said) == 2
    assert total(xr.load_dataset(tmp_path / "results-earlier-1.nc")) == [22]
    slices.clear()
    mine.ARM = 1
    assert total(run()) == [22]
    assert not slices


@pytest.mark.slow
def test_another_process_finds_the_same_keys(mine):
    script = """
import types
from sweeps.test_own_code import *
exec(MODULE.format(arm=1), vars(mine := types.ModuleType("elsewhere")))
print(*keys(mine))
"""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "7"}
    found = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    assert found.split() == keys(mine)


def keys(mine):
    network = js.mlp_ts(2, hidden=2, replay_size=4, batch_size=2)
    return [key_of(mine.Mine, mine.World()), key_of(network)]


def test_a_worker_that_imported_the_old_code_is_found_out(tmp_path, monkeypatch):
    (tmp_path / "edited.py").write_text(MODULE.format(arm=1))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "edited", raising=False)
    import edited

    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert total(js.sweep({"mine": edited.Mine}, PAYS, 1, executor=pool)) == [5]
        edited.ARM = 2
        with pytest.raises(ValueError, match="On a worker, mine computes something else"):
            js.sweep({"mine": edited.Mine}, PAYS, 1, executor=pool)


def test_a_class_defined_again_with_another_init(mine):
    def define(arm):
        class Again:
            init, update = mine.Mine.init, mine.Mine.update

            def __init__(self):
                self.arm = arm

            def select(self, key, state, arms):
                return jnp.int32(self.arm)

        return Again

    assert key_of(define(1)) == key_of(define(1)) != key_of(define(2))


def test_a_function_given_to_a_built_in_is_known_by_its_trace():
    def radius(scale):
        return lambda known: scale * jnp.log1p(known.round)

    first, same, other = (key_of("oful", beta=radius(scale)) for scale in (1.0, 1.0, 2.0))
    assert first == same != other


def with_own_gradient(step):
    function = jax.custom_vjp(lambda x: x + step)
    function.defvjp(lambda x: (x + step, None), lambda _, slope: (slope,))
    return function


def nested(constant):
    inner = jax.jit(lambda x: x + constant)
    return lambda x: jax.lax.cond(x[0] > 0, inner, lambda x: x, x)


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (nested, np.zeros(2000), 1.0 * (np.arange(2000) == 1000)),
        (with_own_gradient, np.zeros(2000), 1.0 * (np.arange(2000) == 1000)),
        (nested, 1.0, np.nextafter(np.float32(1), 2).item()),
        (lambda seed: lambda x: jax.random.normal(jax.random.key(seed)), 0, 1),
        (lambda key: lambda x: jax.random.normal(key), *jax.random.split(jax.random.key(0))),
        (lambda power: lambda x: x**power, 2, 3),
        (lambda dtype: lambda x: x.astype(dtype), jnp.int32, jnp.uint32),
        (lambda step: lambda x: jax.checkpoint(lambda x: jax.nn.relu(x + step))(x), 1, 2),
        (lambda step: lambda x: jax.lax.scan(lambda c, y: (c + step, y), 0.0, x), 1, 2),
        (lambda step: lambda x: jnp.linalg.solve(jnp.eye(2) * step, x[:2]), 1, 2),
    ],
)
def test_a_trace_sees_every_constant_and_nothing_else(make, first, second):
    def id_of(value):
        with traces.uncached():
            return traces.trace_id(make(value), jnp.ones(2000))

    assert id_of(first) == id_of(first) != id_of(second)


def test_code_behind_a_callback_is_never_reused(mine, tmp_path):
    def ask():
        shape = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.pure_callback(lambda: np.int32(mine.ARM), shape, vmap_method="sequential")

    mine.favourite = ask
    for mine.ARM, earned in ((1, 5), (2, 15)):
        with pytest.warns(UserWarning, match="calls back to Python"):
            assert total(js.sweep({"mine": mine.Mine}, PAYS, 1, out=tmp_path)) == [earned]


@pytest.fixture
def replace_oful(monkeypatch):
    def replace(function):
        monkeypatch.setitem(catalogue.NAMED, "oful", function)
        return key_of("oful")

    return replace


def test_a_built_in_is_known_by_its_name_and_resolved_arguments(replace_oful):
    before = key_of("oful")
    assert before == key_of(js.oful, ridge=1) != key_of("oful", ridge=2)

    def refactored(beta=1.0, ridge=1.0, *, discount=None, prior=None, eager=False):
        return js.uniform()

    assert replace_oful(refactored) == before != key_of("oful", eager=True)
    assert replace_oful(lambda ridge=2.0, beta=1.0: js.uniform()) != before
    assert replace_oful(lambda ridge=1.0, beta=1.0, kind="old": js.uniform()) != before


def test_the_keys_that_folders_hold_never_change():
    env = js.envs.linear(4, num_arms=3)
    assert (
        key_of("linear_ts", env, (js.per_arm, js.delayed), beta="theory", delay=2)
        == "bb0263a878b73fba"
    )


def test_a_correction_runs_its_chunks_again_and_says_so(tmp_path, slices, monkeypatch):
    js.sweep("uniform", PAYS, 1, out=tmp_path)
    monkeypatch.setitem(catalogue.REVISIONS, "uniform", 2)
    with pytest.warns(UserWarning, match="has corrected uniform, so"):
        js.sweep("uniform", PAYS, 1, out=tmp_path)
    assert slices == [(1, 0)] * 2
    assert catalogue.revision("oful", {"discount": 0.9}) == 2
    assert catalogue.revision("oful", {"discount": None}) == 1


def test_renaming_a_users_class_changes_nothing(mine):
    class Renamed(mine.Mine):
        pass

    assert key_of(Renamed) == key_of(mine.Mine)


def test_constructors_that_differ_only_in_an_arguments_name_keep_their_own_values(mine):
    def make(arm):
        class Plays(mine.Mine):
            def select(self, key, state, arms):
                return jnp.int32(arm)

        return Plays()

    found = js.sweep({"a": lambda x=1.0: make(x), "b": lambda y=2.0: make(y)}, PAYS, 1)
    assert total(found) == [5, 15]


class Diary(NamedTuple):
    key: jax.Array
    actions: jax.Array
    tally: jax.Array


class Diarist:
    period = 7  # A plain attribute, which has nothing to do with a clock.

    def init(self, dim, *, key, horizon):
        return Diary(key, jnp.zeros(horizon, jnp.int32), jnp.zeros((), jnp.bfloat16))

    def select(self, key, state, arms):
        return jax.random.randint(state.key, (), 0, len(arms))

    def update(self, state, arms, action, reward):
        key = jax.random.split(state.key)[0]
        return Diary(key, jnp.roll(state.actions, 1).at[0].set(action), state.tally + 1)


def test_a_state_with_a_key_and_an_array_as_long_as_the_horizon_resumes(
    tmp_path, slices, short_slices
):
    def stop(done, total):
        if list(tmp_path.glob("chunks/*.npz")):
            raise KeyboardInterrupt

    env = js.envs.fixed(np.eye(3), [0.0, 1.0, 3.0], noise=0)
    with pytest.raises(KeyboardInterrupt):
        js.sweep({"diarist": Diarist}, env, 1, 5000, out=tmp_path, progress=stop)
    slices.clear()
    found = js.sweep({"diarist": Diarist}, env, 1, 5000, out=tmp_path)
    assert slices[0][1] > 0
    xr.testing.assert_equal(found.reward, js.sweep({"diarist": Diarist}, env, 1, 5000).reward)
    assert not found.failed.any()
    trace = js.simulate(jax.random.key(0), Diarist(), env, 5000)
    assert (trace.reward.sum(), trace.failed) == (found.reward[0, 0, -1], False)


def test_a_folder_is_extended_only_with_the_same_generator(tmp_path):
    env = js.envs.fixed(np.eye(3), [0.0, 1.0, 3.0])
    usual = js.sweep("uniform", env, 1, 5, out=tmp_path)
    with jax.threefry_partitionable(False):
        with pytest.raises(ValueError, match="its jax_threefry_partitionable is True, not False"):
            js.sweep("uniform", env, 2, 5, out=tmp_path)
        other = js.sweep("uniform", env, 1, 5)
        alone = js.simulate(jax.random.key(0), js.uniform(), env, 5)
    np.testing.assert_allclose(total(other), alone.reward.sum(), rtol=1e-6)
    assert total(other) != total(usual)
