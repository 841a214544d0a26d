import csv
import re

import numpy as np
import pytest

from jaxsketch.data import DataError, load


def saved(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def grouped(frame, marks):
    swap = str.maketrans(",.", marks)
    return frame.assign(
        mass=[f"{value:,.2f}".translate(swap) for value in frame.mass],
        visits=[f"{value:,}".translate(swap) for value in frame.visits],
    )


FORMS = {
    "clean": saved,
    "tabs": lambda f: saved(f, sep="\t"),
    "semicolons": lambda f: saved(f, sep=";"),
    "bars": lambda f: saved(f, sep="|"),
    "blanks": lambda f: re.sub(r"(?m)^", "  ", saved(f, sep=" ")),
    "sep line": lambda f: "sep=:\n" + saved(f, sep=":"),
    "decimal commas": lambda f: saved(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: saved(f, decimal=","),
    "decimal commas, no header": lambda f: saved(f, sep=";", decimal=",", header=False),
    "decimal commas and blanks": lambda f: saved(f, sep=" ", decimal=","),
    "thousands commas": lambda f: saved(grouped(f, ",.")),
    "thousands points": lambda f: saved(grouped(f, ".,"), sep=";"),
    "thousands points and tabs": lambda f: saved(grouped(f, ".,"), sep="\t"),
    "thousands spaces": lambda f: saved(grouped(f, "\u202f,"), sep=";"),
    "minus sign": lambda f: saved(f).replace("-", "−"),
    "negatives in brackets": lambda f: re.sub(r"-([0-9.]+)", r"(\1)", saved(f)),
    "units": lambda f: saved(f.assign(mass=[f"{value} kg" for value in f.mass])),
    "byte-order mark": lambda f: saved(f).encode("utf-8-sig"),
    "crlf": lambda f: saved(f, lineterminator="\r\n"),
    "cr": lambda f: saved(f, lineterminator="\r"),
    "no last line end": lambda f: saved(f).rstrip(),
    "title": lambda f: "Pets, by kind\n\n" + saved(f),
    "padded title": lambda f: "Pets,,,\nExported,2024,,\n,,,\n" + saved(f),
    "title, no header": lambda f: "Pets\n" + saved(f, header=False),
    "groups of columns": lambda f: "size,use,looks,\n" + saved(f),
    "row of units": lambda f: saved(f).replace("\n", "\n(g),[1/year],,\n", 1),
    "no header": lambda f: saved(f, header=False),
    "empty rows": lambda f: saved(f).replace("dog\n", "dog\n\n,,,\n  \n"),
    "padded cells": lambda f: saved(f).replace(",", " ,  ").replace("\n", " \n"),
    "padded quotes": lambda f: saved(f, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "quoted numbers": lambda f: saved(f, quoting=csv.QUOTE_ALL),
    "trailing separators": lambda f: saved(f).replace("\n", ",\n"),
    "leading separators": lambda f: re.sub(r"(?m)^(?=.)", ",", saved(f)),
    "label spellings": lambda f: saved(f).replace("cat", " CAT", 1).replace("dog", "Dog ", 2),
    "totals": lambda f: saved(f) + "Total,10500,,\n",
    "joined files": lambda f: saved(f[:5]) + saved(f[5:]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, frame, write, assert_is_frame):
    table = load(write(FORMS[form](frame)), scale="none")
    assert_is_frame(table)
    np.testing.assert_array_equal(table.transform(frame.to_numpy()[:, :3]), table.features)
    if "no header" not in form:
        assert table.feature_names[-1] == "colour=écru"
        assert table.label == "kind"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows"),
        ("x\n1\n2\n", "one column.*--separator"),
        ("x,y\n1,a\n\n2,b\noops,a\n4,b\n", "Line 5, column 'x': 'oops'.*--missing.*--categorical"),
        ("x,z,y\n1,oops,a\n2,3,b\n3,4,a\n", "Line 2, column 'z': 'oops'"),
        ("1,oops,a\n2,3,b\n3,4,a\n", "Line 1, column 'column 2': 'oops'"),
        ('x,t,y\n1,"two\nlines",a\n2,u,b\n#REF!,u,a\n', "Line 5, column 'x'"),
        ("x,y\n1 kg,a\n2 kg,b\n300 g,a\n", "Line 4.*'300 g'"),
        ("x,y\n1,a\n1e999,b\n", "Line 3.*infinite"),
        ("x,z,y\n1,2,a\n3,b\n5,6,b\n", "Line 3 has 2 cells where others have 3"),
        ("x,z,y\n1,2,a\n3,4,5,b\n5,6,b\n", "Line 3 has 4 cells"),
        ("x,z,y\n1,5,2,5,a\n3,5,4,5,b\n", "Line 1 has 3 cells"),
        ("x,y\n1,5,a\n1,7,b\n", "header in line 1 has 2 cells"),
        ('x,y\n1,a\n2,"b\n3,a\n4,b\n', "Line 3 opens a quote"),
        ('x,y\n1,a\n2,"b\n3,a\n4,b"\n5,b\n', "Line 3 opens a quote"),
        ("x;y\n1,5;a\n2,5;b\n3.5;a\n", "Line 4.*another decimal mark"),
        ("x;y\n1,234;a\n2,345;b\n", "Line 2.*could be 1234 or 1.234.*--decimal"),
        ("x;y\n1.234;a\n2.345;b\n", "could be 1.234 or 1234.*--decimal"),
        ("400,410,y\n1,2,a\n3,4,b\n5,7,a\n7,9,b\n", "--header or --no-header"),
        ('"x,z,y"\n"1,2,a"\n"3,4,b"\n', "wrapped in quotes"),
        ('"x;my z;y"\n"1,5;dark red;a"\n"3,5;""pale red"";b"\n', "wrapped in quotes"),
        ("x,z,y\n1,u,a\n2,v,b\n" + '"3,u,b",,\n' * 4, "wrapped in quotes"),
        ('x,z,y;;\n"1,u v,a";;\n"3,u w,b";;\n', "wrapped in quotes"),
        ('x,z,y\n1,u,a\n"2,""u, v"",b"\n3,v,a\n', "Line 3 .*wrapped in quotes"),
        ('x,z,y\n"2,""u, v"",b"\n1,u,a\n3,v,a\n', "Line 2 .*wrapped in quotes"),
        ("x,y\n1,a\n2,\0\n", "Line 3 holds a zero byte"),
        (b"x,y\n1,\x81\n", "Line 2.*--encoding"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(text, message, write):
    with pytest.raises(DataError, match=message):
        load(write(text))


@pytest.mark.parametrize(
    ("text", "options", "first_column"),
    [
        ("x;y\n1,234;a\n2,345;b\n", {"decimal": ","}, [1.234, 2.345]),
        ("x;y\n1,234;a\n2,345;b\n", {"decimal": "point"}, [1234, 2345]),
        ("x,y\n1.234,a\n2.345,b\n", {"decimal": "comma"}, [1234, 2345]),
        ("x,y\n1.234,a\n2.345,b\n", {}, [1.234, 2.345]),
        ("400,410,y\n1,2,a\n3,4,b\n", {"header": True}, [1, 3]),
        ("1,2,3,0\n4,5,6,1\n", {"header": False}, [1, 4]),
        ("0,1,2,y\n7,8,9,0\n4,5,6,1\n", {}, [7, 4]),
        ("by,me\nx,y\n1,a\n2,b\n", {"skip_rows": 1}, [1, 2]),
        ("x~y\n1~a\n2~b\n", {"separator": "~"}, [1, 2]),
        ("x,y\n1,a\nlost,b\n3,a\n-999,b\n", {"missing": ["Lost", -999]}, [1, 2, 3, 2]),
        ("x,y\nTRUE,a\nfalse,b\n", {}, [1, 0]),
        ('"x","y"\n"r1",5,"a"\n"r2",7,"b"\n', {"drop": [1]}, [5, 7]),
    ],
)
def test_flags_and_conventions_settle_the_reading(text, options, first_column, write):
    assert load(write(text), scale="none", **options).features[:, 0].tolist() == first_column


@pytest.mark.parametrize("x", [("0.5", "2.25"), ("1.234", "2.345"), ("1", "2")])
def test_labels_with_commas_are_not_merged_as_numbers(x, write):
    table = load(write(f'x,y\n{x[0]},"1,2"\n{x[1]},"1,20"\n'), scale="none")
    assert table.classes == ("1,2", "1,20")
    assert table.features[:, 0].tolist() == [float(cell) for cell in x]


def test_labels_follow_the_tables_decimal_mark(write):
    points = write('x,y\n0.5,"1,2"\n2.25,"3,4"\n')
    assert load(points).classes == ("1,2", "3,4")
    with pytest.raises(DataError, match="'1,2', where the other numbers have points"):
        load(points, numeric_label=True)
    commas = write("x;y\n0,5;1,2\n2,25;1,20\n1;3\n")
    assert load(commas).classes == ("1.2", "3")
    assert load(commas, numeric_label=True).labels.tolist() == [1.2, 1.2, 3]


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_an_encoding_other_than_utf8_must_be_named(encoding, write):
    path = write("x,y\n1,да\n2,нет\n".encode(encoding))
    assert load(path, encoding=encoding).classes == ("да", "нет")
    with pytest.raises(DataError, match=r"Line [12] .*not UTF-8 text\. Give the --encoding"):
        load(path)


def test_windows_1252_is_not_guessed(write):
    with pytest.raises(DataError, match=r"Line 2 is not UTF-8 text\. Give the --encoding"):
        load(write("x,y\n1,«a»\n2,b\n".encode("cp1252")))


@pytest.mark.parametrize("header", ["", "cap,smell,edible\n"])
def test_a_header_is_told_from_data_in_a_table_of_words(header, write):
    table = load(write(header + "x,p,yes\nb,n,no\n" * 3), scale="none")
    np.testing.assert_array_equal(table.features, [[0, 1, 0, 1], [1, 0, 1, 0]] * 3)


def test_a_header_that_holds_one_category_is_not_taken_for_data(write):
    rows = "smoker,f,yes\nother,m,no\n" * 3
    with pytest.raises(DataError, match="--header or --no-header"):
        load(write("smoker,sex,ill\n" + rows))
    assert len(load(write("rare,f,yes\n" + rows)).labels) == 7


def test_names_stay_as_they_are(write):
    table = load(write("<b>,=1+1,$x^$\n1,2,<b>\n3,5,=1+1\n4,4,$x^$\n", "=1+1 <b>.csv"))
    assert (table.name, table.label) == ("=1+1 <b>", "$x^$")
    assert table.feature_names == ("<b>", "=1+1")
    assert table.classes == ("$x^$", "<b>", "=1+1")
