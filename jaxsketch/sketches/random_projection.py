"""The whole matrix, of rows that a fixed random map has made short."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype, matmul
from jaxsketch._pytree import pytree, static
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.exact import exact


class ProjectionState(NamedTuple):
    projection: Array | None  # (m, d); None where m ≥ d, since the rows are short already
    inner: Any  # The exact sketch of the projected rows.


State = ProjectionState


@pytree
class RandomProjection(Sketch[State]):
    inner: Sketch
    size: int = static()

    @property
    def ridge(self) -> Any:
        return self.inner.ridge

    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> State:
        dtype = default_dtype(dtype)
        inner = self.inner.init(min(self.size, dim), dtype=dtype)
        if self.size >= dim:
            return State(None, inner)
        key = jax.random.key(0) if key is None else key
        # Drawn in float32, so that a seed gives the same map in either precision.
        normal = jax.random.normal(key, (self.size, dim), jnp.float32)
        return State(normal.astype(dtype) * self.size**-0.5, inner)

    def whiten(self, state: State, vectors: Array) -> Array:
        return self.inner.whiten(state.inner, _project(state, vectors))

    def append(self, state: State, vectors: Array, index: Array | int) -> State:
        return state._replace(inner=self.inner.append(state.inner, _project(state, vectors), index))

    def period(self, state: State) -> int:
        return self.inner.period(state.inner)

    def pending(self, state: State) -> Array:
        return self.inner.pending(state.inner)

    def compact(self, state: State) -> State:
        return state._replace(inner=self.inner.compact(state.inner))

    def noise(self, state: State, draw: Callable[[int], Array], size: int) -> Array:
        return self.inner.noise(state.inner, draw, size)

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        inner, factor = self.inner.forget(state.inner, discount)
        return state._replace(inner=inner), factor

    def rank(self, state: State, dim: int) -> int:
        return min(self.size, dim)

    def distance(self, state: State, parameter: Array, reward_sum: Array) -> Array:
        if state.projection is None:
            return self.inner.distance(state.inner, parameter, reward_sum)
        # The ellipsoid is flat: it has no width along what the projection loses.
        return jnp.asarray(jnp.inf, parameter.dtype)


def _project(state: State, vectors: Array) -> Array:
    if state.projection is None:
        return vectors
    return matmul(state.projection, vectors.astype(state.projection.dtype).T).T


def random_projection(
    sketch_size: int, ridge: Any = 1.0, *, can_forget: bool = False
) -> RandomProjection:
    """Ridge regression on Px, where P has `sketch_size` rows of N(0, 1 / `sketch_size`) entries.

    P is drawn once, from the key of `init`. With d rows or more it is the identity. A discount
    needs `can_forget`, as in `exact`.
    """
    size = _checks.count("sketch_size", sketch_size)
    return RandomProjection(exact(ridge, can_forget=can_forget), size)
