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

import jaxsketch as js
from jaxsketch.sweeps import compiling, plan, timing

TWO_ARMS = js.envs.fixed(np.eye(2), [1.0, 0.0])


class Fixed(NamedTuple):
    arm: int

    def init(self, dim):
        return ()

    def select(self, key, state, arms):
        return jnp.asarray(self.arm, jnp.int32)

    def update(self, state, arms, action, reward):
        return state


@pytest.fixture
def compilations(monkeypatch):
    seen, original = [], compiling._compile
    monkeypatch.setattr(compiling, "_programs", compiling.Cache())
    monkeypatch.setattr(compiling, "_compile", lambda *a: seen.append(a[0]) or original(*a))
    return seen


def test_a_sweep_is_its_runs_done_singly(float64):
    # Its draws are whole numbers. Floats are drawn in float32, whose rounding the compiler affects.
    table = np.random.default_rng(0).normal(size=(100, 9)) / 3
    env = js.envs.regression(table[:, 1:], table[:, 0], num_arms=4)
    found = js.sweep("soful", env, [7, 2], 60, sketch_size=3, ridge=[0.1, 1], beta=[0.5, 2])
    assert dict(found.reward.sizes) == {"config": 4, "seed": 2, "round": 60}
    assert found["round"].values.tolist() == list(range(1, 61))
    for config in range(4):
        for seed in (7, 2):
            row = found.sel(config=config, seed=seed)
            policy = js.soful(3, float(row.ridge), float(row.beta))
            trace = js.simulate(jax.random.key(seed), policy, env, 60)
            np.testing.assert_allclose(row.regret, np.cumsum(trace.regret), atol=1e-9)
            np.testing.assert_allclose(row.reward, np.cumsum(trace.reward), atol=1e-9)
            np.testing.assert_allclose(row.final_shrinkage, trace.state.sketch.shrinkage)
    expected = js.rounds(jax.random.key(2), env, 60).expected.mean(axis=1).sum()
    np.testing.assert_allclose(found.uniform_reward.sel(seed=2), expected)


def test_coordinates_diagnostics_and_one_compilation_a_shape(compilations):
    env = js.envs.fixed(np.eye(3, 10), np.full(10, 0.3))
    policies = [{"policy": "oful", "beta": "theory"}, "soful", "uniform"]
    axes = {"sketch_size": ["20%", 4], "capacity": 4, "ridge": [1, 2], "compensate": True}
    found = js.sweep(policies, env, 2, 25, points=4, diagnostics=["leverage", "radius"], **axes)
    assert len(compilations) == 3 + 1  # And one to time the size that was padded.
    assert found["round"].values.tolist() == [7, 14, 21, 25]
    assert found.policy.values.tolist() == ["oful"] * 2 + ["soful"] * 4 + ["uniform"]
    assert found.sketch_size.values.tolist() == [0, 0, 2, 2, 4, 4, 0]
    assert found.radius.values.tolist() == ["oful"] * 2 + ["constant"] * 4 + [""]
    np.testing.assert_array_equal(found.beta, [np.nan] * 2 + [1] * 4 + [np.nan])
    np.testing.assert_array_equal(found.compensate, [np.nan] * 2 + [1] * 4 + [np.nan])
    assert len(set(found.label.values)) == 7
    assert (found.leverage[:6].diff("round") > 0).all()
    assert (found.radius_value[:2].diff("round") > 0).all()
    assert found.leverage[6].isnull().all()
    assert found.final_shrinkage[2].mean() > found.final_shrinkage[4].mean()


def test_a_users_constructors_get_the_axes_that_they_name():
    def branching(level=0.0):
        return Fixed(1 if level > 0.5 else 0)

    env = js.envs.from_arrays(np.ones((5, 3, 2)), np.tile([0.0, 1.0, 3.0], (5, 1)))
    found = js.sweep({"branching": branching, "ready": Fixed(2)}, env, 1, level=[0.0, 1.0], ridge=2)
    assert found.reward[:, 0, -1].values.tolist() == [0, 5, 15]


def test_a_plain_object_is_an_environment_and_may_change_between_sweeps():
    class Pays:
        def __init__(self, rewards):
            self.rewards = rewards

        def init(self, key):
            return None

        def draw(self, key, world, t):
            return js.envs.Round(jnp.eye(2), jnp.asarray(self.rewards))

    env, totals = Pays([1.0, 0.0]), []
    for first in (1.0, 1.0, 2.0):
        env.rewards[0] = first
        found = js.sweep({"first": Fixed(0)}, env, 2, 5)
        totals.append(found.reward[0, 0, -1].item())
    assert totals == [5, 5, 10]
    assert found.regret.isnull().all()


def test_a_run_that_meets_a_nan_is_flagged_and_the_rest_stand():
    features, labels = small_sweep.table()
    features[5] = np.nan
    found = small_sweep.run(env=js.envs.classification(features, labels), horizon=1500)
    clean = small_sweep.run(horizon=1500)
    failed = found.failed.values
    assert 0 < failed.sum() < failed.size
    assert np.isnan(found.reward.values[failed]).all()
    np.testing.assert_array_equal(found.reward.values[~failed], clean.reward.values[~failed])
    summary = js.stats.summary(found)
    assert summary["failed"].tolist() == failed.sum(axis=1).tolist()
    assert np.isfinite(summary["reward"]).all()


def test_a_total_still_grows_after_ten_million_rounds():
    class Steady(NamedTuple):
        def init(self, key):
            return None

        def draw(self, key, world, t):
            return js.envs.Round(jnp.ones((2, 1)), jnp.array([0.1, 0.3]), jnp.array([0.1, 0.3]))

    found = js.sweep({"first": Fixed(0)}, Steady(), 1, 10**7).isel(round=-1)
    assert found["round"] == 10**7
    np.testing.assert_allclose([found.reward.item(), found.regret.item()], [1e6, 2e6], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ridge": [1, 0]}, "ridge .* got 0"),
        ({"ridge": [1, -1]}, "ridge .* got -1"),
        ({"ridge": [np.nan]}, "ridge .* got nan"),
        ({"beta": [1, -2]}, "beta .* got -2"),
        ({"sketch_size": [4, 0]}, "sketch_size .* got 0"),
        ({"sketch_size": [2.5], "policies": "oful"}, "sketch_size .* got 2.5"),
        ({"sketch_size": "x%"}, "share above 0%"),
        ({"ridge": []}, "ridge is empty"),
        ({"rigde": 1}, "No policy here takes 'rigde'"),
        ({"policies": "sofull"}, "Unknown policy 'sofull'"),
        ({"beta": "theory"}, "--noise and --parameter-norm"),
        ({"seeds": 0}, "seeds .* got 0"),
        ({"seeds": [1, 1]}, "must all differ"),
        ({"memory": "lots"}, "memory must be a size"),
        ({"memory": "1kB"}, r"needs [\d,]+ bytes.*--memory"),
        ({"diagnostics": "wdith"}, "diagnostic 'wdith'.*width"),
        ({"seeds": 10**6, "points": 2500, "beta": range(99)}, "The results need .*--points"),
    ],
)
def test_bad_settings_are_refused_before_anything_runs(changes, message, slices, tmp_path):
    with pytest.raises(ValueError, match=message):
        small_sweep.run(out=tmp_path / "out", **changes)
    assert not slices
    assert not (tmp_path / "out").exists()


def test_an_exact_policy_is_refused_at_100000_features():
    with pytest.raises(ValueError, match="needs 80,000,000,000 bytes"):
        js.sweep("oful", js.envs.linear(100_000, rank=2), 1, 10)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_chunks_cover_each_run_once_in_one_shape_within_the_memory(platform):
    random, env = np.random.default_rng(0), js.envs.linear(256, rank=2)
    found = small_sweep.groups_of("soful", env, sketch_size=[4, 8], ridge=range(1, 8))
    assert len(found) == 2
    group = found[0]
    for _ in range(50):
        seeds = range(random.integers(1, 300))
        machine = plan.Machine(platform, "", 10 ** random.integers(7, 11), random.integers(1, 9))
        runs = [(config, seed) for config in group.values for seed in seeds]
        missing = {runs[0], *(run for run in runs if random.random() < 0.8)}
        chunks = plan.cut(group, seeds, missing, machine, None)
        assert sorted(run for chunk in chunks for run in chunk.runs) == sorted(missing)
        (shape,) = {chunk.shape for chunk in chunks}
        assert np.prod(shape) * group.footprint.peak * machine.workers <= machine.memory


@pytest.mark.slow
def test_several_devices_share_the_work_and_do_not_hang(unbroken):
    script = (
        "import small_sweep; from jaxsketch.sweeps import compiling; found = small_sweep.run();"
        "print(len({key[-2] for key in compiling._programs.slots}), found.reward.sum().item())"
    )
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, timeout=600)
    assert done.stdout.decode().split() == ["2", str(unbroken.reward.sum().item())], done.stderr


def test_built_in_policies_share_a_program_across_horizons(compilations):
    for horizon in (3, 9):
        js.sweep("linear_ts", TWO_ARMS, 1, horizon, beta="theory")
    assert len(compilations) == 1


def test_an_option_that_the_compiler_lacks_loses_no_other():
    known = {"xla_backend_optimization_level": 2}
    assert compiling.known_options(xla_no_such_option=1, **known) == known


def test_the_cost_of_a_round_leaves_out_the_cost_of_a_call(monkeypatch):
    now, first_calls, played = [0.0], iter([0.02]), []

    def play(rounds):
        played.append(rounds)
        now[0] += next(first_calls, 0) + 1024e-6 + rounds * 1e-6

    monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    for rounds, most in ((10, 10), (10, 500), (1024, 1024)):
        assert timing.seconds_a_round(play, rounds, most, 1024) == pytest.approx(2e-6)
        assert max(played) == most


def test_a_brief_run_reports_that_cost(monkeypatch, compilations):
    monkeypatch.setattr(timing, "BRIEF_SECONDS", np.inf)
    monkeypatch.setattr(timing, "seconds_a_round", lambda *_: np.full(3, 8e-6))
    found = js.sweep("uniform", TWO_ARMS, 4, 5, chunk_size=4)
    assert found.seconds.item() == pytest.approx(2e-6)
