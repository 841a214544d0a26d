import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from jaxsketch.data import DataError, _limits, load

ARFF = """% A comment, née Latin
@RELATION 'two words'
@attribute 'a b' NUMERIC
@attribute c{low, 'so, so', "it's", unseen}
@attribute class {2., 1.} % the order counts

@DATA
"""


def zipped(data, *more):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("table", "__MACOSX/._table", *more):
            archive.writestr(name, data)
    return buffer.getvalue()


def as_bytes(frame, kind):
    buffer = io.BytesIO()
    if kind == "npz":
        columns = {name: np.array(frame[name].tolist()) for name in frame}
        np.savez(buffer, **columns)
    else:
        getattr(frame, "to_excel" if kind == "xlsx" else f"to_{kind}")(buffer, index=False)
    return buffer.getvalue()


COMPRESSORS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    ".zip": zipped,
}


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        *(("csv", suffix) for suffix in COMPRESSORS),
        *((kind, suffix) for kind in ("parquet", "xlsx", "npz") for suffix in ("", ".gz", ".zip")),
    ],
)
def test_formats_agree_compressed_or_not(kind, suffix, frame, write, assert_is_frame):
    path = write(COMPRESSORS[suffix](as_bytes(frame, kind)), f"pets.{kind}{suffix}")
    table = load(path, scale="none")
    assert_is_frame(table)
    assert table.name == "pets"
    np.testing.assert_array_equal(table.transform(frame), table.features)


@pytest.mark.parametrize("kind", ["csv.gz", "parquet", "xlsx", "npz"])
def test_a_file_that_was_cut_short_is_refused(kind, frame, write):
    data = gzip.compress(as_bytes(frame, "csv")) if kind == "csv.gz" else as_bytes(frame, kind)
    with pytest.raises(DataError, match="damaged, cut short"):
        load(write(data[:-30], f"pets.{kind}"))


def test_an_archive_of_several_files_is_refused(write):
    with pytest.raises(DataError, match="holds 'table', 'other'"):
        load(write(zipped("x,y", "other")))


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems allow no such name.")
def test_a_path_that_is_not_utf8_is_refused(write):
    with pytest.raises(DataError, match=r"caf\\udce9\.csv: The path is not UTF-8\. Rename"):
        load(write("x,y\n1,a\n2,b\n", os.fsdecode(b"caf\xe9.csv")))


def test_paths_that_are_not_files(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(DataError, match="Cannot read the file") as caught:
            load(path)
        assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx", "npz"])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS"])
def test_limits_hold_in_every_format(kind, limit, frame, write, monkeypatch):
    monkeypatch.setattr(_limits, limit, 40)
    with pytest.raises(DataError, match="limit"):
        load(write(as_bytes(frame, kind)))


def test_the_limit_on_bytes_counts_them_decompressed(write, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_BYTES", 1000)
    with pytest.raises(DataError, match="limit"):
        load(write(gzip.compress(b"1,a\n2,b\n" * 1000)))


def test_dense_arff(write):
    rows = " 1.5, low ,1.\n% aside\n?,'so, so',2. % trailing\n2.5,'it\\'s',1.\n2,?,2.\n"
    table = load(write(ARFF + rows, "no suffix"), scale="none")
    levels = ("low", "so, so", "it's", "unseen", "(missing)")
    assert table.feature_names == ("a b", *(f"c={level}" for level in levels))
    np.testing.assert_array_equal(table.features[:, 0], [1.5, 2, 2.5, 2])
    np.testing.assert_array_equal(table.features[:, 1:], np.eye(5)[[0, 1, 2, 4]])
    assert (table.classes, table.labels.tolist()) == (("2.", "1."), [1, 0, 1, 0])
    assert table.class_index("1") == 1


def test_sparse_arff_stays_sparse_and_omits_first_values(write):
    path = write(ARFF + "{0 3, 2 1.}\n{}\n{1 'so, so', 0 ?}\n6,\"it's\",1.\n")
    table = load(path, scale="none")
    assert isinstance(table.features, sparse.csr_array)
    assert table.feature_names == ("a b", "c=so, so", "c=it's", "c=unseen")
    expected = [[3, 0, 0, 0], [0, 0, 0, 0], [3, 1, 0, 0], [6, 0, 1, 0]]
    np.testing.assert_array_equal(table.features.toarray(), expected)
    assert table.labels.tolist() == [1, 0, 0, 1]
    coded = load(path, scale="none", categories="integer")
    assert coded.features.toarray()[:, 1].tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize("rows", ["u,a\nv,b\nv,a\n", "{0 u, 1 a}\n{0 v, 1 b}\n{0 v, 1 a}\n"])
def test_arff_strings_are_categories(rows, write):
    header = "@relation r\n@attribute s string\n@attribute y string\n@data\n"
    table = load(write(header + rows), scale="none")
    assert sparse.csr_array(table.features).toarray()[:, -1].tolist() == [0, 1, 1]
    assert table.labels.tolist() == [0, 1, 0]


@pytest.mark.parametrize("gap", ["\t", " ", "  \t", " , "])
@pytest.mark.parametrize(
    "rows",
    [
        ["1.5~low~1.", "?~'so, so'~2. % a, b", "2.5~\"it's\"~'1.'"],
        ["{0 1.5~2 1.}", "{0 ?~1 'so, so'}", "{0 2.5~1 \"it's\"~2 '1.'}"],
    ],
    ids=["dense", "sparse"],
)
def test_arff_values_may_be_divided_by_blanks(rows, gap, write):
    header = ARFF.replace("low, 'so, so', \"it's\", unseen", "low~'so, so'~\"it's\"")
    path = write((header + "\n".join(rows)).replace("~", gap))
    table = load(path, scale="none", categories="integer")
    assert sparse.csr_array(table.features).toarray().tolist() == [[1.5, 0], [2, 1], [2.5, 2]]
    assert table.labels.tolist() == [1, 0, 1]


@pytest.mark.parametrize("rows", ["New York,a\nOslo,b\n", "{0 New York}\n{0 Oslo, 1 b}\n"])
def test_arff_values_between_commas_need_no_quotes(rows, write):
    header = "@relation r\n@attribute c {Oslo, New York}\n@attribute y {a,b}\n@data\n"
    assert load(write(header + rows), scale="none").feature_names[-1] == "c=New York"


@pytest.mark.parametrize(
    "rows",
    ["u,a\n'?','?'\n?,a\nu,?\n", "{}\n{0 '?', 1 '?'}\n{0 ?}\n{1 ?}\n"],
    ids=["dense", "sparse"],
)
def test_only_a_bare_question_mark_is_missing_in_arff(rows, write):
    header = "@relation r\n@attribute c {u,'?'}\n@attribute y {a,'?'}\n@data\n"
    table = load(write(header + rows), scale="none")
    assert table.feature_names[-2:] == ("c=?", "c=(missing)")
    assert sparse.csr_array(table.features).toarray()[:, -2:].tolist() == [[0, 0], [1, 0], [0, 1]]
    assert (table.classes, table.labels.tolist()) == (("a", "?"), [0, 1, 0])
    assert (table.transform([["u"], ["?"], [None]]) != table.features).sum() == 0


def test_nominal_numbers_mean_their_values(write):
    table = load(write(ARFF + "1,low,1.\n2,low,2.\n"), numeric_label=True)
    assert table.labels.tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("oops,low,1.", "'oops' in column 'a b' is not a number"),
        ("{0 oops}", "'oops' in column 'a b' is not a number"),
        ("1,high,1.", "'high' in column 'c' is not among the declared"),
        ("1,low", "2 values for 3 attributes"),
        ("1,'low,1.", "quote"),
        ("1,low,1.,{2}", "weight"),
        ("1 low 1. {2}", "weight"),
        ("1 low", "2 values for 3 attributes"),
        ("{3 1}", "index 3"),
        ("{0 1, 0 2}", "given twice"),
        ("{0 1, % 2 1.}", "not a whole sparse row"),
        ("{0 1, 2", "not a whole sparse row"),
    ],
)
def test_bad_arff_rows_are_reported_with_their_line(row, message, write):
    with pytest.raises(DataError, match=f"Line 9.*{message}"):
        load(write(ARFF + f"1,low,2.\n{row}\n2,low,1.\n"))


@pytest.mark.parametrize("text", ["+1 1:2 3:4 # c\r\n-1\r\n-1 2:.5\r\n", "1 0:2 2:4\n-1\n-1 1:.5"])
def test_libsvm_counts_from_one_or_zero(text, write):
    table = load(write(text, "no suffix"), scale="none")
    np.testing.assert_array_equal(table.features.toarray(), [[2, 0, 4], [0, 0, 0], [0, 0.5, 0]])
    assert (table.classes, table.labels.tolist()) == (("-1", "1"), [1, 0, 0])


@pytest.mark.parametrize("row", ["1 2:oops", "1 3:1 2:1", "1,2 1:1", "1 1:inf"])
def test_bad_libsvm_rows_are_reported_with_their_line(row, write):
    with pytest.raises(DataError, match="Line 1502"):
        load(write("# note\n" + "0 1:1\n1 2:1\n" * 750 + f"{row}\n0 1:2\n"))


def test_libsvm_groups_are_dropped_with_a_note(write):
    table = load(write("1 qid:1 1:2\n0 qid:2 2:3\n"), scale="none")
    assert table.features.toarray().tolist() == [[2, 0], [0, 3]]
    assert "Dropped the groups that qid gives" in table.describe()
    assert "qid" not in load(write("1 1:2 # qid:1\n0 2:3\n")).describe()


def wide_libsvm(columns):
    indices = np.sort(np.random.default_rng(0).choice(columns, (2000, 10), replace=False)) + 1
    indices[0, -1] = columns
    return "\n".join(f"{n % 2} " + " ".join(f"{i}:1" for i in r) for n, r in enumerate(indices))


def test_wide_libsvm_takes_memory_in_proportion_to_its_columns(write):
    table = load(write(wide_libsvm(10**6)), intercept=True)
    assert (table.features.shape, table.features.nnz) == ((2000, 10**6 + 1), 22_000)
    path = write(wide_libsvm(10**5))  # Tracing is slow, so it gets a tenth of the columns.
    tracemalloc.start()
    try:
        load(path, intercept=True)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 250 * 10**5


def test_a_huge_libsvm_index_is_refused(write):
    with pytest.raises(DataError, match="2,000,000,000 columns"):
        load(write("0 1:1\n1 2000000000:1\n"))


def test_parquet_keeps_the_index_out_of_the_label(frame, tmp_path, assert_is_frame):
    frame.set_axis(np.arange(12) ** 2).to_parquet(tmp_path / "t")
    assert_is_frame(load(tmp_path / "t", scale="none"))


def test_parquet_vectors_become_columns(tmp_path):
    columns = {"v": [[1.0, 2.0], [3.0, 4.0]], "tags": [["a"], []], "y": [True, False]}
    pd.DataFrame(columns).to_parquet(tmp_path / "t")
    table = load(tmp_path / "t", scale="none", drop="tags")
    assert (table.feature_names, table.classes) == (("v[1]", "v[2]"), ("False", "True"))
    assert table.features.tolist() == [[1, 2], [3, 4]]


def test_npz_finds_labels_and_flattens_images(tmp_path):
    images = np.arange(16).reshape(4, 2, 2)
    np.savez(tmp_path / "t", y=["a", "b", "a", "b"], X=images, names=["p", "q"])
    table = load(tmp_path / "t.npz", scale="none")
    np.testing.assert_array_equal(table.features, images.reshape(4, 4))
    assert table.labels.tolist() == [0, 1, 0, 1]
    assert "'names'" in table.describe()


def test_npz_of_a_sparse_matrix_has_its_label_last(tmp_path):
    sparse.save_npz(tmp_path / "t", sparse.csr_array([[2.0, 0, 0], [0, 3, 1]]))
    table = load(tmp_path / "t.npz", scale="none")
    assert table.features.toarray().tolist() == [[2, 0], [0, 3]]
    assert table.labels.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": np.eye(2), "y": np.array(["a", None])}, "pickled"),
        ({"train": np.eye(3), "test": np.eye(2)}, "do not make one table.*--label"),
        ({"X": np.eye(2), "y": np.eye(2)}, "one value a row"),
        ({"X": np.eye(3), "y": np.arange(2)}, r"'X' \(3, 3\), 'y' \(2,\).*same length"),
    ],
)
def test_bad_npz(arrays, message, tmp_path):
    np.savez(tmp_path / "t", **arrays)
    with pytest.raises(DataError, match=message):
        load(tmp_path / "t.npz")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_xlsx_with_a_cover_a_title_and_numbers_as_text(tmp_path):
    rows = [["Title"], [], ["=1+1", "z", "y"], [1.234, "1,5", "a"], [], [2.345, "2,5", "b"]]
    table = load(workbook(tmp_path, cover=[["Read me"]], data=rows), scale="none")
    assert table.feature_names == ("=1+1", "z")
    assert table.features.tolist() == [[1.234, 1.5], [2.345, 2.5]]


def test_xlsx_formulas_give_their_stored_results(tmp_path, write):
    source = zipfile.ZipFile(workbook(tmp_path, data=[["x", "y"], ["=1+1", "a"], [5, "b"]]))
    buffer = io.BytesIO()
    with source, zipfile.ZipFile(buffer, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>2</v>", source.read(name)))
    assert load(write(buffer.getvalue()), scale="none").features.tolist() == [[2], [5]]


def test_xlsx_with_two_tables_needs_the_sheet(tmp_path):
    head = [["x", "y"], [1, "a"], [2, "b"]]
    path = workbook(tmp_path, old=head, new=[*head, ["#DIV/0!", "a"], [3, "a"]])
    with pytest.raises(DataError, match=r"'old', 'new'.*--sheet"):
        load(path)
    with pytest.raises(DataError, match="no sheet 'newer'"):
        load(path, sheet="newer")
    with pytest.raises(DataError, match="Row 4, column 'x': '#DIV/0!'"):
        load(path, sheet=3)
    assert len(load(path, sheet="old").labels) == 2


def test_apostrophes_within_arff_values_are_not_quotes(write):
    header = "@attribute a string\n@attribute b string\n@attribute y {p,q}\n@data\n"
    table = load(write(header + "the '90s,the '80s,p\nrock 'n roll,it's,q\n"))
    assert table.feature_names == ("a=rock 'n roll", "a=the '90s", "b=it's", "b=the '80s")


def test_tables_with_no_columns_are_refused(write):
    with pytest.raises(DataError, match="no @attribute"):
        load(write("@relation r\n@data\n{}\n"))
    with pytest.raises(DataError, match="no columns"):
        load(pd.DataFrame(index=range(3)))
