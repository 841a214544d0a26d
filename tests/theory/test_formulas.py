"""Each formula against the same one in plain Python."""

import re
from math import e, log, pi, sqrt

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from jaxsketch import theory

R, S, L, DELTA = 0.3, 1.5, 2.0, 0.1
T, D, M, RIDGE, RHO, GAMMA = 500, 20, 4, 0.5, 3.0, 17.0
RUN = {"horizon": T, "ridge": RIDGE, "arm_norm": L}


def volume(rank, t=T):
    return rank * log(1 + t * L**2 / (rank * RIDGE))


def radii(t=T, rank=M, rho=RHO, gamma=GAMMA, delta=DELTA):
    confidence, growth = 2 * log(1 / delta), 1 + rho / RIDGE
    sketched = R * sqrt(volume(rank, t) + confidence + D * log(growth))
    return {
        "oful": R * sqrt(volume(D, t) + confidence) + S * sqrt(RIDGE),
        "log_det": R * sqrt(gamma + confidence) + S * sqrt(RIDGE),
        "soful": sketched * sqrt(growth) + S * sqrt(RIDGE) * (1 + 1 / RIDGE) * growth,
        "cbscfd": sketched + S * sqrt(RIDGE + rho),
        "dimension_free": sqrt(R**2 * (gamma + confidence) + (RIDGE + rho) * S**2),
    }


@pytest.mark.parametrize("name", radii())
def test_radii(name):
    known = theory.Knowledge(T, D, RIDGE, rank=M, shrinkage=RHO, information=GAMMA)
    assert theory.radius(name, R, S, L, DELTA)(known) == pytest.approx(radii()[name], rel=1e-5)


OWN = theory.radius("own", R, S, L, DELTA)


@pytest.mark.parametrize(
    ("policy", "name", "rank", "delta"),
    [
        (js.oful(RIDGE, OWN), "oful", D, DELTA),
        (js.linear_ts(RIDGE, OWN), "oful", D, DELTA / (4 * T)),
        (js.soful(M, RIDGE, OWN, block=3), "soful", M + 2, DELTA),
        (js.soful(M, RIDGE, OWN, block="size", compensate=True), "dimension_free", M, DELTA),
        (js.sketched_ts(M, RIDGE, OWN), "soful", M, DELTA / (4 * T)),
    ],
)
def test_a_policy_takes_its_own_radius_from_the_rounds_before(policy, name, rank, delta):
    env, wanted = js.envs.fixed(np.eye(D), np.zeros(D)), ["radius", "width", "shrinkage"]
    trace = js.simulate(jax.random.key(0), policy, env, T, diagnostics=wanted)
    radius, width, shrinkage = (np.asarray(trace.diagnostics[key], float) for key in wanted)
    for t in (0, 1, 10, T - 1):
        expected = radii(t, rank, shrinkage[t], np.log1p(width[:t] ** 2).sum(), delta)[name]
        assert radius[t] == pytest.approx(expected, rel=1e-5)


def test_spectral_error_over_a_batch_of_spectra_and_sizes():
    rng = np.random.default_rng(0)
    spectra, sizes = 10 ** rng.uniform(-6, 4, (30, 8)), np.arange(1, 12)
    expected = [
        [min(sum(sorted(row)[::-1][k:]) / (RIDGE * (m - k)) for k in range(m)) for row in spectra]
        for m in sizes
    ]
    found = theory.spectral_error(spectra, sizes[:, None], RIDGE)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    mapped = jax.jit(jax.vmap(theory.spectral_error, (None, 0, None)))(spectra, sizes, RIDGE)
    np.testing.assert_allclose(mapped, expected, rtol=1e-5)


def test_spectral_error_of_rounding_and_of_a_failed_run():
    assert theory.spectral_error([5, -1e-7, 0], 2, 1) == 0
    assert theory.spectral_error([], 2, 1) == 0
    assert np.isnan(theory.spectral_error([5, np.nan, 1], 2, 1))


@pytest.mark.parametrize(("block", "rank"), [(1, M), (3, M + 2), ("size", 2 * M - 1)])
def test_log_det_and_leverage_bounds(block, rank):
    shape = {"sketch_size": M, "dim": D}
    assert theory.effective_size(2.0, **shape) == pytest.approx(M + D * log(3))
    log_det = theory.log_det_bound(RHO, block=block, **shape, **RUN)
    assert log_det == pytest.approx(D * log(1 + RHO / RIDGE) + volume(rank))
    leverage = jax.jit(lambda given: theory.leverage_bound(2.0, block=block, **given))(shape | RUN)
    assert leverage == pytest.approx(2 * 3 * (M + D * log(3) + volume(rank)))


@pytest.mark.parametrize(("ridge", "horizon"), [(0.5, 500), (9.0, 10**9)])
def test_regret_bounds(ridge, horizon):
    beta, leverage, scale = 3.0, 40.0, max(1, L / sqrt(ridge))
    widths, p = scale * sqrt(horizon * leverage), 1 / (4 * sqrt(e * pi))
    gamma = beta * sqrt(2 * D * log(2 * D / (DELTA / (4 * horizon))))
    azuma = sqrt(8 * L**2 * horizon * log(2 / DELTA) / ridge)
    thompson = (4 * gamma / p + gamma + beta) * widths + 4 * gamma / p * azuma
    for bound, settings, expected in [
        (theory.regret_bound, {"horizon": horizon}, 2 * beta * widths),
        (theory.gap_regret_bound, {"gap": 0.2}, 4 * scale**2 * beta**2 * leverage / 0.2),
        (theory.thompson_regret_bound, {"horizon": horizon, "dim": D, "delta": DELTA}, thompson),
    ]:
        for function in (bound, jax.jit(bound)):
            found = function(beta, leverage, ridge=ridge, arm_norm=L, **settings)
            assert found == pytest.approx(expected, rel=1e-5)


def test_the_gaussian_has_its_constants():
    p, c, c_prime = theory.GAUSSIAN
    assert stats.norm.sf(1) >= p
    dim, delta = np.array([[1], [2], [10], [1000]]), np.logspace(-12, -0.01)
    assert (stats.chi2.sf(c * dim * np.log(c_prime * dim / delta), dim) <= delta).all()


BAD_CALLS = {
    "sketch_size must be a whole number, 1 or more, got 2.5": lambda: theory.spectral_error(
        [1], [2, 2.5], 1
    ),
    "ridge must be a finite number above 0, got 0": lambda: theory.spectral_error([1], 2, 0),
    "eigenvalues must have an axis": lambda: theory.spectral_error(1, 2, 1),
    "gap must be": lambda: theory.gap_regret_bound(1, 1, gap=0, ridge=1),
    "block must be": lambda: theory.log_det_bound(0, sketch_size=2, dim=3, block="half", **RUN),
    "delta must be": lambda: theory.radius(delta=1),
    "got 'sofull'": lambda: theory.radius("sofull"),
    "needs the horizon": lambda: js.linear_ts(beta=OWN).init(3),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_a_bad_setting_is_refused(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        BAD_CALLS[message]()
