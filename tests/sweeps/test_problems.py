"""Sweeps over several problems. Tiny hand-made parts keep the compilations few and short."""

import functools
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxsketch as js
from jaxsketch._storage import _problems


class Ladder(NamedTuple):
    """Arm k pays k × step on average."""

    arms: np.ndarray = np.ones((3, 10), np.float32)
    step: float = np.float32(1)
    horizon: int | None = None

    def init(self, key):
        return None

    def draw(self, key, world, t):
        expected = jnp.arange(3) * self.step
        return js.envs.Round(self.arms, expected + t % 2, expected)


def steps(dim, step=1.0, length=6):
    """All its numbers are traced, so that one program serves every problem of a size."""
    arms = np.broadcast_to(np.float32(1), (3, dim))
    return Ladder(arms, np.float32(step), np.int32(length))


class Plays(NamedTuple):
    arm: float

    def init(self, dim):
        return jnp.zeros(dim)

    def select(self, key, state, arms):
        return jnp.int32(self.arm)

    def update(self, state, arms, action, reward):
        return state


def plays(arm=0.0, sketch_size=2):
    return Plays(arm)


def table(sign=1.0, rounds=6):
    rewards = sign * np.tile(np.arange(3.0), (rounds, 1))
    return js.envs.from_arrays(np.ones((rounds, 3, 10)), rewards)


# With one shape of chunk, few programs are compiled.
uniform = functools.partial(js.sweep, "uniform", chunk_size=2)


def final(results):
    return results["regret"].sel(round=results["horizon"]).mean("seed").values.tolist()


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    out, calls = tmp_path_factory.mktemp("mixed"), []
    envs = {"short": steps(10), "wide": steps(20, 2.0, length=9)}
    results = js.sweep(
        plays,
        envs,
        2,
        arm=[0, 1],
        sketch_size=["20%", 2],
        points=3,
        chunk_size=2,
        out=out,
        attrs={"who": "me", "data": {name: name.upper() for name in envs}},
        progress=lambda *call: calls.append(call),
    )
    return results, out, calls


def test_problems_of_different_sizes_and_lengths(mixed):
    results, out, calls = mixed
    assert results["regret"].dims == ("problem", "config", "seed", "round")
    assert results["problem"].values.tolist() == ["short", "wide"]
    assert results["round"].values.tolist() == [2, 3, 4, 6, 9]
    assert results["label"].values.tolist()[:2] == ["plays m=20% arm=0", "plays m=2 arm=0"]
    assert results["sketch_size"].values.tolist() == [[2] * 4, [4, 2, 4, 2]]
    assert results["state_bytes"].values[:, 0].tolist() == [40, 80]
    assert final(results) == [[12, 12, 6, 6], [36, 36, 18, 18]]
    xr.testing.assert_identical(xr.load_dataset(out / "results.nc"), results)
    assert results.attrs["format_version"] == 2
    done, totals = zip(*calls, strict=True)
    assert list(done) == sorted(done)
    assert set(totals) == {done[-1]} == {2 * (2 * 6 + 4 * 9)}


def test_one_problem_comes_back_as_if_swept_alone(mixed):
    env, attrs = steps(20, 2.0, length=9), {"who": "me", "data": "WIDE"}
    axes = {"arm": [0, 1], "sketch_size": ["20%", 2]}
    alone = js.sweep(plays, env, 2, points=3, attrs=attrs, chunk_size=2, **axes)
    stored = xr.load_dataset(mixed[1] / "results.nc")
    own = js.stats.by_problem(stored)["wide"]
    differ = ["label", "seconds", "seconds_std", "compile_seconds"]
    xr.testing.assert_identical(own.drop_vars(differ), alone.drop_vars(differ))
    assert js.stats.paired_difference(stored.sel(problem="wide"), 0, 2, "regret").value == 18


@pytest.mark.parametrize("spectra", [([3.0, 2.0], [1.0]), (None, [1.0]), ([1.0], None)])
def test_problems_may_differ_in_their_spectra(mixed, spectra):
    parts = js.stats.by_problem(mixed[0])
    for label, spectrum in zip(parts, spectra, strict=True):
        if spectrum:
            parts[label] = parts[label].assign(spectrum=("component", spectrum))
    for label, own in js.stats.by_problem(_problems.join(parts, {})).items():
        xr.testing.assert_identical(own, parts[label])


def test_statistics_never_mix_problems(mixed):
    results = mixed[0]
    summary = js.stats.summary(results)
    assert summary.loc["wide", "regret"].tolist() == [36, 36, 18, 18]
    assert summary.loc["wide", "dim"].tolist() == [20] * 4
    band = js.stats.mean_interval(results, "regret").sel(round=6, config=0)
    assert band["value"].values.tolist() == [12, 24]
    assert js.stats.quantiles(results, q=0.5).dims == ("problem", "config", "round")
    for function in (js.stats.paired_difference, js.stats.kept_share, js.stats.regret_ratio):
        with pytest.raises(ValueError, match=r"hold 2 problems.*sel\(problem='short'\)"):
            function(results, 0, 1)


def test_a_constructor_is_crossed_with_its_axes_and_held_one_at_a_time():
    made = []

    def make(dim, step=1.0):
        assert not any(env() for env in made)
        env = steps(dim, step)
        made.append(weakref.ref(env.arms))
        return env

    results = uniform(make, 2, dim=[10], step=iter([1.0, 2.0, 1.0]))
    assert results["problem"].values.tolist() == ["dim=10 step=1", "dim=10 step=2"]
    assert (results["step"].values.tolist(), results["dim"].values.tolist()) == ([1, 2], [10, 10])
    (first,), (second,) = final(results)
    assert second == 2 * first > 0


def test_the_form_of_the_call_decides_the_shape():
    assert "problem" not in uniform(steps, 2, dim=10).dims
    horizons = {"Ladder": 2, "Ladder#2": None}
    with ThreadPoolExecutor(1) as pool:
        found = uniform([steps(10), steps(10)], 2, horizons, executor=pool)
    assert found["horizon"].values.tolist() == [2, 6]


def test_an_axis_that_both_sides_take():
    def make(arm):
        return steps(10, step=arm)

    with pytest.raises(ValueError, match="Both the environment and the policy plays"):
        js.sweep(plays, make, 2, arm=[1.0, 2.0])
    apart = js.sweep(plays, make, 2, env_arm=[2.0], arm=[0, 1], chunk_size=2)
    assert (apart["env_arm"].dims, apart["arm"].dims) == (("problem",), ("config",))
    assert final(apart) == [[24, 12]]
    told = js.sweep({"told": lambda arm: Plays(arm)}, make, 2, arm=[1.0], chunk_size=2)
    assert final(told) == [[6]]
    assert js.stats.summary(told)["arm_argument"].tolist() == [1]


@pytest.mark.parametrize(
    ("env", "keywords", "message"),
    [
        (steps, {"dim": [10], "stpe": [1]}, "No policy or environment here takes 'stpe'.*step"),
        (steps, {"step": [1, 2]}, "steps needs a dim"),
        (Ladder, {"step": [1.0, 2.0]}, "In the problem step=1: .*give a horizon"),
        ([steps(10), steps(10)], {"step": [1, 2]}, "No policy here takes 'step'"),
        ([], {}, "env is empty"),
        ({3: steps(10)}, {}, "name must be text"),
        ([steps(10), "digits"], {}, "In the problem str: An environment needs a method"),
        (js.envs.linear, {"dim": [4, -1], "horizon": 5}, "In the problem dim=-1: dim"),
        ([steps(10), Ladder()], {}, "In the problem Ladder#2: .*give a horizon"),
        ([steps(10), table()], {"horizon": 7}, "In the problem from_arrays: .*has 6 rounds"),
        ({"a": steps(10)}, {"horizon": {"b": 3}}, "horizon has nothing for the problem 'a'"),
        (steps(10), {"horizon": {"b": 3}}, "horizon is given by problem"),
        (js.envs.fixed, {"arms": np.eye(2), "parameter": [1, 2]}, "arms is a table"),
        ([steps(10), steps(10**8)], {"memory": "1GB"}, "In the problem Ladder#2"),
        (steps, {"dim": [1, 2, 3], "length": 2000, "memory": "500kB"}, "The results need"),
    ],
)
def test_what_is_bad_is_refused_before_anything_runs(env, keywords, message, tmp_path, slices):
    with pytest.raises(ValueError, match=message):
        uniform(env, 2, out=tmp_path / "out", **keywords)
    assert not slices
    assert not (tmp_path / "out").exists()


def test_a_folder_grows_by_problems_and_loses_nothing(tmp_path, slices):
    sweep = functools.partial(uniform, seeds=2, out=tmp_path)
    sweep(table())
    whole = sweep({"down": table(-1), "up": table()})
    assert sum(runs for runs, _ in slices) == 2 * 2
    assert [path.name for path in tmp_path.glob("*.nc")] == ["results.nc"]
    with pytest.warns(UserWarning, match="kept as results-earlier-1.nc"):
        sweep({"renamed": table(-1)})
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results-earlier-1.nc"), whole)
    with pytest.raises(ValueError, match=r"In the problem down: .*its horizon is 6, not 3"):
        sweep({"new": steps(10), "down": table(-1)}, horizon=3)
    assert sum(runs for runs, _ in slices) == 2 * 2


def test_a_stopped_sweep_goes_on_with_what_is_missing(tmp_path, slices):
    def stop(done, total):
        if 2 * done >= total and any(tmp_path.glob("problems/*/chunks/*.npz")):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        uniform(steps, 2, dim=10, step=[1.0, 2.0], out=tmp_path, progress=stop)
    uniform(steps, 2, dim=10, step=[2.0, 1.0], out=tmp_path)
    assert sum(runs for runs, _ in slices) == 2 * 2


def test_a_folder_is_not_taken_over(mixed, tmp_path):
    with pytest.raises(ValueError, match="holds a sweep over several problems"):
        js.sweep(plays, steps(10), 2, out=mixed[1])
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(ValueError, match="would be overwritten"):
        uniform([steps(10)], 2, out=tmp_path)

    def second(done, total):
        uniform([steps(20)], 2, out=tmp_path / "busy")

    with pytest.raises(ValueError, match="Another sweep is writing"):
        uniform([steps(10)], 2, out=tmp_path / "busy", progress=second)


def test_each_problem_gets_its_own_tuned_settings(tmp_path):
    problems = {"dim": 10, "step": [1.0, -1.0], "length": 120}
    settings = {"over": {"arm": [0, 2]}, "sketch_size": "20%", "budget": 1, "chunk_size": 2}
    tuning = js.tune(plays, steps, 2, out=tmp_path, **settings, **problems)
    assert len(list(tmp_path.glob("problems/*/results.nc"))) == 2
    chosen = {"step=1": {"arm": 2.0}, "step=-1": {"arm": 0.0}}
    entry = {"policy": plays, "name": "plays", "sketch_size": "20%", "per_problem": chosen}
    assert tuning.configs == [entry]
    assert list(tuning.results) == list(chosen)

    untuned = {"policy": plays, "sketch_size": "20%", "arm": 1}
    results = js.sweep([*tuning.configs, untuned], steps, 2, chunk_size=2, **problems)
    assert results["label"].values.tolist() == ["plays m=20% arm=tuned", "plays m=20% arm=1"]
    assert results["arm"].values.tolist() == [[2, 1], [0, 1]]
    assert results["tuned"].values.tolist() == [True, False]
    assert final(results) == [[0, 120], [0, 120]]
    with pytest.raises(ValueError, match="nothing for the problem 'step=3'"):
        js.sweep(tuning.configs, steps, 2, dim=10, step=[3.0])
    with pytest.raises(ValueError, match="needs problems that have names"):
        js.sweep(tuning.configs, steps(10), 2)


def test_a_wrapper_may_belong_to_one_problem():
    def swapped(policy, arm):
        return Plays(arm)

    envs, wrap = {"plain": steps(10), "swapped": steps(10)}, {"plain": (), "swapped": swapped}
    results = uniform(envs, 2, wrap=wrap, arm=[1.0, 2.0])
    plain, wrapped = final(results)
    assert (plain[0], wrapped) == (plain[1], [6, 0])
    np.testing.assert_array_equal(results["arm"], [[np.nan, np.nan], [1, 2]])
