"""The last release, as a baseline. It comes from the repository's history."""

import concurrent.futures
import contextlib
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

COMMIT = "9a84090"
ROOT = Path(__file__).parents[1]


def is_there() -> bool:
    with contextlib.suppress(OSError):
        if not subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=ROOT).returncode:
            return True
    print(f"  The release {COMMIT} is left out: it needs git, and a clone with its history.")
    return False


@contextlib.contextmanager
def unpacked() -> Iterator[str]:
    """A folder that holds its package."""
    archive = subprocess.check_output(["git", "archive", COMMIT, "jaxsketch"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


@contextlib.contextmanager
def process() -> Iterator[concurrent.futures.Executor | None]:
    """A process in which `jaxsketch` is the release, or None if that is not there."""
    if not is_there():
        yield None
        return
    context = multiprocessing.get_context("spawn")
    with unpacked() as folder, concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        sys.path.insert(0, folder)  # A process is given this path as it starts.
        try:
            pool.submit(int).result()
        finally:
            sys.path.remove(folder)
        yield pool
