"""Running the suite: each policy untuned and tuned, beside the reference."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from jaxsketch._core import _checks
from jaxsketch.arena import _reference
from jaxsketch.arena._real_data import AbsentError
from jaxsketch.arena._rows import DIM
from jaxsketch.arena.suite import PROBLEMS, VERSION, Problem
from jaxsketch.envs.base import Environment
from jaxsketch.policies.adapter import adapt
from jaxsketch.sweeps import driver, grid, labels
from jaxsketch.sweeps.machines import off_the_devices
from jaxsketch.sweeps.search import Search, run_searches

_DEFAULT_POLICIES, _BASELINES = ("oful", "auto", "diagonal_ucb"), ("greedy", "uniform")
_SKETCH_SIZE = 32  # For a policy that needs one, and has no default.
_SEEDS, _QUICK_SEEDS = 16, 8
_MOST_POINTS = 60
_FINALIST_FACTOR = 4  # A finalist plays this many times the seeds of the other points.
# The powers of a row's length, and of the rewards' spread, with which an argument scales.
_POWERS = {"ridge": (2, 0), "beta": (0, 1), "gamma": (0, -1), "learning_rate": (-1, 1)}
# Every sweep is cut into chunks alike, so that a policy is compiled once for each shape of round.
_BATCH, _BATCH_ON_ACCELERATOR = 4, 48
_FACTS = ("dim", "num_arms", "device", "dtype", "jaxsketch_version", "jax_version")

Progress = Callable[[str], contextlib.AbstractContextManager[Callable[[int, int], None] | None]]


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
        chosen = select(problems, quick)
        names, asked = read_policies(policies, axes)
        to_tune = asked if tune else []
        usual = _QUICK_SEEDS if quick else _SEEDS
        seeds = usual if seeds is None else _checks.count("seeds", seeds, least=2)
        tasks, skipped = open_tasks(chosen, data, driver.Options(out, executor, memory))
        parts = []
        for number, task in enumerate(tasks, 1):
            title = f"{task.problem.name} ({number} of {len(tasks)})"
            with progress(title) if progress else contextlib.nullcontext() as report:
                options = dataclasses.replace(task.options, progress=driver.TotalProgress(report))
                parts.append(_play(task._replace(options=options), names, to_tune, seeds))
    results = xr.concat(parts, "problem", data_vars="all", coords="minimal", compat="override")
    return results.assign_attrs(suite_version=VERSION, quick=int(quick), skipped="\n".join(skipped))


def select(names: str | Iterable[str] | None, quick: bool) -> list[Problem]:
    """The problems that are named, by themselves or by their sets, in the suite's order."""
    words = ["training", "test"] if names is None else grid.as_list("problems", names)
    for word in words:
        _checks.one_of("A problem", word, (*PROBLEMS, "training", "test", "linear", "synthetic"))
        if quick and word in PROBLEMS and not PROBLEMS[word].quick:
            raise ValueError(f"The problem {word} is not in the quick suite.")
    chosen = []
    for name, problem in PROBLEMS.items():
        is_in = {"training": not problem.test, "test": problem.test, "linear": problem.linear}
        is_in |= {"synthetic": not problem.real, name: True}
        if any(map(is_in.get, words)) and (problem.quick or not quick):
            chosen.append(problem)
    if not chosen:
        raise ValueError("None of these problems is in the quick suite.")
    return chosen


def read_policies(
    policies: grid.Policies | None, axes: Mapping[str, Any]
) -> tuple[dict[grid.Config, str], list[grid.Config]]:
    """The label of each policy and then of each baseline, and the policies that were asked for."""

    def no_bounds() -> dict[str, float]:
        raise ValueError("The arena's problems state no bounds, so give beta as a number.")

    entries = []
    for entry in grid.read_entries(_DEFAULT_POLICIES if policies is None else policies, ()):
        given = {**axes, **entry.arguments}
        if any(isinstance(m, str) for m in grid.as_list("sketch_size", given.get("sketch_size"))):
            raise ValueError("The arena's problems differ in d, so give sketch sizes in rows.")
        needs_size = entry.defaults.get("sketch_size") is inspect.Parameter.empty
        size = {"sketch_size": _SKETCH_SIZE} if needs_size and "sketch_size" not in given else {}
        entries.append(entry.with_arguments({**entry.arguments, **size}))
    asked = grid.expand(entries, axes, (), DIM, no_bounds)
    configs, _ = grid.unique([*asked, *grid.read_entries(_BASELINES, ())])
    names = [config.name for config in configs]
    if _reference.NAME in names:
        raise ValueError(f"The name {_reference.NAME!r} is the arena's own. Choose another.")
    full = zip(configs, labels.labels(configs), strict=True)
    return {own: own.name if names.count(own.name) == 1 else label for own, label in full}, asked


class Task(NamedTuple):
    """A problem with its environment built. The `out` of its options is the arena's folder."""

    problem: Problem
    env: Environment
    options: driver.Options

    def clean(self) -> "Task":
        """The task that the reference plays: the same rounds, without `untidy`."""
        if self.problem.untidy is None:
            return self
        problem = dataclasses.replace(self.problem, name=f"{self.problem.name}-clean", untidy=None)
        return Task(problem, self.problem.environment(clean=True), self.options)

    def sweep(
        self, configs: Iterable[grid.Config], seeds: Sequence[int], purpose: str = "runs"
    ) -> xr.Dataset:
        """Each `purpose` has a folder of its own. Only "runs" plays the seeds that are reported."""
        options = dataclasses.replace(
            self.options,
            out=self.options.out and Path(self.options.out, purpose, self.problem.name),
            points=1,
            stream=driver.REPORTED if purpose == "runs" else driver.TUNING,
            batch_as=_BATCH,
            batch_as_on_accelerator=_BATCH_ON_ACCELERATOR,
            timed=purpose == "timing",
            results_file=False,
        )
        with warnings.catch_warnings():
            if purpose != "runs":  # The reported runs give the same warnings.
                warnings.simplefilter("ignore", UserWarning)
            return driver.run(list(configs), self.env, seeds, self.problem.horizon, options)

    def tune(self, searches: Sequence[Search], seeds: int) -> None:
        """Run searches to their ends, on this many seeds for each point."""
        play = functools.partial(self.sweep, purpose="tuning")
        further = range(seeds, _FINALIST_FACTOR * seeds)
        run_searches(searches, play, range(seeds), further, _MOST_POINTS)


def search_for(config: grid.Config, problem: Problem) -> Search:
    """A search whose first grid is the policy's own, scaled to the problem's units."""
    space, spread = {}, problem.spread / Problem.spread
    for name, values in adapt(config.build()).search_space().items():
        a, b = _POWERS.get(name, (0, 0))
        factor = 10 ** round(math.log10(problem.length**a * spread**b))
        space[name] = [float(f"{x * factor:.12g}") for x in values] if factor != 1 else values
    return Search(config, space=space, risk=None)


def open_tasks(
    problems: Sequence[Problem], data: str | os.PathLike[str] | None, options: driver.Options
) -> tuple[list[Task], list[str]]:
    """Build every environment, so that a bad file fails early. Also return notes on skips."""
    if data is not None and not Path(data).is_dir():
        raise ValueError(f"There is no folder {data}.")
    tasks, skipped = [], []
    for problem in problems:
        try:
            env = problem.environment(data)
        except AbsentError as error:
            skipped.append(f"{problem.name} is skipped. {error}")
            warnings.warn(skipped[-1], stacklevel=3)
        else:
            tasks.append(Task(problem, env, options))
    if not tasks:
        raise ValueError("No problem is left to play, since their data are absent.")
    return tasks, skipped


def _play(
    task: Task, names: Mapping[grid.Config, str], to_tune: Sequence[grid.Config], seeds: int
) -> xr.Dataset:
    """One problem's part of the results."""
    problem = task.problem
    settings = dict(zip(("ridge", "beta"), problem.reference, strict=True))
    reference = grid.Config(_reference.NAME, _reference.reference, problem.wrap, settings)
    wrapped = {config: dataclasses.replace(config, wrappers=problem.wrap) for config in names}
    searches = {config: search_for(wrapped[config], problem) for config in to_tune}
    searches = {config: search for config, search in searches.items() if search.axes}
    task.tune(list(searches.values()), problem.tuning_seeds)
    rows = [_Row(_reference.NAME, reference, reference)]
    for config, label in names.items():
        rows.append(_Row(label, wrapped[config], wrapped[config]))
        if search := searches.get(config):
            edges = ", ".join(search.edges())
            rows.append(_Row(f"{label} (tuned)", search.choice(), search.base, edges, tuned=True))
    ((label, count),) = collections.Counter(row.label for row in rows).most_common(1)
    if count > 1:
        raise ValueError(f"Two policies are named {label!r}.")

    sides = [(task.clean(), rows[:1]), (task, rows[1:])] if problem.untidy else [(task, rows)]
    found = xr.concat([_measure(*side, seeds) for side in sides], "policy").expand_dims("problem")
    facts = {name: getattr(problem, name) for name in ("about", "horizon", "test", "linear")}
    facts |= {"problem": problem.name} | {n: found.attrs.pop(n) for n in ("dim", "num_arms")}
    return found.assign_coords({name: ("problem", [value]) for name, value in facts.items()})


def _measure(task: Task, rows: Sequence[_Row], seeds: int) -> xr.Dataset:
    """Each row's last regret, its state's bytes, and the seconds of a run of its untuned form."""
    labels, configs, untuned, edges, tuned = map(list, zip(*rows, strict=True))
    found, times = task.sweep(configs, range(seeds)), task.sweep(untuned, [0], "timing")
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


def describe(arguments: Mapping[str, Any]) -> str:
    """Settings as text, such as "ridge=1 beta=0.3"."""
    return " ".join(f"{name}={labels.text(value)}" for name, value in arguments.items())
