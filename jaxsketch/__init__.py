"""Linear contextual bandits with matrix sketches, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsketch._version import __version__

if TYPE_CHECKING:
    from jaxsketch import data, envs, sketches
    from jaxsketch.policies import *  # noqa: F403
    from jaxsketch.simulation import Trace, rounds, simulate

# Names load on first use, so that `jaxsketch --help` does not wait for JAX.
_MODULES = ("data", "envs", "sketches")
_NAMES = {
    "policies": (
        "Exploration",
        "Policy",
        "best_arm",
        "greedy",
        "linear_policy",
        "linear_ts",
        "oful",
        "optimism",
        "sketched_ts",
        "soful",
        "thompson",
        "uniform",
    ),
    "simulation": ("Trace", "rounds", "simulate"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = ["__version__", *_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
