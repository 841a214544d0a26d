"""The eigenproblem of diag(poles) + cc', on inputs that break simple solvers."""

from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxsketch.sketches._secular import rank_one_eigh

SIZE, PROBLEMS = 10, 200
solve = jax.jit(jax.vmap(rank_one_eigh))
POLES = {
    "spread": lambda rng, shape: rng.uniform(size=shape),
    "equal": lambda rng, shape: np.ones(shape),
    "ties": lambda rng, shape: rng.integers(3, size=shape),
    "near ties": lambda rng, shape: 1 + 1.2e-7 * rng.integers(30, size=shape),
    "zero": lambda rng, shape: np.zeros(shape),
    "graded": lambda rng, shape: 10 ** rng.uniform(-10, 10, shape),
    "tiny": lambda rng, shape: 1e-25 * rng.uniform(size=shape),
}
VECTORS = {
    "plain": lambda rng, shape: rng.normal(size=shape),
    "zero": lambda rng, shape: np.zeros(shape),
    "sparse": lambda rng, shape: rng.normal(size=shape) * (rng.random(shape) < 0.3),
    "graded": lambda rng, shape: rng.normal(size=shape) * 10 ** rng.uniform(-20, 3, shape),
    "tiny": lambda rng, shape: 1e-9 * rng.normal(size=shape),
    "huge": lambda rng, shape: 1e8 * rng.normal(size=shape),
}


def problems(poles, vector, dtype):
    rng, shape = np.random.default_rng(0), (PROBLEMS, SIZE)
    return -np.sort(-POLES[poles](rng, shape).astype(dtype)), VECTORS[vector](rng, shape).astype(
        dtype
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("poles", POLES)
def test_values_and_vectors(poles, dtype):
    eps = np.finfo(dtype).eps
    for vector in VECTORS:
        diagonal, c = problems(poles, vector, dtype)
        with jax.enable_x64(dtype == np.float64):
            values, vectors = (np.asarray(array, np.float64) for array in solve(diagonal, c))
        matrix = diagonal[:, None] * np.eye(SIZE) + np.einsum("pi,pj->pij", c, c, dtype=float)
        expected = np.linalg.eigvalsh(matrix)[:, ::-1]
        # Below eps to the power 2.5, the solver no longer scales the problem up.
        tolerance = 100 * eps * np.maximum(expected[:, :1], eps**2.5)
        assert np.abs(vectors.mT @ vectors - np.eye(SIZE)).max() < 30 * eps, vector
        assert (np.abs(values - expected) <= tolerance).all(), vector
        residual = matrix @ vectors - vectors * values[:, None]
        assert (np.abs(residual).max(axis=1) <= tolerance).all(), vector


def test_small_eigenvalues_keep_their_digits():
    """Exact arithmetic finds the secular function to change sign within 1e-5 of each root."""
    rng = np.random.default_rng(1)
    poles = np.float32(np.logspace(9, -3, SIZE) * rng.uniform(1, 2, (PROBLEMS, SIZE)))
    c = np.float32(np.sqrt(poles) * rng.uniform(0.3, 3, poles.shape))
    values = np.asarray(solve(poles, c)[0])

    def secular(i, x):
        terms = zip(poles[i].tolist(), c[i].tolist(), strict=True)
        return 1 + sum(Fraction(w) ** 2 / (Fraction(pole) - Fraction(x)) for pole, w in terms)

    for i in range(20):
        for root in values[i].tolist():
            assert secular(i, root * (1 - 1e-5)) < 0 < secular(i, root * (1 + 1e-5))


def test_a_nan_stays_in_its_own_problem():
    poles, c = problems("spread", "plain", np.float32)
    clean = solve(poles, c)[0]
    c[0, 3] = np.nan
    values = solve(poles, c)[0]
    assert np.isnan(values[0]).any()
    np.testing.assert_array_equal(values[1:], clean[1:])


def test_batches_nest_and_broadcast():
    poles, c = (array[:3, :4] for array in problems("spread", "plain", np.float32))
    crossed = jax.jit(jax.vmap(jax.vmap(rank_one_eigh, (None, 0)), (0, None)))(poles, c)[0]
    expected = [[np.linalg.eigvalsh(np.diag(p) + np.outer(v, v))[::-1] for v in c] for p in poles]
    np.testing.assert_allclose(crossed, expected, rtol=1e-4)
