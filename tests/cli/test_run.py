import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from jaxsketch.cli import _lineup, _problem, _terminal, main
from jaxsketch.sweeps import driver

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_terminal, "keep_compilations", lambda: None)  # It is process-wide.
    random = np.random.default_rng(0)
    kind = np.arange(600) % 2
    table = pd.DataFrame(random.normal(size=(600, 4)) + 2 * np.eye(4)[kind], columns=list("abcd"))
    table.assign(**{"<b>": np.array(["=1+1", "$x^$"])[kind]}).to_csv("[red]$x^$.csv", index=False)
    action = (random.random(600) < 0.2).astype(int)
    log = {"p": np.where(action, 0.2, 0.8), "r": (action == kind).astype(int), "action": action}
    table.assign(**log).to_csv("log.csv", index=False)
    table.to_csv("numbers.csv", index=False)


def call(line, *more, status=0):
    result = CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_a_file_becomes_a_table_a_plot_and_a_page():
    flags = "--policy greedy,soful --sketch-size 50% --seeds 10 --target =1+1 --out out"
    result = call(f"run [red]$x^$.csv {flags}")
    assert "600 rows, 4 features, 2 classes, label '<b>'" in result.stderr
    assert "Running" not in result.stdout
    summary, results = pd.read_csv("out/summary.csv"), xr.load_dataset("out/results.nc")
    assert list(summary)[:5] == ["policy", "sketch_size", "block", "ridge", "beta"]
    np.testing.assert_allclose(summary["reward"], results.reward[..., -1].mean("seed"))
    assert (summary["reward"] > 0.8 * 300).all()
    assert f"{summary['reward'][1]:.1f}" in result.stdout
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;" in page
    Path("out/report.html").unlink()
    assert call("report out").stdout == result.stdout
    assert Path("out/regret.png").read_bytes().startswith(b"\x89PNG")

    refused = call(f"run [red]$x^$.csv {flags} --scale none", status=2)
    assert "its scale is unit, not none" in refused.stderr


def test_tuning_with_one_model_an_arm():
    flags = "--protocol per-arm --policy oful --seeds 2 --tune --beta 0.5,1000 --ridge 1 --out out"
    result = call(f"run [red]$x^$.csv {flags}")
    assert "beta = 0.5 is the lowest tried" in result.stderr
    assert pd.read_csv("out/summary.csv")["reward"][0] > 0.8 * 600


def test_a_log_is_replayed():
    call(
        "run log.csv --protocol logged --reward r --propensity p --policy greedy --seeds 4 --out o"
    )
    learner, uniform = pd.read_csv("o/summary.csv")["mean_reward"]
    assert learner > 0.75
    assert uniform == pytest.approx(0.5, abs=0.1)


def test_a_numeric_label_with_late_feedback():
    call("run numbers.csv --numeric-label --policy greedy --set delay=0,40 --horizon 40 --out o")
    prompt, late = pd.read_csv("o/summary.csv")["regret"]
    assert prompt < late


def test_synthetic_data_knows_its_own_bounds():
    result = call("run synthetic --dim 4 --policy oful --beta theory --seeds 2 --horizon 9")
    (path,) = Path("results").glob("*/results.nc")
    assert xr.load_dataset(path).radius.values.tolist() == ["oful"]
    assert str(path.parent / "regret.png") in result.stdout


def test_the_default_lineup_and_what_it_drops_when_exact_does_not_fit():
    def labels(dim, memory=None):
        problem, axes = _problem.read_problem("synthetic", None, dim=dim, rank=2), {}
        policies, notes = _lineup.lineup(None, problem, axes, memory, (), None)
        configs = driver.configure(policies, problem.env, axes, (), None)
        return {(config.name, config.get("block")) for config in configs}, notes

    sketched = {(name, block) for name in ("soful", "sketched_ts") for block in (1, "size")}
    sketched.add(("sketched_ucb", "size"))
    assert labels(64) == (sketched | {("oful", None), ("linear_ts", None)}, [])
    found, (note,) = labels(4000, memory="100MB")
    assert found == sketched
    assert "Exact policies are left out" in note


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.csv", "absent.csv"),
        ("run --policy sofull", "Unknown policy 'sofull'"),
        ("run --ridge 1,0", "ridge must be a finite number above 0, got 0"),
        ("run --beta big", "beta must be"),
        ("run --sketch-size 2.5", "got 2.5"),
        ("run --sketch-size 4,,8", "empty item"),
        ("run --block half", "block must be"),
        ("run --set seeds=3", "No policy here takes 'seeds'"),
        ("run --set compensate", "NAME=V1,V2"),
        ("run --set compensate=maybe", "compensate must be True or False"),
        ("run --ridge 1 --set ridge=2", "set twice"),
        ("run --seeds 0", "seeds must be"),
        ("run --horizon -5", "horizon must be"),
        ("run --target 11", "11"),
        ("run --dim 5", "--dim does not apply"),
        ("run synthetic --label 3", "--label does not apply"),
        ("run synthetic --dim 100000 --rank 2 --policy oful", "80,000,000,000 bytes"),
        ("run log.csv --protocol logged", "--reward"),
        ("run --beta theory", "--noise and --parameter-norm"),
        ("report .", "There is no results.nc"),
        ("paper --data .", "neither bank.arff nor bank.arff.gz"),
        ("paper --sets iris", "'iris'"),
    ],
)
def test_bad_input_exits_2_with_its_cause(line, message):
    assert message in call(line, status=2).stderr
    assert not Path("results").exists()


def test_help_does_not_load_the_heavy_libraries():
    script = (
        "import sys; from jaxsketch.cli import main; main(['run', '-h'], standalone_mode=False);"
        "print({'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("set()\n")


def test_a_built_wheel_runs_and_a_repeat_run_does_not_compile(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    env = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_COMPILATION"))}
    env |= {"PYTHONPATH": str(tmp_path / "site"), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    flags = ["run", "--policy", "sketched_ucb", "--sketch-size", "4", "--seeds", "2", "--out"]
    cached = []
    for out in ("first", "second"):
        subprocess.run([sys.executable, "-m", "jaxsketch", *flags, out], env=env, check=True)
        cached.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/*/*cache")})
    assert cached[0] == cached[1] != {}
    first, second = (pd.read_csv(f"{out}/summary.csv")["reward"][0] for out in ("first", "second"))
    assert first == second > 100
