"""One sketch, asked about the same few ridges in every round."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core._pytree import pytree
from jaxsketch.sketches._woodbury import Inverse
from jaxsketch.sketches.base import Sketch, add_row
from jaxsketch.sketches.diagonal_low_rank import DiagonalLowRank, State, scaled


@pytree
class Ridges:
    """Any sketch, asked through `ridge=`.

    Between two calls of `prepare`, the `ridges` (R,) may change only while every row so far was
    zero, or by `age`.
    """

    sketch: Any

    def start(self, state: Any, count: int) -> Any:
        """A fresh state, ready for so many ridges."""
        return state

    def prepare(self, state: Any, ridges: Array) -> Any:
        """The state, ready for these ridges. It is due after any of the sketch's own steps."""
        return state

    def one(self, state: Any, ridges: Array, index: ArrayLike) -> tuple[Any, Any, Array | None]:
        """The sketch, state and `ridge=` that answer for `ridges[index]`."""
        return self.sketch, state, ridges[index]

    def solve(self, state: Any, ridges: Array, vectors: Array) -> Array:
        """V⁻¹x for each ridge and its own vector: (R, d)."""

        def solve(index: Array, vector: Array) -> Array:
            sketch, held, ridge = self.one(state, ridges, index)
            return sketch.solve(held, vector[None], 0, ridge)

        return jax.vmap(solve)(jnp.arange(len(ridges)), vectors)

    def add(self, state: Any, ridges: Array, row: Array, weight: Array) -> tuple[Any, Array, Array]:
        """The state with `row` (d,), and from before it x'V⁻¹x (R,) and V⁻¹x (R, d).

        `weight` is 1, or 0 with a row of zeros.
        """
        sketch, rows = self.sketch, row[None]

        def ask(ridge: Array) -> tuple[Array, Array]:
            return sketch.widths(state, rows, ridge)[0] ** 2, sketch.solve(state, rows, 0, ridge)

        return add_row(sketch, state, rows, 0, weight), *jax.vmap(ask)(ridges)

    def age(self, state: Any, discount: Array) -> tuple[Any, Array]:
        """Multiply X'X by `discount`. The caller multiplies the ridges by the factor returned."""
        return self.sketch.forget(state, discount)


@pytree
class LowRankRidges(Ridges):
    """The ridges share the rows and the diagonal, and each has its own small factor."""

    def start(self, state: State, count: int) -> State:
        return state._replace(factor=jnp.tile(state.factor, (count, 1, 1)))

    def prepare(self, state: State, ridges: Array) -> State:
        def factor(ridge: Array) -> Array:
            return self.sketch._factor(state, ridge, len(state.rows) - self.sketch.block)

        return state._replace(factor=jax.vmap(factor)(ridges))

    def one(self, state: State, ridges: Array, index: ArrayLike) -> tuple[Any, State, None]:
        return self.sketch._with(ridges[index]), state._replace(factor=state.factor[index]), None

    def solve(self, state: State, ridges: Array, vectors: Array) -> Array:
        def solve(inverse: Inverse, vector: Array) -> Array:
            return inverse.split(vector)[1] * inverse.scales

        return self._each(solve, state, ridges, vectors)

    def add(
        self, state: State, ridges: Array, row: Array, weight: Array
    ) -> tuple[State, Array, Array]:
        slot = self.sketch._slot(state)
        borders, leverages, solved = self._each(lambda one: one.take(row, slot), state, ridges)
        return self.sketch._write(state, row, borders, weight), leverages, solved

    def age(self, state: State, discount: Array) -> tuple[State, Array]:
        return scaled(state, discount)

    def _each(self, ask: Callable[..., Any], state: State, ridges: Array, *more: Array) -> Any:
        def one(ridge: Array, factor: Array, *own: Array) -> Any:
            return ask(self.sketch._with(ridge)._inverse(state._replace(factor=factor)), *own)

        return jax.vmap(one)(ridges, state.factor, *more)


def at_ridges(sketch: Sketch) -> Ridges:
    if not isinstance(sketch, DiagonalLowRank):
        return Ridges(sketch)
    # One pass is accurate enough, since the caller scales its ridges to the rows.
    return LowRankRidges(dataclasses.replace(sketch, passes=1))
