"""The rules by which a search picks its next points and its winner.

`tune` asks whether any settings are shown to beat the defaults, which takes many seeds. The arena
reports the defaults in a row of their own, so it asks only which settings have the least regret.
"""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.scores import Score, better_than
from jaxsketch.sweeps.search import Axis, Point, Search, Space, free_space

_RISK = 0.1  # The chance of leaving the defaults when no point is better.
_LARGEST_FULL_GRID = 36  # A larger first grid varies only one setting at a time from the defaults.
_STRIDES = (1, 3, 6, 10)  # The long steps cross the plateaus that unscaled data produce.
_LEAST_OBSERVED = 100
_FINALISTS = 3
_REACH = 24  # How far past each end of an axis the nearest point to a value is sought.


class BetterThanDefaults(Search):
    """Keep the constructor's defaults, unless a point is shown to be better."""

    def __init__(self, base: Config, starts: Sequence[Config]) -> None:
        space = {n: v for n, v in free_space(base).items() if n not in starts[0].arguments}
        super().__init__(base, starts, {n: Axis.of(v, base.defaults[n]) for n, v in space.items()})
        self._origin = tuple(axis.origin for axis in self.axes.values())
        grid = list(itertools.product(*(range(len(axis.values)) for axis in self.axes.values())))
        if len(grid) > _LARGEST_FULL_GRID:
            grid = [indices for indices in grid if np.not_equal(indices, self._origin).sum() <= 1]
        self.first_grid = [Point(start, own) for start in range(len(starts)) for own in grid]
        self.max_points += len(self.first_grid)

    def score(self, results: xr.Dataset) -> Score:
        # Regret has less noise, but a grid that the user gave in full is ranked by its rewards.
        return Score.of(results, by_regret=bool(self.axes))

    def candidates(self) -> list[Point]:
        """The first grid; then the best point's neighbours, and far points where none is worse."""
        if not self.scores:
            return self.first_grid
        if self.final_scores or self.doubt():
            return []
        best, steps = self.best(), []
        for axis, sign in itertools.product(range(len(self.axes)), (-1, 1)):
            here = best.indices[axis]
            line = (point for point in self.scores if point.moved(axis, here) == best)
            last = max(line, key=lambda point: sign * point.indices[axis])
            inside = any(sign * point.indices[axis] > sign * here for point in self.scores)
            falls = self.scores[best].beats(self.scores[last], 0.025)
            strides = _STRIDES[:1] if falls or (inside and last == best) else _STRIDES
            steps += [(stride, best.moved(axis, here + sign * stride)) for stride in strides]
        return [point for _, point in sorted(steps)]

    def finalists(self) -> list[Point]:
        """The best point, the best of the first grid and the defaults, unless they are one point.

        Too little exploration wins on most seeds and is ruinous on a few, so these need more seeds.
        """
        first = {point: self.scores[point] for point in self.first_grid if point in self.scores}
        points = dict.fromkeys([self.best(), self._pick(first), self._defaults(self.scores)])
        return list(points) if len(points) > 1 else []

    def best(self) -> Point:
        return self._pick(self.final_scores or self.scores)

    def doubt(self) -> str | None:
        """The reason that these runs cannot tell the points apart, or None if they can."""
        if len(self.scores) < 2:
            return None
        finite = [score for score in self.scores.values() if score.mean > -math.inf]
        observed = max((score.observed for score in finite), default=math.inf)
        if observed < _LEAST_OBSERVED:
            return f"a run observed {observed:.3g} rounds, and it takes {_LEAST_OBSERVED}"
        if self.axes and finite and len(finite[0].runs) < 2:
            return "one seed cannot tell a gain from noise"
        return None

    def _pick(self, scores: Mapping[Point, Score]) -> Point:
        defaults = self._defaults(scores)
        rivals = {point: score for point, score in scores.items() if point.indices != self._origin}
        if self.doubt() or not (better := better_than(scores[defaults], rivals, _RISK)):
            return defaults
        # Of the points within about one standard error of the top, take the least extreme.
        top = max((scores[point] for point in better), key=lambda score: score.mean)
        level = (point for point in better if not top.beats(scores[point], 0.2))
        return min(level, key=lambda point: (self._steps_outside(point), -scores[point].mean))

    def _defaults(self, scores: Mapping[Point, Score]) -> Point:
        """The best of the starts, with every axis at its default."""
        return max((p for p in scores if p.indices == self._origin), key=lambda p: scores[p].mean)

    def _steps_outside(self, point: Point) -> int:
        return sum(map(Axis.steps_outside, self.axes.values(), point.indices))


class LeastRegret(Search):
    """A local search, which ends when the point of least mean regret has neighbours all round.

    Args:
        base: the configuration whose settings are searched.
        units: a factor for some arguments. The search starts at the middle of an argument's stated
            values, times its factor.
        space: the values to search, in place of the policy's own.
    """

    def __init__(
        self, base: Config, units: Mapping[str, float], space: Space | None = None
    ) -> None:
        axes = {
            name: Axis.of(values, np.array(values).tolist()[len(values) // 2])
            for name, values in free_space(base, space).items()
        }
        super().__init__(base, [base], axes)
        self._units = units

    def score(self, results: xr.Dataset) -> Score:
        return Score(-results["regret"].values[:, -1])

    def candidates(self) -> list[Point]:
        if self.scores:
            return self._around(self.best())
        indices = (
            axis.origin
            if (unit := self._units.get(name, 1)) == 1
            else _nearest(axis, axis.at(axis.origin) * unit)
            for name, axis in self.axes.items()
        )
        return [*self._around(Point(0, tuple(indices))), Point(0, ())]

    def finalists(self) -> list[Point]:
        """The best three. If the winner's regret then jumps, its better neighbours follow."""
        scores, best = self.scores, self.best()
        if not self.final_scores:
            return sorted(scores, key=lambda point: -scores[point].mean)[:_FINALISTS]
        near = [point for point in self._around(best) if point in scores]
        leader = max(near, key=lambda point: scores[point].mean, default=best)
        regret = -self.final_scores[best].mean
        jumped = regret > 1.5 * -scores[best].mean
        return [p for p in near if p == leader or (jumped and -scores[p].mean < regret)]

    def best(self) -> Point:
        """Of equal points the one tried first wins, so that a plateau ends the search."""
        scores = self.final_scores or self.scores
        return max(scores, key=lambda point: scores[point].mean)

    def _around(self, point: Point) -> list[Point]:
        """The point and its neighbours. With over two axes, diagonal neighbours are left out."""
        centre = point.indices or [_nearest(a, self.base.get(n)) for n, a in self.axes.items()]
        return [
            Point(0, tuple(index + move for index, move in zip(centre, step, strict=True)))
            for step in itertools.product((0, -1, 1), repeat=len(centre))
            if len(centre) <= 2 or np.count_nonzero(step) <= 1
        ]


def _nearest(axis: Axis, value: Any) -> int:
    """The index whose value is nearest to `value`, on a logarithmic scale."""
    gaps = {}
    for index in range(-_REACH, len(axis.values) + _REACH):
        with contextlib.suppress(ValueError, TypeError, ZeroDivisionError):  # Not both positive.
            gaps[index] = abs(math.log(axis.at(index) / value))
    return min(gaps, key=gaps.__getitem__, default=axis.origin)
