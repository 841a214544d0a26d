"""Running the suite: each policy untuned and tuned, beside the reference."""

import collections
import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from jaxsketch._core import _checks
from jaxsketch.arena import _reference
from jaxsketch.arena._candidates import Candidate, describe, read_candidates
from jaxsketch.arena._real_data import AbsentError
from jaxsketch.arena._task import Task, search_on
from jaxsketch.arena.suite import PROBLEMS, VERSION, Problem
from jaxsketch.sweeps import driver, grid
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.tuning import TotalProgress

_SEEDS, _QUICK_SEEDS = 16, 8
_SETS: dict[str, Callable[[Problem], bool]] = {
    "training": lambda problem: not problem.test,
    "test": lambda problem: problem.test,
    "linear": lambda problem: problem.linear,
    "synthetic": lambda problem: not problem.real,
}
_FACTS = ("dim", "num_arms", "device", "dtype", "jaxsketch_version", "jax_version")

Progress = Callable[[str], AbstractContextManager[Callable[[int, int], None] | None]]


class _Row(NamedTuple):
    label: str
    config: grid.Config
    untuned: grid.Config  # The same policy untuned, whose time this row shares.
    edges: str = ""
    tuned: bool = False


def run(
    policies: grid.Policies | None = None,
    *,
    problems: str | Iterable[str] | None = None,
    quick: bool = False,
    seeds: int | None = None,
    tune: bool = True,
    data: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: float | str | None = None,
    progress: Progress | None = None,
    **axes: Any,
) -> xr.Dataset:
    """Play policies on the suite, beside the reference, `greedy` and `uniform`.

    Args:
        policies: as in `sweep`. One that needs a sketch size, and is given none, gets 32 rows.
        problems: names of problems, or "training", "test", "linear" or "synthetic". By default all.
        quick: play only the quick ones among them, on fewer seeds.
        seeds: how many are reported: by default 16, or 8 if `quick`.
        tune: also play each policy that states a search space at its best settings for each
            problem, which are found on other seeds.
        data: the folder that holds the real problems' files. With None, OpenML is asked. A problem
            whose data are absent is skipped, with a warning.
        out: a folder in which work is stored as it is done, and from which it is resumed.
        executor: as in `sweep`.
        memory: as in `sweep`.
        progress: given a title, returns a context manager that yields a `progress` for `sweep`.
        **axes: as in `sweep`. Each of their points is a policy, and what they set is not tuned.

    Returns:
        A Dataset with the `regret` at the horizon (problem, policy, seed), which is NaN for a run
        that failed; and `seconds`, `backend`, `state_bytes`, `settings` and `edges`
        (problem, policy).

    Examples:
        ```py
        results = js.arena.run(["oful", "sketched_ucb"], quick=True, out="arena")
        ```

        >>> js.arena.run("oful", problems="test", quick=True)
        Traceback (most recent call last):
        ValueError: None of these problems is in the quick suite.
    """
    with off_the_devices(executor):
        chosen, candidates = select(problems, quick), read_candidates(policies, axes)
        usual = _QUICK_SEEDS if quick else _SEEDS
        seeds = usual if seeds is None else _checks.count("seeds", seeds, least=2)
        tasks, skipped = open_tasks(chosen, data, driver.Options(out, executor, memory))
        parts = []
        for number, task in enumerate(tasks, 1):
            title = f"{task.problem.name} ({number} of {len(tasks)})"
            with progress(title) if progress else contextlib.nullcontext() as report:
                options = dataclasses.replace(task.options, progress=TotalProgress(report))
                parts.append(_play(task._replace(options=options), candidates, seeds, tune))
    results = xr.concat(parts, "problem", data_vars="all", coords="minimal", compat="override")
    return results.assign_attrs(suite_version=VERSION, quick=int(quick), skipped="\n".join(skipped))


def select(names: str | Iterable[str] | None, quick: bool) -> list[Problem]:
    """The problems that are named, by themselves or by their sets, in the suite's order."""
    words = list(PROBLEMS) if names is None else grid.as_list("problems", names)
    for word in words:
        _checks.one_of("A problem", word, (*PROBLEMS, *_SETS))
    sets = [_SETS[word] for word in words if word in _SETS]
    chosen = [
        problem
        for problem in PROBLEMS.values()
        if problem.name in words or any(holds(problem) for holds in sets)
    ]
    slow = [word for word in words if word in PROBLEMS and not PROBLEMS[word].quick]
    if quick and slow and names is not None:
        raise ValueError(f"The problem {slow[0]} is not in the quick suite.")
    if not (chosen := [problem for problem in chosen if problem.quick or not quick]):
        raise ValueError("None of these problems is in the quick suite.")
    return chosen


def open_tasks(
    problems: Sequence[Problem], data: str | os.PathLike[str] | None, options: driver.Options
) -> tuple[list[Task], list[str]]:
    """Read all data first, so that a bad file costs no wait. Skipped problems get a note."""
    if data is not None and not Path(data).is_dir():
        raise ValueError(f"There is no folder {data}.")
    tasks, skipped = [], []
    for problem in problems:
        try:
            env = problem.environment(data)
        except AbsentError as error:
            skipped.append(f"{problem.name} is skipped: {error}.")
            warnings.warn(skipped[-1], stacklevel=3)
        else:
            tasks.append(Task(problem, env, options))
    if not tasks:
        raise ValueError("No problem is left to play, since their data are absent.")
    return tasks, skipped


def _play(task: Task, candidates: Sequence[Candidate], seeds: int, tune: bool) -> xr.Dataset:
    """One problem's part of the results."""
    problem, reference = task.problem, task.wrapped(_reference.tuned(task.problem.name))
    configs = [task.wrapped(candidate.config) for candidate in candidates]
    searches = {
        config: search
        for config, candidate in zip(configs, candidates, strict=True)
        if tune and candidate.asked and (search := search_on(problem, config)).axes
    }
    task.tune(list(searches.values()), problem.tuning_seeds)
    rows = [_Row(_reference.NAME, reference, reference)]
    for config, (label, *_) in zip(configs, candidates, strict=True):
        rows.append(_Row(label, config, config))
        if config in searches:
            best, edges = searches[config].choice(), ", ".join(searches[config].edges())
            rows.append(_Row(f"{label} (tuned)", best, config, edges, tuned=True))
    for label, count in collections.Counter(row.label for row in rows).items():
        if count > 1:
            raise ValueError(f"Two policies are named {label!r}.")

    sides = [(task.clean, rows[:1]), (task, rows[1:])] if problem.untidy else [(task, rows)]
    found = xr.concat([_measure(*side, seeds) for side in sides], "policy").expand_dims("problem")
    facts = {name: getattr(problem, name) for name in ("about", "horizon", "test", "linear")}
    facts |= {"problem": problem.name} | {n: found.attrs.pop(n) for n in ("dim", "num_arms")}
    return found.assign_coords({name: ("problem", [value]) for name, value in facts.items()})


def _measure(task: Task, rows: Sequence[_Row], seeds: int) -> xr.Dataset:
    """Each row's last regret, its state's bytes, and the seconds of a run of its untuned form."""
    labels, configs, untuned, edges, tuned = map(list, zip(*rows, strict=True))
    found, times = task.play(configs, seeds), task.time(untuned)
    return xr.Dataset(
        {
            "regret": (("policy", "seed"), found["regret"].values[..., -1]),
            "seconds": ("policy", times["seconds"].values * task.problem.horizon),
            "backend": ("policy", times["backend"].values),
            "state_bytes": ("policy", found["state_bytes"].values),
            "settings": ("policy", [describe(config.arguments) for config in configs]),
            "edges": ("policy", edges),
        },
        {"policy": labels, "seed": found["seed"].values, "tuned": ("policy", tuned)},
        {name: found.attrs[name] for name in _FACTS},
    )
