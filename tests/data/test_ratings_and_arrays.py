"""Ratings, items' features and .npy files."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxsketch import data

ROWS = [("007", "1e1", 4.5), ("7", "10", 2.0), ("7", "NA", 3.0), ("007", "10", 1.0)]
MATRIX = np.random.default_rng(0).normal(size=(30, 4))
CLASSES = np.column_stack([MATRIX, np.arange(30) % 3])


def lines(form):
    return "".join(form.format(*row, f"{row[2]}".replace(".", ",")) + "\n" for row in ROWS)


def rows_of(table):
    return list(zip(table.users, table.items, table.ratings, strict=True))


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("userId,movieId,rating,timestamp\n" + lines("{},{},{},99"), {}),
        ("Date,Rating,isbn,User ID\n" + lines("2020-01-01,{2},{1},{0}"), {}),
        ("who;what;how\n" + lines("{0};{1};{3}"), {}),
        (lines("{}::{}::{}::978300760"), {}),
        ("a::b::c\r\n" + lines("{}::{}::{}\r"), {}),
        (lines("{}\t{}\t{}\t881250949"), {}),
        ("a,b,c,d\n" + lines("{2},x,{1},{0}"), {"user": "d", "item": 3, "rating": "a"}),
    ],
)
def test_ratings_are_read_with_their_ids_as_written(write, text, columns):
    assert rows_of(data.load_ratings(write(text), **columns)) == ROWS


def test_typed_ids_become_text_without_rounding():
    frame = pd.DataFrame({"user": [2**62, 2**62 + 1], "item": [7.0, 8.0], "rating": [1, 2]})
    wanted = [(str(2**62), "7", 1), (str(2**62 + 1), "8", 2)]
    assert rows_of(data.load_ratings(frame)) == wanted
    assert rows_of(data.load_ratings(frame.astype({"user": "category"}))) == wanted


@pytest.mark.parametrize(("late", "early"), [(100, 99), ("2024-01-02", "2024-01-01 23:00")])
def test_the_latest_rating_counts_and_broken_rows_are_left_out(write, late, early):
    text = f"user,item,rating,time\na,x,5,{late}\n,x,1,\nb,x,2,\na,x,1,{early}\na,x,,{late}\n"
    table = data.load_ratings(write(text))
    assert rows_of(table) == [("a", "x", 5), ("b", "x", 2)]
    assert "2 rows with no user, item or rating (first at line 3)" in table.notes[1]
    assert "rated again (first at line 5); the latest" in table.notes[2]
    assert data.load_ratings(write("user,item,rating,date\na,x,5,\na,x,1,\n")).ratings.tolist() == [
        1
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,item\na,b\n", "need a user, an item and a rating"),
        ("user,isbn,rating,note\na,b,1,c\n", "Give --item"),
        ("user,item,rating\na,b,1\na,c,2\na,d,good\n", "Line 4, column 'rating'"),
        ("user,item,rating,date\na,b,1,1/2/24\na,b,2,2/1/24\n", "Line 2, column 'date'"),
    ],
)
def test_unclear_ratings_are_refused(write, text, message):
    with pytest.raises(data.DataError, match=message):
        data.load_ratings(write(text))


@pytest.mark.parametrize("form", ['{},"{}",{}\n', "{}::{}::{}\n"])
def test_items_get_a_feature_for_each_genre(write, form):
    films = [(f"{n:03}", f"Film {n}, The", ["Crime|Drama", "Drama"][n % 2]) for n in range(30)]
    films = [("id", "title", "genres"), *films, ("7", "Either|Or", "Comedy | crime|Crime|")]
    items = data.load_items(write("".join(form.format(*film) for film in films)), scale="none")
    assert items.ids[[7, 30]].tolist() == ["007", "7"]
    assert items.feature_names == ("genres=Comedy", "genres=Crime", "genres=Drama")
    assert items.features[[6, 7, 30]].tolist() == [[0, 1, 1], [0, 0, 1], [1, 1, 0]]


def test_items_need_ids_that_differ(write, tmp_path):
    np.savez(tmp_path / "a.npz", ids=["007", "7"], vectors=MATRIX[:2])
    items = data.load_items(tmp_path / "a.npz", scale="none")
    assert (items.ids.tolist(), items.features.tolist()) == (["007", "7"], MATRIX[:2].tolist())
    assert data.load_items(write("x,y,itemId\n1,2,b\n3,1,a\n")).ids.tolist() == ["b", "a"]
    with pytest.raises(data.DataError, match=r"Line 3.*'a' comes twice"):
        data.load_items(write("id,x\na,1\na,2\n"))
    with pytest.raises(data.DataError, match="rows do not go by position"):
        data.load_items(write(npy(MATRIX)))


def test_movielens(data_dir):
    path = data_dir / "movielens" / "ratings.csv.gz"
    wanted = pd.read_csv(path, dtype={"userId": str, "movieId": str})
    table = data.load_ratings(path)
    assert (
        np.column_stack([table.users, table.items, table.ratings]) == wanted.values[:, :3]
    ).all()
    assert data.load_items(path.with_name("movies.csv.gz")).features.shape == (9125, 20)


@pytest.mark.parametrize("array", [CLASSES, np.asfortranarray(CLASSES, ">f2"), np.int8(CLASSES)])
def test_a_matrix_of_numbers_has_no_label_unless_one_is_asked_for(write, array):
    table = data.load(write(npy(array)), scale="none")
    np.testing.assert_array_equal(table.features, array)
    np.testing.assert_array_equal(table.transform(array[:2]), array[:2])
    assert (table.label, table.labels.size) == ("", 0)
    assert "give --label 5" in table.describe()
    for asked in ({"label": 5}, {"labelled": True}):
        assert data.load(write(npy(array)), **asked).labels.tolist() == CLASSES[:, -1].tolist()


def test_other_tables_have_a_label_unless_told_otherwise(write, tmp_path):
    records = np.rec.fromarrays([MATRIX[:, 0], MATRIX[:, 1], ["a", "b"] * 15], names="x,y,kind")
    assert data.load(write(npy(records))).classes == ("a", "b")
    assert data.load(write("a,b\n1,2\n3,5\n"), labelled=False).feature_names == ("a", "b")
    np.savez(tmp_path / "a.npz", X=MATRIX, y=np.arange(30) % 2)
    assert data.load(tmp_path / "a.npz", labelled=False).features.shape == (30, 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([[{}, 1]], object)), "pickled objects"),
        (npy(MATRIX)[:-8], "cut short"),
        (npy(MATRIX)[:20], "damaged"),
        (npy(MATRIX) * 2, "several arrays"),
        (npy(MATRIX[0]), r"shape \(4,\)"),
        (npy(MATRIX * 1j), "complex"),
        (npy(MATRIX).replace(b"(30, 4), }       ", b"(300000000, 4), }"), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays_are_refused(write, content, message):
    with pytest.raises(data.DataError, match=message):
        data.load(write(content))
