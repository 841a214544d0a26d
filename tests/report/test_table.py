"""The table of policies by problems, and text in LaTeX."""

import re

import numpy as np
import pytest
from scipy.stats import ttest_rel

from jaxsketch import report, stats
from jaxsketch._storage import _problems


def cells(source):
    rows = [line for line in source.splitlines() if line.endswith(r" \\")]
    return [re.split(r" & ", row.removesuffix(r" \\")) for row in rows]


def bold(source):
    return [[cell.startswith(r"\textbf") for cell in row[1:]] for row in cells(source)[1:]]


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("#$%&_{}", r"\#\$\%\&\_\{\}"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("^^5c~", r"\textasciicircum{}\textasciicircum{}5c\textasciitilde{}"),
        ("<a|b>", r"\ensuremath{<}a\textbar{}b\ensuremath{>}"),
        ("[1] a", "{[}1{]} a"),
        (" *a", "{*}a"),
        ("a\n\nb\t\0c\u2028\udce9d", "a b c d"),
        ("--x !`", r"-\kern0pt-x !\`{}"),
        ("λΑ ± µs", r"\ensuremath{\lambda}A \ensuremath{\pm} \textmu{}s"),
        ("cafe\u0301 ßñű d²", r"caf\'e \ss{}\~n\H{u} d\texttwosuperior{}"),
        ("ąЖℝ", r"\jaxsketchtext{(U+0105 U+0416 U+211D)}{ąЖℝ}"),  # Each would need a package.
        ("a数据%", r"a\jaxsketchtext{(U+6570 U+636E)}{数据}\%"),
    ],
)
def test_text_stays_text(text, source):
    table = report.booktabs([text], [["first"], [text]], note=text)
    assert cells(table) == [[source], ["first"], [source]]
    before = table[: table.index(r"\begin{tabular}")].splitlines()
    commands = [line for line in before if not line.startswith("%")]
    assert commands == [r"\providecommand{\jaxsketchtext}[2]{#1}%"] * ("jaxsketchtext" in source)
    table.encode()


def test_a_table_has_the_columns_and_rules_asked_for():
    table = report.booktabs(list("abc"), ["123", "456"], left=2, rules=[1])
    assert r"\begin{tabular}{llr}" in table
    assert "\\midrule\n4 & 5 & 6" in table
    with pytest.raises(ValueError, match="Each row needs 3 cells"):
        report.booktabs(list("abc"), ["12"])


def test_ties_are_those_of_a_paired_test_that_allows_for_the_comparisons(make):
    rng = np.random.default_rng(0)
    # What the seeds share would hide every gap from a test that did not pair them.
    totals = rng.normal(500, 100, 30) - np.linspace(0, 3, 25)[:, None] + rng.normal(size=(25, 30))
    best = totals.mean(axis=1).argmax()
    p = np.array([ttest_rel(row, totals[best]).pvalue for row in np.delete(totals, best, 0)])
    assert ((p > 0.05 / 24) & (p < 0.05)).any()
    expected = np.insert(p > 0.05 / 24, best, True)
    assert 2 < expected.sum() < 20
    results = make(totals, ["soful"] * 25, range(1, 26))
    for variable in ("regret", "reward"):
        assert stats.tied_with_best(results, variable).values.tolist() == expected.tolist()


def test_each_problem_has_its_own_best(make, replayed):
    noise = np.random.default_rng(0).normal(size=(3, 20))
    noise -= noise.mean(axis=1, keepdims=True)
    failing = np.array([[900], [500], [600]]) + noise
    failing[0, 0] = np.nan
    shape = ["oful", "soful", "soful"], [0, 4, 8]
    parts = {
        "close": make(np.array([[1100], [1099.9], [300]]) + noise, *shape),
        "fails": make(failing, *shape),
        "log": replayed(np.array([[100], [800], [200]]) + noise, 1000, *shape),
        "one sample": make(np.array([[5], [4.9], [5]]) + noise[0], *shape).assign_attrs(
            same_rounds=1
        ),
    }
    results = _problems.join(parts, {})
    table = report.table(results)
    expected = [[True, False, False, True], [True, False, True, False], [False, True, False, True]]
    assert bold(table) == expected
    assert bold(report.table(results, transpose=True)) == np.transpose(expected).tolist()
    assert stats.tied_with_best(results).values.T.tolist() == expected
    header, first, *_ = cells(table)
    assert header[2:4] == ["fails (regret)", "log (reward an observed round)"]
    assert first[1].startswith(r"\textbf{\boldmath \ensuremath{-}100.00 \ensuremath{\pm} 0.")
    assert first[2].endswith(r"\textdagger{}")
    assert first[4] == r"\textbf{995}"
    errors = stats.mean_interval(results, "regret")["se"].sel(round=1000, config=1)
    assert np.isnan(errors.values).tolist() == [False, False, True, True]
