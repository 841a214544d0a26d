"""Which columns of sparse rows a sketch relates.

Correlations can be learnt only among columns that recur. So the sketch has a fixed number of
slots, which columns take as they are met. If some found none, then at the next shrink the columns
that its rows hardly touch give theirs up. A column with no slot is known by the diagonal alone.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import matmul, ratio, squared_norm
from jaxsketch.arms import Arms, SparseArms, pick
from jaxsketch.estimators._self_tuning._model import Model
from jaxsketch.estimators._self_tuning._rest import Columns, Rest

_FREED = 4  # At most one slot in so many is given up at a shrink.


def as_sparse(arms: Arms) -> SparseArms:
    if isinstance(arms, SparseArms):
        return arms
    dim = arms.shape[-1]
    return SparseArms(jnp.broadcast_to(jnp.arange(dim, dtype=jnp.int32), arms.shape), arms, dim)


def split(rest: Rest, arms: SparseArms) -> tuple[Array, Array]:
    """The arms as dense rows (K, h) of the slots, and their other entries (K, e) among zeros."""
    places, count = pick(rest.slots, arms.indices), len(rest.columns)

    def spread(places: Array, values: Array) -> Array:
        zeros = jnp.zeros(count, arms.dtype)
        return zeros.at[places].add(values, mode="drop", wrap_negative_indices=False)

    return jax.vmap(spread)(places, arms.values), jnp.where(places < count, 0, arms.values)


def admit(model: Model, columns: Array, wanted: Array) -> Model:
    """Give free slots to the `wanted` columns. The rows are zero there, so no factor moves."""
    rest, units, regression = model.rest, model.units, model.regression
    dim, count, scales = len(rest.slots), len(rest.columns), units.scales
    wanted &= pick(rest.slots, columns) == count
    turns = rest.asked + jnp.cumsum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted & (turns <= count), rest.free[turns - 1], count)
    known = rest.read(columns)

    def put(array: Array, values: Array) -> Array:
        return array.at[places].set(values, mode="drop")

    own, posterior = scales.of_units(known.units(scales)), regression.posterior
    inverses = 1 / known.precisions(scales, regression.decay)[:, regression.choice]
    highest = jnp.where(known.largest > 0, known.largest, pick(units.extremes.highest, places))
    return model._replace(
        regression=regression._replace(
            diagonal=put(regression.diagonal, known.squares),
            weights=put(regression.weights, known.weights),
            scales=put(regression.scales, jnp.zeros_like(own)),
            posterior=posterior._replace(inverse=put(posterior.inverse, inverses)),
        ),
        units=units._replace(
            extremes=units.extremes._replace(highest=put(units.extremes.highest, highest)),
            scales=scales._replace(columns=put(scales.columns, own)),
        ),
        rest=rest._replace(
            slots=rest.slots.at[jnp.where(wanted, columns, dim)].set(places, mode="drop"),
            columns=put(rest.columns, columns),
            asked=turns[-1],
        ),
    )


def make_room(model: Model, is_wanted: bool = False) -> Model:
    """If a column was turned away since the last shrink, free as many slots as were asked for."""
    rest, count = model.rest, len(model.rest.columns)
    if count == len(rest.slots):
        return evict(model, jnp.zeros(count, bool))
    weakest = lax.top_k(-_ranks(model), count // _FREED)[1]
    was_short = rest.asked > jnp.sum(rest.free < count)
    leave = is_wanted | was_short & (jnp.arange(len(weakest)) < rest.asked)
    return evict(model, jnp.zeros(count, bool).at[weakest].set(leave))


def evict(model: Model, leaving: Array) -> Model:
    """Free these slots, just after a refit. The factor is then due to be made afresh."""
    rest, units, regression = model.rest, model.units, model.regression
    dim, count = len(rest.slots), len(leaving)
    gone, left = jnp.where(leaving, rest.columns, dim), jnp.where(leaving, dim, rest.columns)
    largest = jnp.maximum(jnp.maximum(units.extremes.highest, -units.extremes.lowest), 0)
    known = Columns(regression.weights, regression.diagonal + _strengths(model), largest)
    rest = rest.write(known, gone)._replace(
        slots=rest.slots.at[gone].set(count, mode="drop"),
        columns=left,
        free=jnp.flatnonzero(left == dim, size=count, fill_value=count).astype(jnp.int32),
        asked=jnp.zeros_like(rest.asked),
        levels=rest.levels - matmul(leaving * model.centre.value, regression.weights),
        squares=rest.squares
        + units.scales.length * jnp.sum(leaving * units.squares / units.scales.columns),
    )
    return model.without_columns(leaving)._replace(rest=rest)


def align(a: Model, b: Model) -> tuple[Model, Model]:
    """Both take the columns of `a`, in its slots, and the other's strongest while there is room."""
    a, b = make_room(a, is_wanted=True), make_room(b)
    dim, count = len(a.rest.slots), len(a.rest.columns)
    theirs = b.rest.columns[jnp.argsort(-_ranks(b))]
    a = admit(a, jnp.minimum(theirs, dim - 1), theirs < dim)
    ours = jnp.minimum(a.rest.columns, dim - 1)
    b = evict(b, a.rest.slots.at[b.rest.columns].get(mode="fill", fill_value=count) == count)
    b = admit(b, ours, a.rest.columns < dim)
    places = jnp.where(a.rest.columns < dim, b.rest.slots[ours], count)

    def moved(array: Array) -> Array:
        return array.at[places].get(mode="fill", fill_value=0)

    regression = b.regression._replace(scales=moved(b.regression.scales))
    return a, b._replace(regression=regression).map_columns(moved)


def _strengths(model: Model) -> Array:
    """(h,): the part of each column's squares that is in the rows, or in the centre."""
    return squared_norm(model.regression.loadings) + model.seen * model.centre.value**2


def _ranks(model: Model) -> Array:
    """(h,): the strengths in the columns' units, and -1 for a free slot."""
    ranks = lax.stop_gradient(ratio(_strengths(model), model.units.scales.columns))
    return jnp.where(model.rest.columns < len(model.rest.slots), ranks, -1)
