"""Experiment files. The command's body is replaced by one that tells what it was given."""

import os
import sys
import tomllib
from pathlib import Path

import click
import pytest

from jaxsketch.cli import _experiment_file
from jaxsketch.cli.run import run


@pytest.fixture
def given_to(command, monkeypatch):
    """The parameters that a command line comes to. It leaves its file in `--out`, as a run does."""
    seen = {}

    def body(**params):
        seen.update(params)
        if params["out"]:
            _experiment_file.write(params["out"])

    def call(line, *more):
        command(f"run {line}", *more)
        return {name: value for name, value in seen.items() if name != "config"}

    monkeypatch.setattr(run, "callback", body)
    return call


def sample(param):
    if param.is_flag:
        return [(param.secondary_opts or param.opts)[0]]
    if isinstance(param.type, click.Choice):
        return [param.opts[0], param.type.choices[-1]]
    for text in ('a "b\\ é:f', "x=1,2.0,true,none,a b,1e-30", "0.25", "3"):
        try:
            param.type.convert(text, param, None)
        except click.BadParameter:
            continue
        return [param.opts[0], text]
    raise AssertionError(f"No sample suits {param.opts[0]}.")


def test_every_flag_comes_back_from_the_file_that_a_run_writes(given_to):
    options = [p for p in run.params if isinstance(p, click.Option)]
    left_out = ("config", "allow_code", "out", "scheduler")
    flags = [word for option in options if option.name not in left_out for word in sample(option)]
    first = given_to("data.csv --out deep/out --drop c,d --set prior=7", *flags)
    assert [name for name, value in first.items() if value in (None, ())] == ["scheduler"]
    again = given_to("--config deep/out/experiment.toml --allow-code")
    assert again.pop("drop") == ([c for columns in first.pop("drop") for c in columns],)
    assert again.pop("categorical") == first.pop("categorical")
    assert repr(sorted(again.items())) == repr(sorted(first.items()))  # 2.0 is not 2, nor True 1.


def test_paths_count_from_the_file_and_flags_override_it(given_to, tmp_path, monkeypatch):
    Path("paper").mkdir()
    Path("paper/e.toml").write_text("""
        data = "../data.csv"
        policy = ["oful", "Ours (m=8)=code/mine.py:make", "module:make"]
        sketch_size = "8,20%"
        ridge = 0.5
        seeds = 20
        tune = true
        out = "out"
        [set]
        gamma = [1, 2]
        mode = "007"
        hidden = [[4, 4], "none"]
        beta = 3
    """)
    flags = "--allow-code --seeds 100 --no-tune --set gamma=3 --beta 4"
    found = given_to(f"--config paper/e.toml {flags}")
    assert (found["data"], found["out"]) == ("data.csv", Path("paper/out"))
    assert found["policy"] == ["oful", "Ours (m=8)=paper/code/mine.py:make", "module:make"]
    assert found["import_from"] == Path("paper")
    assert (found["sketch_size"], found["ridge"], found["beta"]) == ([8, "20%"], [0.5], [4])
    assert (found["seeds"], found["tune"]) == (100, False)
    assert dict(found["set"]) == {"mode": ["007"], "hidden": [(4, 4), None], "gamma": [3]}

    written = tomllib.loads(Path("paper/out/experiment.toml").read_text())
    assert (written["format_version"], written["data"]) == (1, "../../data.csv")
    monkeypatch.chdir("paper/out")
    again = given_to("--config experiment.toml --allow-code")
    assert Path(again["data"]).resolve() == tmp_path.resolve() / "data.csv"
    assert again["set"] == found["set"]


@pytest.mark.parametrize("data", ["synthetic", "./synthetic", "openml:44", "/data/x.csv"])
def test_a_word_is_not_taken_for_a_path_nor_a_path_for_a_word(given_to, data):
    given_to(f"{data} --out . --policy ./lr=1/mine.py:make --scheduler tcp://127.0.0.1:1")
    again = given_to("--config experiment.toml --allow-code")
    assert (again["data"], again["policy"]) == (data, ["./lr=1/mine.py:make"])
    assert again["scheduler"] is None


def test_a_module_that_a_flag_names_is_the_current_folders(given_to):
    Path("paper").mkdir()
    for path in ("paper/e.toml", "paper/mine.py", "mine.py"):
        Path(path).write_text("seeds = 5")
    assert given_to("--config paper/e.toml --policy mine:f")["policy"] == ["mine.py:f"]


TRAP = "open('imported', 'w').close()\ndef make(): pass"


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("env = 'trap:make'", "trap:make"),
        ("policy = ['oful', 'Ours=trap.py:make']", "Ours=trap.py:make"),
        ("policy = 'oful, trap:make'", "trap:make"),
        ("env = 'os:mkdir'\n[set]\npath = 'imported'", "os:mkdir"),
        ("env = 'jaxsketch.envs:linear'", "jaxsketch.envs:linear"),
        ("scheduler = 'tcp://127.0.0.1:1'", "tcp://127.0.0.1:1"),
        ("env = 'trap:make'\nallow-code = true", "cannot allow"),
        ("env = 'trap:make'\nallow_code = true", "cannot allow"),
        ("env = 'trap:make'\n[set]\nallow_code = true", "trap:make"),
    ],
)
def test_a_file_alone_runs_no_code(command, content, named):
    Path("trap.py").write_text(TRAP)
    Path("e.toml").write_text(content)
    said = command("run --config e.toml", status=2).stderr
    assert named in said
    assert "--allow-code" in said
    assert sorted(os.listdir()) == ["e.toml", "trap.py"]


def test_code_that_a_flag_names_needs_no_leave_and_imports_nothing_beside_the_file(given_to):
    Path("paper").mkdir()
    Path("paper/e.toml").write_text("policy = 'trap:make'\nimport-from = '.'\nout = 'out'")
    for name in ("mine", "numpy"):
        Path(f"paper/{name}.py").write_text(TRAP)
    found = given_to("--config paper/e.toml --policy numpy:f,mine:f")
    assert (found["policy"], found["import_from"]) == (["numpy:f", "paper/mine.py:f"], None)


@pytest.mark.parametrize(("policy", "flag"), [("a:b=oful", ""), ("mine:f", " --allow-code")])
def test_a_written_file_says_how_to_repeat_it(given_to, policy, flag):
    given_to(f"--policy {policy} --out .")
    head = Path("experiment.toml").read_text().splitlines()[0]
    assert head.endswith(f"--config experiment.toml{flag}")
    assert given_to(head.partition("jaxsketch run ")[2])["policy"] == [policy]


@pytest.mark.filterwarnings("ignore:.*was edited")
def test_a_users_own_file_is_never_replaced(given_to):
    own = '# Mine.\nseeds = 5\nout = "."\n'
    Path("experiment.toml").write_text(own)
    given_to("--config experiment.toml")
    assert [path.name for path in Path().glob("*.toml")] == ["experiment.toml"]
    for seeds in (6, 7):
        given_to(f"--config experiment.toml --seeds {seeds}")
        assert tomllib.loads(Path("experiment-2.toml").read_text())["seeds"] == seeds
    assert Path("experiment.toml").read_text() == own


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# Nothing.", "it has no keys"),
        ("seed = 3", "there is no key 'seed'. Did you mean 'seeds'?"),
        ("sketchsize = 3", "Did you mean 'sketch-size'?"),
        ("config = 'e.toml'", "there is no key 'config'"),
        ("compensate = true", "goes under [set]"),
        ("[experiment]\nseeds = 3", "and not in a table"),
        ("skip-rows = 3\nskip_rows = 4", "are the same key"),
        ("seeds = 2.5", "seeds: '2.5' is not a valid integer"),
        ("seeds = true", "seeds: give a number"),
        ("seeds = [1, 2]", "seeds: give one value"),
        ("tune = 'no'", "tune: give true or false"),
        ("ridge = []", "ridge: the list is empty"),
        ("keep = 95", "keep: 95"),
        ("scale = 'big'", "scale: 'big' is not one of"),
        ("[set]\nday = 2020-01-01", "set: day takes numbers"),
        ("format_version = 2\nnew = 1", "newer jaxsketch"),
        ("format_version = '1'", "format_version must be 1"),
        ("format_version = true", "format_version must be 1"),
        ("format_version = 1.0", "format_version must be 1"),
        ("seeds = 2020-01-01", "text in quotes, not 2020-01-01"),
        ("seeds = 3\npolicy = oful", "policy = oful"),
        ('data = "C:\\Users\\x.csv"', "single quotes"),
        ("\nlabel = 'caf\xe9'", "line 2 is not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(command, content, message):
    Path("e.toml").write_text(content, "latin-1")
    said = command("run --config e.toml", status=2).stderr
    assert said.startswith("Error: e.toml: ")
    assert message in said


def test_a_missing_file_is_named(command):
    assert "There is no file e.toml." in command("run --config e.toml", status=2).stderr


def test_a_file_saved_on_windows(given_to, command):
    content = "label = 'λ'\r\nseeds = 3\r\n"
    Path("e.toml").write_bytes(content.encode("utf-8-sig"))
    assert given_to("--config e.toml")["label"] == "λ"
    Path("e.toml").write_bytes(content.encode("utf-16"))
    assert "line 1 is not UTF-8" in command("run --config e.toml", status=2).stderr


def test_any_text_comes_back_exactly(given_to):
    text = "".join(map(chr, range(0x300))) + "\r\n\\u0041 \u2028\ufeff😀"
    given_to("--out . --label", text, "--scheduler", "a\nseeds = 7")
    again = given_to("--config experiment.toml")
    assert (again["label"], again["seeds"]) == (text, 100)


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems allow no such name.")
def test_the_escapes_of_an_earlier_release_are_read(given_to):
    Path("e.toml").write_text("""
        data = { percent-encoded = "caf%E9%20100%2541.csv" }
        drop = [{ percent-encoded = "%E9" }, "b"]
        out = "out"
    """)
    found = given_to("--config e.toml")
    assert os.fsencode(found["data"]) == b"caf\xe9 100%41.csv"
    assert [os.fsencode(name) for name in found["drop"][0]] == [b"\xe9", b"b"]
