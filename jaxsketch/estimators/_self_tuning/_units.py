"""The columns' units, which set each column's ridge and tell when a row is wild."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsketch._core._linalg import ratio
from jaxsketch._core._pytree import choose
from jaxsketch._core._transforms import varying_as
from jaxsketch.estimators._self_tuning._extremes import FEWEST, WILD, Extremes, largest

_SMALLEST = 1e-15  # The square of a smaller difference underflows in float32.
_RANGE_IN_SPREADS = 3.0  # About so for a normal column, over a few dozen rows.
_MOST_RANGE_IN_SPREADS = 256.0
_LONG = 32.0  # A row is long if its squared length is over this many times the usual.
# Wild rows are taken for a change of scale after seven in a row, or once most rows are wild.
_RECENCY, _CHANGE = 0.9, 5.0
_WINDOW, _SHRUNK = 64, 1e4  # A column whose range falls so far, over so many rows, starts again.


class Scales(NamedTuple):
    """The units, as they were last found."""

    median: Array  # (): of the columns' spreads, or 0 until two rows have differed
    tolerance: Array  # (): a column within this factor of the median is taken to share its unit
    length: Array  # (): the usual squared length of a row whose columns are divided by their units
    columns: Array  # (d,): `length` times each squared unit. The ridges are multiples of these.

    @property
    def are_known(self) -> Array:
        return self.median > 0

    def units(self, spreads: Array, ranges: Array, is_confirmed: ArrayLike, rows: Array) -> Array:
        """The units of some columns.

        Near the median a column has the median as its unit, so a small one counts for little. Far
        from it, a column is its own unit, and in between the unit moves gradually. A range that
        rests on few values is often small by chance, so it must lie much further below. With
        more `rows` that show its spread, it costs less to learn a useless column than to miss a
        useful one, so ever less small columns become their own unit.
        """
        median, tolerance = self.median, self.tolerance
        small_sample = jnp.minimum(tolerance**2 / jnp.maximum(rows, 1), 1) ** 4
        above = jnp.clip(ratio(spreads, median * tolerance), 1, 1e9)
        reach = jnp.where(
            is_confirmed, jnp.maximum(2 * tolerance * small_sample, 1), 200 * tolerance
        )
        below = jnp.minimum(ratio(jnp.minimum(ranges, median) * reach, median), 1)
        large = jnp.minimum(median * above**2, spreads)
        small = jnp.maximum(median * below**2, ranges / _RANGE_IN_SPREADS)
        units = jnp.where(spreads > median, large, jnp.minimum(small, median))
        return jnp.where((ranges > 0) & self.are_known, units, ranges + median)

    def of_units(self, units: Array) -> Array:
        """What `columns` holds for columns with these units."""
        return jnp.where(self.are_known, self.length * units**2, 1)


class Window(NamedTuple):
    """The range of the last few blocks' rows."""

    lowest: Array
    highest: Array
    size: Array

    @classmethod
    def of(cls, extremes: Extremes) -> "Window":
        return cls(extremes.lowest, extremes.highest, jnp.int32(0))


class Units(NamedTuple):
    """What the played rows say of the columns. Sums weigh each row by how new it was."""

    extremes: Extremes
    log_spacings: Array  # (d,): the sum of the logarithms of `Extremes.spacing`
    spacings: Array  # (d,): the weight of that sum
    squares: Array  # (d,): the sum of each centred column's squares
    weight: Array  # (): of that sum
    learnt: Array  # (): the rows that were learnt, with no discount
    wild: Array  # (): a count of wild rows, in which older ones weigh less
    window: Window
    scales: Scales

    @classmethod
    def empty(cls, dim: int, dtype: Any) -> "Units":
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, dtype)

        scales = Scales(zeros(), jnp.ones((), dtype), zeros(), jnp.ones(dim, dtype))
        extremes, window = (Extremes.empty((dim,), dtype) for _ in range(2))
        sums = zeros(dim), zeros(dim), zeros(dim), zeros()
        return cls(extremes, *sums, jnp.int32(0), zeros(), Window.of(window), scales)

    def lengths(self, centred: Array) -> tuple[Array, Array]:
        """A row's squared length over the usual, and the part of it that may show it to be wild.

        That part leaves out the columns that never varied, and magnifies no small column.
        """
        squares, scales = centred**2, self.scales
        known = jnp.where(self.extremes.range > 0, squares, 0)
        unmagnified = jnp.maximum(scales.columns, scales.of_units(scales.median))
        return jnp.sum(squares / scales.columns), jnp.sum(known / unmagnified)

    def screen(
        self, row: Array, length: Array, seen: Array, counts: Array
    ) -> tuple["Units", Array, Array]:
        """Say whether to learn a row of this length, and whether it confirms a change of scale.

        The bound grows with the rounds, so that a rare long row is accepted in the end.
        """
        bound = jnp.where(self.learnt >= FEWEST, jnp.maximum(_LONG, seen / 4), _LONG * WILD)
        overflows = (jnp.abs(row) > largest(row.dtype)).any()
        is_wild = counts & (self.scales.are_known & (length > bound) | overflows)
        wild = jnp.where(counts, _RECENCY * self.wild + is_wild, self.wild)
        is_change = is_wild & (wild > _CHANGE)
        return self._replace(wild=wild), counts & (is_change | ~is_wild), is_change

    def add(
        self, row: Array, centred: Array, novelty: Array, counts: Array, is_change: Array
    ) -> "Units":
        spacing, is_beyond = self.extremes.spacing(row)
        weights = jnp.where(counts & (spacing > _SMALLEST), novelty, 0)
        logs, is_new = weights * jnp.log(jnp.where(weights > 0, spacing, 1)), is_change & is_beyond
        return self._replace(
            extremes=self.extremes.add(row, counts, twice=is_change),
            log_spacings=jnp.where(is_new, 0, self.log_spacings) + logs,
            spacings=jnp.where(is_new, 0, self.spacings) + weights,
            squares=self.squares + novelty * centred**2,
            weight=self.weight + novelty,
            learnt=_capped_sum(self.learnt, counts.astype(jnp.int32)),
            window=Window(
                jnp.where(counts, jnp.minimum(self.window.lowest, row), self.window.lowest),
                jnp.where(counts, jnp.maximum(self.window.highest, row), self.window.highest),
                self.window.size + counts,
            ),
        )

    def without_wild(self, means: Array, seen: Array) -> tuple["Units", Array, Array]:
        """Find the columns that wild values have corrupted, and the `means` that they should have.

        Either one value came too early for `screen`, or a run of them passed for a change of scale.
        """
        extremes, (lowest, highest, size) = self.extremes, self.window
        has_one = extremes.have_wild(self.learnt.astype(means.dtype))
        means, is_full = extremes.mean_without_wild(means, seen), size >= _WINDOW
        has_shrunk = is_full & (highest > lowest) & ((highest - lowest) * _SHRUNK < extremes.range)
        recent = Extremes(lowest, lowest, highest, highest)
        units = self._replace(
            extremes=choose(has_shrunk, recent, extremes.held_to(0, has_one)),
            window=choose(
                is_full, Window.of(Extremes.empty(means.shape, means.dtype)), self.window
            ),
        )
        return units, has_one | has_shrunk, jnp.where(has_shrunk, (lowest + highest) / 2, means)

    def age(self, discount: Array) -> "Units":
        names = "log_spacings", "spacings", "squares", "weight"
        return self._replace(**{name: discount * getattr(self, name) for name in names})

    def are_stale(self, length: Array) -> Array:
        """Whether the row that was just added, of this length, calls for new scales at once."""
        is_young = (self.learnt <= 2 * FEWEST) & (self.learnt & (self.learnt - 1) == 0)
        return jnp.where(self.scales.are_known, is_young | (length > _LONG), length > 0)

    def refreshed(self, other_squares: ArrayLike = 0, earlier: ArrayLike = 0) -> "Units":
        """Find the scales again.

        For sparse rows, `other_squares` are those of the columns with no slot, in their units, and
        `earlier` (d,) has each column's squares from before it took its slot.

        A column's spread is the geometric mean of its spacings. A change of unit multiplies it,
        while a few spikes hardly move it, and it is 1 for a flag however rare.
        """
        ranges = jnp.where(self.extremes.range > _SMALLEST, self.extremes.range, 0)
        spreads = jnp.exp(ratio(self.log_spacings, self.spacings))
        spreads = jnp.where(self.spacings > 0, spreads, ranges)
        spreads = jnp.clip(spreads, ranges / _MOST_RANGE_IN_SPREADS, ranges)
        varied = jnp.sum(ranges > 0)
        # A column so far above the median would be twice as long as all the others together.
        tolerance = jnp.sqrt(2 * jnp.maximum(varied, 1).astype(ranges.dtype))
        median = jnp.where(varied > 0, _median(spreads), self.scales.median)
        scales = self.scales._replace(median=median, tolerance=tolerance)
        # Only rows that show a column's spread count, since a rare column may be small by chance.
        rows = self.learnt.astype(median.dtype) * ratio(self.spacings, self.weight)
        rows = jnp.maximum(rows, usual_count(earlier, ranges))
        units = scales.units(spreads, ranges, self.extremes.inner_range > 0, rows)
        length = ratio(jnp.sum(ratio(self.squares, units**2)) + other_squares, self.weight)
        scales = scales._replace(median=jnp.where(length > 0, median, 0), length=length)
        return self._replace(scales=scales._replace(columns=scales.of_units(units)))

    def map_columns(self, function: Callable[[Array], Array]) -> "Units":
        """Apply `function` to all that has been learnt of each column."""
        names = "extremes", "log_spacings", "spacings", "squares"
        window = Window(
            function(self.window.lowest), function(self.window.highest), self.window.size
        )
        mapped = {name: jax.tree.map(function, getattr(self, name)) for name in names}
        return self._replace(window=window, **mapped)

    def beside(self, other: "Units") -> "Units":
        """For telling whether a value is wild: its own extremes, against the rows of both."""
        learnt = _capped_sum(self.learnt, other.learnt)
        return self._replace(extremes=self.extremes.beside(other.extremes), learnt=learnt)

    def merge(self, other: "Units", between: Array) -> "Units":
        """If each has met a single row, only the step `between` those gives the rows a length."""
        is_first = (self.weight + other.weight == 0) & between.any()
        return self._replace(
            extremes=self.extremes.merge(other.extremes),
            log_spacings=self.log_spacings + other.log_spacings,
            spacings=self.spacings + other.spacings,
            squares=self.squares + other.squares + is_first * between**2,
            weight=self.weight + other.weight + is_first,
            learnt=_capped_sum(self.learnt, other.learnt),
        )


def usual_count(squares: ArrayLike, largest: Array) -> Array:
    """About how many entries of a normal column have this sum of squares and this largest one."""
    return ratio(_RANGE_IN_SPREADS**2 * jnp.asarray(squares, largest.dtype), largest**2)


def _capped_sum(first: Array, second: Array) -> Array:
    """The sum of two counts, held at 2³⁰ so that it cannot overflow."""
    return jnp.minimum(first, 2**30 - second) + second


def _median(values: Array) -> Array:
    """The lower median of the values above 0, by bisection, which is far faster than a sort."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)  # They keep the order.
    rank = jnp.sum(values > 0) // 2

    def halve(step: Array, bound: Array) -> Array:
        higher = bound + (1 << 30 - step).astype(jnp.int32)
        return jnp.where(jnp.sum(bits >= higher) > rank, higher, bound)

    bound = lax.fori_loop(0, 24, halve, varying_as(values, jnp.int32(0)))
    return jnp.min(jnp.where(bits >= bound, values, jnp.inf))
