import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from jaxsketch.data import DataError, from_arrays, rescale

RNG = np.random.default_rng(0)
VALUES = RNG.normal(3, 2, (30, 4)) * (RNG.random((30, 4)) < 0.6)
VALUES[0] = 0


def unit(matrix):
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_dense_is_centred_and_sparse_is_not(size):
    for kind, centre in [(np.array, VALUES.mean(axis=0)), (sparse.csr_array, 0)]:
        standard = (VALUES - centre) / VALUES.std(axis=0)
        for scale, expected in {"standard": standard, "unit": unit(standard)}.items():
            result = rescale(kind(VALUES * size), scale)
            assert sparse.issparse(result) == (kind is sparse.csr_array)
            np.testing.assert_allclose(sparse.csr_array(result).toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_constant_columns_become_zeros(kind):
    padded = np.column_stack([VALUES, np.full(30, 0.1), np.zeros(30)])
    result = sparse.csr_array(rescale(kind(padded))).toarray()
    assert not result[:, 4:].any()
    np.testing.assert_allclose(result[:, :4], sparse.csr_array(rescale(kind(VALUES))).toarray())


def test_the_mean_row_stays_zero():
    assert not rescale([[0.1, 0.7], [0.2, 0.8], [0.3, 0.9]])[1].any()


def test_none_copies():
    result = rescale(VALUES, "none")
    np.testing.assert_array_equal(result, VALUES)
    assert not np.shares_memory(result, VALUES)


@pytest.mark.parametrize("features", [[[np.nan]], [1.0], [["a"]], [[1j]], np.empty((0, 2))])
def test_bad_features(features):
    with pytest.raises(DataError, match="Features must"):
        rescale(features)


def test_a_wide_sparse_matrix_is_never_made_dense():
    matrix = sparse.random_array((20_000, 50_000), density=0.001, random_state=RNG)
    tracemalloc.start()
    try:
        table = from_arrays(matrix, np.arange(20_000) % 5)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert table.features.nnz == matrix.nnz
    assert peak < 200e6
