from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

from jaxsketch.paper import findings, study


@pytest.mark.slow
def test_a_quick_study_of_one_set(data_dir, command, undrawn, tmp_path):
    result = command("paper --sets cmc --quick --out . --data", str(data_dir))
    found = xr.load_dataset(tmp_path / "cmc" / "results.nc")
    assert (found.attrs["dim"], found.attrs["horizon"]) == (9, 333)
    totals = found.reward[..., -1].mean("seed").to_series()
    totals.index = list(zip(found.policy.values, found.sketch_size.values, strict=True))
    assert {("oful_pca", 5), ("linear_ts_pca", 2), ("sketched_ts", 7)} <= set(totals.index)
    row = pd.read_csv(tmp_path / "kept.csv").query("against == 'oful' and percent == 60").iloc[0]
    assert row["share"] == pytest.approx(totals[("soful", 5)] / totals[("oful", 0)])
    untimed = {
        pair for pair, time in zip(totals.index, found.seconds, strict=True) if np.isnan(time)
    }
    assert {("soful", 5), ("oful_pca", 2)} <= untimed
    assert untimed.isdisjoint({("oful", 0), ("soful", 7)})
    assert set(found.beta.values) <= {1, 1e2, 1e3, 1e4}
    assert set(found.ridge.values) <= {0.01, 0.1, 1, 100}
    assert (tmp_path / "verdicts.txt").read_text() in result.stdout
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 4


def test_with_no_folder_the_sets_come_from_openml(monkeypatch):
    monkeypatch.setattr(study.data, "load", lambda source, **options: (source, options))
    tables = study.read_tables(None, list(study.DATA_SETS), ["none"])
    assert [source for source, _ in tables.values()] == [
        f"openml:{number}" for number in (1461, 182, 44, 32, 22, 23)
    ]
    assert tables["spam", "none"][1] == {"categories": "integer", "scale": "none"}


@pytest.mark.parametrize("capacity", [None, 5])
def test_pca_is_ridge_regression_on_the_leading_directions(capacity):
    rows = np.random.default_rng(0).normal(size=(30, 6)) * [1, 5, 1, 3, 1, 2]
    projected = rows @ np.linalg.eigh(rows.T @ rows)[1][:, -3:]
    policies = study._policies(SimpleNamespace(features=rows), study.QUICK)
    pca = next(own["policy"] for own in policies if own.get("name") == "oful_pca")
    policy, dense = pca(3, capacity=capacity), reference.Ridge(3)
    state, update = policy.init(6), jax.jit(policy.update)
    for index in range(30):
        state = update(state, rows, index, 1.0)
        dense.update(projected[index], 1.0)
    assert max(reference.errors(policy.predict(state, rows), dense.predict(projected))) < 1e-4


@pytest.mark.parametrize(
    ("intervals", "verdict"),
    [
        ([(0.91, 1)] * 3 + [(0.5, 0.6)] * 3, "holds"),
        ([(0.91, 1)] * 2 + [(0.85, 0.95)] + [(0.5, 0.6)] * 3, "undecided"),
        ([(0.91, 1)] * 2 + [(0.5, 0.89)] * 4, "fails"),
        ([(0.5, 0.6)], "undecided"),  # The five sets that were not run might pass.
    ],
)
def test_a_verdict_follows_from_the_intervals(intervals, verdict):
    rows = [
        (name, "unit", "oful", percent, *(interval if percent == 60 else (0.99, 1)))
        for name, interval in zip(study.DATA_SETS, intervals, strict=False)
        for percent in (80, 60)
    ]
    table = pd.DataFrame(rows, columns=["data", "scale", "against", "percent", "low", "high"])
    assert f"three sets: {verdict} (" in list(findings.verdicts(table))[1]


def test_someone_elses_file_is_not_overwritten(tmp_path, monkeypatch):
    def write(share):
        row = ("cmc", "unit", "soful", 60, "oful", share, 0.5, 1.5, 10)
        table = pd.DataFrame([row], columns=findings._COLUMNS)
        monkeypatch.setattr(findings, "kept", lambda _: table)
        findings.write({}, tmp_path)

    monkeypatch.setattr(findings.figures, "files", lambda _: [("soful.png", b"ours")])
    write(0.7)
    (tmp_path / "soful.png").write_text("mine")
    with pytest.warns(UserWarning, match=r"The new one is .*soful-2\.png") as notes:
        write(0.8)
    assert len(notes) == 1
    assert (tmp_path / "soful.png").read_text() == "mine"
    assert pd.read_csv(tmp_path / "kept.csv")["share"][0] == 0.8
