import base64
import csv
import html
import os
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

from jaxsketch import report, stats

FILES = [".jaxsketch-files.json", "regret.png", "report.html", "summary.csv"]
NAMES = ["<b>", "=1+1", "$x^$", '@a,"b"\r数']

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def written(keeping, tmp_path_factory):
    results = keeping([1.0, 1.0, 0.5], label=NAMES).assign_coords(policy=("config", NAMES))
    results["failed"][3, [2, 5]] = True
    results["spectrum"] = "component", 1 / np.arange(1, 20)
    results["final_<b>"] = results["final_shrinkage"] = results["observed"] * 1.0
    for name in ("data", "description", "command", "notes"):
        results.attrs[name] = f"<b>{name}</b> {{{{ 7 * 7 }}}}"
    folder = tmp_path_factory.mktemp("report") / "new"
    with matplotlib.rc_context({"text.usetex": True}):
        answer = report.write(results, folder)
        assert matplotlib.rcParams["text.usetex"]
    return results, answer, folder


def test_writes_three_files_and_their_record(written):
    results, answer, folder = written
    assert sorted(os.listdir(folder)) == FILES
    assert answer == report.recommend(results)
    stored, table = pd.read_csv(folder / "summary.csv"), stats.summary(results)
    assert list(stored) == list(table)
    np.testing.assert_allclose(stored["reward"], table["reward"])


def test_the_page_is_self_contained(written):
    _, answer, folder = written
    page = (folder / "report.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    pictures = [base64.b64decode(x.removeprefix("data:image/png;base64,")) for x in sources]
    assert [picture[1:4] for picture in pictures] == [b"PNG"] * 6
    assert pictures[0] == (folder / "regret.png").read_bytes()
    text = html.unescape(page)
    assert text.index(answer.sentence) < text.index("<img")
    ratio = stats.regret_ratio(written[0], 3, answer.reference)
    assert f"<td>{ratio.value:.2f} ({ratio.low:.2f} to {ratio.high:.2f})</td>" in text
    assert "2 of 40 runs (seeds 2, 5)" in text


def test_names_stay_text(written):
    *_, folder = written
    page = (folder / "report.html").read_text("utf-8")
    assert "<b>" not in page
    for name in ("data", "description", "command", "notes"):
        assert f"<b>{name}</b> {{{{ 7 * 7 }}}}" in html.unescape(page)
    with (folder / "summary.csv").open(newline="", encoding="utf-8") as file:
        policies = [row["policy"] for row in csv.DictReader(file)]
    assert policies == ["<b>", "'=1+1", "$x^$", f"'{NAMES[3]}"]


def test_one_seed_of_one_round(keeping, tmp_path):
    report.write(keeping([1.0], seeds=1, rounds=1, horizon=1), tmp_path)
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
    assert "1 round · 1 seed" in page
    assert not re.search(r"\b(nan|inf)\b", page)


def test_a_replay_shows_its_sample_size_and_no_regret(replayed, tmp_path, unrendered):
    report.write(replayed(np.full((1, 12), 80), 400, ["oful"], [0]), tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<td>0.200 ± 0.020</td><td>400</td>" in page
    assert "Regret" not in page
    assert ">regret<" not in page


def test_a_full_disk_leaves_the_old_report(make, tmp_path, monkeypatch, unrendered):
    results = make(np.full((2, 3), np.nan), ["oful", "soful"], [0, 4])
    assert "No run finished" in report.write(results, tmp_path).sentence
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        report.write(results.sel(config=[0]), tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_percentage_for_keep_is_refused_before_anything_is_written(keeping, tmp_path):
    with pytest.raises(ValueError, match="keep is a share"):
        report.write(keeping([1.0]), tmp_path, keep=95)
    assert not os.listdir(tmp_path)


def test_loads_neither_jax_nor_pyplot():
    code = "import sys, jaxsketch.report; print({'jax', 'matplotlib.pyplot'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
