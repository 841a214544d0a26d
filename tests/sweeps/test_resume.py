import errno
import json
import multiprocessing
import os
import random
import time

import numpy as np
import pytest
import small_sweep
import xarray as xr
from small_sweep import assert_same, run

import jaxsketch as js


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop_once_stored(folder):
    def progress(done, total):
        if any(folder.glob("chunks/*.npz")):
            raise KeyboardInterrupt

    return progress


def test_the_stored_results_are_those_returned_and_a_repeat_does_no_work(tmp_path, slices):
    found = run(out=tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), found)
    slices.clear()
    assert_same(run(out=tmp_path), found)
    assert not slices


def test_kills_and_torn_files_change_no_number(tmp_path, unbroken):
    kills = 4
    context, chance = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["jaxsketch.sweeps.sweeping", "scipy.linalg", "h5netcdf"])

    def start(out):
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=small_sweep.run_in_slices, args=(out, sender))
        child.start()
        sender.close()
        receiver.recv()
        return child

    child, began = start(tmp_path / "whole"), time.monotonic()
    while child.is_alive() and not (tmp_path / "whole" / "results.nc").exists():
        time.sleep(0.005)
    duration, cut_short = time.monotonic() - began, 0
    child.join()
    for trial in range(kills):
        out = tmp_path / str(trial)
        child = start(out)
        time.sleep(duration * (trial + chance.random()) / kills)
        child.kill()
        child.join()
        cut_short += not (out / "results.nc").exists()
        for path in sorted(out.glob("chunks/*.npz")):
            if (luck := chance.random()) < 0.2:
                os.truncate(path, chance.randrange(path.stat().st_size))
            elif luck < 0.3:
                path.unlink()
        assert_same(run(out=out), unbroken)
    assert cut_short


def test_only_what_is_damaged_is_run_again(tmp_path, unbroken, slices):
    run(out=tmp_path)
    torn, flipped, missing, *_ = sorted(tmp_path.glob("chunks/*.npz"))
    os.truncate(torn, 100)
    content = bytearray(flipped.read_bytes())
    content[1500:1510] = bytes(255 - byte for byte in content[1500:1510])
    flipped.write_bytes(content)
    missing.unlink()
    for name in ("sweep.json", "results.nc"):
        os.truncate(tmp_path / name, 10)
    slices.clear()
    assert_same(run(out=tmp_path), unbroken)
    assert slices == [(4, 0)] * 3


def test_a_single_run_resumes_part_way(tmp_path, slices, short_slices):
    whole = run(seeds=1, ridge=1)
    with pytest.raises(KeyboardInterrupt):
        run(seeds=1, ridge=1, out=tmp_path, progress=stop_once_stored(tmp_path))
    slices.clear()
    assert_same(run(seeds=1, ridge=1, out=tmp_path), whole)
    assert slices[0][1] > 0


def test_a_stored_state_that_no_longer_fits_its_program_starts_again(
    tmp_path, unbroken, short_slices
):
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, progress=stop_once_stored(tmp_path))
    for path in tmp_path.glob("chunks/*.npz"):
        with np.load(path) as archive:
            arrays = dict(archive)
        assert "state/0" in arrays
        np.savez(path, **arrays | {"state/0": np.zeros(77)})
    assert_same(run(out=tmp_path), unbroken)


def test_a_full_disk_loses_nothing(tmp_path, unbroken, monkeypatch):
    writes = iter(range(4))

    def fill_up(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match=r"No space left.*chunks"):
            run(out=tmp_path)
    assert len(list(tmp_path.glob("chunks/*.npz"))) == 2
    assert not list(tmp_path.rglob("*tmp"))
    assert_same(run(out=tmp_path), unbroken)


def test_more_seeds_and_points_reuse_what_is_there(tmp_path, unbroken, slices):
    run(out=tmp_path)
    slices.clear()
    more = run(out=tmp_path, seeds=16, ridge=[1.0, 0.5, 2.0])
    assert sum(runs for runs, start in slices if start == 0) == 3 * 16 - 2 * 12
    assert_same(more.isel(config=[1, 2], seed=slice(12)), unbroken)


def test_a_chunk_finished_for_part_of_a_grid_is_right_for_all_of_it(
    tmp_path, unbroken, short_slices
):
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, progress=stop_once_stored(tmp_path))
    run(out=tmp_path, ridge=2.0)
    assert_same(run(out=tmp_path), unbroken)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 2000}, "its horizon is 2500, not 2000"),
        ({"env": js.envs.classification(*small_sweep.table(9003))}, "the data differ"),
        ({"attrs": {"scale": "none"}}, "its scale is unit, not none"),
        ({"diagnostics": "width"}, "its diagnostics is none, not width"),
    ],
)
def test_another_problem_is_refused_and_nothing_changes(tmp_path, changes, message):
    settings = {"out": tmp_path, "seeds": 1, "attrs": {"scale": "unit"}}
    run(**settings)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(**settings | changes)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path):
    run(out=tmp_path, seeds=1)
    plan = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(plan | {"format_version": 99}))
    with pytest.raises(ValueError, match="newer jaxsketch"):
        run(out=tmp_path, seeds=1)


@pytest.mark.parametrize("name", ["results.nc", "summary.csv", "report.html", "sweep.json"])
def test_someone_elses_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=f"{name} is not from this sweep"):
        run(out=tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_other_files_in_the_folder_are_left_alone(tmp_path):
    (tmp_path / "chunks").mkdir()
    for name in ("notes.txt", "chunks/mine.npz"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    run(out=tmp_path, seeds=1)
    assert before.items() <= contents(tmp_path).items()


def test_a_second_sweep_on_a_busy_folder_is_refused(tmp_path, unbroken):
    refusals = []

    def intrude(done, total):
        with pytest.raises(ValueError, match="Another sweep is writing") as refusal:
            run(out=tmp_path, ridge=3.0)
        refusals.append(refusal)

    assert_same(run(out=tmp_path, progress=intrude), unbroken)
    assert refusals
    assert np.isfinite(xr.load_dataset(tmp_path / "results.nc").reward).all()
