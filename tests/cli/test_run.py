import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from jaxsketch.cli import main
from jaxsketch.cli.experiment import policies
from jaxsketch.cli.experiment.loading import load_problem
from jaxsketch.sweeps import driver, folders, workers

ROOT = Path(__file__).parents[2]

# After its first feedback, it plays the arm with the largest first feature if beta is above 1,
# and the one with the smallest if beta is below. It compiles in a moment.
RULE = """
from typing import NamedTuple
import jax.numpy as jnp

class Rule(NamedTuple):
    beta: float
    exact: bool
    def init(self, dim): return jnp.zeros(())
    def select(self, key, state, arms): return jnp.argmax(state * (self.beta - 1) * arms[:, 0])
    def update(self, state, arms, action, reward): return jnp.ones(())
    def settings(self): return {"exact": self.exact}
    def search_space(self): return {"beta": (0.5, 2.0)}

def exact(beta=0.5): return Rule(beta, True)
def sketch(sketch_size, beta=0.5): return Rule(beta, False)
"""


@pytest.fixture(autouse=True)
def files(command, undrawn):
    """Tables of 600 rows and 4 features, and the policies of RULE."""
    Path("rule.py").write_text(RULE)
    random = np.random.default_rng(0)
    kind = np.arange(600) % 2
    table = pd.DataFrame(random.normal(size=(600, 4)) + 2 * np.eye(4)[kind], columns=list("abcd"))
    table.assign(**{"<b>": np.array(["=1+1", "$x^$"])[kind]}).to_csv("[red]$x^$.csv", index=False)
    action = (random.random(600) < 0.2).astype(int)
    log = {"p": np.where(action, 0.2, 0.8), "r": (action == kind).astype(int), "action": action}
    table.assign(**log).to_csv("log.csv", index=False)
    table.assign(y=table["a"]).to_csv("numbers.csv", index=False)


def test_a_file_becomes_a_table_a_plot_and_a_page(command):
    flags = "--policy rule:exact,rule:sketch --sketch-size 50% --beta 2 --seeds 10"
    flags += " --target =1+1 --out out"
    result = command(f"run [red]$x^$.csv {flags}")
    assert "600 rows, 4 features, 2 classes, label '<b>'" in result.stderr
    assert "Running" not in result.stdout
    summary, results = pd.read_csv("out/summary.csv"), xr.load_dataset("out/results.nc")
    assert list(summary)[:5] == ["policy", "sketch_size", "block", "ridge", "beta"]
    np.testing.assert_allclose(summary["reward"], results.reward[..., -1].mean("seed"))
    assert (summary["reward"] > 0.8 * 300).all()
    assert f"{summary['reward'][1]:.1f}" in result.stdout
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "scale: unit · no intercept" in page
    assert "--scale unit, and no intercept" in result.stdout
    assert "untuned" in result.stdout
    Path("out/report.html").unlink()
    assert command("report out").stdout == result.stdout

    Path("out/report.html").write_text("mine")
    again = command("report out")
    assert "report.html was edited" in again.stderr
    assert f"Report: {Path('out/report-2.html')}" in again.stdout
    assert Path("out/report.html").read_text() == "mine"

    refused = command(f"run [red]$x^$.csv {flags} --scale none", status=2)
    assert "its scale is unit, not none" in refused.stderr
    command(f"run [red]$x^$.csv {flags} --scale none --tune", status=2)
    assert not Path("out/tuning").exists()


def test_tuning_with_one_model_an_arm(command):
    flags = "--protocol per-arm --policy oful --seeds 2 --tune --beta 0.5,1000 --ridge 1 --out out"
    # As many rows as the table of useless features has, so that the two share a program.
    pd.read_csv("[red]$x^$.csv").iloc[np.arange(1000) % 600].to_csv("t.csv", index=False)
    result = command(f"run t.csv {flags}")
    assert "beta = 0.5 is the lowest tried" in result.stderr
    assert pd.read_csv("out/summary.csv")["reward"][0] > 0.8 * 1000


def test_the_default_policies_are_tuned_once(command, monkeypatch):
    rules = runpy.run_path("rule.py")
    defaults = [{"policy": rules["exact"]}, {"policy": rules["sketch"], "sketch_size": 2}]
    monkeypatch.setattr(policies, "default_policies", lambda *arguments: defaults)
    line = "run [red]$x^$.csv --target =1+1 --seeds 10 --out"
    tuned = command(line, "tuned")
    assert "untuned" not in tuned.stdout
    assert "times the regret" in tuned.stdout
    assert not xr.load_dataset("tuned/results.nc").compile_seconds.any()
    plain = command(line, "plain", "--no-tune")
    after, before = (pd.read_csv(f"{out}/summary.csv") for out in ("tuned", "plain"))
    assert after["beta"][0] > 1 > before["beta"][0]
    assert after["regret"][0] < before["regret"][0] / 2
    assert "--tune" in plain.stdout

    monkeypatch.setattr(workers, "run_slice", None)  # Nothing may run again.
    assert command(line, "tuned").stdout == tuned.stdout


def test_a_log_teaches_base_rates(command):
    random = np.random.default_rng(0)
    action = random.integers(3, size=3000)
    log = pd.DataFrame(random.normal(size=(3000, 4))).add_prefix("x")
    pays = random.random(3000) < np.array([0.1, 0.1, 0.9])[action]
    log.assign(p=1 / 3, r=1 * pays, action=action).to_csv("rates.csv", index=False)
    flags = "--protocol logged --reward r --propensity p --policy oful --seeds 2 --out o"
    assert "with an intercept" in command(f"run rates.csv {flags}").stdout
    assert pd.read_csv("o/summary.csv")["mean_reward"][0] == pytest.approx(0.9, abs=0.04)


def test_useless_features_leave_the_common_class(command):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 4)), columns=list("abcd"))
    table.assign(kind=np.where(np.arange(1000) % 10, "common", "rare")).to_csv("t.csv", index=False)
    command("run t.csv --protocol per-arm --policy oful --seeds 2 --out o")
    assert 0.87 < pd.read_csv("o/summary.csv")["reward"][0] / 1000 <= 0.9


def test_the_intercept_can_be_left_out_and_can_be_the_only_feature():
    def features(**flags):
        log = {"protocol": "logged", "reward": "r", "propensity": "p"}
        return len(load_problem("log.csv", None, **log, **flags).feature_names)

    assert (features(), features(intercept=False), features(drop=[list("abcd")])) == (5, 4, 1)


@pytest.mark.parametrize("is_named", [False, True])
def test_a_folder_stored_without_an_intercept_is_extended_without_one(command, is_named):
    shutil.copytree(ROOT / "tests/fixtures/format-1/command", ".", dirs_exist_ok=True)
    (folder,) = Path("results").iterdir()
    stored = xr.load_dataset(folder / "results.nc")
    line = "run tiny.csv --protocol per-arm --policy greedy --set delay=0 --seeds 3"
    result = command(line, *["--out", str(folder)] * is_named)
    assert "extended without one" in result.stderr
    assert list(Path("results").iterdir()) == [folder]
    extended = xr.load_dataset(folder / "results.nc")
    np.testing.assert_array_equal(extended.reward[:, :2], stored.reward)
    # That release kept no record of its files, so its report stays beside the new one.
    seeds = [pd.read_csv(folder / name)["seeds"][0] for name in ("summary.csv", "summary-2.csv")]
    assert seeds == [2, 3]
    command(line, "--intercept", "--out", str(folder), status=2)


def test_an_offset_of_the_rewards_does_not_hide_them(command):
    log = pd.read_csv("log.csv")
    log.assign(r=log["r"] + 10**5).to_csv("raised.csv", index=False)
    flags = "--protocol logged --reward r --propensity p --policy uniform --seeds 4"
    plain, raised = (
        re.search(r"([\d,.]+) ± (\S+)", command(f"run {name}.csv {flags}").stdout)
        for name in ("log", "raised")
    )
    assert raised.groups() == (f"100,00{plain[1]}", plain[2])
    (page,) = Path("results").glob("raised-*/report.html")
    assert "<li>rewards are near" in page.read_text("utf-8")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_any_output_can_show_the_command(encoding):
    Path("[red]$x^$.csv").rename("λ数.csv")
    for line, status, expected in [
        *((f"{name} --help", 0, "Usage") for name in main.commands),
        ("run λ数.csv --policy uniform --seeds 2", 0, "s/round"),
        ("run λ数.csv --target ρ", 2, "rho"),
    ]:
        result = CliRunner(charset=encoding).invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == status
        assert expected in (result.stdout_bytes + result.stderr_bytes).decode(encoding)


def test_a_name_that_is_not_utf_8_is_refused(command):
    said = command("run caf\udce9.csv", status=2).stderr
    assert r"'caf\udce9.csv' is not UTF-8" in said


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems allow no such name.")
def test_an_earlier_experiment_file_still_names_such_a_file(command):
    Path("[red]$x^$.csv").rename(os.fsdecode(b"caf\xe9.csv"))
    Path("e.toml").write_text('data = { percent-encoded = "caf%E9.csv" }\nout = "out"')
    said = command("run --config e.toml --policy uniform --seeds 2").stderr
    assert "experiment.toml is not written, since a path in it is not UTF-8" in said
    assert xr.load_dataset("out/results.nc").sizes["round"] == 300


def test_the_default_folder_has_a_name_that_the_system_can_spell(monkeypatch):
    monkeypatch.setattr(sys, "getfilesystemencoding", lambda: "ascii")
    problem = load_problem("synthetic", None)
    assert folders.default_folder(Path(), "légume", problem.env, ()).name.startswith("l_gume-")


def test_a_log_is_replayed(command):
    command(
        "run log.csv --protocol logged --reward r --propensity p --policy greedy --seeds 4 --out o"
    )
    learner, uniform = pd.read_csv("o/summary.csv")["mean_reward"]
    assert learner > 0.75
    assert uniform == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("change", "said", "verdict"),
    [
        (lambda log: log.assign(p=1.0), "The propensity is 1 in every row", "cannot be trusted"),
        (lambda log: log.assign(p=log.p.mask(log.index == 7, 5e-4)), "in row 7", "cannot compare"),
        (lambda log: log.sort_values("r"), "sorted by its reward", "earned 0.5"),
    ],
    ids=["certain", "tiny", "sorted"],
)
def test_a_log_is_checked_and_the_logger_is_shown(command, change, said, verdict):
    log = pd.read_csv("log.csv")
    change(log).to_csv("odd.csv", index=False)
    flags = "--protocol logged --reward r --propensity p --seeds 4 --out o --policy"
    result = command(f"run odd.csv {flags}", "greedy" if "sorted" in said else "uniform")
    assert said in result.stderr
    assert verdict in result.stdout
    assert f"The logger itself earned {log.r.mean():.3f} ± 0.020" in result.stdout
    assert not re.search("seeds|smallest sets", result.stdout)
    table = pd.read_csv("o/summary.csv")
    assert table["mean_reward_se"].isna().all() == (verdict == "cannot be trusted")
    if "sorted" in said:
        assert table["mean_reward"][0] > 0.75


def test_a_numeric_label_with_late_feedback(command):
    flags = "--numeric-label --policy rule:exact --beta 2 --set delay=0,40 --horizon 40 --out o"
    assert re.search(r"beta +delay +reward", command(f"run numbers.csv {flags}").stdout)
    prompt, late = pd.read_csv("o/summary.csv")["regret"]
    assert prompt < late


def test_synthetic_data_knows_its_own_bounds(command):
    result = command("run synthetic --dim 4 --policy oful --beta theory --seeds 2 --horizon 9")
    (path,) = Path("results").glob("*/results.nc")
    assert xr.load_dataset(path).radius.values.tolist() == ["oful"]
    assert str(path.parent / "regret.png") in result.stdout


def test_the_default_policies_and_which_are_left_out_when_exact_does_not_fit(monkeypatch):
    def labels(dim, memory=None, **axes):
        monkeypatch.setattr(policies, "note", (notes := []).append)
        problem = load_problem("synthetic", None, dim=dim, rank=2)
        options = driver.Options(memory=memory)
        chosen = policies.choose_policies([], problem, dim, axes, options, {})
        configs = driver.configure(chosen, problem.env, axes, (), None)
        assert len(configs) < 10  # With uniform play on a log, the plot still names them all.
        return {(config.name, config.get("block")) for config in configs}, notes

    sketched = {("soful", 1), ("sketched_ts", "size"), ("sketched_ucb", "size"), ("auto", None)}
    assert labels(64) == (sketched | {("oful", None), ("linear_ts", None)}, [])
    found, (note,) = labels(4000, memory="100MB")
    assert found == sketched
    assert "Exact policies are left out" in note
    found, (note,) = labels(64, discount=[0.5])
    assert ("auto", None) not in found
    assert note.startswith("auto is left out. A discount of 0.5")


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
        ("run --noise 0.1,1", "--noise does not shape this problem"),
        ("run synthetic --dim 4,x", "'x' is not a valid integer"),
        ("run synthetic --dim 4,8 --rank 6", "In the problem dim=4: rank must be at most"),
        ("run synthetic --env mine:world", "DATA or --env, not both"),
        ("run --env jaxsketch.envs:linear", "linear needs a dim"),
        ("run --env jaxsketch.envs:linear --dim 4 --set dim=8", "dim is set twice"),
        ("run --env jaxsketch.envs:linear --dim 4 --label y", "--label does not apply"),
        ("run --env jaxsketch.envs:linear --dim 4 --set nois=1", "here takes 'nois'"),
        ("run --env jaxsketch:uniform", "jaxsketch:uniform did not give an environment"),
        ("run --sketch-size 8,search", "either search, or a list"),
        ("run --max-seeds 200", "only to --sketch-size search"),
        ("run --sketch-size search --policy oful", "No policy here takes a sketch_size"),
        ("run --sketch-size search --policy soful --ridge -1", "ridge must be"),
        ("run --sketch-size search --policy soful --max-seeds 50", "max_seeds must be"),
        ("run synthetic --dim 2 --sketch-size search", "With d = 2 there is no smaller size"),
        ("run synthetic --dim 100000 --rank 2 --sketch-size search", "against an exact policy"),
        ("run --policy soful --tune-over sketch-size=2,4", "sketch_size cannot be tuned"),
        ("run --seeds 0", "seeds must be"),
        ("run --horizon -5", "horizon must be"),
        ("run --target 11", "11"),
        ("run synthetic --no-intercept", "--intercept does not apply"),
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
def test_bad_input_exits_2_with_its_cause(command, line, message):
    assert message in command(line, status=2).stderr
    assert not Path("results").exists()


def test_help_does_not_load_the_heavy_libraries():
    script = (
        "import sys; from jaxsketch.cli import main; main(['run', '-h'], standalone_mode=False);"
        "print({'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("set()\n")


@pytest.mark.slow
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
    assert Path("first/regret.png").read_bytes().startswith(b"\x89PNG")
