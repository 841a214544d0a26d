"""Which policies `jaxsketch run` compares, and at what settings."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxsketch import _checks
from jaxsketch.envs.base import probe
from jaxsketch.experiment.loading import LoadedProblem
from jaxsketch.policies import delayed, per_arm
from jaxsketch.sweeps import driver, grid

_EXACT = ("oful", "linear_ts")
# The paper's sketch as it is printed, and the fast one under its Thompson sampling.
_SKETCHED = {"soful": 1, "sketched_ts": "size"}
_RECURSIVE, _RECOMMENDED = "sketched_ucb", "auto"
SEARCH = "search"  # In place of sizes.


def wrappers(problem: LoadedProblem, axes: dict[str, Any]) -> list[Callable[..., Any]]:
    return [per_arm, *_late(axes)] if problem.per_arm else _late(axes)


def _late(axes: dict[str, Any]) -> list[Callable[..., Any]]:
    return [delayed] if {"delay", "batch"} & axes.keys() else []


def candidates(named: list[dict[str, Any]], axes: dict[str, Any]) -> list[grid.Config]:
    """The policies that may be run, before the problem is known."""
    default: list[Any] = [*_EXACT, *_SKETCHED, _RECURSIVE, _RECOMMENDED]
    return grid.read_entries(named or default, _late(axes))


def lineup(
    names: list[dict[str, Any]] | None,
    problem: LoadedProblem,
    axes: dict[str, Any],
    options: driver.Options,
    wrap: Any,
    bounds: Any,
    least_dim: int = 0,
) -> tuple[list[Any], list[str]]:
    """The policies, with default sizes where they need some, and notes on what was left out."""
    env, notes = problem.env, []
    policies = list(names or ())
    if not names:
        policies = [{"policy": name} for name in _EXACT]
        try:
            driver.check_fits(driver.configure(policies, env, {}, wrap, bounds), env, options)
        except _checks.TooLargeError as error:
            policies = []
            needed = _checks.format_bytes(error.needed)
            notes.append(f"Exact policies are left out: one run would need {needed}.")
        for name, block in _SKETCHED.items():
            policies.append({"policy": name} | ({} if "block" in axes else {"block": block}))
        if not any(isinstance(beta, str) for beta in axes.get("beta", ())):  # It has no radius.
            policies.append({"policy": _RECURSIVE})
        try:
            own = {name: axes[name] for name in axes.keys() & {"discount"}}
            driver.check_fits(driver.configure(_RECOMMENDED, env, own, wrap, bounds), env, options)
            policies.append({"policy": _RECOMMENDED})
        except ValueError as error:
            notes.append(f"{_RECOMMENDED} is left out. {error}")
    if problem.attrs["protocol"] == "logged" and {"policy": "uniform"} not in policies:
        policies.append({"policy": "uniform"})  # A log does not say what uniform play earns.

    dim = least_dim or probe(env).arms.shape[1]
    if "sketch_size" not in axes:
        sizes = [8, 32] if dim >= 48 else ["20%", "60%"]
        # A policy that was asked for by name keeps its own default size, if it has one.
        policies = [
            {**policy, "sketch_size": size} if size else policy
            for policy, entry in zip(policies, grid.read_entries(policies, wrap), strict=True)
            for size in (sizes if _wants_size(entry, bool(names)) else [None])
        ]
    return policies, notes


def _wants_size(entry: grid.Config, asked: bool) -> bool:
    if "sketch_size" not in entry.defaults:
        return False
    # One size of the recursive policy leaves the plot room to name every curve.
    return (
        not (asked or entry.name == _RECURSIVE)
        or entry.defaults["sketch_size"] is inspect.Parameter.empty
    )
