"""Text in a format that is not read is refused, and tables that resemble one are read."""

import pytest

from jaxsketch.data import DataError, load, load_log

LOGS = [
    "2:0:0.33 | sun am\n1:1:0.33 | rain pm\n",
    "2:0:1 | sun\n1:-1:0.5 | rain\n",
    "2:0:0.33|sun\n1:1:0.33|rain\n",
    "1 2:0:0.33 'tag |user a b |time am\n2 1:1:0.33 'tag |user c |time pm\n",
    "left:0:0.33 | sun am\nright:1:0.33 | rain pm\n",
    "ca 1.5:0:0.3 | sun\nca 2:1:0.3 | rain\n",
    "ccb shared |user a\nccb action |item b\nccb slot 0:1:0.5 |place c\n",
    "shared |user a\n0:1:0.5 |action x\n|action y\n\n",
]
NOT_LIBSVM = [
    "0, 3 1:1 2:1\n1, 2 1:2 2:1\n",
    "a 1:11 7:11\nb 2:10 4:11\n",
    "0,3 1:1 2:1\n1 1:2 2:1\n2 1:1\n",
    "40 6 5\n" + "0,3 0:1 1:1\n2 0:2 4:1\n" * 20,
    "40 6 5\n" + "0 0:1 1:1\n2 0:2 4:1\n" * 20,
]
OTHERS = [
    "SET NAMES utf8;\n" + "INSERT INTO t VALUES (1,2,'a');\n" * 3,
    'My rows\n{"x": 1, "y": "a"}\n{"x": 2, "y": "b"}\n',
    "1:0.5 2:1 | a\n1:1 2:0 | b\n",
    "1|t sun am\n-1|t rain pm\n",
    "1\t0:2:1\n0\t0:1:1\n",
    "1 | sun am\n-1 | rain pm\n",
    "1 | price:.23\n0 | price:.18\n",
    "1 2.0 first|user a |time am\n0 1.0 second|user b |time pm\n",
    "1 cost:2.0 1:1 2:0\n-1 cost:1.0 1:0 2:1\n",
    "1 age:31 city:Oslo\n0 age:40 city:Rome\n",
    "1:1 2:0.5 cat\n1:2 3:0.5 dog\n",
    "1,1:0.5,3:1\n0,2:0.5,3:2\n",
    "x=1 z=2 y=a\nx=2 z=3 y=b\n",
    "1 0:1:1 1:5:0.5\n0 0:2:1 1:4:1\n",
    "1 0:12:1\n0 0:20:1\n",
    '{"x": 1, "y": "a"}\n{"x": 2, "y": "b"}\n',
    '[1, 2, "a"]\n[3, 4, "b"]\n',
    '# exported\n{"x": 1, "y": "a"}\n{"x": 2, "y": "b"}\n',
    "{'x': 1, 'y': 'a'}\n{'x': 2, 'y': 'b'}\n",
    "{x: 1, y: a}\n{x: 2, y: b}\n",
    "[1 2 0]\n[3 4 1]\n",
    "(1, 2, 'a')\n(3, 4, 'b')\n",
    "{0 1, 2 a}\n{1 1, 2 b}\n",
    "__label__a good film\n__label__b bad film\n",
    "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n2 2 0\n",
    "| c | y |\n|---|:---:|\n| u | a |\n| v | b |\n",
    '<rows>\n<row x="1" y="a"/>\n<row x="2" y="b"/>\n</rows>\n',
    "- x: 1\n  y: a\n- x: 2\n  y: b\n",
    '[[rows]]\nx = 1\ny = "a"\n',
    "INSERT INTO t VALUES (1,2,'a');\nINSERT INTO t VALUES (3,4,'b');\n",
    "\\begin{tabular}{cc}\n1 & a \\\\\n2 & b \\\\\n",
    "<!DOCTYPE html><p>Sign in, please\n",
    '[{"x": 1, "y": 2}]\n',
    '[\n {\n  "x": 1,\n  "y": "a"\n },\n',
    "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n",
    b"\xd0\xcf\x11\xe0\xa1\xb1",
]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "Vowpal Wabbit.*jaxsketch evaluate") for text in LOGS),
        *((text, "Line 1, .* is not one numeric label") for text in NOT_LIBSVM),
        *((text, "not.* read. Tables are read from CSV") for text in OTHERS),
        ("@problemName p\n@data\n1,2,3:a\n4,5,6:b\n", "Line 1: expected @attribute"),
    ],
)
def test_other_formats_are_refused(text, message, write):
    with pytest.raises(DataError, match=message):
        load(write(text * 3, "rows.txt"), intercept=True)


@pytest.mark.parametrize("given", [None, "cb_adf"])
def test_two_colons_in_a_log_are_not_taken_for_a_separator(given, write):
    text = "shared |u cat=Toys::Lego\n0:-1:0.5 |a id=a\n|a id=b\n\n" * 3
    assert len(load_log(write(text, "log.vw"), format=given).actions) == 3


def test_feather_is_refused(frame, tmp_path):
    frame.to_feather(tmp_path / "t")
    with pytest.raises(DataError, match="a format that is not read"):
        load(tmp_path / "t")


@pytest.mark.parametrize(
    "text",
    [
        "1|dark red|a\n2|pale red|b\n",
        "1 | dark red | a\n2 | pale red | b\n",
        "1 |dark red|a\n22|pale red|b\n",
        "1 | a\n2 | b\n",
        "n | y\n1 | a\n2 | b\n",
        "12:30:45|1|a\n13:10:00|2|b\n",
        "1|2024-01-01 10:30|a\n2|2024-01-02 11:30|b\n",
        "1,2024-01-01 10:30,a\n2,2024-01-02 11:30,b\n",
        "1 10:30 11:45 a\n2 09:15 11:00 b\n",
        "16:9,a\n4:3,b\n",
        "1,http://x/?q=1,a\n2,http://x/?q=2,b\n",
        "home,away,y\n2:1,0:3,a\n1:1,2:0,b\n",
        "<OPEN>\t<KIND>\n1\ta\n2\tb\n",
        "age\ty\n(0, 10]\ta\n(10, 20]\tb\n",
        "c=u,c=v,y=a\n1,0,a\n0,1,b\n",
        "when,y\n[2024-01-01 10:30],a\n[2024-01-02 11:30],b\n",
        "(0, 10]\ta\n(10, 20]\tb\n",
        "0.3 <=50K a\n0.7 >50K b\n",
        "q,y\n@data is fun,a\n@home is too,b\n",
        "[x],[y]\n1,a\n2,b\n",
        "(1.5),a\n(2.5),b\n",
        "q,y\ninsert into t values (1),a\ndrop table t,b\n",
    ],
)
def test_tables_that_resemble_other_formats_are_read(text, write):
    header, rows = text.splitlines(keepends=True)[:-2], text.splitlines(keepends=True)[-2:]
    table = load(write("".join(header + rows * 3)))
    assert (table.classes, table.labels.tolist()) == (("a", "b"), [0, 1] * 3)


@pytest.mark.parametrize("options", [{"format": "csv"}, {"separator": "|"}])
def test_the_caller_can_say_that_it_is_a_table(options, write):
    table = load(write("1 | dark red\n2 | pale red\n" * 3), **options)
    assert table.classes == ("dark red", "pale red")
