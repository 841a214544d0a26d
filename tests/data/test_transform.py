import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from jaxsketch.data import DataError, Table, from_arrays, load

pytestmark = pytest.mark.filterwarnings("error")

MESSY = """id;mass;share;price;city;day;member;empty;reward;y
1;1.234,5;40%;3;Oslo;2024-01-01;true;;1;a
2;-999;2,5%;NA;oslo ;2024-01-02;FALSE;;0;b
3;1.500;;(4);;2024-01-01;;;1;a
4;7,25;10%;5;Rome;2024-01-02;true;;0;b
"""
PEOPLE = pd.DataFrame(
    {"age": [20, 40, 30, 50], "city": ["Oslo", "Rome", "Oslo", "Oslo"], "y": [0, 1, 0, 1]}
)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_same(table, rows, which=slice(None)):
    result = table.transform(rows)
    assert type(result) is type(table.features)
    np.testing.assert_array_equal(dense(result), dense(table.features)[which], strict=True)


@pytest.fixture
def people():
    return load(PEOPLE, scale="none")


@pytest.mark.parametrize(
    ("scale", "intercept", "categories"),
    [("unit", True, "one-hot"), ("standard", False, "integer"), ("none", False, "one-hot")],
)
def test_the_tables_own_text_gives_its_features(scale, intercept, categories, write):
    options = {"scale": scale, "intercept": intercept, "categories": categories}
    table = load(write(MESSY), drop="id", extra="reward", missing=[-999], **options)
    text = pd.read_csv(io.StringIO(MESSY), sep=";", dtype=str, keep_default_na=False)
    records = text.to_dict("records")
    for rows in (text, text.iloc[:, ::-1], records, text.to_numpy(str), text.to_numpy().tolist()):
        assert_same(table, rows)
    for index, record in enumerate(records):
        for row in (record, text.iloc[index], list(record.values())):
            assert_same(table, row, [index])
    assert_same(table, text[:0], [])


def test_typed_values_mean_what_the_text_does(write):
    table = load(write(MESSY), drop="id", extra="reward", missing=[-999])
    days = [datetime.date(2024, 1, 1), pd.Timestamp("2024-01-02"), np.datetime64("2024-01-01")]
    columns = {
        "mass": [1234.5, -999, "1.500"],
        "share": [40, 2.5, np.nan],
        "price": [3, None, -4],
        "city": ["OSLO", "Oslo", pd.NA],
        "day": days,
        "member": [True, 0, None],
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    assert_same(table, rows, slice(3))


def test_a_new_row_is_scaled_with_the_tables_statistics():
    table = load(PEOPLE, intercept=True)
    known = np.column_stack([PEOPLE.age, PEOPLE.city == "Oslo", PEOPLE.city == "Rome"])
    standard = (np.array([31, 0, 1]) - known.mean(axis=0)) / known.std(axis=0)
    expected = [[*standard / np.linalg.norm(standard), 1]]
    np.testing.assert_allclose(table.transform({"age": 31, "city": "Rome"}), expected)


@pytest.mark.parametrize("scale", ["unit", "none"])
@pytest.mark.parametrize("fitted", [np.array, sparse.csr_array])
@pytest.mark.parametrize("given", [np.array, sparse.dok_matrix, pd.DataFrame, np.ndarray.tolist])
def test_matrices_go_by_position(given, fitted, scale):
    values = np.array([[0, 7, 1.5, 9], [2, 0, np.nan, 9], [0, 3, -1, 9], [1, np.nan, 0.1, 8]])
    options = {"categorical": [2], "drop": [4], "missing": [-1], "intercept": True}
    table = from_arrays(fitted(values), [0, 1, 0, 1], scale=scale, **options)
    for columns in (values[:, :3], values, np.column_stack([values, np.ones(4)])):
        assert_same(table, given(columns))
    with pytest.raises(DataError, match=r"have 2 columns\. Give the 3 that make features"):
        table.transform(given(values[:, :2]))


def test_the_callers_rows_are_left_unchanged():
    values = np.array([[1.0, np.nan], [2.0, 3.0]])
    for kind in (np.array, sparse.csc_array):
        rows = kind(values)
        from_arrays(rows, [0, 1]).transform(rows)
        np.testing.assert_array_equal(dense(rows), values)


def test_libsvm_rows(write):
    table = load(write("1 1:2 3:4\n0 2:0.5\n1 1:1\n"))
    assert_same(table, sparse.csr_array([[2, 0, 4], [0, 0.5, 0], [1, 0, 0]]))


def test_sparse_arff_rows(write):
    header = "@relation r\n@attribute x real\n@attribute c {v,u,w}\n@attribute y {a,b}\n@data\n"
    table = load(write(header + "{0 1}\n{1 u, 2 b}\n{0 ?, 1 ?}\n"))
    assert_same(table, pd.DataFrame({"c": ["v", "U", "?"], "x": [1, 0, None]}))


def test_parquet_vectors_and_records(tmp_path):
    columns = {"v": [[1.0, 2.0], [3.0, 5.0]], "user": [{"age": 3}, {"age": 5}], "y": [0, 1]}
    pd.DataFrame(columns).to_parquet(tmp_path / "t")
    table = load(tmp_path / "t")
    assert_same(table, pd.read_parquet(tmp_path / "t"))
    assert_same(table, {"v": np.array([3, 5]), "user": {"age": 5}}, [1])
    with pytest.raises(DataError, match="'v' has 3 entries"):
        table.transform({"v": [1, 2, 3], "user": {"age": 5}})


def test_pandas_types():
    frame = pd.DataFrame(
        {
            "grade": pd.Categorical(["b", "NA", None], ["b", "NA", "c"]),
            "count": pd.array([1, None, 4], "Int64"),
            "code": [2**60, 2**60 + 1, 2**60],
            "single": np.array([0.1, 0.2, 0.1], np.float32),
            "day": pd.to_datetime(["2024-01-01", None, "2024-01-03"]),
        }
    )
    table = from_arrays(frame, [0, 1, 0], categorical=["code", "single"])
    assert_same(table, frame)
    assert_same(table, frame.to_dict("records"))


def test_categories_taken_as_written_stay_apart(write):
    table = load(write("c,y\na,0\nA,1\n007,1\n"), categorical="c")
    assert_same(table, [["a"], ["A"], [7]])
    with pytest.warns(UserWarning, match="no category '7' in 'c'"):
        table.transform(["7"])


def test_columns_of_one_name_go_in_order():
    frame = pd.DataFrame([[1, 5, 9, 0], [2, 7, 3, 1]], columns=["x", "x", "x", "y"])
    table = load(frame, drop=[2], scale="none")
    assert_same(table, frame)
    assert_same(table, frame.iloc[:, [0, 2]])
    with pytest.raises(DataError, match="1 column called 'x', where the table has 3"):
        table.transform({"x": 1})


@pytest.mark.parametrize(
    ("categories", "expected"), [("one-hot", [35, 0.75, 0.25]), ("integer", [35, 0.25])]
)
def test_what_is_not_known_takes_the_mean(categories, expected):
    table = load(PEOPLE, scale="none", categories=categories)
    assert table.transform({"age": None, "city": "n/a"}).tolist() == [expected]
    with pytest.warns(UserWarning, match="no category 'Lima' in 'city'") as caught:
        assert table.transform({"age": "", "city": "Lima"}).tolist() == [expected]
    assert caught[0].filename == __file__


def test_a_new_category_is_not_the_one_that_sparse_data_leaves_out():
    table = from_arrays(sparse.csr_array([[0], [5]]), [0, 1], categorical=[1], scale="none")
    with pytest.warns(UserWarning, match="no category '6'"):
        assert table.transform([[0], [6], [5]]).toarray().tolist() == [[0], [0.5], [1]]


def test_names_are_matched_loosely_and_other_columns_are_ignored(people):
    assert_same(people, {"note": [1, 2], "City ": "Rome", "AGE": 40}, [1])


def test_whatever_has_names_goes_by_them(people):
    other_order = PEOPLE[["y", "city", "age"]]
    for rows in (pa.table(other_order), other_order.to_records(), list(other_order.itertuples())):
        assert_same(people, rows)
    assert_same(people, next(other_order.itertuples()), [0])
    assert_same(people, other_order.to_records()[1], [1])
    assert_same(people, [], [])


def test_a_table_with_no_feature_gives_its_intercept():
    table = load(PEOPLE, drop=["age", "city"], intercept=True)
    assert table.transform({}).tolist() == [[1]]
    assert_same(table, PEOPLE)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"age": 1}, "Row 1 has no column 'city'. Give None"),
        ([{"age": 1, "city": "Oslo"}, {"age": 1, "cty": "Oslo"}], "Row 2.*Is 'cty' misspelt"),
        (PEOPLE[["city"]], "no column 'age'"),
        ([[1, "Oslo"], ["old", "Oslo"]], "Row 2, column 'age': 'old' is not a number"),
        ({"age": "5 kg", "city": "Oslo"}, "'5 kg' is not a number.*no unit"),
        ({"age": "1,5", "city": "Oslo"}, "'1,5' is not a number.*a decimal point"),
        ({"age": np.inf, "city": "Oslo"}, "column 'age': the value is infinite"),
        ({"age": 1e300, "city": "Oslo"}, "too far"),
        ({"age": 1j, "city": "Oslo"}, "complex"),
        ({"age": [1, 2], "city": ["Oslo", "Rome"]}, "several values for 'age'"),
        ([{"age": 1, "city": "Oslo"}, [1, "Oslo"]], "Row 2 is a list"),
        ([[1, "Oslo"], [2]], "one length"),
        (np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        ("people.csv", "not a str"),
        (None, "not a NoneType"),
    ],
)
def test_bad_rows_are_refused_with_the_cause(rows, message):
    with pytest.raises(DataError, match=message):
        load(PEOPLE).transform(rows)


def test_a_decimal_mark_that_the_table_never_showed_is_not_guessed(write):
    table = load(write("x;y\n1;a\n2;b\n"), scale="none")
    assert table.transform([["1,5"], ["2.5"]]).tolist() == [[1.5], [2.5]]
    with pytest.raises(DataError, match=r"'1\.234' is not a number"):
        table.transform(["1.234"])


def test_a_table_made_by_hand_cannot_transform():
    table = Table("t", np.eye(2), np.arange(2), ("a", "b"), ("u", "v"), "y")
    with pytest.raises(DataError, match="Only a table made by"):
        table.transform(np.eye(2))


def test_the_encoder_is_plain_data(write):
    def kinds(value):
        if isinstance(value, dict):
            return kinds(tuple(value.items()))
        if isinstance(value, tuple):
            return set().union(*map(kinds, value))
        return {value.dtype.kind if isinstance(value, np.ndarray) else type(value)}

    assert kinds(load(write(MESSY)).encoder) <= {str, int, bool, type(None), "i", "f"}


def test_case_is_ignored_even_if_two_categories_stand_for_one_number():
    rows = pd.DataFrame({"answer": ["True", "true", "True", "1", "no", "maybe"], "y": [0, 1] * 3})
    assert_same(load(rows), rows)
    table = from_arrays(np.eye(3), ["True", "1", "no"])
    assert table.classes[table.class_index("true")] == "True"
