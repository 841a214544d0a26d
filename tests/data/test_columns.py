import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxsketch.data import DataError, _limits, from_arrays, load


def test_digits_are_the_default():
    table = load()
    assert table.describe().splitlines() == [
        "digits: 1,797 rows, 64 features, 10 classes, label 'digit'.",
        "  Scale: unit (columns standardised, then rows of length 1). No intercept.",
    ]
    np.testing.assert_allclose(np.linalg.norm(table.features, axis=1), 1)


def test_importing_loads_nothing_heavy():
    code = "import sys, jaxsketch.data; print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert not {b"sklearn", b"pandas", b"pyarrow", b"openpyxl"} & set(result.stdout.split())


@pytest.mark.parametrize("label", ["colour", " Colour", 3, "3"])
def test_columns_go_by_name_or_position(label, frame):
    table = load(frame, label=label, drop=["1"])
    assert table.label == "colour"
    assert table.feature_names == ("visits", "kind=cat", "kind=dog")


def test_a_name_that_is_also_a_position_is_pointed_out():
    table = load(pd.DataFrame([[1, 0, 5], [2, 1, 7]]), label="1")
    assert table.classes == ("0", "1")
    assert "taken as a name: that of column 2" in table.describe()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": "color"}, "--label.*Did you mean 'colour'"),
        ({"drop": [0]}, "--drop 0: positions run from 1 to 4"),
        ({"label": "kind", "drop": ["kind"]}, "is the label"),
        ({"drop": [1, 2, 3]}, "No column is left"),
        ({"numeric_label": True}, "Row 1, column 'kind': 'cat'.*--numeric-label"),
        ({"extra": ["colour"]}, "'dark red' is not a number"),
        ({"intercept": "no"}, "intercept must be True or False"),
        ({"scale": "max"}, "--scale must be one of"),
        ({"categories": "hash"}, "--categories must be one of"),
        ({"skip_rows": -1}, "--skip-rows must be"),
        ({"separator": ",,"}, "--separator must be one character"),
        ({"sheet": "a"}, "--sheet does not apply"),
    ],
)
def test_bad_settings(options, message, frame):
    with pytest.raises(DataError, match=message):
        load(frame, **options)


def test_repeated_names_need_a_position(write):
    with pytest.raises(DataError, match="Columns 1 and 2 are both called 'x'"):
        load(write("x,x,y\n1,2,a\n3,4,b\n"), drop="x")


def test_extra_columns_are_unscaled_and_follow_their_rows(write):
    path = write("x,z,action,reward,p\n1,2,a,1,0.5\n2,1,,1,0.9\n3,5,b,0,0.25\n")
    table = load(path, extra=["reward", 5])
    assert (table.label, table.feature_names) == ("action", ("x", "z"))
    assert {key: value.tolist() for key, value in table.extra.items()} == {
        "reward": [1, 0],
        5: [0.5, 0.25],
    }
    assert "Left out 1 row with no label (first at line 3)." in table.notes


@pytest.mark.parametrize("cell", ["0.5%", "0.5 %", '"0,5%"'])
def test_a_percentage_in_an_extra_column_is_a_fraction(cell, write):
    table = load(write(f"x,p,y\n5%,{cell},a\n7%,100%,b\n"), extra="p", scale="none")
    assert table.extra["p"].tolist() == [0.005, 1]
    assert table.features.tolist() == [[5], [7]]
    assert "'p' as fractions" in table.describe()


def test_extra_columns_are_never_filled(write):
    with pytest.raises(DataError, match="Line 3, column 'p': the value is missing"):
        load(write("x,p,y\n1,0.5,a\n2,,b\n"), extra="p")


def test_numeric_label(frame):
    table = load(frame, label="mass", numeric_label=True)
    np.testing.assert_array_equal(table.labels, frame.mass)
    assert table.classes == ()
    with pytest.raises(DataError, match="no classes"):
        table.class_index("1")


def test_missing_values_are_filled_and_counted(write):
    table = load(write("x,c,e,y\n1,u,,a\nNA,v,,b\n?,,,a\n3,u,,b\n"), scale="none")
    assert table.features.tolist() == [[1, 1, 0, 0], [2, 0, 1, 0], [2, 0, 0, 1], [3, 1, 0, 0]]
    assert "Filled 2 missing values with the column's mean: 'x' (2)." in table.notes
    assert "Filled 1 missing value with a category of their own: 'c' (1)." in table.notes
    assert "Left out 1 empty column: 'e'." in table.notes


def test_categories_as_integers_and_by_request(frame, write):
    coded = load(frame, categories="integer", categorical="visits", scale="none")
    assert coded.features[:4, 1:].tolist() == [[0, 0], [1, 1], [2, 2], [0, 0]]
    doors = load(write("n,y\n2,a\n10,b\n5more,a\n"), categorical="n")
    assert doors.feature_names == ("n=2", "n=10", "n=5more")


def test_ordinals_are_categories(write):
    table = load(write("n,y\n3rd,a\n1st,b\n3rd,a\n"))
    assert table.feature_names == ("n=1st", "n=3rd")


def test_one_hot_past_the_limit_names_the_column(frame, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_CELLS", 50)
    with pytest.raises(DataError, match="--drop 'colour' or --categories integer"):
        load(frame)


def test_row_ids_are_left_out_unless_they_are_asked_for():
    rng = np.random.default_rng(0)
    columns = {
        "n": rng.permutation(40),
        "user_id": rng.permutation(10_000)[:40],
        "income": rng.permutation(10_000)[:40],
        "code": [f"r{row}" for row in range(40)],
    }
    table = from_arrays(pd.DataFrame(columns), [0, 1] * 20, scale="none")
    assert table.feature_names == ("income",)
    assert [note.split(":")[0] for note in table.notes] == [
        "Left out 'code'",
        "Left out 'n', 'user_id'",
    ]
    kept = from_arrays(pd.DataFrame(columns), [0, 1] * 20, feature=["n", "code"])
    assert kept.feature_names[:3] == ("n", "income", "code=r0")


def test_a_rare_class_is_pointed_out():
    table = from_arrays(np.ones((103, 2)), ["a", "b"] * 50 + ["c"] * 3)
    assert "Class 'c' has only 3 rows (first at row 101)" in table.describe()


@pytest.mark.parametrize(
    ("labels", "classes", "note"),
    [
        (["10", "2", "2.0", "10"], ("2", "10"), "one number written in several ways"),
        (["a b", "A  b", "a b", "c"], ("a b", "c"), "'a b' = 'A  b'"),
        (pd.Series(["a", "A", "a", "c"], dtype="category"), ("a", "c"), "'a' = 'A'"),
        (["NA", "EU", "NA", "EU"], ("EU", "NA"), "--missing 'NA'"),
        (["1", "NA", "2", "2"], ("1", "2"), "1 row with no label"),
        ([2**60, 2**60 + 1] * 2, (str(2**60), str(2**60 + 1)), "2 classes"),
        (pd.Series(pd.Categorical(list("baba"), list("bca"))), ("b", "a"), "no rows: 'c'"),
    ],
)
def test_classes(labels, classes, note):
    table = from_arrays(np.eye(4), labels)
    assert table.classes == classes
    assert note in table.describe()


def test_classes_can_be_taken_as_written():
    table = from_arrays(np.eye(2), ["a", "A"], categorical="label")
    assert (table.class_index("A"), table.class_index("a")) == (0, 1)


def test_class_index(frame):
    table = load(frame)
    assert table.class_index(" DOG") == 1
    with pytest.raises(DataError, match=r"no class 'cow'\. Give --target one of 'cat', 'dog'"):
        table.class_index("cow")


def test_arrays_frames_and_sparse_matrices_agree(frame, assert_is_frame):
    features, labels = frame.drop(columns="kind"), frame.kind
    assert_is_frame(from_arrays(features, labels, scale="none"))
    assert_is_frame(from_arrays(features.to_numpy(), labels.tolist(), scale="none"))
    dense = load(frame, scale="none").features
    sparse_frame = pd.DataFrame(dense).astype(pd.SparseDtype(float, 0))
    for matrix in (sparse.coo_matrix(dense), sparse.csr_array(dense), sparse_frame):
        table = from_arrays(matrix, labels, scale="none")
        assert isinstance(table.features, sparse.csr_array)
        np.testing.assert_array_equal(table.features.toarray(), dense)


@pytest.mark.parametrize("kind", [np.array, sparse.csc_array, pd.DataFrame])
def test_the_callers_data_is_left_unchanged(kind):
    values = np.array([[1.0, np.nan], [2.0, 3.0]])
    features = kind(values)
    assert from_arrays(features, [0, 1], scale="none").features[0, 1] == 3
    after = features.toarray() if sparse.issparse(features) else features
    np.testing.assert_array_equal(after, values)


@pytest.mark.parametrize(
    ("features", "labels", "message"),
    [
        (np.eye(3), [0, 1], "3 rows of features, but 2 labels"),
        (np.ones(3), [0, 1, 0], "shape"),
        (np.eye(2), np.eye(2), "Labels must have shape"),
        ([[1, 2], [3]], [0, 1], "one length"),
        (np.empty((0, 2)), [], "no rows"),
        (np.eye(2) * 1j, [0, 1], "complex"),
        ([[1], [np.inf]], [0, 1], "Row 2.*infinite"),
        (np.eye(2), [1, 1], "one class"),
        (np.eye(2), ["1", "inf"], "Row 2.*infinite"),
        (np.eye(30), np.arange(30) / 7, "--numeric-label"),
        (np.eye(30), [f"r{row}" for row in range(30)], "--label"),
        (pd.DataFrame({"x": [1, 2]}), pd.Series([0, 1], index=[1, 0]), "different orders"),
    ],
)
def test_bad_arrays(features, labels, message):
    with pytest.raises(DataError, match=message):
        from_arrays(features, labels)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64, ">i8"])
def test_large_labels_stay_apart_beside_a_masked_one(dtype):
    labels = np.ma.array([2**60, 2**60 + 1, 5, 7], dtype, mask=[0, 0, 0, 1])
    assert from_arrays(np.eye(4), labels).classes == ("5", str(2**60), str(2**60 + 1))
