"""What we did not write is never replaced, and what we replace keeps its mode and its links."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsketch as js
from jaxsketch._storage import _files
from jaxsketch.report import _folder

(RELEASED,) = Path(__file__).parents[1].glob("fixtures/format-1/command/results/*")
NAMES = ["summary.csv", "regret.png", "report.html"]
STATE = {"total": np.arange(3.0, dtype=np.float32)}

pytestmark = pytest.mark.filterwarnings("error")


def publish(folder, content):
    return _folder.publish(folder, {"a.csv": content})["a.csv"]


def test_an_edited_file_survives_and_ours_is_renewed_beside_it(tmp_path):
    publish(tmp_path, b"first")
    assert publish(tmp_path, b"second").read_bytes() == b"second"
    (tmp_path / "a.csv").write_bytes(b"second, edited")
    for content in (b"third", b"fourth"):
        with pytest.warns(UserWarning, match=r"a\.csv was edited.*The new one is .*a-2\.csv"):
            assert publish(tmp_path, content) == tmp_path / "a-2.csv"
    assert [path.read_bytes() for path in sorted(tmp_path.glob("*.csv"))] == [
        b"fourth",
        b"second, edited",
    ]


def test_a_link_to_nowhere_and_a_taken_second_name_are_passed_over(tmp_path):
    (tmp_path / "a.csv").symlink_to("absent")
    (tmp_path / "a-2.csv").write_text("mine")
    with pytest.warns(UserWarning, match="left as it is"):
        assert publish(tmp_path, b"ours").name == "a-3.csv"
    assert not (tmp_path / "absent").exists()


def test_a_stop_between_the_record_and_a_file_disowns_nothing(tmp_path, monkeypatch):
    def record_only(path, content):
        if path.name != _folder.RECORD:
            raise KeyboardInterrupt
        _files.write_atomically(path, content)

    publish(tmp_path, b"first")
    with monkeypatch.context() as patch:
        patch.setattr(_folder, "write_atomically", record_only)
        with pytest.raises(KeyboardInterrupt):
            publish(tmp_path, b"second")
    assert publish(tmp_path, b"third").name == "a.csv"


def test_a_newer_record_is_refused(tmp_path):
    (tmp_path / _folder.RECORD).write_text('{"format_version": 99}')
    with pytest.raises(ValueError, match="newer jaxsketch"):
        publish(tmp_path, b"ours")


def test_a_report_with_no_record_stays_and_the_new_one_goes_beside_it(
    keeping, tmp_path, unrendered
):
    folder = shutil.copytree(RELEASED, tmp_path / "out")
    for shares in ([], [1.0]):
        with pytest.warns(UserWarning, match="no record that jaxsketch wrote it"):
            js.report.write(keeping(shares), folder)
    for name in NAMES:
        assert (folder / name).read_bytes() == (RELEASED / name).read_bytes()
    assert "soful m=4" in (folder / "summary-2.csv").read_text()
    assert not list(folder.glob("*-3.*"))

    for name in NAMES:
        (folder / name).unlink()
    js.report.write(keeping([]), folder)
    assert all((folder / name).exists() for name in NAMES)


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_saved_state_keeps_its_files_mode(mode, tmp_path):
    path = tmp_path / "state.npz"
    path.touch()
    path.chmod(mode)
    js.save_state(path, STATE)
    assert path.stat().st_mode & 0o777 == mode


def test_a_state_saved_over_a_link_goes_to_its_target(tmp_path):
    link, target = tmp_path / "latest.npz", tmp_path / "states" / "7.npz"
    target.parent.mkdir()
    target.touch()
    link.symlink_to("states/7.npz")
    js.save_state(link, STATE)
    assert link.is_symlink()
    np.testing.assert_array_equal(js.load_state(target, STATE)["total"], STATE["total"])


def test_a_write_removes_an_abandoned_temporary_file_and_spares_a_recent_one(tmp_path):
    old, recent = (tmp_path / f".{name}{_files.TEMPORARY}" for name in ("old", "recent"))
    for path in (old, recent, tmp_path / "mine"):
        path.write_text("unfinished")
        os.utime(path, None if path == recent else (0, 0))
    js.save_state(tmp_path / "state.npz", STATE)
    assert sorted(os.listdir(tmp_path)) == [recent.name, "mine", "state.npz"]
