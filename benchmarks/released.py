"""An earlier release, as a baseline. It comes from the repository's history."""

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.timing import in_fresh_process

COMMIT, SECOND = "c9d3d13", "9a84090"
ROOT = Path(__file__).parents[1]


def is_there() -> bool:
    with contextlib.suppress(OSError):
        if not subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=ROOT).returncode:
            return True
    print(f"  The release {COMMIT} is left out: it needs git, and a clone with its history.")
    return False


@contextlib.contextmanager
def unpacked(commit: str = COMMIT) -> Iterator[str]:
    """A folder that holds its package."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxsketch"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def call(function: Callable[..., Any], *arguments: Any, commit: str = COMMIT) -> Any:
    """`function(*arguments)`, in a process in which `jaxsketch` is the release."""
    with unpacked(commit) as folder:
        sys.path.insert(0, folder)  # A fresh process is given this path.
        try:
            return in_fresh_process(function, *arguments)
        finally:
            sys.path.remove(folder)
