"""The compilation cache is private and bounded, and gets over a torn entry."""

import os
import subprocess
import sys
import zlib

import pyarrow
import pytest

from jaxsketch.cli import _cache

PROGRAM = """
import jax
from jaxsketch.cli import _terminal

_terminal.keep_compilations()
print(jax.jit(lambda x: x * 7)(6))
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    return tmp_path / "jaxsketch"


def test_a_torn_entry_is_replaced_in_a_folder_that_stays_private(home):
    def run():
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, umask=0o002)
        assert (done.returncode, done.stdout) == (0, "42\n"), done.stderr
        assert {path.stat().st_mode & 0o777 for path in (home, home / "compiled")} == {0o700}

    run()
    (entry,) = home.glob("compiled/jit__lambda*")
    torn = entry.read_bytes()[:100]
    entry.write_bytes(torn)
    home.chmod(0o775)
    run()
    assert entry.stat().st_size > len(torn)


@pytest.mark.parametrize(
    "compress", [zlib.compress, lambda data: pyarrow.compress(data, "zstd", asbytes=True)]
)
def test_only_torn_entries_are_removed(tmp_path, compress):
    whole = compress(os.urandom(300_000))
    contents = {"whole-cache": whole, "notes": b"", "cut-cache": whole[:-9], "empty-cache": b""}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    _cache.remove_torn_entries(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["notes", "whole-cache"]


def test_the_entries_that_were_used_last_are_kept(home, monkeypatch):
    monkeypatch.setattr(_cache, "MOST_BYTES", 25)
    folder = _cache.own_folder()
    for name, times in {"old": (1, 1), "read": (9, 2), "written": (3, 8), "idle": (4, 4)}.items():
        (folder / f"{name}-cache").write_bytes(bytes(10))
        os.utime(folder / f"{name}-cache", times)
    assert sorted(os.listdir(_cache.own_folder())) == ["read-cache", "written-cache"]
