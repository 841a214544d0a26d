"""A sweep's folder: its plan, its chunks and its results."""

import contextlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxsketch._files import TEMPORARY, write_atomically
from jaxsketch._fingerprint import fingerprint
from jaxsketch.sweeps.plan import Chunk
from jaxsketch.sweeps.runner import Progress

FORMAT_VERSION = 1
_PLANS = ("sweep.json", "chunks/sweep.json")  # Twice, so that one torn file loses nothing.
_FIELDS = ("group", "shape", "rows", "values")
_MARK = "chunks/jaxsketch.lock"
_OUTPUTS = ("results.nc", "summary.csv", "regret.png", "report.html", "sweep.json")


class Store:
    """Use `Store.open`, which holds the folder's lock."""

    def __init__(self, folder: Path, problem: Mapping[str, Any]) -> None:
        self.folder, self.problem = folder, dict(problem)
        self._prefix = fingerprint(self.problem)[:8]

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path, problem: Mapping[str, Any]) -> Iterator["Store"]:
        store = cls(folder, problem)
        store.read_plan()  # Whatever is refused is refused before the folder is touched.
        (folder / "chunks").mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(folder / _MARK).acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"Another sweep is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        with lock:
            for leftover in (folder / "chunks").glob(f".*{TEMPORARY}"):
                leftover.unlink()
            yield store

    def read_plan(self) -> list[Chunk]:
        """The chunks planned so far, once it is clear that they are for this problem."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{self.folder} is a file; the results need a folder.")
        plan = next(filter(None, (_read_json(self.folder / name) for name in _PLANS)), None)
        if plan is None:
            self._check_unplanned()
            return []
        if plan["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{self.folder} was written by a newer jaxsketch. Upgrade to use it.")
        if differences := _differences(plan["problem"], self.problem):
            raise ValueError(
                f"{self.folder} holds a sweep of another problem: {'; '.join(differences)}. "
                "It was left as it is; choose another folder."
            )
        return [Chunk(**chunk | {"shape": tuple(chunk["shape"])}) for chunk in plan["chunks"]]

    def _check_unplanned(self) -> None:
        chunks = [p.name for p in self.folder.glob("chunks/*.npz")]
        ours = bool(chunks) and all(name.startswith(self._prefix) for name in chunks)
        taken = [name for name in (*_OUTPUTS, _PLANS[1]) if (self.folder / name).exists()]
        if taken and not ours:
            raise ValueError(
                f"{self.folder / taken[0]} is not from this sweep, and would be overwritten. "
                "Move it, or choose another folder."
            )

    def write_plan(self, chunks: Sequence[Chunk]) -> None:
        plan = {
            "format": "jaxsketch sweep",
            "format_version": FORMAT_VERSION,
            "problem": self.problem,
            "chunks": [{name: getattr(chunk, name) for name in _FIELDS} for chunk in chunks],
        }
        for name in _PLANS:
            write_atomically(self.folder / name, json.dumps(plan).encode())

    def save(self, chunk: Chunk, progress: Progress) -> None:
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "id": chunk.id,
            "round": progress.round,
            "seconds": (progress.seconds, progress.compile_seconds),
            **{f"values/{name}": value for name, value in progress.values.items()},
            **{f"sums/{name}": value for name, value in progress.sums.items()},
            **{f"state/{index}": leaf for index, leaf in enumerate(progress.state)},
        }
        buffer = io.BytesIO()
        np.savez(buffer, count=len(arrays), **arrays)
        write_atomically(self._path(chunk), buffer.getbuffer())

    def load(self, chunk: Chunk) -> Progress | None:
        """None if the file is missing or fails its checksums: the chunk is then run again."""
        try:
            with self._path(chunk).open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
            if arrays.pop("count") != len(arrays) or arrays["id"] != chunk.id:
                return None
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
            return None

        def under(prefix: str) -> dict[str, np.ndarray]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        seconds, compiling = arrays["seconds"]
        state = list(under("state/").values())
        return Progress(
            int(arrays["round"]), seconds, compiling, under("values/"), under("sums/"), state
        )

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{self._prefix}-{chunk.id}.npz"


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        plan = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return plan if isinstance(plan, dict) and plan.get("format") == "jaxsketch sweep" else None


def _differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    names = [name for name in {**stored, **asked} if stored.get(name) != asked.get(name)]
    if "horizon" in names:  # The kept rounds follow from it.
        names = [name for name in names if name != "step between kept rounds"]
    return [
        "the data differ, or the rounds made of them"
        if name == "environment"
        else f"its {name} is {stored.get(name)}, not {asked.get(name)}"
        for name in names
    ]
