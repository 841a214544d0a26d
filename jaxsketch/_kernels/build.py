"""Compiles the kernels, once for each set of instructions. It imports nothing of the package.

Usage: python build.py FOLDER [BUILD [COMPILER FLAG...]]
"""

import concurrent.futures
import hashlib
import importlib.metadata
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).parent
_SOURCES = HERE / "src"
_FLAGS = (
    "-std=c++17 -O2 -ftree-vectorize -fopenmp-simd -fno-math-errno -ffp-contract=fast -DNDEBUG "
    "-Wno-psabi -shared -fPIC -fvisibility=hidden -pthread"
)
_BUILDS = {
    "portable": "",
    "avx2": "-mavx2 -mfma",
    "avx512": "-mavx2 -mfma -mavx512f -mavx512dq -mavx512vl",
}


def fingerprint() -> str:
    """It is in each library's name, so that one built from other sources, or for another
    platform, is never loaded."""
    sources = [Path(__file__), *sorted(_SOURCES.rglob("[!.]*.*"))]
    parts = [f"{sys.platform} {platform.machine()}".encode(), *map(Path.read_bytes, sources)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def compile_one(folder: Path, name: str, flags: Sequence[str] = ()) -> Path:
    """Return the library, whose name ends with the oldest jaxlib that can load it."""
    if built := next(folder.glob(f"{name}-{fingerprint()}-*.so"), None):
        return built
    library = folder / f"{name}-{fingerprint()}-{importlib.metadata.version('jaxlib')}.so"
    headers = Path(importlib.util.find_spec("jaxlib").origin).with_name("include")  # type: ignore[union-attr, arg-type]
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    command = [*compiler, *_FLAGS.split(), *_BUILDS[name].split(), *flags, f"-isystem{headers}"]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # Two installs may build at once.
        made = Path(scratch, "library")
        subprocess.run([*command, str(_SOURCES / "handler.cc"), "-o", str(made)], check=True)
        made.replace(library)
    for old in set(folder.glob(f"{name}-*.so")) - {library}:
        old.unlink(missing_ok=True)
    return library


def compile_all(folder: Path) -> list[Path]:
    names = list(_BUILDS) if platform.machine() == "x86_64" else ["portable"]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return list(pool.map(compile_one, [folder] * len(names), names))


if __name__ == "__main__":
    folder, given = Path(sys.argv[1]), sys.argv[2:]
    print(*([compile_one(folder, given[0], given[1:])] if given else compile_all(folder)))
