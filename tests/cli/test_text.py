"""What the commands print is only text, and what they store names no folder of the user's."""

import io
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from jaxsketch.cli import _text, main

CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def test_no_control_character_but_a_line_break_is_printed():
    shown = _text.printable("".join(map(chr, range(256))), io.StringIO())
    assert not CONTROL.search(shown)
    assert r"\x1b" in shown
    assert all(sign in shown for sign in "\né~")


@pytest.mark.parametrize(
    ("typed", "kept"),
    [
        ("/home/ann lee/a,b=c/log.csv", "log.csv"),
        ("--out=/home/ann/runs/", "--out=runs/"),
        ("~ann/x.csv", "x.csv"),
        ("../../ann/x.csv", "x.csv"),
        (r"C:\Users\ann\x.csv", "x.csv"),
        ("oful,A=/home/ann/a.py:f,/home/ann/b.py:g", "oful,A=a.py:f,b.py:g"),
        *((word, word) for word in ("data/x.csv", "1/3", "/", "openml:44", "tcp://127.0.0.1:1")),
    ],
)
def test_the_stored_command_keeps_the_last_part_of_a_full_path(monkeypatch, typed, kept):
    monkeypatch.setattr(sys, "argv", ["/home/ann/bin/jaxsketch", typed])
    assert _text.command_line() == f"jaxsketch {kept}"


@pytest.mark.filterwarnings("always")
def test_a_warning_in_a_workers_thread_is_one_note(capsys):
    with _text.taking_notes(), ThreadPoolExecutor(1) as pool:
        list(pool.map(warnings.warn, ["Careful."] * 2))
    assert capsys.readouterr().err == "Note: Careful.\n"


def test_a_run_with_full_paths_and_an_escape_in_a_name(command, unrendered, tmp_path, monkeypatch):
    folder, name = tmp_path / "ann lee", "\x1b]0;hello\x07\x9b2J"
    (out := folder / "out").mkdir(parents=True)
    rows = np.c_[np.random.default_rng(0).normal(size=(40, 2)), np.arange(40) % 2]
    np.savetxt(folder / "rows.csv", rows, "%g", ",", header="a,b,y", comments="")
    (out / "experiment.toml").write_text("# Mine.")  # A note then says where ours went.
    line = ["run", f"{folder}/rows.csv", "--policy", f"{name}=oful", "--out", str(out)]
    line += ["--seeds", "2", "--tune-over", "beta=1", "--ridge", "1"]
    monkeypatch.setattr(sys, "argv", ["jaxsketch", *line])

    done = CliRunner().invoke(main, line, color=True, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert not CONTROL.search(done.output)
    assert r"\x1b]0;hello" in done.stdout

    attrs = xr.load_dataset(out / "results.nc").attrs
    assert attrs["command"].startswith("jaxsketch run rows.csv ")
    assert "out/experiment-2.toml" in attrs["notes"]
    leaks = [path.name for path in out.rglob("*.*") if b"ann lee" in path.read_bytes()]
    assert leaks == ["experiment-2.toml"]
    command("run --config", str(out / "experiment-2.toml"))
