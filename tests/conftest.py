import atexit
import gc
import importlib.metadata
import os
import shutil
import sys
import tempfile
from pathlib import Path

import loopback
import pytest

loopback.install()
loopback.isolate()

# Compiling is most of the suite's time, so the workers and their children share one cache.
# JAX reads these as it is imported. Set the first yourself to keep the cache between sessions.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsketch-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Most programs here run once on tiny arrays, and without optimisation they compile five times as
# fast. Set XLA_FLAGS, even to nothing, to test what the compiler makes for users.
if "XLA_FLAGS" not in os.environ:
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # Later ones lack this flag.
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# The workers fill the cores, and LAPACK's own threads would only spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Places in the source only label a program's operations. Errors keep their tracebacks.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Tracing makes millions of objects, and JAX's caches keep many, which each collection would visit.
gc.set_threshold(50_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption(
        "--slow",
        action="store_true",
        help="also run the slow tests: every check on every part, studies and notebooks",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        left_out = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the real data sets are not at {folder}")
    return folder


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["native", "jax"])
def both_forms(request):
    """Run the test with the kernels, and again in the JAX form."""
    from jaxsketch._kernels import library

    if request.param == "native" and not library.load().instructions:
        pytest.skip(library.load().why_not)
    with library.using(request.param):
        yield


@pytest.fixture
def optimised():
    """Compile with optimisation, for a test of rounding or one that plays very many rounds."""
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def unrendered(monkeypatch):
    """A report's pictures are plotted but not laid out and turned into pixels."""
    from matplotlib.figure import Figure

    monkeypatch.setattr(Figure, "savefig", lambda _, file, **options: file.write(b"unrendered"))


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """Each compiled kernel holds memory mappings, and Linux allows a process only 65,530."""
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        sys.modules["jax"].clear_caches()
        gc.collect()
