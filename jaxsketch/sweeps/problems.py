"""From environments, their constructors and axes to a list of problems."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsketch._storage._results_file import storable
from jaxsketch.envs import catalogue
from jaxsketch.envs.base import Environment
from jaxsketch.sweeps import grid, labels, limits

Source = Environment | Callable[..., Environment]
Environments = Source | Sequence[Source] | Mapping[str, Source]

_PREFIX = "env_"  # Marks an axis as the environment's alone.


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An environment that is made only when it is needed."""

    label: str
    source: Any  # The environment, or its constructor.
    arguments: dict[str, Any]  # By the constructor's names.
    point: dict[str, Any]  # The same, by the names of the axes.

    @property
    def is_made(self) -> bool:
        return is_constructor(self.source)

    def build(self) -> Environment:
        return self.source(**self.arguments) if self.is_made else self.source

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        """Say which problem a refusal or a warning is about."""
        with warnings.catch_warnings():
            show = warnings.showwarning

            def show_named(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
                show(category(f"{self.label}: {message}"), category, *rest, **more)

            warnings.showwarning = show_named
            try:
                yield
            except Exception as error:
                if isinstance(error, ValueError) and error.args == (str(error),):
                    error.args = (f"In the problem {self.label}: {error}",)
                else:
                    error.add_note(f"In the problem {self.label}.")
                raise


class Problems(NamedTuple):
    problems: list[Problem]
    several: bool  # By the form of the call, so that a list of one has the shape of any list.
    policy_axes: dict[str, Any]
    told: list[str]  # The environment's axes that some policy cannot do without.

    def informed(self, entries: Sequence[grid.Config]) -> list[grid.Config]:
        """The policies of a sweep over one problem, with what they need of its arguments."""
        told = {name: self.problems[0].point[name] for name in self.told}
        return [
            entry.with_arguments(
                {n: v for n, v in told.items() if n in entry.defaults} | dict(entry.arguments)
            )
            for entry in entries
        ]

    def columns(self) -> dict[str, np.ndarray]:
        names = dict.fromkeys(name for problem in self.problems for name in problem.point)
        values = {name: [problem.point.get(name) for problem in self.problems] for name in names}
        return {
            name: np.array(own) if all(type(x) is int for x in own) else labels.column(own)
            for name, own in values.items()
        }


def read(env: Environments, axes: Mapping[str, Any], entries: Sequence[grid.Config]) -> Problems:
    """Share the axes out, and cross each constructor with those that it takes."""
    listed = isinstance(env, Mapping | list | tuple) and not _is_record(env)
    sources = _sources(env) if listed else [(None, env)]
    named = {name for entry in entries for name in entry.defaults} | set(grid.COMMON_AXES)
    taken = [_taken(source, axes, named) for _, source in sources]
    given = {axis: _values(axis, axes[axis]) for axis in axes if any(axis in t for t in taken)}
    varied = [axis for axis in axes if axis in given and not grid.is_one_value(axes[axis])]
    policy_axes = {n: v for n, v in axes.items() if n not in given}
    if any(is_constructor(source) for _, source in sources):
        _check_taken(policy_axes, entries, [source for _, source in sources])
    told = _told(list(given), entries)
    limits.Size(sum(math.prod(len(given[axis]) for axis in own) for own in taken)).check(None)

    words = {axis: labels.texts(given[axis]) for axis in given}
    problems, seen = [], collections.Counter[str]()
    for (name, source), own in zip(sources, taken, strict=True):
        # Without repeats, which have the same text.
        choices = (dict(zip(words[axis], given[axis], strict=True)).items() for axis in own)
        for chosen in itertools.product(*choices):
            point = {axis: value for axis, (_, value) in zip(own, chosen, strict=True)}
            shown = [f"{a}={word}" for a, (word, _) in zip(own, chosen, strict=True) if a in varied]
            lead = [name or _name(source)] if listed or not shown else []
            label = storable(" ".join(lead + shown))
            seen[label] += 1
            label += f"#{seen[label]}" if seen[label] > 1 else ""
            problems.append(Problem(label, source, {own[a]: v for a, v in point.items()}, point))
    if len({problem.label for problem in problems}) < len(problems):
        raise ValueError("Two problems have the same name. Give each its own, as in {name: env}.")
    return Problems(problems, listed or bool(varied), policy_axes, told)


def _is_record(env: Any) -> bool:
    """A NamedTuple is one environment, even if it lacks a method."""
    return hasattr(env, "_fields") or hasattr(env, "draw")


def is_constructor(source: Any) -> bool:
    return isinstance(source, type) or (callable(source) and not hasattr(source, "draw"))


def _sources(env: Any) -> list[tuple[str | None, Any]]:
    if not env:
        raise ValueError("env is empty; give at least one environment.")
    if not isinstance(env, Mapping):
        return [(None, source) for source in env]
    for name in env:
        if not (isinstance(name, str) and name.strip()):
            raise ValueError(f"A problem's name must be text that is not blank, got {name!r}.")
    return list(env.items())


def _name(source: Any) -> str:
    while isinstance(source, functools.partial):
        source = source.func
    name = catalogue.name_of(source) or getattr(source, "__name__", type(source).__name__)
    return "problem" if name == "<lambda>" else name


def _taken(source: Any, axes: Mapping[str, Any], named: set[str]) -> dict[str, str]:
    """The argument that each of its axes sets. `**keywords` takes what no policy names."""
    if not is_constructor(source):
        return {}
    defaults, is_open = grid.parameters(source), grid.is_open(source)
    taken = {}
    for axis in axes:
        bare = axis.removeprefix(_PREFIX)
        if _PREFIX + axis in axes:
            continue
        if axis in defaults:
            taken[axis] = axis
        elif axis not in named and (bare in defaults or is_open):
            taken[axis] = bare
    for name, default in defaults.items():
        if default is inspect.Parameter.empty and name not in taken.values():
            raise ValueError(f"The environment {_name(source)} needs a {name}.")
    return taken


def _values(axis: str, values: Any) -> list[Any]:
    if len(getattr(values, "shape", ())) > 1:
        raise ValueError(
            f"{axis} is a table, which cannot be an axis. Bind the data first, as in "
            f"functools.partial(constructor, {axis}=...)."
        )
    return [v.item() if isinstance(v, np.generic) else v for v in grid.as_list(axis, values)]


def _check_taken(axes: Mapping[str, Any], entries: Sequence[grid.Config], sources: Any) -> None:
    for name in axes:
        if name not in grid.COMMON_AXES and not any(entry.takes(name) for entry in entries):
            constructors = filter(is_constructor, sources)
            own = sorted({name for source in constructors for name in grid.parameters(source)})
            known = sorted({name for entry in entries for name in entry.defaults})
            raise ValueError(
                f"No policy or environment here takes {name!r}. The policies take: "
                f"{', '.join(known) or 'nothing'}. The environments take: "
                f"{', '.join(own) or 'nothing'}."
            )


def _told(axes: Sequence[str], entries: Sequence[grid.Config]) -> list[str]:
    """A policy is never handed the truth about its problem in place of a default of its own."""
    told = []
    for axis, entry in itertools.product(axes, entries):
        if axis in entry.defaults and axis not in entry.arguments:
            if entry.defaults[axis] is not inspect.Parameter.empty:
                raise ValueError(
                    f"Both the environment and the policy {entry.name} take {axis!r}. Write "
                    f"{_PREFIX}{axis} for the environment's; {axis} is then the policies' alone."
                )
            told.append(axis)
    return told
