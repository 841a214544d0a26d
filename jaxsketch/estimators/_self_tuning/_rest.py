"""The columns of sparse rows that have no slot. Each is regressed alone, and is not centred."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import matmul, ratio, squared_norm
from jaxsketch.arms import pick
from jaxsketch.estimators._self_tuning._evidence import GRID
from jaxsketch.estimators._self_tuning._extremes import WILD
from jaxsketch.estimators._self_tuning._units import Scales, usual_count


class Columns(NamedTuple):
    """What is known of some columns."""

    weights: Array  # (..., R)
    squares: Array  # (...): the sum of the squared entries
    largest: Array  # (...): the largest entry in size, which stands for the range

    @property
    def is_confirmed(self) -> Array:
        """Whether several entries were about as large as the largest."""
        return self.squares > 2 * self.largest**2

    def meeting(self, values: Array) -> "Columns":
        """With these entries. A lone earlier one that dwarfs them was wild, and is forgotten."""
        sizes = jnp.abs(values)
        is_kept = self.is_confirmed | (sizes == 0) | (self.largest < WILD * sizes)
        weights, squares = self.weights * is_kept[..., None], self.squares * is_kept
        return Columns(weights, squares, jnp.maximum(self.largest * is_kept, sizes))

    def units(self, scales: Scales) -> Array:
        rows = usual_count(self.squares, self.largest)
        return scales.units(self.largest, self.largest, self.is_confirmed, rows)

    def precisions(self, scales: Scales, decay: Array) -> Array:
        """(..., R): the diagonal of V at each ridge, where a discount has left `decay` of those.

        Until there are scales, a column is held back by a large ridge in its own unit.
        """
        own = scales.of_units(self.units(scales))
        own = decay * jnp.where(scales.are_known | (self.largest == 0), own, WILD * self.largest**2)
        grid = jnp.broadcast_to(GRID.astype(own.dtype), self.weights.shape)
        return grid * own[..., None] + self.squares[..., None]

    def length(self, values: Array, scales: Scales) -> Array:
        """What these entries add to the part of `Units.lengths` that may show a row to be wild."""
        unmagnified = scales.of_units(jnp.maximum(self.units(scales), scales.median))
        return jnp.sum(jnp.where(self.largest > 0, values**2 / unmagnified, 0))


class Entries(NamedTuple):
    """Those entries of a played row whose columns have no slot, among zeros."""

    columns: Array  # (e,)
    values: Array  # (e,)
    known: Columns
    # Of the row as it enters the regression.
    squares: Any = None  # (e,)
    length: Any = None  # (): its squared length, with each column in its unit
    solved: Any = None  # (e, R): V⁻¹x
    leverages: Any = None  # (R,): x'V⁻¹x

    def scaled(self, counts: Array, scale: Array, scales: Scales, decay: Array) -> "Entries":
        """With the other fields, for a row that enters the regression times `scale`."""
        values = jnp.where(counts, self.values, 0)
        known, row = self.known.meeting(values), scale * values
        precisions = known.precisions(scales, decay)
        # A larger entry may show the unit to be larger, and so shrink what was learnt before.
        kept = jnp.minimum(self.known.precisions(scales, decay) / precisions, 1)
        known, solved = known._replace(weights=kept * known.weights), row[:, None] / precisions
        length = squared_norm(ratio(row, known.units(scales)))
        return Entries(self.columns, values, known, row**2, length, solved, matmul(row, solved))


class Rest(NamedTuple):
    slots: Array  # (d,): each column's slot, or the number of slots if it has none
    columns: Array  # (h,): each slot's column, or d if it is free
    free: Array  # (h,): the slots that were free at the last shrink, and then h
    asked: Array  # (): how often a slot has been asked for since
    table: Array  # (d, R + 3): each column's `Columns`, and the `epoch` in which it was written
    epoch: Array  # (): weights of an earlier epoch count as 0, so clearing them costs nothing
    levels: Array  # (R,): what each ridge adds to the mean reward, to make up for these columns
    squares: Array  # (): as `Units.squares`, but summed over these columns, each in its unit

    @classmethod
    def empty(cls, dim: int, slots: int, dtype: Any) -> "Rest":
        places = jnp.full(dim, slots, jnp.int32), jnp.full(slots, dim, jnp.int32)
        free = jnp.arange(slots, dtype=jnp.int32), jnp.int32(0)
        shapes = (dim, len(GRID) + 3), (), len(GRID), ()
        return cls(*places, *free, *(jnp.zeros(shape, dtype) for shape in shapes))

    def read(self, columns: Array | None = None) -> Columns:
        """These columns, or all. The entry of a column that has a slot is out of date."""
        found = self.table if columns is None else pick(self.table, columns)
        weights = jnp.where(found[..., -1:] == self.epoch, found[..., :-3], 0)
        return Columns(weights, found[..., -3], found[..., -2])

    def write(self, known: Columns, columns: Array | None = None) -> "Rest":
        """Write these columns, or all. An index of d is skipped."""
        epochs = jnp.full_like(known.squares, self.epoch)
        found = jnp.concatenate([known.weights, jnp.stack([*known[1:], epochs], axis=-1)], axis=-1)
        table = found if columns is None else self.table.at[columns].set(found, mode="drop")
        return self._replace(table=table)

    def without_weights(self, is_wild: Array) -> "Rest":
        return self._replace(epoch=self.epoch + is_wild, levels=jnp.where(is_wild, 0, self.levels))

    def expected(self, entries: Entries) -> Array:
        """(R,): what these entries add to each ridge's mean."""
        return self.levels + matmul(entries.values, entries.known.weights)

    def learn(self, entries: Entries, gains: Array, step: Array, novelty: Array) -> "Rest":
        """Move the weights by `gains` (R,) times V⁻¹x, and the levels by Welford's `step`."""
        known = entries.known._replace(
            weights=entries.known.weights + entries.solved * gains[None],
            squares=entries.known.squares + entries.squares,
        )
        written = jnp.where(entries.values != 0, entries.columns, len(self.slots))
        return self.write(known, written)._replace(
            levels=self.levels - step * self.expected(entries._replace(known=known)),
            squares=self.squares + novelty * entries.length,
        )

    def age(self, discount: Array) -> "Rest":
        return self._replace(
            table=self.table.at[:, -3].multiply(discount), squares=self.squares * discount
        )

    def restored(self, before: Scales, decay: Array, after: Scales) -> "Rest":
        """Move the weights back to the full ridge, after a discount has lowered it."""
        known = self.read()
        kept = known.precisions(before, decay) / known.precisions(after, jnp.ones_like(decay))
        return self.write(known._replace(weights=known.weights * jnp.minimum(kept, 1)))

    def merge(self, other: "Rest", scales: Scales, share: Array) -> "Rest":
        """Pool the columns of two models that have the same slots. `share` is that of `other`."""
        a, b, one = self.read(), other.read(), jnp.ones_like(share)
        both = Columns(a.weights, a.squares + b.squares, jnp.maximum(a.largest, b.largest))
        moments = sum(
            both._replace(squares=own.squares).precisions(scales, one) * own.weights
            for own in (a, b)
        )
        return self.write(both._replace(weights=moments / both.precisions(scales, one)))._replace(
            levels=self.levels + share * (other.levels - self.levels),
            squares=self.squares + other.squares,
        )
