"""One grid of configurations, resolved for each problem of a sweep."""

import dataclasses
import enum
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxsketch.envs.base import Environment, probe
from jaxsketch.sweeps import driver, grid, labels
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
        points: the points. They are known once `resolve` has seen the first problem.
    """

    def __init__(
        self,
        entries: Sequence[grid.Config],
        found: Problems,
        wrap: grid.Wrap | Mapping[str, grid.Wrap],
        bounds: Mapping[str, float] | None,
    ) -> None:
        self.found, self._wrap, self.bounds = found, wrap, bounds
        self._entries = [self._marked(entry) for entry in entries]
        self.points: list[grid.Config] = []

    def _marked(self, entry: grid.Config) -> grid.Config:
        """Mark the arguments that a problem sets, so that no axis does."""
        given = {n for n in self.found.shared_axes if n in entry.defaults} - entry.arguments.keys()
        marks = dict.fromkeys(sorted(given), _Varies.GIVEN)
        own_settings = {}
        if entry.per_problem is not None:
            tuned = any(isinstance(own, grid.Tuned) for own in entry.per_problem.values())
            for problem in self.found.problems:
                name = f"The {grid.PER_PROBLEM} of {entry.name}"
                own = self.found.pick(name, entry.per_problem, problem)
                own_settings[problem.label] = own
                marks |= dict.fromkeys(own, _Varies.TUNED if tuned else _Varies.VARIES)
        # A problem that does not set an argument falls back on the configuration's own value.
        fallback = {name: value for name, value in entry.arguments.items() if name in marks}
        per_problem = {label: _merged(fallback, own) for label, own in own_settings.items()}
        arguments = {**entry.arguments, **marks}
        return dataclasses.replace(entry, arguments=arguments, per_problem=per_problem)

    def resolve(
        self,
        problem: SweptProblem,
        env: Environment,
        check_count: Callable[[int], object] = driver.check_count,
    ) -> list[grid.Config]:
        """Return a configuration for each of `points`. Two of them may come to the same here."""
        dim, bounds = probe(env).arms.shape[1], driver.known_bounds(env, self.bounds)

        def checked(name: str, value: Any) -> Any:  # A value is checked even if no policy takes it.
            if not isinstance(value, _Varies):
                grid.read_value(name, value, dim, bounds)
            return value

        if not self.points:
            axes = self.found.policy_axes
            self.points = list(grid.cross(self._entries, axes, dim, check_count, checked))
        found, wrap = [], self.found.pick("wrap", self._wrap, problem)
        for point in self.points:
            own = (point.per_problem or {}).get(problem.label, {})
            values = {n: v for n, v in problem.point.items() if point.get(n) is _Varies.GIVEN}
            values |= {**self.shared(point), **own}
            wrappers = grid.as_wrappers(wrap) if isinstance(self._wrap, Mapping) else point.wrappers
            tuned = point.tuned or isinstance(own, grid.Tuned)
            entry = grid.Config(point.name, point.constructor, wrappers, {}, tuned)
            entry = entry.with_arguments({n: v for n, v in values.items() if entry.takes(n)})
            found += grid.expand([entry], {}, (), dim, bounds, lambda _: None)
        return found

    @staticmethod
    def shared(point: grid.Config) -> dict[str, Any]:
        """The arguments of a point that are the same for every problem."""
        return {n: value for n, value in point.arguments.items() if not isinstance(value, _Varies)}

    def labels(self, places: Sequence[int]) -> list[str]:
        """The labels of these points, which are the same for every problem."""
        return labels.labels([self.points[place] for place in places])

    @staticmethod
    def distinct(resolved: Sequence[Sequence[grid.Config]]) -> list[int]:
        """The places of the points that differ, on some problem, from every earlier point."""
        first: dict[tuple[str, ...], int] = {}
        for place, configs in enumerate(zip(*resolved, strict=True)):
            first.setdefault(tuple(config.id for config in configs), place)
        return list(first.values())


def _merged(fallback: dict[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**fallback, **own}
    return grid.Tuned(merged) if isinstance(own, grid.Tuned) else merged
