"""Which columns of sparse rows a sketch relates.

Correlations can be learnt only among columns that recur. So the sketch has a fixed number of
slots, which columns take as they are met. If some found none, then at the next shrink the columns
that its rows hardly touch give theirs up. A column with no slot is known by the diagonal alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import matmul
from jaxsketch.arms import pick
from jaxsketch.estimators._regressions import Model

_FREED = 4  # At most one slot in so many is given up at a shrink.


class Rest(NamedTuple):
    """The columns that have no slot. They are not centred."""

    slots: Array  # (d,): each column's slot, or the number of slots if it has none
    columns: Array  # (h,): each slot's column, or d if it is free
    free: Array  # (h,): the slots that were free at the last shrink, and then h
    asked: Array  # (): how often a slot has been asked for since
    table: Array  # (d, R + 1): each ridge's weights, and the sum of squares. Stale for a slot.
    levels: Array  # (R,): what each ridge adds to the mean reward, to make up for these columns

    @classmethod
    def of(cls, dim: int, slots: int, ridges: int, dtype: Any) -> "Rest":
        places = jnp.full(dim, slots, jnp.int32), jnp.full(slots, dim, jnp.int32)
        free = jnp.arange(slots, dtype=jnp.int32), jnp.int32(0)
        return cls(*places, *free, jnp.zeros((dim, ridges + 1), dtype), jnp.zeros(ridges, dtype))


def admit(model: Model, columns: Array, wanted: Array) -> Model:
    """Give free slots to the `wanted` columns. The rows are zero there, so no factor moves."""
    rest, dim, count = model.rest, len(model.rest.slots), len(model.rest.columns)
    wanted &= pick(rest.slots, columns) == count
    turns = rest.asked + jnp.cumsum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted & (turns <= count), rest.free[turns - 1], count)
    known = pick(rest.table, columns)
    rest = rest._replace(
        slots=rest.slots.at[jnp.where(wanted, columns, dim)].set(places, mode="drop"),
        columns=rest.columns.at[places].set(columns, mode="drop"),
        asked=turns[-1],
    )
    diagonal = model.sketch.diagonal.at[places].set(known[:, -1], mode="drop")
    weights = model.weights.at[:, places].set(known[:, :-1].T, mode="drop")
    return model._replace(
        sketch=model.sketch._replace(diagonal=diagonal), weights=weights, rest=rest
    )


def strengths(model: Model) -> Array:
    """(h,): the part of each column's squares that is in the rows, or in the centre."""
    return jnp.sum(jnp.square(model.sketch.rows), axis=0) + model.seen * model.centre[0, :-1] ** 2


def make_room(model: Model, is_wanted: bool = False) -> Model:
    """If a column was turned away since the last shrink, free as many slots as were asked for."""
    rest, count = model.rest, len(model.rest.columns)
    if count == len(rest.slots):
        return evict(model, jnp.zeros(count, bool))
    ranks = jnp.where(rest.columns < len(rest.slots), lax.stop_gradient(strengths(model)), -1)
    weakest = lax.top_k(-ranks, count // _FREED)[1]
    was_short = rest.asked > jnp.sum(rest.free < count)
    leave = is_wanted | was_short & (jnp.arange(len(weakest)) < rest.asked)
    return evict(model, jnp.zeros(count, bool).at[weakest].set(leave))


def evict(model: Model, leaving: Array) -> Model:
    """Free these slots. The sketch's factors are then due to be made afresh."""
    rest, dim, count = model.rest, len(model.rest.slots), len(leaving)
    gone, left = jnp.where(leaving, rest.columns, dim), jnp.where(leaving, dim, rest.columns)
    squares = model.sketch.diagonal + strengths(model)
    known = jnp.concatenate([model.weights.T, squares[:, None]], axis=1)
    rest = Rest(
        slots=rest.slots.at[gone].set(count, mode="drop"),
        columns=left,
        free=jnp.flatnonzero(left == dim, size=count, fill_value=count).astype(jnp.int32),
        asked=jnp.zeros_like(rest.asked),
        table=rest.table.at[gone].set(known, mode="drop"),
        levels=rest.levels - matmul(model.weights, leaving * model.centre[0, :-1]),
    )
    emptied = map_slots(model, lambda x: jnp.where(jnp.broadcast_to(leaving, x.shape), 0, x))
    return emptied._replace(rest=rest)


def align(a: Model, b: Model) -> tuple[Model, Model]:
    """Both take the columns of `a`, in its slots, and the other's strongest while there is room."""
    dim, count = len(a.rest.slots), len(a.rest.columns)
    theirs = b.rest.columns[jnp.argsort(-lax.stop_gradient(strengths(b)))]
    a = admit(a, jnp.minimum(theirs, dim - 1), theirs < dim)
    ours = jnp.minimum(a.rest.columns, dim - 1)
    b = evict(b, a.rest.slots.at[b.rest.columns].get(mode="fill", fill_value=count) == count)
    b = admit(b, ours, a.rest.columns < dim)
    places = jnp.where(a.rest.columns < dim, b.rest.slots[ours], count)
    return a, map_slots(b, lambda x: x.at[..., places].get(mode="fill", fill_value=0))


def map_slots(model: Model, function: Callable[[Array], Array]) -> Model:
    """Apply `function` to each array that has a last axis of slots."""
    held = model.sketch
    return model._replace(
        sketch=held._replace(rows=function(held.rows), diagonal=function(held.diagonal)),
        weights=function(model.weights),
        centre=model.centre.at[:, :-1].set(function(model.centre[:, :-1])),
    )
