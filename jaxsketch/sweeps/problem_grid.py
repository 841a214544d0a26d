"""One grid of configurations, resolved for each problem of a sweep."""

import dataclasses
import enum
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxsketch.envs.base import Environment, probe
from jaxsketch.sweeps import driver, grid, limits
from jaxsketch.sweeps.problems import Problems, SweptProblem


class _Varies(enum.StrEnum):
    """Stands for an argument whose value depends on the problem. Labels show this word."""

    GIVEN, TUNED, VARIES = "given", "tuned", "varies"


class ProblemGrid:
    """The points of a grid as they were given, before a problem turns "20%" into rows.

    Args:
        entries: the policies, from `grid.read_entries`.
        found: the problems, and the axes that are left for the policies.
        wrap: the wrappers, for all problems or by problem.
        bounds: as in `sweep`.

    Attributes:
        problems: those of `found`. If there is only one, it is built here, and only once.
        points: the points. They are known once `resolve` has seen the first problem.
    """

    def __init__(
        self,
        entries: Sequence[grid.Config],
        found: Problems,
        wrap: grid.Wrap | Mapping[str, grid.Wrap],
        bounds: Mapping[str, float] | None,
    ) -> None:
        self.found, self._wrap, self._bounds = found, wrap, bounds
        self._entries = [self._marked(entry) for entry in entries]
        self.points: list[grid.Config] = []
        self.problems, first = found.problems, found.problems[0]
        if len(self.problems) == 1:
            with found.naming(first):
                self.problems = [dataclasses.replace(first, source=first.build())]

    def _marked(self, entry: grid.Config) -> grid.Config:
        """Move arguments that differ between problems to `per_problem`, leaving a `_Varies`."""
        given = {n for n in self.found.shared_axes if n in entry.defaults} - entry.arguments.keys()
        marks, per_problem = dict.fromkeys(sorted(given), _Varies.GIVEN), {}
        name, settings = f"The {grid.PER_PROBLEM} of {entry.name}", entry.per_problem
        tuned = any(isinstance(own, grid.Tuned) for own in (settings or {}).values())
        for problem in self.found.problems:
            own = {} if settings is None else self.found.pick(name, settings, problem)
            marks |= dict.fromkeys(own, _Varies.TUNED if tuned else _Varies.VARIES)
            # A problem that does not set an argument falls back on the configuration's own value.
            values = {**{n: v for n, v in problem.point.items() if n in given}, **entry.arguments}
            kind = grid.Tuned if isinstance(own, grid.Tuned) else dict
            per_problem[problem.label] = kind(values, **own)
        arguments = {**entry.arguments, **marks}
        return dataclasses.replace(entry, arguments=arguments, per_problem=per_problem)

    def resolve(
        self,
        problem: SweptProblem,
        env: Environment,
        check_count: Callable[[int], object] = limits.check,
    ) -> list[grid.Config]:
        """Return a configuration for each of `points`. On this problem, two may be equal."""
        dim, bounds = probe(env).arms.shape[1], driver.known_bounds(env, self._bounds)
        if not self.points:
            self.points = list(grid.cross(self._entries, self.found.policy_axes, dim, check_count))
        found, wrap = [], self.found.pick("wrap", self._wrap, problem)
        for point in self.points:
            own = (point.per_problem or {})[problem.label]
            wrappers = grid.as_wrappers(wrap) if isinstance(self._wrap, Mapping) else point.wrappers
            tuned = point.tuned or isinstance(own, grid.Tuned)
            entry = grid.Config(point.name, point.constructor, wrappers, {}, tuned)
            values = {n: v for n, v in {**shared_arguments(point), **own}.items() if entry.takes(n)}
            found.append(grid.resolve(entry.with_arguments(values), dim, bounds))
        return found

    def distinct(self, resolved: Sequence[Sequence[grid.Config]]) -> dict[int, grid.Config]:
        """The points that differ, on some problem, from every earlier one, by their places."""
        first: dict[tuple[str, ...], int] = {}
        for place, configs in enumerate(zip(*resolved, strict=True)):
            first.setdefault(tuple(config.id for config in configs), place)
        return {place: self.points[place] for place in first.values()}


def shared_arguments(point: grid.Config) -> dict[str, Any]:
    """The arguments of a point that are the same for every problem."""
    return {n: value for n, value in point.arguments.items() if not isinstance(value, _Varies)}
