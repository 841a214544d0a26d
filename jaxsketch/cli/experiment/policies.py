"""The policies that `jaxsketch run` compares, with their wrappers and default sizes."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxsketch._core import _checks
from jaxsketch.cli._text import note
from jaxsketch.cli.experiment.loading import LoadedProblem
from jaxsketch.policies import delayed, per_arm
from jaxsketch.sweeps import driver, grid

_EXACT = ("oful", "linear_ts")
_BLOCKS = {"soful": 1, "sketched_ts": "size"}  # A block of 1 is the paper's, and "size" is faster.
_DEFAULTS: list[Any] = [*_EXACT, *_BLOCKS, "sketched_ucb", "auto"]


def wrappers(axes: dict[str, Any], one_model_per_arm: bool = False) -> list[Callable[..., Any]]:
    """Return the wrappers that the protocol and the axes call for."""
    found: list[Callable[..., Any]] = [per_arm] if one_model_per_arm else []
    return [*found, delayed] if {"delay", "batch"} & axes.keys() else found


def possible_policies(named: list[dict[str, Any]], axes: dict[str, Any]) -> list[grid.Config]:
    """Return the policies that may be run, as far as is known before a problem is loaded."""
    return grid.read_entries(named or _DEFAULTS, wrappers(axes))


def choose_policies(
    named: list[dict[str, Any]],
    problem: LoadedProblem,
    dim: int,
    axes: dict[str, Any],
    options: driver.Options,
    bounds: dict[str, float],
) -> list[grid.Config]:
    """Return the `named` policies, or else the default ones, with sketch sizes where needed.

    `problem` is the one with the most features, on which the default policies must fit in memory.
    `dim` is the smallest dimension of any problem, and decides the default sizes.
    """
    wrap = wrappers(axes, problem.per_arm)
    policies = named or default_policies(problem, axes, options, bounds)
    if problem.attrs["protocol"] == "logged" and {"policy": "uniform"} not in policies:
        policies = [*policies, {"policy": "uniform"}]  # Only a replay shows what it earns.
    sizes = [8, 32] if dim >= 48 else ["20%", "60%"]
    chosen = []
    for entry in grid.read_entries(policies, wrap):
        needs_size = entry.defaults.get("sketch_size") is inspect.Parameter.empty
        # sketched_ucb keeps its own size, so the default policies' curves all fit in a legend.
        if "sketch_size" not in axes and (needs_size or (entry.name == "auto" and not named)):
            chosen += [entry.with_arguments({**entry.arguments, "sketch_size": m}) for m in sizes]
        else:
            chosen.append(entry)
    return chosen


def default_policies(
    problem: LoadedProblem, axes: dict[str, Any], options: driver.Options, bounds: dict[str, float]
) -> list[dict[str, Any]]:
    """Return the default policies that can run on a problem, with a note for those that cannot."""
    env, wrap = problem.env, wrappers(axes, problem.per_arm)

    def checked(names: list[str], axes: dict[str, Any]) -> list[dict[str, Any]]:
        driver.check_fits(driver.configure(names, env, axes, wrap, bounds), env, options)
        return [{"policy": name} for name in names]

    policies = []
    try:
        policies += checked(list(_EXACT), {})
    except _checks.TooLargeError as error:
        needed = _checks.format_bytes(error.needed)
        note(f"Exact policies are left out: one run would need {needed}.")
    for name, block in _BLOCKS.items():
        policies.append({"policy": name} if "block" in axes else {"policy": name, "block": block})
    if not any(isinstance(beta, str) for beta in axes.get("beta", ())):
        policies.append({"policy": "sketched_ucb"})  # It takes no radius by name, as in "theory".
    try:
        policies += checked(["auto"], {name: axes[name] for name in axes.keys() & {"discount"}})
    except ValueError as error:
        note(f"auto is left out. {error}")
    return policies
