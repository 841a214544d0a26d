"""In a sweep's folder, no results are lost and no one else's file is replaced."""

import shutil
import warnings

import pytest
import small_sweep
import xarray as xr
from click.testing import CliRunner

import jaxsketch as js
from jaxsketch._storage._files import TEMPORARY
from jaxsketch.cli import main


def run(out, seeds=4, ridge=(1, 2), **more):
    return small_sweep.run(seeds=seeds, horizon=6, ridge=ridge, out=out, **more)


def files(folder):
    found = {path.name: xr.load_dataset(path) for path in folder.glob("*.nc")}
    return {name: results.failed.shape for name, results in found.items()}


@pytest.mark.parametrize(("fewer", "shape"), [({"seeds": 2}, (2, 2)), ({"ridge": 2}, (1, 4))])
def test_results_that_a_smaller_sweep_lacks_are_kept_once(tmp_path, fewer, shape):
    for _ in range(2):
        whole = run(tmp_path)
        with pytest.warns(UserWarning, match=r"kept as results-earlier-1\.nc"):
            run(tmp_path, **fewer)
    assert files(tmp_path) == {"results.nc": shape, "results-earlier-1.nc": (2, 4)}
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results-earlier-1.nc"), whole)


def test_a_larger_sweep_just_replaces_them(tmp_path):
    run(tmp_path, seeds=2, ridge=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        run(tmp_path)
    assert files(tmp_path) == {"results.nc": (2, 4)}


def test_larger_results_whose_chunks_are_gone_stay_where_they_are(tmp_path, unrendered):
    run(tmp_path)
    before = (tmp_path / "results.nc").read_bytes()
    shutil.rmtree(tmp_path / "chunks")
    with pytest.warns(UserWarning, match=r"left as it is.*results-fewer-1\.nc"):
        assert run(tmp_path, seeds=2).sizes["seed"] == 2
    assert (tmp_path / "results.nc").read_bytes() == before
    assert files(tmp_path) == {"results.nc": (2, 4), "results-fewer-1.nc": (2, 2)}
    assert CliRunner().invoke(main, ["report", str(tmp_path)]).exit_code == 0


def test_results_that_the_user_added_to_are_kept_beside_their_own_files(tmp_path):
    run(tmp_path).assign(mine=1).to_netcdf(tmp_path / "results.nc", engine="h5netcdf")
    (tmp_path / "results-earlier-1.nc").write_text("mine")
    with pytest.warns(UserWarning, match=r"results-earlier-2\.nc"):
        run(tmp_path)
    assert xr.load_dataset(tmp_path / "results-earlier-2.nc").mine == 1
    assert (tmp_path / "results-earlier-1.nc").read_text() == "mine"


def test_a_selection_that_the_user_stored_in_their_place_is_kept(tmp_path):
    run(tmp_path).isel(config=0).to_netcdf(tmp_path / "results.nc", engine="h5netcdf")
    with pytest.warns(UserWarning, match=r"edited\. It is kept as results-earlier-1\.nc"):
        run(tmp_path)
    assert files(tmp_path) == {"results.nc": (2, 4), "results-earlier-1.nc": (4,)}


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("results.nc", lambda path: path.write_text("mine")),
        ("results.nc", lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")),
        ("sweep.json", lambda path: path.write_text('{"mine": 1}')),
    ],
)
def test_someone_elses_file_put_into_our_folder_is_refused(tmp_path, name, write):
    run(tmp_path)
    write(tmp_path / name)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(ValueError, match=f"{name} is not from this sweep"):
        run(tmp_path)
    assert (tmp_path / name).read_bytes() == before


def test_a_resume_removes_what_a_kill_left(tmp_path):
    run(tmp_path)
    for place in (tmp_path, tmp_path / "chunks"):
        (place / f".0123{TEMPORARY}").touch()
    run(tmp_path)
    assert not list(tmp_path.rglob(f"*{TEMPORARY}"))


@pytest.mark.parametrize("name", [b"caf\xe9".decode(errors="surrogateescape"), "a\0b"])
def test_a_name_that_cannot_be_stored_is_refused_before_the_runs(name, tmp_path, slices):
    for policies, env in (
        ({name: js.greedy}, small_sweep.env()),
        ("greedy", {name: small_sweep.env}),
    ):
        with pytest.raises(ValueError, match="must hold UTF-8 text"):
            js.sweep(policies, env, 2, 6, out=tmp_path / "out")
    assert not slices
    assert not (tmp_path / "out").exists()


def test_attributes_that_cannot_be_stored_are_refused_before_the_runs(tmp_path, slices):
    with pytest.raises(ValueError, match=r"attrs must hold.*mine"):
        run(tmp_path, attrs={"mine": {"a": 1}})
    assert not slices
