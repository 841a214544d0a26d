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

from jaxsketch.envs import catalogue
from jaxsketch.envs.base import Environment
from jaxsketch.sweeps import grid, labels, limits

Source = Environment | Callable[..., Environment]
Environments = Source | Sequence[Source] | Mapping[str, Source]

_PREFIX = "env_"  # Marks an axis as the environment's alone.


@dataclasses.dataclass(frozen=True, eq=False)
class SweptProblem:
    """An environment with a label. If it has a constructor, it is built only when needed."""

    label: str
    source: Any  # The environment, or its constructor.
    arguments: dict[str, Any]  # By the constructor's names.
    point: dict[str, Any]  # The same, by the names of the axes.

    def build(self) -> Environment:
        return self.source(**self.arguments) if is_constructor(self.source) else self.source


class Problems(NamedTuple):
    """The problems of a sweep.

    Attributes:
        problems: at least one.
        several: whether the results have the dimension `problem`. It follows from the form of the
            call, so a list of one environment has it too.
        policy_axes: the axes that are left for the policies.
        shared_axes: the environments' axes that some policy also requires.
    """

    problems: list[SweptProblem]
    several: bool
    policy_axes: dict[str, Any]
    shared_axes: list[str]

    def informed(self, entries: Sequence[grid.Config]) -> list[grid.Config]:
        """Give each policy the arguments that it shares with the first problem's environment."""
        shared = {name: self.problems[0].point[name] for name in self.shared_axes}
        return [
            entry.with_arguments(
                {n: v for n, v in shared.items() if n in entry.defaults} | dict(entry.arguments)
            )
            for entry in entries
        ]

    @contextlib.contextmanager
    def naming(self, problem: SweptProblem, quiet: bool = False) -> Iterator[None]:
        """Name the problem in errors and warnings, unless the user gave just one environment.

        `quiet` drops the warnings. A check uses it, since the run will give them again.
        """
        with contextlib.ExitStack() as stack:
            if self.several:
                stack.enter_context(_labelled(problem.label))
            if quiet:
                stack.enter_context(warnings.catch_warnings(action="ignore", category=UserWarning))
            yield

    def pick(self, name: str, values: Any, problem: SweptProblem) -> Any:
        """Return one value that serves all problems, or this problem's from a mapping by label."""
        if not isinstance(values, Mapping):
            return values
        if not self.several:
            raise ValueError(
                f"{name} is given by problem, so it needs problems that have names: give the "
                "environments as {name: env}."
            )
        if problem.label not in values:
            raise ValueError(
                f"{name} has nothing for the problem {problem.label!r}; it has: "
                f"{', '.join(map(repr, values)) or 'nothing'}."
            )
        return values[problem.label]

    def columns(self) -> dict[str, np.ndarray]:
        """The coordinates along `problem`: each argument that was set."""
        names = dict.fromkeys(name for problem in self.problems for name in problem.point)
        values = {name: [problem.point.get(name) for problem in self.problems] for name in names}
        return {
            name: np.array(own) if all(type(x) is int for x in own) else labels.column(own)
            for name, own in values.items()
        }


def read(env: Environments, axes: Mapping[str, Any], entries: Sequence[grid.Config]) -> Problems:
    """Divide the axes between environments and policies, and list every problem."""
    is_one = hasattr(env, "_fields") or hasattr(env, "draw")  # A NamedTuple is not a list.
    listed = isinstance(env, Mapping | list | tuple) and not is_one
    sources = _sources(env) if listed else [(None, env)]
    named = {name for entry in entries for name in entry.defaults} | set(grid.COMMON_AXES)
    taken = [_taken(source, axes, named) for _, source in sources]
    given = {axis: _values(axis, axes[axis]) for axis in axes if any(axis in t for t in taken)}
    varied = [axis for axis in axes if axis in given and not grid.is_one_value(axes[axis])]
    policy_axes = {n: v for n, v in axes.items() if n not in given}
    constructors: list[Any] = [source for _, source in sources if is_constructor(source)]
    if constructors:
        grid.check_taken(policy_axes, entries, set().union(*map(grid.parameters, constructors)))
    shared = _shared_axes(list(given), entries)
    limits.check(sum(math.prod(len(given[axis]) for axis in own) for own in taken))

    problems, seen = [], collections.Counter[str]()
    for (name, source), own in zip(sources, taken, strict=True):
        for words in itertools.product(*(given[axis] for axis in own)):
            chosen = dict(zip(own, words, strict=True))
            shown = [f"{axis}={word}" for axis, word in chosen.items() if axis in varied]
            label = " ".join([name or _name(source), *shown] if listed or not shown else shown)
            seen[label] += 1
            label += f"#{seen[label]}" if seen[label] > 1 else ""
            point = {axis: given[axis][word] for axis, word in chosen.items()}
            problems.append(SweptProblem(label, source, {own[a]: point[a] for a in own}, point))
    if len({problem.label for problem in problems}) < len(problems):
        raise ValueError("Two problems have the same name. Give each its own, as in {name: env}.")
    return Problems(problems, listed or bool(varied), policy_axes, shared)


@contextlib.contextmanager
def _labelled(label: str) -> Iterator[None]:
    """Add a problem's label to any error or warning."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_named(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            show(category(f"{label}: {message}"), category, *rest, **more)

        warnings.showwarning = show_named
        try:
            yield
        except Exception as error:
            if isinstance(error, ValueError) and error.args == (str(error),):
                error.args = (f"In the problem {label}: {error}",)
            else:
                error.add_note(f"In the problem {label}.")
            raise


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
    """Map each axis that a constructor takes to its argument. Policies take those in `named`."""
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


def _values(axis: str, values: Any) -> dict[str, Any]:
    """The values of an axis by their texts, which drops any that is repeated."""
    if len(getattr(values, "shape", ())) > 1:
        raise ValueError(
            f"{axis} is a table, which cannot be an axis. Bind the data first, as in "
            f"functools.partial(constructor, {axis}=...)."
        )
    plain = [v.item() if isinstance(v, np.generic) else v for v in grid.as_list(axis, values)]
    return dict(zip(labels.texts(plain), plain, strict=True))


def _shared_axes(axes: Sequence[str], entries: Sequence[grid.Config]) -> list[str]:
    """The environment's axes that a policy requires too. One with a default there is refused."""
    shared = []
    for axis, entry in itertools.product(axes, entries):
        if axis in entry.defaults and axis not in entry.arguments:
            if entry.defaults[axis] is not inspect.Parameter.empty:
                raise ValueError(
                    f"Both the environment and the policy {entry.name} take {axis!r}. Write "
                    f"{_PREFIX}{axis} for the environment's; {axis} is then the policies' alone."
                )
            shared.append(axis)
    return shared
