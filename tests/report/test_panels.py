"""Plots against an axis, figures for a paper, and the report of several problems."""

import html
import io
import re
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats as reference

from jaxsketch import plots, report
from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import write_results
from jaxsketch.cli import main

pytestmark = pytest.mark.filterwarnings("error")

POLICIES, SIZES = ["oful", "soful", "soful", "soful", "soful"], [0, 4, 4, 8, 8]
RIDGES = [1, 0.1, 1, 0.1, 1]
LABELS = ["oful", *(f"soful m={m} ridge={r:g}" for m, r in zip(SIZES[1:], RIDGES[1:], strict=True))]
REGRETS = np.array([100.0, 400, 300, 200, 105])
NOISE = np.random.default_rng(0).normal(size=(5, 12))
NOISE -= NOISE.mean(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def one(make):
    def build(regrets=REGRETS, **overrides):
        settings = {"ridge": RIDGES, "label": LABELS, "block": [1] * 5} | overrides
        return make(1000 - regrets[:, None] + NOISE, POLICIES, SIZES, **settings)

    return build


@pytest.fixture(scope="module")
def grid(one):
    points = [(rank, noise) for rank in (2, 3) for noise in (1.0, 0.25)]
    parts = {f"rank={r} noise={n:g}": one(REGRETS * n + r) for r, n in points}
    return _problems.join(parts, dict(zip(("rank", "noise"), np.transpose(points), strict=True)))


def lines(ax):
    return {
        line.get_label(): (list(line.get_xdata()), np.round(line.get_ydata(), 6).tolist())
        for line in ax.lines
    }


def drawn(results, axis, **keywords):
    return plots.against(results, axis, ax=Figure().subplots(), **keywords)


def test_a_line_joins_what_differs_in_one_axis_alone(one):
    ax = drawn(one(), "sketch_size", confidence=0.9)
    assert lines(ax) == {
        "oful": ([0, 1], [100, 100]),
        "soful ridge=0.1": ([4, 8], [400, 200]),
        "soful ridge=1": ([4, 8], [300, 105]),
    }
    interval = reference.t.interval(0.9, 11, 400, reference.sem(NOISE[1]))
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], interval)
    assert lines(drawn(one(), "ridge", variable="reward")) == {
        "oful": ([1], [900]),
        "soful m=4": ([0.1, 1], [600, 700]),
        "soful m=8": ([0.1, 1], [800, 895]),
    }


def test_a_line_passes_through_tuned_settings(one):
    results = one(tuned=[True, True, False, False, True])
    assert lines(drawn(results, "sketch_size"))["soful tuned"] == ([4, 8], [400, 105])


def test_problems_that_differ_in_one_axis_share_a_panel(grid):
    figure = plots.panels(grid, "noise")
    assert [ax.get_title() for ax in figure.axes] == ["rank=2", "rank=3"]
    assert lines(figure.axes[1])["oful"] == ([0.25, 1], [28, 103])
    assert [text.get_text() for text in figure.legends[0].texts] == LABELS
    with pytest.raises(ValueError, match="need 2 panels"):
        drawn(grid, "noise")
    with pytest.raises(ValueError, match=r"no axis 'nosie'.*ridge.*noise"):
        drawn(grid, "nosie")
    with pytest.raises(ValueError, match="hold 4 problems"):
        plots.curves(grid)
    with pytest.raises(ValueError, match="width must be"):
        plots.panels(grid, width="wide")


def test_none_is_a_value_of_an_axis(one):
    parts = {"rank=None": one(), "rank=4": one(REGRETS / 2)}
    ax = drawn(_problems.join(parts, {"rank": np.array([np.nan, 4])}), "rank")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["None", "4"]
    assert lines(ax)["oful"][1] == [100, 50]


def test_a_pdf_has_a_columns_width_and_all_its_text(one):
    names = ["_$x^$ " + "W" * 90, *LABELS[1:]]
    parts = {"$5 " + "WIDE " * 30: one(label=names), "b": one(1e6 * REGRETS, label=names)}
    pdf = io.BytesIO()
    with matplotlib.rc_context({"savefig.bbox": "tight", "text.usetex": True, "font.size": 20}):
        figure = plots.panels(_problems.join(parts, {}))
        figure.savefig(pdf, format="pdf")
    assert re.search(rb"/MediaBox \[ 0 0 234 ", pdf.getvalue())
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {7, 8}
    assert len(figure.legends[0].texts) == 5
    inked, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert 0 <= inked.x0 < inked.x1 <= width
    assert 0 <= inked.y0 < inked.y1 <= height


def test_the_whole_set_of_figures_follows_the_swept_axes(grid, tmp_path, unrendered):
    results = grid.sel(problem=["rank=2 noise=1", "rank=2 noise=0.25"])
    write_results(results.assign_attrs(jaxsketch_version="0"), tmp_path / "results.nc")
    assert CliRunner().invoke(main, ["report", str(tmp_path), "--figures"]).exit_code == 0
    swept = {f"{y}-{x}" for y in ("regret", "time", "memory") for x in ("noise", "sketch_size")}
    names = {path.stem for path in tmp_path.glob("*.pdf")}
    assert names == swept | {"regret", "regret-time", "regret-memory"}
    assert (tmp_path / "table-time.tex").exists()


def test_the_command_reports_a_verdict_for_each_problem(one, tmp_path):
    parts = {"=<b>": one(), "hard": one(np.array([100.0, 400, 400, 400, 400]))}
    parts = {label: own.isel(config=[0, 4]) for label, own in parts.items()}
    results = _problems.join(parts, {}).assign_attrs(jaxsketch_version="0")
    answers = report.recommend(results)
    assert answers == {label: report.recommend(own) for label, own in parts.items()}
    assert [answer.verdict for answer in answers.values()] == ["found", "none_good_enough"]

    write_results(results, tmp_path / "results.nc")
    (tmp_path / "table.tex").write_text("mine")
    arguments = ["report", str(tmp_path), "--against", "problem", "--width", "5"]
    with warnings.catch_warnings(action="default"):
        done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0, done.output
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>" not in page
    for answer in answers.values():
        assert answer.sentence in done.output
        assert answer.sentence in html.unescape(page)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary["problem"].tolist() == ["'=<b>"] * 2 + ["hard"] * 2
    assert (tmp_path / "table.tex").read_text() == "mine"
    assert (tmp_path / "table-2.tex").read_text("utf-8") == report.table(results)
    for name in ("regret.pdf", "regret-problem.pdf"):
        assert b"/MediaBox [ 0 0 360 " in (tmp_path / name).read_bytes()
    wrong = CliRunner().invoke(main, ["report", str(tmp_path), "--against", "nosie"])
    assert (wrong.exit_code, "no axis 'nosie'" in wrong.output) == (2, True)
