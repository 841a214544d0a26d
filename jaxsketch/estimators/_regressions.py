"""Recursive least squares with a free intercept, at several ridges that share one sketch.

Rows and rewards are centred as they come, by Welford's steps. That is what an intercept with no
ridge does, and it keeps an offset in either out of the sketch and out of the rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import compensated_add, matmul, root, squared_norm
from jaxsketch._core._pytree import pytree
from jaxsketch.arms import Arms, dense
from jaxsketch.estimators._ridges import at_ridges
from jaxsketch.sketches._many_arms import in_chunks
from jaxsketch.sketches.base import Distribution, Sketch

_ROWS_IN_A_BLOCK = 16  # For a sketch with no period of its own.


class Model(NamedTuple):
    sketch: Any
    ridges: Array  # (R,): zeros until two rows have differed
    weights: Array  # (R, d)
    centre: Array  # (2, d + 1): the mean row and then the mean reward; and their carry
    seen: Array  # (): the rounds, each by its weight
    rest: Any = None  # For sparse arms: the columns that the sketch has no slot for; see `_slots`.
    block: Any = None  # For sparse arms: products that are cached through a block; see `_steps`.


class Forecast(NamedTuple):
    """Of K arms, at one ridge. The mean reward and its uncertainty are left out."""

    mean: Array
    width: Array
    draw: Callable[[Array, Distribution], Array]


class Surprise(NamedTuple):
    """What a round told each ridge, before it was learnt."""

    errors: Array  # (R,)
    leverages: Array  # (R,): an error's variance is 1 + this, in units of the noise's


@pytree
class Regressions:
    sketch: Sketch

    def init(self, dim: int, count: int, key: Array | None, dtype: Any) -> Model:
        held = self.sketch.init(dim, key=key, dtype=dtype)
        held = at_ridges(self.sketch).start(held, count)
        shapes = count, (count, dim), (2, dim + 1), ()
        return Model(held, *(jnp.zeros(shape, dtype) for shape in shapes))

    def dim(self, model: Model) -> int:
        return model.weights.shape[-1]

    def level(self, model: Model, origin: Array) -> Array:
        """The mean reward, less `origin`."""
        return model.centre[0, -1] - origin + model.centre[1, -1]

    def weights(self, model: Model, index: Array) -> Array:
        return model.weights[index]

    def forecast(self, model: Model, arms: Arms, index: Array) -> Forecast:
        sketch, held, ridge = at_ridges(self.sketch).one(model.sketch, usable(model), index)

        def centred(ask: Callable[[Array], Any]) -> Any:
            return in_chunks(lambda some: ask(dense(some) - model.centre[:1, :-1]), arms)

        def believe(rows: Array) -> tuple[Array, Array]:
            return matmul(rows, model.weights[index]), sketch.widths(held, rows, ridge)

        def draw(key: Array, distribution: Distribution) -> Array:
            sample = sketch.sample(key, held, arms.shape[1], ridge, distribution)
            return centred(lambda rows: matmul(rows, sample))

        mean, width = centred(believe)
        return Forecast(mean, width, draw)

    def distance(self, model: Model, row: Arms) -> Array:
        """The squared length of the row, as it would enter the sketch."""
        return model.seen / (model.seen + 1) * squared_norm(dense(row) - model.centre[0, :-1])

    def learn(
        self, model: Model, row: Arms, reward: Array, weight: Array, trust: Array
    ) -> tuple[Model, Surprise]:
        """`weight` is 1 or 0. `trust`, up to 1, weighs what the round says of the weights."""
        after, change, step = self.recentre(model, dense(row), reward, weight)
        centred = root(trust * step * model.seen) * change
        after, errors, leverages = self._fit(after, centred[:-1], centred[-1], weight)
        return after, Surprise(errors, leverages)

    def recentre(
        self, model: Model, row: Array, reward: Array, weight: Array
    ) -> tuple[Model, Array, Array]:
        """Welford's step. Also the row and reward less the old centre, and the step's length."""
        change = jnp.where(weight > 0, jnp.append(row, reward) - model.centre[0], 0)
        step = weight / (model.seen + 1)
        centre = jnp.stack(compensated_add(model.centre[0], model.centre[1], step * change))
        return model._replace(centre=centre, seen=model.seen + weight), change, step

    def age(self, model: Model, discount: Array) -> Model:
        """The ridges age with the rows, which costs nothing, until `compact` restores them."""
        held, factor = at_ridges(self.sketch).age(model.sketch, discount)
        aged = {"ridges": model.ridges * factor, "seen": model.seen * factor}
        return model._replace(sketch=held, **aged)

    def period(self, model: Model) -> int:
        return self.sketch.period(model.sketch) or _ROWS_IN_A_BLOCK

    def compact(self, model: Model, ridges: Array) -> Model:
        """Do the sketch's own work, and `move` to these ridges."""
        return self.move(model._replace(sketch=self.sketch.compact(model.sketch)), ridges)

    def move(self, model: Model, ridges: Array) -> Model:
        pulled = (model.ridges - ridges)[:, None] * model.weights
        return self._pull(model._replace(ridges=ridges), model.sketch, pulled)

    def merge(self, a: Model, b: Model, ridges: Array) -> Model:
        return self.join(self.compact(a, ridges), self.compact(b, ridges), jnp.zeros_like(ridges))

    def join(self, a: Model, b: Model, gaps: Array) -> Model:
        """The rows of `b` become rounds that pay what it expects, as does the step between the two.

        Both are compact, at the same ridges. `gaps` (R,) is added to the mean reward of `b`.
        """
        sketch, dim, ridges = self.sketch, a.weights.shape[1], a.ridges
        count, change = a.seen + b.seen, b.centre[0] - a.centre[0]
        share = b.seen / jnp.where(count > 0, count, 1)
        rows, scale = sketch.rows(b.sketch, dim), root(a.seen * share)
        targets = jnp.concatenate([matmul(rows, b.weights.T), scale * (change[-1] + gaps[None])])
        rows = jnp.concatenate([rows, scale * change[None, :-1]])

        size = self.period(a)
        blocks = [jnp.pad(x, ((0, -len(x) % size), (0, 0))) for x in (rows, targets)]

        def fit_row(model: Model, example: tuple[Array, Array]) -> tuple[Model, None]:
            return self._fit(model, *example, jnp.ones_like(count))[0], None

        def fit_block(model: Model, block: Any) -> tuple[Model, None]:
            return Regressions.compact(self, lax.scan(fit_row, model, block)[0], ridges), None

        model = lax.scan(fit_block, a, tuple(x.reshape(-1, size, x.shape[1]) for x in blocks))[0]
        # The rows leave out the ridge and the rest of the floor, which the other counted too.
        rest = jnp.broadcast_to(sketch.floor(b.sketch) - sketch.ridge, (1, dim))
        pulled = ridges[:, None] * b.weights + rest * (b.weights - model.weights)
        model = self._pull(model, sketch.merge_floors(model.sketch, b.sketch), pulled)
        return model._replace(centre=a.centre.at[0].add(share * change), seen=count)

    def _fit(
        self, model: Model, row: Array, targets: Array, weight: Array
    ) -> tuple[Model, Array, Array]:
        held, leverages, solved = at_ridges(self.sketch).add(
            model.sketch, usable(model), row, weight
        )
        errors = targets - matmul(model.weights, row)
        weights = model.weights + (errors / (1 + leverages))[:, None] * solved
        return model._replace(sketch=held, weights=weights), errors, leverages

    def _pull(self, model: Model, held: Any, pulled: Array) -> Model:
        """With the sketch `held`, add V⁻¹ `pulled` (R, d) to the weights."""
        shared, ridges = at_ridges(self.sketch), usable(model)
        held = shared.prepare(held, ridges)
        weights = model.weights + shared.solve(held, ridges, pulled)
        return model._replace(sketch=held, weights=weights)


def usable(model: Model) -> Array:
    return jnp.where(model.ridges > 0, model.ridges, 1)
