"""The search for a policy's settings, on a grid that can grow past its ends.

A search proposes points, which are scored on a few seeds, and then finalists, which are scored on
more. Which points those are is decided by a rule; `search_rules` has the rules.
"""

import abc
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsketch.policies.adapter import adapt
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.scores import Score

_MOST_POINTS = 60

Space = Mapping[str, Sequence[Any]]  # The values to try, by the name of the argument.
# Runs configurations on some seeds, and returns the results of each.
Play = Callable[[list[Config], Sequence[int]], Sequence[xr.Dataset]]


class Axis(NamedTuple):
    """The values of one argument, which continue geometrically past both ends."""

    values: tuple[Any, ...]  # In ascending order.
    origin: int  # The index of the value from which the search starts.

    @classmethod
    def of(cls, stated: Sequence[float], origin: Any) -> "Axis":
        """The stated values, with `origin` added to them."""
        values = {float(v) if isinstance(origin, float) else v for v in np.array(stated).tolist()}
        if isinstance(origin, int | float):
            ordered = tuple(sorted({origin, *values}))
            return cls(ordered, ordered.index(origin))
        return cls((origin, *sorted(values)), 0)

    def steps_outside(self, index: int) -> int:
        return max(-index, index + 1 - len(self.values), 0)

    def at(self, index: int) -> Any:
        """The value at any index. It raises ValueError where the values cannot continue."""
        if not (steps := self.steps_outside(index)):
            return self.values[index]
        ends = self.values[:2] if index < 0 else self.values[:-3:-1]
        if not all(type(value) in (int, float) and value >= 0 for value in ends) or not ends[0]:
            raise ValueError("Only an axis of positive numbers continues past its ends.")
        decades = steps * (1 if max(ends) > 5 * min(ends) else 0.5)
        value = float(f"{ends[0] * 10 ** math.copysign(decades, index):.1g}")
        return round(value) if all(type(value) is int for value in self.values) else value


class Point(NamedTuple):
    start: int  # An index into the search's `starts`.
    indices: tuple[int, ...]  # One for each axis. With none, the point is the start itself.

    def moved(self, axis: int, index: int) -> "Point":
        return Point(self.start, (*self.indices[:axis], index, *self.indices[axis + 1 :]))


def free_space(config: Config, space: Space | None = None) -> Space:
    """The part of `space`, or of the policy's own, that the constructor takes and nobody set."""
    space = space or adapt(config.build()).search_space()
    return {n: v for n, v in space.items() if n in config.defaults and n not in config.arguments}


class Search(abc.ABC):
    """The state of one policy's search. A subclass supplies the rule.

    Attributes:
        base: the configuration whose settings are searched.
        starts: `base` at each combination of the values that the user gave. The axes are searched
            from each of them.
        axes: the values of each other argument that is searched.
        names: every argument that is searched.
        configs: the configuration of each point that has been proposed.
        scores: each point's score on the first seeds.
        final_scores: each finalist's score on those seeds and the further ones.
        max_points: the most points that the search may try.
    """

    def __init__(self, base: Config, starts: Sequence[Config], axes: Mapping[str, Axis]) -> None:
        self.base, self.starts, self.axes = base, starts, axes
        self.names = [name for name in (*starts[0].arguments, *axes) if name not in base.arguments]
        self.max_points = _MOST_POINTS
        self.configs: dict[Point, Config] = {}
        self.scores: dict[Point, Score] = {}
        self.final_scores: dict[Point, Score] = {}

    @abc.abstractmethod
    def candidates(self) -> Iterable[Point]:
        """The points that are worth scoring now, the most promising first."""

    @abc.abstractmethod
    def finalists(self) -> Iterable[Point]:
        """The scored points that should be scored on the further seeds too."""

    @abc.abstractmethod
    def score(self, results: xr.Dataset) -> Score:
        """The score of a point, from the results of its configuration."""

    @abc.abstractmethod
    def best(self) -> Point:
        """The point that would be chosen now."""

    def propose(self, limit: float) -> list[Point]:
        """The candidates that are new. `limit` bounds all points, but not the first proposal."""
        limit, new = min(limit if self.scores else math.inf, self.max_points), []
        tried = {config.id for config in self.configs.values()}
        for point in self.candidates():
            if len(self.configs) >= limit:
                break
            config = None if point in self.configs else self._build(point)
            if config and config.id not in tried:
                self.configs[point] = config
                tried.add(config.id)
                new.append(point)
        return new

    def choice(self) -> Config:
        """The best point's configuration, with every searched argument spelled out."""
        config = self.configs[self.best()]
        defaults = {name: config.get(name) for name in self.axes if name not in config.arguments}
        return config.with_arguments({**config.arguments, **defaults})

    def edges(self) -> list[str]:
        """A phrase for each argument whose best value is the lowest or the highest tried."""
        best, phrases = self.choice().arguments, []
        for name in self.names:
            values = (config.get(name) for config in self.configs.values())
            tried = {value for value in values if type(value) in (int, float)}
            if len(tried) > 1 and best[name] in (min(tried), max(tried)):
                side = "lowest" if best[name] == min(tried) else "highest"
                phrases.append(f"{name} = {best[name]:g} is the {side} tried")
        return phrases

    def _build(self, point: Point) -> Config | None:
        """The configuration at a point, or None if an axis or the constructor refuses it."""
        start, indices = self.starts[point.start], zip(self.axes, point.indices, strict=False)
        try:
            values = {name: self.axes[name].at(index) for name, index in indices}
            config = start.with_arguments({**start.arguments, **values})
            config.build()
        except (ValueError, AssertionError):
            return None
        return config


def run_searches(
    searches: Sequence[Search],
    play: Play,
    seeds: Sequence[int],
    further_seeds: Sequence[int],
    limit: float = math.inf,
) -> None:
    """Run searches side by side, until none has a new point or a new finalist.

    Each batch of runs follows from the scores before it alone, so a repeat finds them all stored.

    Args:
        searches: they are updated in place.
        play: runs one batch.
        seeds: those on which every point is scored.
        further_seeds: those on which the finalists are scored too. There may be none.
        limit: the most points that one search may try.
    """

    def scored(
        batch: list[tuple[Search, Point]], seeds: Sequence[int]
    ) -> Iterable[tuple[Search, Point, Score]]:
        found = play([search.configs[point] for search, point in batch], seeds)
        return [(s, point, s.score(own)) for (s, point), own in zip(batch, found, strict=True)]

    while True:
        # Finalists wait until no search has a new point, since each batch has a fixed cost.
        if batch := [(search, point) for search in searches for point in search.propose(limit)]:
            for search, point, score in scored(batch, seeds):
                search.scores[point] = score
            continue
        batch = [
            (s, point) for s in searches for point in s.finalists() if point not in s.final_scores
        ]
        if not (batch and further_seeds):
            return
        for search, point, score in scored(batch, further_seeds):
            runs = np.concatenate([search.scores[point].runs, score.runs])
            search.final_scores[point] = score._replace(runs=runs)
