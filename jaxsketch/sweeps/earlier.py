"""Writing results.nc without losing what it held."""

import collections
import itertools
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from jaxsketch._digest import digest
from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import UNREADABLE, check_ours, open_results, write_results

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SETTINGS = ("policy", "sketch_size", "block", "ridge", "beta")


def check_replaceable(path: Path) -> None:
    """Refuse a file that is someone else's. One of ours that is torn can be made again."""
    if not path.exists():
        return
    try:
        with open_results(path) as results:
            foreign = "jaxsketch_version" not in results.attrs
    except UNREADABLE:
        foreign = not is_torn(path, _HDF5)
    else:
        if not foreign:
            check_ours(results, path)
    if foreign:
        raise not_ours(path)


def is_torn(path: Path, beginning: bytes) -> bool:
    """Whether an unreadable file may be what is left of one that had this beginning."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return beginning.startswith(file.read(len(beginning)).rstrip(b"\0"))


def not_ours(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not from this sweep, and would be overwritten. "
        "Move it, or choose another folder."
    )


def write_keeping(results: xr.Dataset, path: Path, stored_runs: int) -> None:
    """Write `results`, and keep the file that was there if it holds a run that they lack.

    `stored_runs` counts the runs that were in the folder's chunks before this sweep.
    """
    earlier = _count_runs(path)
    if not path.exists() or _within(path, results):
        write_results(results, path)
    elif earlier > max(stored_runs, results["failed"].size):
        beside = _place(path, "fewer", results)
        write_results(results, beside)
        warnings.warn(
            f"{path} holds more runs than this sweep, and their chunks are gone, so it was left as "
            f"it is. It is what `jaxsketch report` reads. This sweep's are in {beside.name}.",
            stacklevel=5,
        )
    else:
        beside = _place(path, "earlier", path)
        path.replace(beside)
        try:
            write_results(results, path)
        except BaseException:
            beside.replace(path)
            raise
        why = "held results that this sweep does not" if earlier else "was damaged"
        warnings.warn(f"{path} {why}. It is kept as {beside.name}.", stacklevel=5)


def _place(path: Path, kind: str, results: xr.Dataset | Path) -> Path:
    """The first name beside `path` that is free, or whose file holds nothing but these results."""
    names = (path.with_stem(f"{path.stem}-{kind}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists() or _is_copy(name, results))


def _is_copy(path: Path, results: xr.Dataset | Path) -> bool:
    if isinstance(results, xr.Dataset):
        return _count_runs(path) == results["failed"].size and _within(path, results)
    try:
        with open_results(results) as opened:
            return _is_copy(path, opened)
    except UNREADABLE:
        return False


def _count_runs(path: Path) -> int:
    try:
        with open_results(path) as results:
            return int(results["failed"].size)
    except UNREADABLE:
        return 0


def _within(path: Path, results: xr.Dataset) -> bool:
    """Whether `results` hold every run of the file, number for number."""
    try:
        with open_results(path) as earlier:
            seeds = earlier["seed"].values
            return (
                earlier.data_vars.keys() <= results.data_vars.keys()
                and bool(np.isin(seeds, results["seed"]).all())
                and _configurations(earlier, seeds) <= _configurations(results, seeds)
            )
    except UNREADABLE:
        return False


def _configurations(results: xr.Dataset, seeds: np.ndarray) -> collections.Counter[str]:
    """One at a time, since an earlier file may be far larger than this sweep."""
    if _problems.is_several(results):
        parts = (_configurations(part, seeds) for _, part in _problems.split(results))
        return sum(parts, collections.Counter[str]())
    columns = results.get_index("seed").get_indexer(seeds)
    settings = zip(*(results[name].values.tolist() for name in _SETTINGS), strict=True)

    def curves(row: int) -> list[np.ndarray]:
        found = (results[name].variable[row].values[columns] for name in ("reward", "regret"))
        return [np.where(np.isnan(curve), np.nan, curve) for curve in found]  # One kind of NaN.

    return collections.Counter(digest((own, curves(row))) for row, own in enumerate(settings))
