"""The search for a policy's settings, on a grid that can grow past its ends."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsketch.policies.adapter import adapt
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.scores import Score, better_than

_LARGEST_FULL_GRID = 36  # A larger first grid varies only one setting at a time from the defaults.
_MOST_ADDED = 60  # The most points that may follow the first grid.
_STRIDES = (1, 3, 6, 10)  # The long steps cross the plateaus that unscaled data produce.
_LEAST_OBSERVED = 100  # With fewer observed rounds in a run, points are not compared.
FINALISTS = 3

Space = Mapping[str, Sequence[Any]]  # The values to try, by the name of the argument.


class Axis(NamedTuple):
    """The values of one argument, which continue geometrically past both ends."""

    values: tuple[Any, ...]  # In ascending order.
    origin: int  # The index of the value from which the search starts.

    @classmethod
    def of(cls, stated: Sequence[float], origin: Any) -> "Axis":
        """The stated values, with `origin` added to them."""
        values = {float(v) if isinstance(origin, float) else v for v in stated}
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
    indices: tuple[int, ...]  # One for each axis.

    def moved(self, axis: int, index: int) -> "Point":
        return Point(self.start, (*self.indices[:axis], index, *self.indices[axis + 1 :]))


class Search:
    """The search for one configuration's settings.

    It scores a first grid on a few seeds, and then the best point's neighbours until all have been
    tried. A few finalists play on further seeds, because too little exploration can win on most
    seeds and be ruinous on a few. The defaults are kept unless a point is shown to beat them.

    Args:
        base: the configuration. The arguments that it sets are not searched.
        starts: `base` at each combination of the values that the user gave. The other arguments
            are searched from each of them.
        space: the values to search, in place of the policy's own.
        risk: the chance of leaving the defaults when no point is better. With None there is no
            test: the best mean wins, which needs far fewer seeds.

    Attributes:
        names: every argument that is searched.
        configs: the configuration of each point that has been proposed.
        scores: each point's score on the first seeds.
        final_scores: each finalist's score on those seeds and the further ones.
    """

    def __init__(
        self,
        base: Config,
        starts: Sequence[Config] = (),
        space: Space | None = None,
        risk: float | None = 0.1,
    ) -> None:
        self.base, self.starts, self.risk = base, starts or [base], risk
        given, self.axes = self.starts[0].arguments, dict[str, Axis]()
        for name, stated in (space or adapt(base.build()).search_space()).items():
            if name in base.defaults and name not in given:
                self.axes[name] = Axis.of(np.array(stated).tolist(), base.defaults[name])
        self.names = [name for name in (*given, *self.axes) if name not in base.arguments]
        self._origin = tuple(axis.origin for axis in self.axes.values())
        self.first_grid = self._first_grid()
        self.configs: dict[Point, Config] = {}
        self.scores: dict[Point, Score] = {}
        self.final_scores: dict[Point, Score] = {}

    def propose(self, limit: int) -> list[Point]:
        """New points to score. `limit` bounds all points, but the first grid is proposed whole."""
        candidates, most = self.first_grid, len(self.first_grid)
        if self.scores:
            candidates, most = self._next_points(), min(limit, most + _MOST_ADDED)
        new, tried = [], {config.id for config in self.configs.values()}
        for point in candidates:
            config = self._build(point) if len(self.configs) < most else None
            if config and config.id not in tried:
                self.configs[point] = config
                tried.add(config.id)
                new.append(point)
        return new

    def finalists(self) -> list[Point]:
        """The scored points that should now be scored on the further seeds too."""
        if self.risk is None:
            rivals = sorted(self.scores, key=lambda point: -self.scores[point].mean)[:FINALISTS]
        else:
            first = {point: self.scores[point] for point in self.first_grid if point in self.scores}
            rivals = [*dict.fromkeys([self.best(), self._pick(first), self._defaults(self.scores)])]
        return [point for point in rivals if len(rivals) > 1 and point not in self.final_scores]

    def record(self, point: Point, results: xr.Dataset) -> None:
        """Score a point by its results, on the first seeds or else on the further ones."""
        # Regret has less noise, but a grid that the user gave in full is ranked by reward.
        score = Score.of(results, by_regret=bool(self.axes))
        if point in self.scores:
            runs = np.concatenate([self.scores[point].runs, score.runs])
            self.final_scores[point] = score._replace(runs=runs)
        else:
            self.scores[point] = score

    def best(self) -> Point:
        """The point that would be chosen now. Of equal points, the one tried first wins."""
        return self._pick(self.final_scores or self.scores)

    def choice(self) -> Config:
        """The best point's configuration. It counts as tuned only if points were compared."""
        config = self.configs[self.best()]
        config = config.with_arguments({**config.arguments} | {n: config.get(n) for n in self.axes})
        was_compared = len(self.scores) > 1 and not self.why_inconclusive()
        return dataclasses.replace(config, tuned=was_compared)

    def why_inconclusive(self) -> str | None:
        """The reason that these runs cannot tell the points apart, or None if they can."""
        finite = [score for score in self.scores.values() if score.mean > -math.inf]
        if self.risk is None or len(self.scores) < 2 or not finite:
            return None
        if (observed := max(score.observed for score in finite)) < _LEAST_OBSERVED:
            return f"a run observed {observed:.3g} rounds, and it takes {_LEAST_OBSERVED}"
        if self.axes and len(finite[0].runs) < 2:
            return "one seed cannot tell a gain from noise"
        return None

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
        start, indices = self.starts[point.start], zip(self.axes, point.indices, strict=True)
        try:
            values = {name: self.axes[name].at(index) for name, index in indices}
            config = start.with_arguments({**start.arguments, **values})
            config.build()
        except (ValueError, AssertionError):
            return None
        return config

    def _first_grid(self) -> list[Point]:
        grid = list(itertools.product(*(range(len(axis.values)) for axis in self.axes.values())))
        if len(grid) > _LARGEST_FULL_GRID:
            grid = [indices for indices in grid if np.not_equal(indices, self._origin).sum() <= 1]
        return [Point(start, indices) for start in range(len(self.starts)) for indices in grid]

    def _next_points(self) -> list[Point]:
        """The best point's neighbours. With a test, also far points along axes that look flat."""
        best, steps = self.best(), []
        if self.risk is None:  # With few seeds, take only single steps, along one or two axes.
            near = itertools.product(*((index, index - 1, index + 1) for index in best.indices))
            return [Point(best.start, p) for p in near if np.not_equal(p, best.indices).sum() <= 2]
        if self.final_scores or self.why_inconclusive():
            return []
        for axis, sign in itertools.product(range(len(self.axes)), (-1, 1)):
            here = best.indices[axis]
            line = (point for point in self.scores if point.moved(axis, here) == best)
            last = max(line, key=lambda point: sign * point.indices[axis])
            inside = any(sign * point.indices[axis] > sign * here for point in self.scores)
            gets_worse = self.scores[best].beats(self.scores[last])
            strides = _STRIDES[:1] if gets_worse or (inside and last == best) else _STRIDES
            steps += [(stride, best.moved(axis, here + sign * stride)) for stride in strides]
        return [point for _, point in sorted(steps)]

    def _pick(self, scores: Mapping[Point, Score]) -> Point:
        """The defaults, or a point that is shown to beat them."""
        if self.risk is None:
            return max(scores, key=lambda point: scores[point].mean)
        defaults = self._defaults(scores)
        rivals = {point: score for point, score in scores.items() if point.indices != self._origin}
        better = [] if self.why_inconclusive() else better_than(scores[defaults], rivals, self.risk)
        if not better:
            return defaults
        # Of the points within about one standard error of the top, take the least extreme.
        top = max((scores[point] for point in better), key=lambda score: score.mean)
        tied = [point for point in better if not top.beats(scores[point], risk=0.2)]
        outside = {p: sum(map(Axis.steps_outside, self.axes.values(), p.indices)) for p in tied}
        return min(tied, key=lambda point: (outside[point], -scores[point].mean))

    def _defaults(self, scores: Mapping[Point, Score]) -> Point:
        """The best of the starts, with every axis at its default."""
        return max((p for p in scores if p.indices == self._origin), key=lambda p: scores[p].mean)


def run_searches(
    searches: Sequence[Search],
    play: Callable[[list[Config], Sequence[int]], xr.Dataset],
    seeds: Sequence[int],
    further_seeds: Sequence[int],
    limit: int,
) -> None:
    """Run searches side by side, until none has a new point or a new finalist.

    Each batch depends only on the earlier scores, so a repeated search finds all its runs stored.

    Args:
        searches: they are updated in place.
        play: sweeps some configurations on some seeds.
        seeds: those on which every point is scored.
        further_seeds: those on which the finalists are scored too. There may be none.
        limit: the most points that one search may try.
    """
    with warnings.catch_warnings():
        while True:
            batch, own_seeds = [(s, point) for s in searches for point in s.propose(limit)], seeds
            if not batch:  # Finalists wait for all the searches, since a batch has a fixed cost.
                batch, own_seeds = [(s, p) for s in searches for p in s.finalists()], further_seeds
            if not (batch and own_seeds):
                return
            found = play([search.configs[point] for search, point in batch], own_seeds)
            for place, (search, point) in enumerate(batch):
                search.record(point, found.isel(config=place))
            warnings.simplefilter("ignore", UserWarning)  # The first batch gave the warnings.
