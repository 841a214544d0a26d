"""Which folder belongs to which environment."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from jaxsketch._digest import digest
from jaxsketch.envs.base import Environment
from jaxsketch.envs.catalogue import recipe
from jaxsketch.sweeps import format1

FORMAT = "jaxsketch sweep"
PLANS = ("sweep.json", "chunks/sweep.json")  # Twice, so that one torn file loses nothing.
LOCK = "jaxsketch.lock"
PROBLEMS = "problems"  # In the folder of a sweep over several: a folder for each.
OWN = "the user's own"


def environment_id(env: Environment) -> str:
    """Users' environments share one id, since a change in their code must not refuse a folder."""
    known = recipe(env)
    return OWN if known is None else digest((known.name, sorted(known.arguments.items())), str)


def holds(folder: Path, env: Environment) -> bool:
    """Whether `folder` holds a sweep, of any format, that may be extended over `env`."""
    plan = read_plan(folder)
    if plan is None:
        return False
    stored = plan.get("problem", {}).get("environment")
    if plan["format_version"] > 1:
        return stored == environment_id(env)
    if known := recipe(env):
        return stored == format1.environment_id(known)
    return _environment_class(folder) not in format1.ENVIRONMENT_CLASSES


def holds_several(folder: Path) -> bool:
    """Whether `folder` holds a sweep over several problems."""
    return (folder / PROBLEMS / LOCK).exists() or any(map(read_plan, folder.glob(f"{PROBLEMS}/*")))


def default_folder(parent: Path, name: str, env: Environment, settings: tuple[Any, ...]) -> Path:
    """One folder for each problem, so that no run stands in another's way.

    Args:
        parent: where such folders are kept.
        name: that of the data. It may hold any text.
        env: the environment.
        settings: the other plain values that tell problems apart, such as the horizon.
    """
    earlier = earlier_folder(parent, name, env, settings)
    return earlier or parent / f"{stem(name)}-{digest((environment_id(env), settings))[:6]}"


def earlier_folder(
    parent: Path, name: str, env: Environment, settings: tuple[Any, ...]
) -> Path | None:
    """The default folder as format 1 named it, if there is one."""
    known = recipe(env)
    if known is None or not any(parent.glob(f"{stem(name)}-*")):
        return None
    folder = parent / f"{stem(name)}-{format1.folder_suffix(known, settings)}"
    return folder if folder.exists() else None


def stem(name: str) -> str:
    name = os.fsdecode(name.encode(sys.getfilesystemencoding(), "replace"))
    return re.sub(r"[^\w-]+", "_", name)[:40].strip("_-") or "data"


def read_plan(folder: Path) -> dict[str, Any] | None:
    """The first copy of the plan that is whole."""
    return next(filter(None, (read_plan_file(folder / name) for name in PLANS)), None)


def read_plan_file(path: Path) -> dict[str, Any] | None:
    try:
        plan = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return plan if isinstance(plan, dict) and plan.get("format") == FORMAT else None


def _environment_class(folder: Path) -> str | None:
    from jaxsketch._storage._results_file import read_results

    try:
        return json.loads(read_results(folder / "results.nc").attrs["arguments"])["environment"]
    except (ValueError, KeyError):
        return None
