"""A run that float32 cannot serve is played again in float64, on the same rounds."""

import concurrent.futures as futures
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxsketch as js
from jaxsketch.envs._float64 import in_float64

ARMS = np.random.default_rng(0).normal(size=(3, 6))
MEANS = ARMS @ ARMS[0]
LONG = js.envs.fixed(1e8 * ARMS, ARMS[0] / 1e8)
BEST = 2 * MEANS.max() - MEANS[1:].sum()  # The regret of trying each arm once.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class SometimesLong(NamedTuple):
    """Its draws name no type, so that they would all change under `enable_x64`."""

    arms: np.ndarray = ARMS

    def init(self, key):
        return jnp.where(jax.random.bernoulli(key, 0.7), 1e8, 10.0)

    def draw(self, key, world, t):
        return js.envs.Round(world * self.arms, MEANS + jax.random.normal(key, (3,)) / 10, MEANS)


def offered(state, arms, action, round):
    return round.rewards[0]


def run(seeds=8, **options):
    settings = {"ridge": [1.0, 1e14], "diagnostics": [offered], "chunk_size": 4}
    return js.sweep("oful", SometimesLong(), seeds, 200, **settings, **options)


def test_the_marked_runs_are_replaced_and_stored(tmp_path, slices):
    found = run(out=tmp_path)
    first = jax.vmap(lambda seed: js.rounds(jax.random.key(seed), SometimesLong(), 200))(
        np.arange(8)
    )
    is_long = np.abs(first.arms).max(axis=(1, 2, 3)) > 1e6
    assert 1 < is_long.sum() < 8
    np.testing.assert_array_equal(found.rerun_in_float64, [is_long, [False] * 8])
    assert not found.imprecise.any()
    np.testing.assert_allclose(found.regret[0, is_long, -1], BEST, rtol=1e-5)
    np.testing.assert_allclose(found.offered[0], first.rewards[..., 0], rtol=1e-6)
    assert sum(runs for runs, _ in slices) == 16 + is_long.sum()
    assert f"{is_long.sum()} runs of oful ridge=1 needed" in str(js.report.recommend(found))

    slices.clear()
    more = run(10, out=tmp_path)
    assert sum(runs for runs, _ in slices) == 4 + more.rerun_in_float64[:, 8:].sum()
    stored = xr.load_dataset(tmp_path / "results.nc").isel(seed=slice(8))
    for name in ("regret", "rerun_in_float64"):
        np.testing.assert_array_equal(stored[name], found[name])


def test_on_several_problems_and_an_executor():
    problems = {"long": LONG, "short": js.envs.fixed(10 * ARMS, ARMS[0] / 10)}
    with futures.ThreadPoolExecutor(1) as pool:
        found = js.sweep("oful", problems, 4, 200, executor=pool, chunk_size=4)
    assert found.rerun_in_float64.mean(["config", "seed"]).values.tolist() == [1, 0]
    np.testing.assert_allclose(found.regret[0, ..., -1], BEST, rtol=1e-5)


def test_tuning_judges_by_the_runs_in_float64():
    # In float32 the small ridge loses about 60, and the large one, which explores too long, 20.
    over = {"ridge": [1.0, 1e18]}
    tuning = js.tune("oful", LONG, 4, 200, over=over, beta=1.0, chunk_size=4, budget=2400)
    assert tuning.configs[0]["ridge"] == 1


def test_what_float64_cannot_serve_stays_marked():
    env = js.envs.fixed(1e18 * ARMS, ARMS[0] / 1e18)
    with pytest.warns(UserWarning, match="In float64, rounding decides the choices of oful"):
        found = js.sweep("oful", env, 4, 200, chunk_size=4)
    assert found.imprecise.all()
    assert "Rounding decided the choices of oful" in str(js.report.recommend(found))


def test_rewards_with_a_large_offset_are_learnt_in_float64():
    rows = np.random.default_rng(0).normal(size=(2000, 8))
    rows[:, 0] = 1

    def play(offset):
        env = js.envs.regression(rows, rows[:, 1:].mean(axis=1) + offset)
        return js.sweep("oful", env, 4, 1000, ridge=1e-6, points=1)

    plain, offset = play(0), play(1e4)
    assert offset.rerun_in_float64.all() > plain.rerun_in_float64.any()
    assert offset.regret.mean() < 2 * plain.regret.mean()


def test_a_part_that_insists_on_float32_keeps_its_mark():
    class Narrow:
        def init(self, dim):
            return jnp.zeros(dim, jnp.float32)

        def select(self, key, state, arms):
            return 0

        def update(self, state, arms, action, reward):
            return state + arms[action]

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = js.sweep({"narrow": Narrow}, js.envs.fixed(np.eye(2), [1e3, 0]), 1, 20)
    assert "cannot be played in float64" in str(caught[0].message)
    assert found.imprecise.all() > found.rerun_in_float64.any()


TABLE, LABELS = np.random.default_rng(0).normal(size=(30, 4)), np.arange(30) % 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: js.envs.fatigue(js.envs.linear(4, 3, fixed_arms=True)),
        lambda: js.envs.classification(TABLE, LABELS),
        lambda: js.envs.embeddings(TABLE, 3),
        lambda: js.envs.replay(TABLE, LABELS, TABLE[:, 0], np.full(30, 1 / 3)),
    ],
)
def test_a_key_gives_the_same_rounds_in_float64(make):
    def rounds(env):
        return js.rounds(jax.random.key(1), env, actions=LABELS[:8])

    narrow, wide = rounds(make()), in_float64(make())
    with jax.enable_x64(True):
        wide = rounds(wide)
    assert wide.arms.dtype == np.float64
    for found, expected in zip(*map(jax.tree.leaves, (wide, narrow)), strict=True):
        np.testing.assert_allclose(np.float64(found), np.float64(expected), atol=1e-6)
