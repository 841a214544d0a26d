"""Loading the kernels, and the choice between them and the JAX form."""

import contextlib
import ctypes
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
from packaging.version import Version

from jaxsketch._core import _checks
from jaxsketch._kernels import build

TARGET = "jaxsketch_kernel"
BACKENDS = ("native", "jax")
_REMEDY = "Install a C++17 compiler (GCC or Clang), and then install jaxsketch again."

# Their values are part of the key of each of JAX's caches, so a change takes effect at once.
_backend = jax.make_user_context()
one_thread = jax.make_user_context(False)  # Set by a caller that fills the cores by itself.


class Library(NamedTuple):
    instructions: str | None  # None if it is not loaded,
    why_not: str = ""  # and then the reason.


@functools.cache
def load() -> Library:
    """Register the fastest build that this processor can run. `JAXSKETCH_KERNELS` names another."""
    if chosen := os.environ.get("JAXSKETCH_KERNELS"):
        return _register(Path(chosen))
    built = {p.name.split("-")[0]: p for p in build.HERE.glob(f"*-{build.fingerprint()}-*.so")}
    if "portable" not in built:
        return Library(None, f"The kernels were not built. {_REMEDY}")
    # A handler from newer headers would stop JAX's CPU backend from starting.
    oldest = max(Version(path.stem.split("-")[2]) for path in built.values())
    if Version(jaxlib.__version__) < oldest:
        return Library(None, f"The kernels need jaxlib {oldest} or later.")
    try:
        ask = ctypes.CDLL(str(built["portable"])).jaxsketch_instructions
        ask.restype = ctypes.c_char_p
        return _register(next(built[name] for name in ask().decode().split() if name in built))
    except OSError as error:
        return Library(None, f"The kernels cannot be loaded: {error}. {_REMEDY}")


def _register(path: Path) -> Library:
    handler = jax.ffi.pycapsule(getattr(ctypes.CDLL(str(path)), TARGET))
    jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")
    return Library(path.name.split("-")[0])


def chosen() -> str | None:
    """The backend that was asked for, here or by `JAXSKETCH_BACKEND`, or None."""
    if _backend.value is not None:
        return _backend.value
    name = os.environ.get("JAXSKETCH_BACKEND")
    return _checks.one_of("JAXSKETCH_BACKEND", name, BACKENDS) if name else None


def using(backend: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which this backend is the chosen one. None changes nothing."""
    if backend is None:
        return contextlib.nullcontext()
    return _backend(_checks.one_of("backend", backend, BACKENDS))


def is_in_use() -> bool:
    """Whether kernels may serve. If they were asked for and are missing, this raises an error."""
    if chosen() == "native" and not load().instructions:
        raise ValueError(f"The backend 'native' is not available. {load().why_not}")
    return chosen() != "jax" and load().instructions is not None


def describe() -> str:
    """One or two sentences on the form that a CPU uses."""
    if is_in_use():
        return f"On a CPU, the compiled kernels are in use ({load().instructions})."
    why = "It was asked for." if chosen() == "jax" else load().why_not
    return f"On a CPU, the JAX form is in use, which is slower than the kernels. {why}"
