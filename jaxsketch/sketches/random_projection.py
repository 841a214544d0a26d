"""The exact sketch of rows that a fixed random projection has shortened."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype, matmul, solve
from jaxsketch._core._pytree import checked, choose, pytree, static
from jaxsketch.arms import Arms, dense, dot
from jaxsketch.sketches._many_arms import project
from jaxsketch.sketches.base import Distribution, Fit, Sketch, add_row
from jaxsketch.sketches.exact import exact


@checked
class ProjectionState(NamedTuple):
    projection: Array | None  # (m, d); None where m ≥ d, since the rows are short already
    inner: Any  # The exact sketch of the projected rows.


State = ProjectionState


@pytree
class RandomProjection(Sketch[State]):
    inner: Sketch
    size: int = static()

    name = "random_projection"
    takes_sparse_arms = True

    @property
    def ridge(self) -> Any:
        return self.inner.ridge

    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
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

    def widths(self, state: State, arms: Arms, ridge: ArrayLike | None = None) -> Array:
        return self.inner.widths(state.inner, _project(state, arms), ridge)

    def solve(
        self,
        state: State,
        vectors: Arms,
        index: ArrayLike | None = None,
        ridge: ArrayLike | None = None,
    ) -> Array:
        return _lift(state, self.inner.solve(state.inner, _project(state, vectors), index, ridge))

    def sample(
        self,
        key: Array,
        state: State,
        dim: int,
        ridge: ArrayLike | None = None,
        distribution: Distribution = jax.random.normal,
    ) -> Array:
        return _lift(
            state, self.inner.sample(key, state.inner, min(self.size, dim), ridge, distribution)
        )

    def append(
        self, state: State, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> State:
        inner = add_row(self.inner, state.inner, _project(state, vectors), index, weight)
        return state._replace(inner=inner)

    def fit(self, state: State, rows: Arms, targets: Array, weights: Array) -> Fit:
        errors, zeros = targets - dot(rows, weights), jnp.zeros_like(weights[: self.size])
        inner, change, gain = self.inner.fit(state.inner, _project(state, rows), errors, zeros)
        return Fit(state._replace(inner=inner), weights + _lift(state, change), gain)

    def join(self, a: State, b: State, weights: Array, others: Array) -> Fit:
        fit = self.inner.join(a.inner, b.inner, _lower(a, weights), _lower(a, others))
        joined = Fit(a._replace(inner=fit.state), _lift(a, fit.weights), fit.information)
        if a.projection is None:
            return joined
        invalid = jax.tree.map(lambda x: x * jnp.nan if x.dtype.kind == "f" else x, joined)
        return choose(jnp.all(a.projection == b.projection), joined, invalid)

    def _check_merge(self, a: State, b: State) -> None:
        if a.projection is None or _checks.is_traced(same := a.projection == b.projection):
            return
        if not jnp.all(same):
            raise ValueError(
                "These states cannot be merged: their random projections were drawn from "
                "different keys. Give both the same key at init."
            )

    def _prior_correction(self, state: State, weights: Array) -> Array:
        return _lift(state, self.inner._prior_correction(state.inner, _lower(state, weights)))

    def dim(self, state: State) -> int:
        return (
            self.inner.dim(state.inner) if state.projection is None else state.projection.shape[-1]
        )

    @property
    def can_forget(self) -> bool:
        return self.inner.can_forget

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"sketch_size": self.size}

    def period(self, state: State) -> int:
        return self.inner.period(state.inner)

    def pending(self, state: State) -> Array:
        return self.inner.pending(state.inner)

    def compact(self, state: State) -> State:
        return state._replace(inner=self.inner.compact(state.inner))

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        inner, factor = self.inner.forget(state.inner, discount)
        return state._replace(inner=inner), factor

    def _rank(self, state: State, dim: int) -> int:
        return min(self.size, dim)

    def _distance(self, state: State, parameter: Array, reward_sum: Array) -> Array:
        if state.projection is None:
            return self.inner._distance(state.inner, parameter, reward_sum)
        # The ellipsoid is flat: it has no width along what the projection loses.
        return jnp.asarray(jnp.inf, parameter.dtype)


def _project(state: State, vectors: Arms) -> Array:
    if state.projection is None:
        return dense(vectors)
    return project(state.projection, vectors.astype(state.projection.dtype))


def _lift(state: State, weights: Array) -> Array:
    """The weights on x that act as `weights` do on Px."""
    return weights if state.projection is None else matmul(weights, state.projection)


def _lower(state: State, weights: Array) -> Array:
    """Undo `_lift`."""
    if state.projection is None:
        return weights
    projection = jax.lax.stop_gradient(state.projection)
    inverse = solve(matmul(projection, projection.T), jnp.eye(len(projection), dtype=weights.dtype))
    return matmul(inverse, matmul(projection, weights))


def random_projection(
    sketch_size: int, ridge: Any = 1.0, *, can_forget: bool = False
) -> RandomProjection:
    """Ridge regression on Px, where P has `sketch_size` rows of N(0, 1 / `sketch_size`) entries.

    P is drawn once, from the key of `init`. With d rows or more it is the identity.

    Args:
        sketch_size: m.
        ridge: λ > 0. It may be traced.
        can_forget: as in `exact`. A discount needs it.

    Returns:
        A sketch, whose state has the `projection`.

    References:
        Yu, Lyu and King, "CBRAP: Contextual Bandits with Random Projection", 2017.

    Examples:
        >>> js.sketches.random_projection(4).init(100, key=jax.random.key(0)).projection.shape
        (4, 100)
    """
    size = _checks.count("sketch_size", sketch_size)
    return RandomProjection(exact(ridge, can_forget=can_forget), size)
