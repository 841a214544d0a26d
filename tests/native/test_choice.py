"""When the kernels serve, and when the JAX form does."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxsketch as js
from jaxsketch._core._pytree import pytree
from jaxsketch._kernels import library
from jaxsketch._kernels.library import TARGET, using
from jaxsketch.sketches.exact import Exact
from jaxsketch.sweeps import compiling

ROOT, KEY = Path(__file__).parents[2], jax.random.key(0)
ENV = js.envs.classification(np.random.default_rng(0).normal(size=(60, 6)), np.arange(60) % 3)


def uses_kernel(policy, env=ENV, **options):
    run = jax.jit(lambda key: js.simulate(key, policy, env, 8, **options).regret)
    return TARGET in run.lower(KEY).as_text()


@pytree
class Doubled(Exact):
    def whiten(self, state, vectors):
        return 2 * super().whiten(state, vectors)


def test_wrappers_and_reacting_environments_use_the_kernels_of_single_steps():
    assert uses_kernel(js.delayed(js.per_arm(js.oful()), delay=2))
    assert uses_kernel(js.oful(), js.envs.fatigue(js.envs.fixed(np.eye(3), np.ones(3))))
    assert uses_kernel(js.oful(beta=js.theory.radius()), diagnostics=["width"])


def test_a_subclass_a_discount_and_float64_take_the_jax_form():
    assert not uses_kernel(js.linear_policy(Doubled(1.0), js.optimism()))
    assert not uses_kernel(js.soful(2, discount=0.9))
    with jax.enable_x64(True):
        assert not uses_kernel(js.oful(), js.envs.fixed(np.eye(3), np.ones(3)))


def test_another_device_and_an_export_take_the_jax_form():
    run = jax.jit(lambda key: js.simulate(key, js.oful(), ENV, 8).regret)
    assert TARGET not in run.trace(KEY).lower(lowering_platforms=("tpu",)).as_text()
    exported = jax.export.export(run)(KEY)
    assert TARGET not in exported.mlir_module()
    np.testing.assert_array_equal(exported.call(KEY), run(KEY))


def test_a_derivative_of_a_program_that_was_traced_already_takes_the_jax_form():
    @jax.jit
    def width(ridge):
        policy = js.oful(ridge)
        state = policy.update(policy.init(2), jnp.eye(2), 0, 1.0)
        return policy.predict(state, jnp.eye(2)).width[0]

    assert TARGET in width.lower(3.0).as_text()
    np.testing.assert_allclose(jax.grad(width)(3.0), -0.5 * 4.0**-1.5, rtol=1e-5)


@pytest.mark.filterwarnings("error:This release of jaxsketch has corrected")
def test_a_sweep_records_its_backend_and_reuses_no_runs_of_another(tmp_path):
    def run(**options):
        found = js.sweep(["oful", "uniform"], ENV, 4, 16, out=tmp_path, **options)
        return found.backend.values.tolist(), found.regret.values

    (plain, expected), (native, found) = run(backend="jax"), run()
    assert (plain, native) == (["jax", "jax"], ["native", "jax"])
    np.testing.assert_array_equal(found, expected)
    assert xr.load_dataset(tmp_path / "results.nc").backend.values.tolist() == native
    with pytest.raises(ValueError, match="backend must be"):
        run(backend="gpu")


def test_the_policies_of_a_sweep_share_one_drawing(monkeypatch):
    monkeypatch.setattr(compiling, "_drawings", drawings := compiling.Cache())
    js.sweep(["oful", "linear_ts", "soful", "auto"], ENV, 6, 16, sketch_size=3)
    assert sum(isinstance(slot[1], jax.stages.Compiled) for slot in drawings.slots.values()) == 1


def test_missing_kernels_are_an_error_only_if_they_are_asked_for(monkeypatch):
    monkeypatch.setattr(library, "load", lambda: library.Library(None, "They were not built."))
    assert "JAX form" in library.describe()
    with using("native"), pytest.raises(ValueError, match="They were not built"):
        js.sweep("oful", ENV, 2, 4)


@pytest.mark.slow
def test_without_a_compiler_the_package_installs_and_plays_in_jax(tmp_path):
    def python(code, folder, **variables):
        variables = os.environ | {"JAXSKETCH_KERNELS": ""} | variables
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, cwd=folder, env=variables, text=True).strip()

    build = "from hatchling import build; print(build.build_{}({!r}))"
    sdist = tmp_path / python(build.format("sdist", str(tmp_path)), ROOT).split()[-1]
    subprocess.run(["tar", "xf", sdist], cwd=tmp_path, check=True)
    source = tmp_path / sdist.name.removesuffix(".tar.gz")
    assert list(source.glob("jaxsketch/_kernels/src/*.cc"))
    wheel = python(build.format("wheel", str(tmp_path)), source, CXX="no-such-compiler").split()[-1]
    assert wheel.endswith("none-any.whl")
    zipfile.ZipFile(tmp_path / wheel).extractall(tmp_path / "site")
    play = "import jaxsketch as js; print(js.sweep('oful', js.envs.linear(2), 2, 4).backend.item())"
    assert python(play, tmp_path / "site") == "jax"
