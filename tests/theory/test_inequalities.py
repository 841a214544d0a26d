"""Each inequality holds over hundreds of seeded runs, and fails once a term is taken from it."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
import reference

import jaxsketch as js
from jaxsketch import theory

pytestmark = pytest.mark.slow

RUNS, HORIZON, DIM, ARMS, NOISE, DELTA, CAPACITY = 200, 120, 8, 6, 1.0, 0.1, 5
RADII = ("oful", "log_det", "soful", "cbscfd", "dimension_free")
POLICIES = {
    "exact": lambda size, ridge, beta: js.oful(ridge, beta),
    "paper": functools.partial(js.soful, capacity=CAPACITY),
    "blocked": functools.partial(js.soful, capacity=CAPACITY, block=4),
    "compensated": functools.partial(js.soful, capacity=CAPACITY, block=4, compensate=True),
    "thompson": functools.partial(js.sketched_ts, capacity=CAPACITY),
}
PROVED = [
    ("exact", "oful"),
    ("exact", "log_det"),
    ("exact", "dimension_free"),
    ("paper", "soful"),
    ("blocked", "soful"),
    ("compensated", "cbscfd"),
    ("compensated", "dimension_free"),
]
SKETCHES = [("paper", 1), ("blocked", 4), ("thompson", 1)]
# Every run has a size, a ridge and a spectrum of its own.
_RNG = np.random.default_rng(0)
SIZES, RIDGES = _RNG.integers(2, CAPACITY + 1, RUNS), 10 ** _RNG.uniform(-1, 0.5, RUNS)
DECAYS = _RNG.choice([0.0, 2.0, 5.0, 12.0], RUNS)
SETTINGS = {"horizon": HORIZON, "ridge": RIDGES}
SHAPE = {"sketch_size": SIZES, "dim": DIM}


class Runs(NamedTuple):
    """Indexed (run, round, ...)."""

    rows: np.ndarray
    regret: np.ndarray
    gaps: np.ndarray  # What each arm would lose.
    shrinkage: np.ndarray  # (run,): at the end
    covered: np.ndarray
    radius: np.ndarray
    width: np.ndarray
    leverage: np.ndarray

    @property
    def eigenvalues(self):
        return np.linalg.svdvals(np.float64(self.rows)) ** 2

    @property
    def error(self):
        return np.asarray(theory.spectral_error(self.eigenvalues, SIZES, RIDGES))

    @property
    def missed(self):
        return ~self.covered.all(axis=1)


class Given(NamedTuple):
    """An environment whose rounds are drawn once, for all the policies."""

    rounds: js.envs.Round

    def init(self, key):
        return None

    def draw(self, key, world, t):
        return jax.tree.map(lambda array: array[t], self.rounds)


@functools.cache
def rounds():
    rng = np.random.default_rng(1)
    scales = np.arange(1, DIM + 1) ** -(DECAYS[:, None, None, None] / 2)
    turns = np.linalg.qr(rng.normal(size=(RUNS, 1, DIM, DIM)))[0]
    arms = rng.normal(size=(RUNS, HORIZON, ARMS, DIM)) * scales @ turns
    parameter = rng.normal(size=(RUNS, 1, DIM)).repeat(HORIZON, axis=1)
    arms, parameter = (a / np.linalg.norm(a, axis=-1, keepdims=True) for a in (arms, parameter))
    expected = np.einsum("stkd,std->stk", arms, parameter)
    drawn = js.envs.Round(arms, rng.normal(expected, NOISE), expected, parameter=parameter)
    return jax.tree.map(np.float32, drawn)


@functools.partial(jax.jit, static_argnums=0)
def play(kind, shares, envs):
    def beta(known):  # A mix of the radii, so that one program serves them all.
        radii = (theory.radius(name, NOISE, delta=DELTA)(known) for name in RADII)
        return sum(share * radius for share, radius in zip(shares, radii, strict=True))

    def run(seed, size, ridge, env):
        policy, wanted = POLICIES[kind](size, ridge, beta), Runs._fields[4:]
        return js.simulate(jax.random.key(seed), policy, env, HORIZON, diagnostics=wanted)

    return jax.vmap(run)(np.arange(RUNS), SIZES, RIDGES, envs)


@functools.cache
def runs(kind, radius="soful", share=1.0):
    trace = jax.device_get(play(kind, share * (np.array(RADII) == radius), Given(rounds())))
    assert not trace.failed.any()
    rows = np.take_along_axis(rounds().arms, trace.action[..., None, None], axis=2)[:, :, 0]
    gaps = rounds().expected.max(axis=-1, keepdims=True) - rounds().expected
    shrinkage = getattr(trace.state.sketch, "shrinkage", None)
    return Runs(rows, trace.regret, gaps, shrinkage, **trace.diagnostics)


@pytest.mark.parametrize(("kind", "radius"), [*PROVED, ("thompson", "soful")])
def test_the_ellipsoid_holds_the_parameter_but_a_fraction_of_it_misses(kind, radius):
    assert runs(kind, radius).missed.mean() <= DELTA
    assert runs(kind, radius, 0.15).missed.mean() > 2 * DELTA


def test_covered_is_the_distance_in_the_policys_own_matrix():
    for kind, block, compensate in [("exact", None, 0), ("paper", 1, 0), ("compensated", 4, 1)]:
        found, seen = runs(kind, "dimension_free", 0.5), set()
        for i in range(4):
            model = reference.Ridge(DIM, RIDGES[i])
            if block:
                model = reference.Sketched(DIM, SIZES[i], RIDGES[i], block, compensate)
            for t, row in enumerate(found.rows[i]):
                error = rounds().parameter[i, t] - np.linalg.solve(model.matrix(), model.b)
                ratio = np.sqrt(error @ model.matrix() @ error) / found.radius[i, t]
                assert found.covered[i, t] == (ratio <= 1) or abs(ratio - 1) < 1e-3
                seen.add(bool(found.covered[i, t]))
                action = np.argmin(np.linalg.norm(rounds().arms[i, t] - row, axis=1))
                model.update(row, rounds().rewards[i, t, action])
        assert seen == {True, False}


@pytest.mark.parametrize(("kind", "radius"), PROVED)
def test_a_covered_round_loses_at_most_twice_the_radius_times_the_width(kind, radius):
    # The argument holds for any radius, and a small one brings it near to equality.
    for found in (runs(kind, radius), runs(kind, radius, 0.15)):
        within = found.regret <= 2 * found.radius * found.width + 1e-5
        assert within[found.covered].all()
    assert not within[~found.covered].all()


@pytest.mark.parametrize("kind", ["paper", "blocked", "thompson", "compensated"])
def test_the_shrinkage_is_at_most_the_spectral_error(kind):
    found = runs(kind, "cbscfd" if kind == "compensated" else "soful")
    assert (found.shrinkage / RIDGES <= found.error * 1.001 + 1e-6).all()
    too_small = theory.spectral_error(found.eigenvalues, SIZES + 1, RIDGES)
    assert (found.shrinkage / RIDGES > too_small).mean() > 0.5


@pytest.mark.parametrize(("kind", "block"), SKETCHES)
def test_the_log_determinant_bound(kind, block):
    found = runs(kind)
    log_det = np.log1p(found.eigenvalues / RIDGES[:, None]).sum(axis=1)
    bound = functools.partial(theory.log_det_bound, block=block, **SHAPE, **SETTINGS)
    assert (log_det <= bound(found.shrinkage)).all()
    assert (log_det > bound(0.0)).any()


@pytest.mark.parametrize(("kind", "block"), SKETCHES)
def test_the_leverage_bound(kind, block):
    found = runs(kind)
    np.testing.assert_allclose(found.leverage, np.minimum(1, found.width**2), rtol=1e-5)
    bound = functools.partial(theory.leverage_bound, block=block, **SHAPE, **SETTINGS)
    assert (found.leverage.sum(axis=1) <= bound(found.error)).all()
    assert (found.leverage.sum(axis=1) > bound(0.0)).any()


def measured(found):
    return found.radius.max(axis=1), found.leverage.sum(axis=1)


@pytest.mark.parametrize(("kind", "radius"), PROVED)
def test_the_regret_bounds_of_optimism(kind, radius):
    def broken(found):
        gap = np.where(found.gaps > 0, found.gaps, np.inf).min(axis=(1, 2))
        plain = theory.regret_bound(*measured(found), **SETTINGS)
        with_gap = theory.gap_regret_bound(*measured(found), gap=gap, ridge=RIDGES)
        return found.regret.sum(axis=1) > np.array([plain, with_gap])

    assert not broken(runs(kind, radius))[:, ~runs(kind, radius).missed].any()
    assert broken(runs(kind, radius, 1e-4)).any(axis=1).all()


def test_the_regret_bound_of_thompson_sampling():
    def broken(found):
        bound = theory.thompson_regret_bound(*measured(found), dim=DIM, delta=DELTA, **SETTINGS)
        return np.mean(found.regret.sum(axis=1) > bound)

    assert broken(runs("thompson")) <= DELTA < broken(runs("thompson", share=1e-6))


def test_the_dimension_free_radius_is_the_smaller():
    assert (
        runs("compensated", "dimension_free").radius < runs("compensated", "cbscfd").radius
    ).all()
