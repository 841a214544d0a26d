"""A sweep's folder: its layout, its lock, and which environment it belongs to.

A folder holds results.nc. For one problem it also holds that problem's plan and chunks. For a list
of problems, each has a folder of that kind under `problems/`.
"""

import collections
import contextlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import xarray as xr

from jaxsketch._core._digest import digest
from jaxsketch._migrations import folders as format_1
from jaxsketch._storage import _results_file
from jaxsketch._storage._files import TEMPORARY
from jaxsketch.envs import catalogue
from jaxsketch.envs.base import Environment
from jaxsketch.sweeps import labels
from jaxsketch.sweeps.identity import environment_id
from jaxsketch.sweeps.problems import SweptProblem

FORMAT, FORMAT_VERSION = "jaxsketch sweep", 2
PLANS = ("sweep.json", "chunks/sweep.json")  # Two copies, so that one damaged file loses nothing.
CHUNKS, PROBLEMS = "chunks", "problems"
_RESULTS, _LOCK = "results.nc", "jaxsketch.lock"
_OUTPUTS = (_RESULTS, "summary.csv", "regret.png", "report.html", *PLANS)
_PLAN_BEGINS = json.dumps({"format": FORMAT}).encode()[:-1]
_CHUNK_NAME = re.compile(r"[0-9a-f]{8}-[0-9a-f]{16}\.npz")


class Folder:
    """The folder that `out=` names. Nothing is written to it before `open` is called.

    Args:
        path: the folder, which need not exist.
        several: whether the sweep is over a list of problems.

    Raises:
        ValueError: if a sweep would overwrite a file there that jaxsketch did not write.
    """

    def __init__(self, path: Path, several: bool = True) -> None:
        self.path, self._inner = path, path / (PROBLEMS if several else CHUNKS)
        self._placed = collections.Counter[str]()
        self._cached_runs = 0
        for folder in (path, self._inner):
            if folder.exists() and not folder.is_dir():
                raise ValueError(f"{folder} is a file; the results need a folder.")
        if not (several or read_plan(path)) and _holds_several(path):
            raise ValueError(
                f"{path} holds a sweep over several problems. To add to it, give the "
                "environment in a list or by a name; or choose another folder."
            )
        if foreign := next(_foreign_files(path), None):
            raise ValueError(
                f"{foreign} is not from this sweep, and would be overwritten. "
                "Move it, or choose another folder."
            )

    def place(self, problem: SweptProblem, env: Environment) -> Path:
        """Choose the folder for one problem of a list. Call it once for each problem.

        A built-in environment's folder is named after its data, so that it is found again after
        the problems are renamed or reordered. A user's is named after its label and arguments.
        """
        if kind := catalogue.name_of(env):
            name = f"{kind}-{environment_id(env)[:10]}"
        else:
            point = sorted((name, labels.text(value)) for name, value in problem.arguments.items())
            name = f"{stem(problem.label)}-{digest((problem.label, point))[:10]}"
        self._placed[name] += 1
        if self._placed[name] > 1:  # The same environment again, perhaps at another horizon.
            return self._inner / f"{name}-{self._placed[name]}"
        # If the top folder began as a sweep over this environment alone, its chunks stay there.
        began_here = kind and not (self._inner / name).exists() and holds(self.path, env)
        return self.path if began_here else self._inner / name

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Lock the folder against other sweeps, and remove what a killed one left behind."""
        self._inner.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self._inner / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"Another sweep is writing to {self.path}. Wait for it, or choose another folder."
            ) from None
        with lock:
            self._cached_runs = sum(map(_count_runs, [self.path, *self.path.glob(f"{PROBLEMS}/*")]))
            for folder in (self.path, self._inner):
                for leftover in folder.glob(f".*{TEMPORARY}"):
                    leftover.unlink(missing_ok=True)
            yield

    def write_results(self, results: xr.Dataset) -> None:
        _results_file.replace_results(results, self.path / _RESULTS, self._cached_runs)


def given_or_temporary(
    out: str | os.PathLike[str] | None,
) -> contextlib.AbstractContextManager[str | os.PathLike[str]]:
    """The folder `out`, or a temporary one for work that needs a folder even if none was given."""
    return contextlib.nullcontext(out) if out else tempfile.TemporaryDirectory()


def read_plan(folder: Path) -> dict[str, Any] | None:
    """The first copy of the folder's plan that is undamaged, in its stored format."""
    return next(filter(None, (_read_plan_file(folder / name) for name in PLANS)), None)


def chunk_path(folder: Path, prefix: str, chunk_id: str) -> Path:
    return folder / CHUNKS / f"{prefix}-{chunk_id}.npz"


def holds(folder: Path, env: Environment) -> bool:
    """Whether the folder holds a sweep over this environment."""
    plan = read_plan(folder)
    if plan and plan["format_version"] == 1:
        return format_1.holds(folder, plan, catalogue.recipe(env))
    return plan is not None and plan.get("problem", {}).get("environment") == environment_id(env)


def default_folder(parent: Path, name: str, env: Environment, settings: tuple[Any, ...]) -> Path:
    """Name a folder after its problem, so that different problems never share one.

    Args:
        parent: where such folders are kept.
        name: the name of the data. It may hold any text.
        env: the environment.
        settings: the other plain values that tell problems apart, such as the horizon.
    """
    earlier = earlier_folder(parent, name, env, settings)
    return earlier or parent / f"{stem(name)}-{digest((environment_id(env), settings))[:6]}"


def earlier_folder(
    parent: Path, name: str, env: Environment, settings: tuple[Any, ...]
) -> Path | None:
    """The default folder under the name that format 1 gave it, if that exists."""
    recipe = catalogue.recipe(env)
    if recipe is None or not any(parent.glob(f"{stem(name)}-*")):
        return None
    folder = parent / f"{stem(name)}-{format_1.folder_suffix(recipe, settings)}"
    return folder if folder.exists() else None


def stem(name: str) -> str:
    """Reduce any text to a short and safe part of a file name."""
    name = os.fsdecode(name.encode(sys.getfilesystemencoding(), "replace"))
    return re.sub(r"[^\w-]+", "_", name)[:40].strip("_-") or "data"


def _read_plan_file(path: Path) -> dict[str, Any] | None:
    try:
        plan = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return plan if isinstance(plan, dict) and plan.get("format") == FORMAT else None


def _holds_several(folder: Path) -> bool:
    return (folder / PROBLEMS / _LOCK).exists() or any(map(read_plan, folder.glob(f"{PROBLEMS}/*")))


def _foreign_files(folder: Path) -> Iterator[Path]:
    """The files that a sweep would overwrite, and that no sweep wrote."""
    has_chunks = any(_CHUNK_NAME.fullmatch(path.name) for path in folder.glob(f"{CHUNKS}/*"))
    if not (has_chunks or read_plan(folder) or _holds_several(folder)):
        yield from (folder / name for name in _OUTPUTS if (folder / name).exists())
    for path in (folder / name for name in PLANS if (folder / name).exists()):
        if not (_read_plan_file(path) or _results_file.is_truncated(path, _PLAN_BEGINS)):
            yield path
    if not _results_file.is_replaceable(folder / _RESULTS):
        yield folder / _RESULTS


def _count_runs(folder: Path) -> int:
    """How many runs the chunks in one problem's folder hold."""
    plan = read_plan(folder)
    if plan is None or plan["format_version"] != FORMAT_VERSION:
        return 0
    stored = (c for c in plan["chunks"] if chunk_path(folder, plan["prefix"], c["id"]).exists())
    return sum(len(keys) for chunk in stored for _, keys in chunk["rows"])
