"""Whether the arena's reference has better settings nearby, and what it gains by exploring."""

from collections.abc import Sequence
from pathlib import Path

from jaxsketch.arena import Problem, _reference
from jaxsketch.arena._run import Task, describe, open_tasks, select
from jaxsketch.sweeps.driver import Options
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.search import Search

SEEDS = 16


def main(problems: Sequence[str], data: Path | None, out: Path) -> None:
    for task in open_tasks(select(problems or None, quick=False), data, Options(out))[0]:
        name, usual = task.problem.name, task.problem.tuning_seeds
        task = task.clean()
        ridge, beta = task.problem.reference
        stored = _config(task, ridge=ridge, beta=beta)
        # The reference has twice the seeds of the others, except where runs are costly.
        configs = [stored, _tuned(task, 1 if usual == 1 else 2 * usual)]
        if usual > Problem.tuning_seeds:  # Runs may stay on a wrong arm here.
            configs.append(_tuned(task, usual, beta=0.0))
        regret, *others = task.sweep(configs, range(SEEDS))["regret"].values[:, :, -1]
        error = regret.std(ddof=1) / SEEDS**0.5
        print(f"{name}: {describe(stored.arguments)}, regret {regret.mean():.4g} ± {error:.2g}.")
        for config, other in zip(configs[1:], others, strict=True):
            ratio = other.mean() / regret.mean()
            print(f"  With {describe(config.arguments)}, {ratio:.2f} times that.", flush=True)


def _config(task: Task, **settings: float) -> Config:
    return Config(_reference.NAME, _reference.reference, task.problem.wrap, settings)


def _tuned(task: Task, seeds: int, **fixed: float) -> Config:
    """Search outwards from the suite's settings."""
    ridge, beta = task.problem.reference
    space = {
        "ridge": [float(f"{ridge * factor:.1g}") for factor in (0.32, 1, 3.2)],
        "beta": [float(f"{beta * factor:.1g}") for factor in (0.45, 1, 2.3)],
    }
    search = Search(_config(task, **fixed), space=space, risk=None)
    task.tune([search], seeds)
    return search.choice()
