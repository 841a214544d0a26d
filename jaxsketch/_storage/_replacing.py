"""Replacing results.nc without losing any run that it held."""

import collections
import itertools
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import UNREADABLE, check_version, open_results, write_results

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SETTINGS = ("policy", "sketch_size", "block", "ridge", "beta")


def is_replaceable(path: Path) -> bool:
    """Whether the file is absent, or was written by jaxsketch, even if it is now truncated."""
    if not path.exists():
        return True
    try:
        with open_results(path) as results:
            is_ours = "jaxsketch_version" in results.attrs
    except UNREADABLE:
        return is_truncated(path, _HDF5_SIGNATURE)
    if is_ours:
        check_version(results, path)
    return is_ours


def is_truncated(path: Path, beginning: bytes) -> bool:
    """Whether an unreadable file may be the remains of one that had this beginning."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return beginning.startswith(file.read(len(beginning)).rstrip(b"\0"))


def replace_results(results: xr.Dataset, path: Path, cached_runs: int) -> None:
    """Write `results` to `path`, and keep the old file if it holds a run that they lack.

    Args:
        results: the new results.
        path: the folder's results.nc.
        cached_runs: how many runs the folder's chunks held before this sweep. An old file with
            more runs than that cannot be made again from them, so it keeps its name.
    """
    if not path.exists():
        return write_results(results, path)
    old, new = _stored_content(path), _content(results)
    if old is not None and old.variables <= new.variables and old.runs <= new.runs:
        write_results(results, path)
    elif old is not None and old.runs.total() > max(cached_runs, new.runs.total()):
        other = _free_name(path, "fewer", new)
        write_results(results, other)
        warnings.warn(
            f"{path} holds more runs than this sweep, and their chunks are gone, so it was left as "
            f"it is. It is what `jaxsketch report` reads. This sweep's are in {other.name}.",
            stacklevel=6,
        )
    else:
        other = _free_name(path, "earlier", old)
        path.replace(other)
        try:
            write_results(results, path)
        except BaseException:
            other.replace(path)
            raise
        why = "held results that this sweep does not" if old else "was damaged or edited"
        warnings.warn(f"{path} {why}. It is kept as {other.name}.", stacklevel=6)


class _Content(NamedTuple):
    """What results hold, in a form that can be compared within this process."""

    variables: set[Hashable]
    runs: collections.Counter[int]  # A hash of each run's settings, seed and curves.


def _free_name(path: Path, kind: str, content: _Content | None) -> Path:
    """The first numbered name that is unused, or whose file holds just this content."""
    names = (path.with_stem(f"{path.stem}-{kind}-{number}") for number in itertools.count(1))
    return next(n for n in names if not n.exists() or (content and _stored_content(n) == content))


def _stored_content(path: Path) -> _Content | None:
    try:
        with open_results(path) as results:
            return _content(results)
    except (*UNREADABLE, TypeError):  # A user may have stored a selection in its place.
        return None


def _content(results: xr.Dataset) -> _Content:
    """Configurations are read one at a time, since a file may be huge."""
    runs = collections.Counter[int]()
    for _, problem in _problems.split(results):
        settings = zip(*(problem[name].values.tolist() for name in _SETTINGS), strict=True)
        reward, regret = problem["reward"].variable, problem["regret"].variable
        for row, text in enumerate(map(repr, settings)):
            curves = np.hstack([reward[row].values, regret[row].values])
            curves[np.isnan(curves)] = np.nan  # NaN has many bit patterns.
            for seed, run in zip(problem["seed"].values.tolist(), curves, strict=True):
                runs[hash((text, seed, run.tobytes()))] += 1
    return _Content(set(results.data_vars), runs)
