"""Where the settings of the arena's reference come from, and what it gains by exploring."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxsketch.arena import Problem, _reference
from jaxsketch.arena._run import Task, describe, open_tasks, select, units
from jaxsketch.sweeps.driver import Options
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.search import Search

SEEDS = 16
# Finer than a policy's own grid. A search starts in the middle, in the problem's units.
RIDGES = [float(f"{digit}e{power}") for power in range(-6, 7) for digit in (1, 3)][:-1]
BETAS = [float(f"{digit}e{power}") for power in range(-6, 6) for digit in (1, 2, 5)][:-1]


def main(problems: Sequence[str], data: Path | None, out: Path) -> None:
    for task in open_tasks(select(problems or None, quick=False), data, Options(out))[0]:
        name, usual = task.problem.name, task.problem.tuning_seeds
        # The reference has twice the seeds of the others, except where runs are costly.
        task = task.clean()
        settings, regret = _tuned(task, 1 if usual == 1 else 2 * usual)
        stored = task.problem.reference
        is_stored = (settings["ridge"], settings["beta"]) == stored
        words = [
            f"{name}: {describe(settings)}",
            "(as in the suite);" if is_stored else f"(the suite has {stored});",
            f"regret {regret.mean():.4g} ± {regret.std(ddof=1) / SEEDS**0.5:.2g}.",
        ]
        if usual > Problem.tuning_seeds:  # Runs may stay on a wrong arm here.
            settings, greedy = _tuned(task, usual, beta=0.0)
            words.append(
                f"With {describe(settings)}, {greedy.mean() / regret.mean():.2f} times that."
            )
        print(*words, flush=True)


def _tuned(task: Task, seeds: int, **fixed: float) -> tuple[Mapping[str, float], np.ndarray]:
    """The best settings, and their regret on the reported seeds."""
    base = Config(_reference.NAME, _reference.reference, task.problem.wrap, fixed)
    search = Search(base, space={"ridge": RIDGES, "beta": BETAS}, units=units(task.problem))
    task.tune([search], seeds)
    config = search.choice()
    for edge in search.edges():
        print(f"On the grid's edge: {edge}.")
    return config.arguments, task.sweep([config], range(SEEDS))["regret"].values[0, :, -1]
