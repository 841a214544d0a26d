"""Which policies `jaxsketch run` compares, and at what settings."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxsketch import _checks
from jaxsketch.cli._problem import Problem
from jaxsketch.envs.base import probe
from jaxsketch.policies import delayed, per_arm
from jaxsketch.sweeps import driver, grid, tune

_EXACT = ("oful", "linear_ts")
_SKETCHED = ("soful", "sketched_ts")
_RECOMMENDED = "sketched_ucb"


def wrappers(problem: Problem, axes: dict[str, Any]) -> list[Callable[..., Any]]:
    wrap: list[Callable[..., Any]] = [per_arm] if problem.per_arm else []
    return [*wrap, delayed] if {"delay", "batch"} & axes.keys() else wrap


def lineup(
    names: list[str] | None,
    problem: Problem,
    axes: dict[str, Any],
    memory: str | None,
    wrap: Any,
    bounds: Any,
) -> tuple[list[Any], list[str]]:
    """The policies, with default sizes where they need some, and notes on what was left out."""
    env, notes = problem.env, []
    policies: list[dict[str, Any]] = [{"policy": name} for name in names or ()]
    if not names:
        blocks: list[dict[str, Any]] = (
            [{}] if "block" in axes else [{"block": 1}, {"block": "size"}]
        )
        policies = [{"policy": name} for name in _EXACT]
        try:
            driver.check_fits(driver.configure(policies, env, {}, wrap, bounds), env, memory)
        except _checks.TooLargeError as error:
            policies = []
            needed = _checks.format_bytes(error.needed)
            notes.append(f"Exact policies are left out: one run would need {needed}.")
        policies += [{"policy": name, **block} for name in _SKETCHED for block in blocks]
        if not any(isinstance(beta, str) for beta in axes.get("beta", ())):  # It has no radius.
            policies.append({"policy": _RECOMMENDED})
    if problem.attrs["protocol"] == "logged" and "uniform" not in (names or ()):
        policies.append({"policy": "uniform"})  # A log does not say what uniform play earns.

    dim = probe(env).arms.shape[1]
    if "sketch_size" not in axes:
        sizes = [8, 32] if dim >= 48 else ["20%", "60%"]
        # A policy that was asked for by name keeps its own default size, if it has one.
        policies = [
            {**policy, "sketch_size": size} if size else policy
            for policy, entry in zip(policies, grid.read_entries(policies, wrap), strict=True)
            for size in (sizes if _wants_size(entry, asked=bool(names)) else [None])
        ]
    driver.configure(policies, env, axes, wrap, bounds)  # Refuse a bad value before any work.
    return policies, notes


def _wants_size(entry: grid.Config, asked: bool) -> bool:
    if "sketch_size" not in entry.defaults:
        return False
    return not asked or entry.defaults["sketch_size"] is inspect.Parameter.empty


def tuned(
    policies: list[Any],
    problem: Problem,
    axes: dict[str, Any],
    progress: Callable[[int, int], None],
    shared: dict[str, Any],
) -> tuple[list[Any], list[str]]:
    """The best configurations, and notes on them. --ridge and --beta replace the paper's grids."""
    over = {name: values for name, values in axes.items() if name in ("ridge", "beta")}
    rest = {name: values for name, values in axes.items() if name not in over}
    horizon = min(100, getattr(problem.env, "limit", None) or 100)
    found = tune(policies, problem.env, 20, horizon, over=over, progress=progress, **shared, **rest)
    return found.configs, found.edges
