import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from jaxsketch.data import DataError, from_arrays, load, rescale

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


@pytest.mark.parametrize("scale", ["unit", "standard", "none"])
@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_the_intercept_is_appended_after_scaling(kind, scale):
    plain, table = (
        from_arrays(kind(VALUES), [0, 1] * 15, scale=scale, intercept=asked)
        for asked in (False, True)
    )
    assert type(table.features) is type(plain.features)
    expected = np.column_stack([sparse.csr_array(plain.features).toarray(), np.ones(30)])
    np.testing.assert_array_equal(sparse.csr_array(table.features).toarray(), expected)
    assert table.feature_names == (*plain.feature_names, "intercept")
    assert (table.scale, table.intercept, plain.intercept) == (scale, True, False)
    assert f"Scale: {scale} (" in table.describe()
    assert "is an intercept" in table.describe()
    assert "No intercept" in plain.describe()


def test_a_log_with_no_feature_needs_the_intercept(write):
    path = write("action,reward,p\na,1,0.5\nb,0,0.5\na,0,0.5\n")
    table = load(path, extra=["reward", "p"], intercept=True)
    assert (table.features.tolist(), table.feature_names) == ([[1], [1], [1]], ("intercept",))
    assert (table.label, table.labels.tolist()) == ("action", [0, 1, 0])
    with pytest.raises(DataError, match=r"No column is left.*--intercept"):
        load(path, extra=["reward", "p"])


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_arrays_with_no_column_need_the_intercept(kind):
    table = from_arrays(kind(np.empty((2, 0))), [0, 1], intercept=True)
    assert sparse.csr_array(table.features).toarray().tolist() == [[1], [1]]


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


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("unit", [1.0, 1e200, 1e-200])
def test_longest_divides_every_row_by_one_length(form, unit):
    scaled = rescale(form(unit * np.array([[3.0, -4], [0, 1], [0, 0]])), "longest")
    np.testing.assert_allclose(sparse.csr_array(scaled).toarray(), [[0.6, -0.8], [0, 0.2], [0, 0]])


def test_features_keep_the_bits_by_which_a_stored_sweep_recognises_them():
    values = np.random.default_rng(1).normal(1, 3, (600, 8)).round(3)
    filled, labels = values.copy(), [0, 1] * 300
    values[::7] = np.nan
    filled[::7] = [np.sum(known / len(known)) for known in (x[~np.isnan(x)] for x in values.T)]
    np.testing.assert_array_equal(from_arrays(values, labels, scale="none").features, filled)

    centred = filled - filled.mean(axis=0)
    standard = centred * (1 / np.sqrt(np.einsum("ij,ij->j", centred, centred) / 600))
    np.testing.assert_array_equal(from_arrays(values, labels, scale="standard").features, standard)
    longest = filled * (1 / np.sqrt((filled * filled).sum(axis=1).max()))
    np.testing.assert_array_equal(from_arrays(values, labels, scale="longest").features, longest)


def test_unscaled_features_keep_their_stored_and_negative_zeros(write):
    assert load(write("0 1:0 2:5\n1 1:3 2:0\n"), scale="none").features.nnz == 4
    arff = "@attribute x real\n@attribute y {a,b}\n@data\n-0.00,a\n1,b\n"
    assert np.signbit(load(write(arff), scale="none").features[0, 0])


@pytest.mark.parametrize("constant", [1.0, 0.1, 3.3])
def test_a_constant_column_with_gaps_becomes_zeros(constant):
    values = np.column_stack([np.full(500, constant), np.arange(500) % 3])
    values[::7, 0] = np.nan
    assert not from_arrays(values, [0, 1] * 250).features[:, 0].any()
