"""Least squares on sparse rows, at a cost that does not grow with d.

Among the columns that have a slot (see `_slots`) it is the method of `_steps`, and a row's entries
pick its product with B.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import einsum, matmul, root, squared_norm
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import Arms, SparseArms, pick
from jaxsketch.estimators import _slots
from jaxsketch.estimators._regressions import Forecast, Model, Regressions, Surprise, usable
from jaxsketch.estimators._ridges import at_ridges
from jaxsketch.estimators._steps import (
    Block,
    close_block,
    fit_by_steps,
    measure,
    open_block,
    scales_at,
    scales_of,
)
from jaxsketch.sketches._many_arms import in_chunks
from jaxsketch.sketches.base import Distribution
from jaxsketch.sketches.diagonal_low_rank import DiagonalLowRank


class _Placed(NamedTuple):
    """Sparse rows, (..., e) each, divided between the slots and the rest."""

    places: Array
    inside: Array  # The values that have a slot, and zeros
    outside: Array  # The other values, and zeros
    slotted: Array  # (..., h), less any centre that was given


@pytree
class SparseRegressions(Regressions):
    sketch: DiagonalLowRank
    slots: int = static()
    ages: bool = static()  # Then the ridge must be restored in every column, at O(d).

    def init(self, dim: int, count: int, key: Array | None, dtype: Any) -> Model:
        slots = min(self.slots, dim)
        model = super().init(slots, count, key, dtype)
        return open_block(model._replace(rest=_slots.Rest.of(dim, slots, count, dtype)))

    def dim(self, model: Model) -> int:
        return model.rest.slots.shape[-1]

    def weights(self, model: Model, index: Array) -> Array:
        others, own = model.rest.table[:, index], close_block(model).weights[index]
        return others.at[model.rest.columns].set(own, mode="drop")

    def forecast(self, model: Model, arms: Arms, index: Array) -> Forecast:
        arms, rest = _sparse(arms), model.rest

        def draw(key: Array, distribution: Distribution) -> Array:
            key, other = jax.random.split(key)
            sketch, held, _ = at_ridges(self.sketch).one(model.sketch, usable(model), index)
            sample = sketch.sample(key, held, len(rest.columns), None, distribution)

            def of_column(column: Array) -> Array:
                return distribution(jax.random.fold_in(other, column), (), arms.dtype)

            squares, places = (
                pick(rest.table, arms.indices)[..., -1],
                pick(rest.slots, arms.indices),
            )
            own = jnp.vectorize(of_column)(arms.indices) * lax.rsqrt(sketch.ridge + squares)
            errors = jnp.where(places < len(sample), pick(sample, places), own)
            return jnp.sum(arms.values * errors, axis=-1) - matmul(model.centre[0, :-1], sample)

        return Forecast(*in_chunks(functools.partial(_measure, model, index), arms), draw)

    def distance(self, model: Model, row: Arms) -> Array:
        placed = _place(model.rest, _sparse(row))
        others = model.seen / (model.seen + 1) * squared_norm(placed.outside)
        return super().distance(model, placed.slotted) + others

    def learn(
        self, model: Model, row: Arms, reward: Array, weight: Array, trust: Array
    ) -> tuple[Model, Surprise]:
        row = _sparse(row)
        model = _slots.admit(model, row.indices, row.values != 0)
        rest, placed, known = (
            model.rest,
            _place(model.rest, row),
            pick(model.rest.table, row.indices),
        )
        after, change, step = self.recentre(model, placed.slotted, reward, weight)
        scale, values, weights = root(trust * step * model.seen), placed.outside, known[:, :-1]
        solved = scale * values[:, None] / (usable(model)[None] + known[:, -1:])
        target = scale * (change[-1] - rest.levels - matmul(values, weights))
        others = scale * matmul(values, solved)
        after, surprise = self._fit_slots(after, placed, change[:-1], scale, step, target, others)

        change = solved * (surprise.errors / (1 + surprise.leverages))[None]
        squares = (scale * values[:, None]) ** 2
        table = rest.table.at[row.indices].add(jnp.concatenate([change, squares], axis=1))
        levels = rest.levels - step * (rest.levels + matmul(values, weights + change))
        return after._replace(rest=rest._replace(table=table, levels=levels)), surprise

    def _fit_slots(
        self,
        model: Model,
        placed: _Placed,
        centred: Array,
        scale: Array,
        step: Array,
        targets: Array,
        others: Array,
    ) -> tuple[Model, Surprise]:
        """Learn from `scale` × `centred`, which has moved the centre by `step` times itself."""
        block, row, scales = model.block, scale * centred, scales_of(model)
        is_new = jnp.arange(len(model.sketch.rows)) == self.sketch._slot(model.sketch)
        products = _products(block, placed._replace(slotted=centred), scales, block.centres)
        newest = matmul(scales, row * model.centre[0, :-1])[:, None]
        centres = jnp.where(is_new[None], newest, block.centres + step * products)
        model = model._replace(block=block._replace(centres=centres))
        return fit_by_steps(self.sketch, model, row, scale * products, step > 0, targets, others)

    def age(self, model: Model, discount: Array) -> Model:
        table, (loadings, centres, steps) = model.rest.table, model.block
        rest, shrunk = model.rest._replace(table=table.at[:, -1].multiply(discount)), root(discount)
        block = Block(loadings * shrunk, centres / jnp.where(shrunk > 0, shrunk, 1), steps * shrunk)
        return super().age(model, discount)._replace(rest=rest, block=block)

    def compact(self, model: Model, ridges: Array, makes_room: bool = False) -> Model:
        model = close_block(_restore(model, ridges) if self.ages else model)
        model = model._replace(sketch=self.sketch.compact(model.sketch))
        return open_block(self.move(_slots.make_room(model, makes_room), ridges))

    def merge(self, a: Model, b: Model, ridges: Array) -> Model:
        a, b = _slots.align(self.compact(a, ridges, makes_room=True), self.compact(b, ridges))
        (first, u), (second, v) = ((x.rest.table[:, :-1], x.rest.table[:, -1:]) for x in (a, b))
        floor = usable(a)[None]
        weights = ((floor + u) * first + (floor + v) * second) / (floor + u + v)
        gap, total = b.rest.levels - a.rest.levels, a.seen + b.seen
        levels = a.rest.levels + b.seen / jnp.where(total > 0, total, 1) * gap
        rest = a.rest._replace(table=jnp.concatenate([weights, u + v], axis=1), levels=levels)
        return open_block(self.join(a, b, gap)._replace(rest=rest))


def _sparse(arms: Arms) -> SparseArms:
    if isinstance(arms, SparseArms):
        return arms
    dim = arms.shape[-1]
    return SparseArms(jnp.broadcast_to(jnp.arange(dim, dtype=jnp.int32), arms.shape), arms, dim)


def _place(rest: _slots.Rest, rows: SparseArms, centre: Array | None = None) -> _Placed:
    places, count = pick(rest.slots, rows.indices), len(rest.columns)
    inside = jnp.where(places < count, rows.values, 0)

    def spread(places: Array, values: Array) -> Array:
        origin = jnp.zeros(count, rows.dtype) if centre is None else -centre
        return origin.at[places].add(values, mode="drop", wrap_negative_indices=False)

    slotted = (spread if rows.ndim == 1 else jax.vmap(spread))(places, inside)
    return _Placed(places, inside, jnp.where(places < count, 0, rows.values), slotted)


def _measure(model: Model, index: Array, arms: Any) -> tuple[Array, Array]:
    """The arms' means and widths at one ridge."""
    rest, block, ridge = model.rest, model.block, usable(model)[index]
    placed, known = _place(rest, arms, model.centre[0, :-1]), pick(rest.table, arms.indices)
    products = _products(block, placed, scales_at(model, index)[None], block.centres[index][None])
    others = jnp.sum(placed.outside**2 / (ridge + known[..., -1]), axis=1)
    mean, width = measure(model, index, placed.slotted, products, others)
    return mean + (jnp.sum(placed.outside * known[..., index], axis=1) + rest.levels[index]), width


def _products(block: Block, placed: _Placed, scales: Array, centres: Array) -> Array:
    """B D⁻¹(x - c), for many centred rows at one ridge's `scales` (1, h), or for one at all."""
    if placed.places.shape[-1] >= len(block.loadings):
        return matmul(jnp.atleast_2d(placed.slotted) * scales, block.loadings)
    loadings = pick(block.loadings, placed.places)
    if placed.places.ndim == 1:
        return matmul(placed.inside[None] * scales[:, placed.places], loadings) - centres
    return einsum("ke,ken->kn", placed.inside * pick(scales[0], placed.places), loadings) - centres


def _restore(model: Model, ridges: Array) -> Model:
    table, squares = model.rest.table, model.rest.table[:, -1:]
    kept = (usable(model)[None] + squares) / (usable(model._replace(ridges=ridges))[None] + squares)
    return model._replace(rest=model.rest._replace(table=table.at[:, :-1].multiply(kept)))
