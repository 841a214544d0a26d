"""The cache of one problem's runs: the plan of its chunks, and each chunk's last checkpoint."""

import dataclasses
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsketch._core._digest import digest
from jaxsketch._migrations import folders as format_1
from jaxsketch._storage._archive import read_archive, under_prefix, write_archive
from jaxsketch._storage._files import write_atomically
from jaxsketch.sweeps import folders, identity, traces
from jaxsketch.sweeps.checkpoints import Checkpoint
from jaxsketch.sweeps.folders import FORMAT_VERSION
from jaxsketch.sweeps.job import Job
from jaxsketch.sweeps.plan import Chunk

_NAMED_IN_A_REFUSAL = ("scale", "protocol", "target")  # Attributes that explain a mismatch of data.
_FIRST_FORMAT = "The first release stored this folder, so the runs of {} are made again."
_CORRECTED = "This release of jaxsketch has corrected {}, so those stored runs are made again."
_CHANGED = "The code behind {} has changed, or JAX has, so those stored runs are made again."
_OPAQUE = (
    "The code behind {} calls back to Python, where a change cannot be seen. "
    "So its runs are never reused or resumed."
)


class Store:
    """A job's plan and chunks, in a folder that need not exist. Hold the folder's lock to write.

    Raises:
        ValueError: if the folder holds a sweep with other settings or data, or of a newer format.
    """

    def __init__(self, folder: Path, job: Job, attrs: Mapping[str, Any]) -> None:
        self._folder, self._job = folder, job
        self._problem: dict[str, Any] = {  # What two sweeps must share to use the same folder.
            "environment": identity.environment_id(job.env),
            **{name: str(attrs[name]) for name in _NAMED_IN_A_REFUSAL if name in attrs},
            "horizon": job.horizon,
            "step between kept rounds": int(job.rounds[0]),
            "diagnostics": ", ".join(sorted(job.asked)) or "none",
            "precision": "float64" if job.settings["enable_x64"] else "float32",
            "jax_threefry_partitionable": job.settings.get("threefry_partitionable", True),
            "seed stream": job.stream,
        }
        plan = folders.read_plan(folder) or {}
        version = plan.get("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(f"{folder} was written by a newer jaxsketch. Upgrade to use it.")
        self._was_upgraded = version == 1
        if self._was_upgraded:
            known = self._problem["environment"] if folders.holds(folder, job.env) else None
            plan = format_1.upgrade_plan(plan, known)
        if plan and (differences := _differences(plan["problem"], self._problem)):
            raise ValueError(
                f"{folder} holds a sweep of another problem: {'; '.join(differences)}. "
                "It was left as it is; choose another folder."
            )
        self._prefix = plan.get("prefix") or digest(sorted(self._problem.items()))[:8]
        self._lineages: dict[str, str] = plan.get("lineages", {})  # By each configuration's key.
        self._chunks = [Chunk(**c | {"shape": tuple(c["shape"])}) for c in plan.get("chunks", ())]

    def reusable(self, wanted: set[tuple[str, int]]) -> list[Chunk]:
        """The stored chunks, except unfinished ones that have a wanted run but another program."""

        def can_finish(chunk: Chunk) -> bool:
            if chunk.group in self._job.groups:
                return True
            return (stored := self.load(chunk)) is not None and stored.round == self._job.horizon

        return [c for c in self._chunks if wanted.isdisjoint(c.runs) or can_finish(c)]

    def record_plan(self, chunks: Sequence[Chunk]) -> None:
        """Store the job's plan, and warn of each policy whose stored runs no longer count."""
        job, stored = self._job, {key for chunk in self._chunks for key, _ in chunk.runs}
        outdated = {self._lineages[key] for key in self._lineages.keys() - job.keys.values()}
        names: dict[str, dict[str, None]] = {}  # The policies that each warning is about.
        for group in job.groups.values():
            for key, config in ((job.keys[row], job.configs[row]) for row in group.rows):
                # Runs that another backend stored are not outdated, though they are not reused.
                self._lineages[key] = identity.lineage(config) + (job.backend or "")
                if traces.is_opaque(group.code) or traces.is_opaque(job.env_code.program):
                    warning = _OPAQUE
                elif self._was_upgraded:
                    warning = _FIRST_FORMAT
                elif self._lineages[key] in outdated and key not in stored:
                    warning = _CORRECTED if job.is_built_in(group) else _CHANGED
                else:
                    continue
                names.setdefault(warning, {})[config.name] = None
        for warning, policies in names.items():
            warnings.warn(warning.format(", ".join(policies)), stacklevel=6)
        self._write_plan(chunks)

    def replace(self, chunk: Chunk, parts: Mapping[Chunk, Checkpoint | None]) -> None:
        """Replace a chunk by its parts, in an order that loses no work if it is interrupted."""
        for part, checkpoint in parts.items():
            if checkpoint:
                self.save(part, checkpoint)
        self._write_plan([*(other for other in self._chunks if other.id != chunk.id), *parts])
        self._path(chunk).unlink(missing_ok=True)

    def save(self, chunk: Chunk, checkpoint: Checkpoint) -> None:
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "id": chunk.id,
            "round": checkpoint.round,
            "seconds": (checkpoint.seconds, checkpoint.compile_seconds),
            **{f"values/{name}": value for name, value in checkpoint.values.items()},
            **{f"sums/{name}": value for name, value in checkpoint.sums.items()},
            **{f"state/{index}": leaf for index, leaf in enumerate(checkpoint.state)},
        }
        write_archive(self._path(chunk), {"count": len(arrays), **arrays})

    def load(self, chunk: Chunk) -> Checkpoint | None:
        """Return None if the file is missing, damaged or of another format."""
        try:
            arrays = read_archive(self._path(chunk))
            found = (arrays.pop("count"), arrays["id"], arrays["format_version"])
        except (OSError, ValueError, KeyError):
            return None
        if found != (len(arrays), chunk.id, FORMAT_VERSION):
            return None
        round_, (seconds, compiling) = int(arrays["round"]), arrays["seconds"]
        values, sums, state = (under_prefix(x, arrays) for x in ("values/", "sums/", "state/"))
        return Checkpoint(round_, seconds, compiling, values, sums, list(state.values()))

    def _write_plan(self, chunks: Sequence[Chunk]) -> None:
        fields = [field.name for field in dataclasses.fields(Chunk)]
        plan = {
            "format": folders.FORMAT,
            "format_version": FORMAT_VERSION,
            "problem": self._problem,
            "prefix": self._prefix,
            "lineages": self._lineages,
            "chunks": [{name: getattr(chunk, name) for name in fields} for chunk in chunks],
        }
        (self._folder / folders.CHUNKS).mkdir(parents=True, exist_ok=True)
        for name in folders.PLANS:
            write_atomically(self._folder / name, json.dumps(plan).encode())
        self._chunks = list(chunks)

    def _path(self, chunk: Chunk) -> Path:
        return folders.chunk_path(self._folder, self._prefix, chunk.id)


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
