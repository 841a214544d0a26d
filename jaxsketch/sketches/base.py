"""The protocol of a sketch, and the defaults that follow from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core._clock import Clocked, compact_if_due
from jaxsketch._core._linalg import gram_eigh, matmul, root, solve, squared_norm, weighted
from jaxsketch._core._optional import accepts
from jaxsketch._core._pytree import Part, choose, is_key
from jaxsketch._core._transforms import compiled, no_derivative, varying_as, with_tangent
from jaxsketch.arms import Arms, SparseArms, as_arms, dense, entries
from jaxsketch.sketches._many_arms import are_few, in_chunks

State = TypeVar("State")
Distribution = Callable[[Array, tuple[int, ...], Any], Array]


class Fit(NamedTuple):
    """A sketch's state and an estimate of the weights, after a batch of rows."""

    state: Any
    weights: Array  # (d,): the estimate of recursive least squares
    information: Array  # (): Σ ln(1 + width²), with each row's width taken just before it came


class Sketch(Clocked[State], Part, abc.ABC):
    """A summary of V = X'X + ridge × I, which is updated as the rows of X arrive.

    A subclass has a `ridge`, and writes `init`, `append` and `whiten`. In place of `whiten` it may
    write `widths`, `solve` and `sample`. Every other method has a default. It may also write
    `forget` for a discount, `fit` for fast batches, `join` for fast merges, and `period`,
    `pending` and `compact` if it does part of its work in blocks.

    Examples:
        >>> sketch = js.sketches.frequent_directions(3, ridge=1.0)
        >>> state = sketch.update(sketch.init(4), jnp.array([3.0, 0, 0, 0]))
        >>> print(np.float64(sketch.widths(state, jnp.eye(2, 4), ridge=16.0)).round(3))
        [0.2  0.25]
    """

    ridge: Any
    name: ClassVar[str] = ""  # The name in results. By default it is that of the class.
    own_radius: ClassVar[str | None] = None  # The confidence radius that is proved for it.
    is_exact: ClassVar[bool] = False
    takes_sparse_arms: ClassVar[bool] = False

    # What a subclass writes.

    @abc.abstractmethod
    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
        """The state before any row."""

    @abc.abstractmethod
    def append(self, state: State, vectors: Array, index: ArrayLike) -> State:
        """Add the row `vectors[index]`. The caller runs `compact` every `period` rows.

        `vectors` are those that the policy has just whitened, so that the compiler can share that
        work. If this method has a `weight` argument, it must add `weight` × xx', and it receives 0
        for a skipped round. Otherwise jaxsketch scales the row, or discards the new state.
        """

    def whiten(self, state: State, vectors: Array) -> Array:
        """Map (n, d) vectors linearly to (n, r), so that x'V⁻¹y becomes a plain dot product."""
        raise NotImplementedError(f"{type(self).__name__} has no whiten, which this needs.")

    def period(self, state: State) -> int:
        """The most rows that may be appended between two calls of `compact`, or 0 for no limit."""
        return 1

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        """Multiply X'X, but not the ridge, by `discount`. Also return the factor that was used."""
        raise NotImplementedError(f"{type(self).__name__} cannot discount its rows.")

    @property
    def can_forget(self) -> bool:
        """Whether `forget` works. A sketch that passes the call on to another says so here."""
        return overrides(self, "forget")

    # Questions about V. Each takes a `ridge` that replaces the sketch's own.

    def widths(self, state: State, arms: Arms, ridge: ArrayLike | None = None) -> Array:
        """√(x'V⁻¹x) for each of the dense or sparse `arms` (K, d)."""
        whiten = self._whitener(state, arms.shape[-1], ridge)
        return in_chunks(lambda some: root(squared_norm(whiten(dense(some)))), arms)

    def solve(
        self,
        state: State,
        vectors: Arms,
        index: ArrayLike | None = None,
        ridge: ArrayLike | None = None,
    ) -> Array:
        """V⁻¹x for each of `vectors` (n, d), or for `vectors[index]` alone."""
        vectors = dense(vectors).astype(dtype_of(state))
        whiten = self._whitener(state, vectors.shape[-1], ridge)
        if index is None:
            whitened, transpose = jax.vjp(whiten, vectors)
            return transpose(whitened)[0]
        return jax.vjp(whiten, vectors[index][None])[1](whiten(vectors)[index][None])[0][0]

    def sample(
        self,
        key: Array,
        state: State,
        dim: int,
        ridge: ArrayLike | None = None,
        distribution: Distribution = jax.random.normal,
    ) -> Array:
        """A random vector (d,) with mean 0 and covariance V⁻¹."""
        zeros = jnp.zeros((1, dim), dtype_of(state))
        whitened, transpose = jax.vjp(self._whitener(state, dim, ridge), zeros)
        return transpose(distribution(key, whitened.shape[1:], zeros.dtype)[None])[0][0]

    # The sketch on its own, outside a policy.

    def update(self, state: State, row: Arms, weight: ArrayLike = 1) -> State:
        """Add `weight` × xx' for a `row` x of shape (d,), and compact the state if that is due."""
        return compiled(_update, self, state, as_arms(row), weight)

    def update_batch(self, state: State, rows: Arms) -> State:
        """Add all the `rows` (n, d)."""
        return compiled(_update_batch, self, state, as_arms(rows))

    def merge(self, a: State, b: State) -> State:
        """The sketch of the rows of both states."""
        self._check_merge(a, b)
        return compiled(_merge, self, a, b)

    # Batches and merges.

    def fit(self, state: State, rows: Arms, targets: Array, weights: Array) -> Fit:
        """Add `rows` (n, d), and correct `weights` (d,) by their errors against `targets` (n,)."""

        def step(fit: Fit, example: tuple[Arms, Array]) -> tuple[Fit, None]:
            row, target = example[0][None], example[1]
            leverage = self.widths(fit.state, row)[0] ** 2
            error = target - matmul(dense(row)[0], fit.weights)
            weights = fit.weights + error / (1 + leverage) * self.solve(fit.state, row, 0)
            state = compact_if_due(self, add_row(self, fit.state, row, 0))
            return Fit(state, weights, fit.information + jnp.log1p(leverage)), None

        return lax.scan(step, Fit(state, weights, jnp.zeros_like(weights[0])), (rows, targets))[0]

    def join(self, a: State, b: State, weights: Array, others: Array) -> Fit:
        """Merge two states, and average their estimates (d,), each weighted by its own V."""
        rows, extra = self.rows(b, len(others)), self.floor(b) - self.ridge
        fit = self.fit(a, rows, matmul(rows, others), weights)
        state = self._merge_floors(fit.state, b)
        # The rows leave out the floor, which shrank `others` towards 0 as it did `weights`.
        excess = jnp.asarray(self.ridge * others + extra * (others - fit.weights), others.dtype)
        return Fit(state, fit.weights + self._prior_correction(state, excess), fit.information)

    # Descriptions of a state.

    def dim(self, state: State) -> int:
        """The length d of a row. Only `merge` of a sketch outside a policy needs it."""
        raise NotImplementedError(f"{type(self).__name__} has no dim(state), which merge needs.")

    def rows(self, state: State, dim: int) -> Array:
        """A matrix B for which V is B'B + `floor` × I. This default costs O(d³)."""
        identity = jnp.eye(dim, dtype=dtype_of(state))
        if overrides(self, "whiten"):
            factor = no_derivative("merge", self.whiten(state, identity))
            factor = jnp.pad(factor, ((0, 0), (0, max(dim - factor.shape[1], 0))))
            inverses, directions = gram_eigh(factor.T)
        else:
            squares, directions = gram_eigh(no_derivative("merge", self.solve(state, identity)))
            inverses = root(squares)
        values = jnp.where(inverses > 0, 1 / inverses - self.floor(state), 0)
        return root(jnp.maximum(values, 0))[:, None] * directions

    def floor(self, state: State) -> Array:
        """The eigenvalue of V along a direction in which no row is remembered."""
        return jnp.asarray(self.ridge, dtype_of(state))

    def shrinkage(self, state: State) -> Array:
        """The total that has been subtracted from the eigenvalues."""
        return jnp.zeros(())

    def summarise(self, state: State) -> dict[str, Array]:
        """Scalars that a sweep stores with each run's result."""
        return {"shrinkage": self.shrinkage(state)}

    def settings(self) -> dict[str, Any]:
        """The settings that a sweep records, and that a saved state is checked against."""
        found = {"sketch": self.name or type(self).__name__, "exact": self.is_exact}
        return found | ({"ridge": self.ridge} if hasattr(self, "ridge") else {})

    # What the built-in estimators ask. A built-in sketch may know a faster or more exact answer.

    def _products(self, state: State, arms: Arms, vector: Array) -> Array | None:
        """x'V⁻¹`vector` for each arm, or None if the caller should multiply the arms by `solve`.

        Whitening both sides rounds less, and for a few arms it costs no more than their widths.
        """
        if not (overrides(self, "whiten") and are_few(arms)):
            return None
        whitened = self.whiten(state, with_row(arms, vector))
        return jnp.sum(whitened[:-1] * whitened[-1:], axis=-1)

    def _distance(self, state: State, parameter: Array, reward_sum: Array) -> Array:
        """The norm in V of `parameter` - V⁻¹`reward_sum`. This default costs O(d³)."""
        inverse = self.solve(state, jnp.eye(parameter.size, dtype=parameter.dtype))
        error = parameter - matmul(reward_sum, inverse)
        return jnp.sqrt(matmul(error, solve(inverse, error)))

    def _rank(self, state: State, dim: int) -> Array | int:
        """The most directions that the sketch holds at once."""
        return dim

    def _prior_correction(self, state: State, weights: Array) -> Array:
        """V⁻¹`weights`, which is how far one more unit of ridge moves an estimate (d,) to 0."""
        return self.solve(state, weights[None], 0)

    def _check_merge(self, a: State, b: State) -> None:
        """Raise a `ValueError` if two states that are not traced cannot be merged."""

    def _merge_floors(self, state: State, other: State) -> State:
        """Add what `other` holds beyond its `rows` to a `state` that has been given those rows."""
        return state

    def _whitener(self, state: State, dim: int, ridge: Any) -> Callable[[Array], Array]:
        """`whiten` at another ridge. This default costs O(d³)."""
        if ridge is None:
            return lambda vectors: self.whiten(state, vectors)
        factor = self.whiten(state, jnp.eye(dim, dtype=dtype_of(state)))
        factor = _shifted(factor, jnp.asarray(ridge - self.ridge, factor.dtype))
        return lambda vectors: matmul(vectors.astype(factor.dtype), factor)


def overrides(sketch: Sketch, method: str) -> bool:
    return getattr(type(sketch), method) is not getattr(Sketch, method)


def add_row(
    sketch: Sketch[State], state: State, vectors: Arms, index: ArrayLike, weight: ArrayLike = 1
) -> State:
    """`append` for dense or sparse vectors, and with a weight. A weight of 0 changes nothing."""
    if isinstance(vectors, SparseArms):
        vectors, index = dense(vectors[index])[None], 0
    if accepts(sketch.append, "weight"):
        return sketch.append(state, vectors, index, weight=weight)  # type: ignore[call-arg]
    row = weighted(vectors[index].astype(dtype_of(state)), weight)
    return choose(jnp.asarray(weight) > 0, sketch.append(state, row[None], 0), state)


def with_row(arms: Arms, row: Array) -> Array:
    """The arms with one more row, so that a single product whitens them all."""
    return jnp.concatenate([dense(arms), row[None]])


def dtype_of(state: Any) -> jnp.dtype:
    return jnp.result_type(*(leaf for leaf in jax.tree.leaves(state) if not is_key(leaf)), 0.0)


def in_batches(
    step: Callable[[Fit, Array, Array], Fit], fit: Fit, size: int, *examples: Any
) -> Fit:
    """Apply `step(fit, rows, targets)` to `size` rows at a time. Zero rows fill the last batch."""
    count = -(-len(examples[0]) // size)

    def cut(array: Array) -> Array:
        padding = [(0, count * size - len(array)), *[(0, 0)] * (array.ndim - 1)]
        return jnp.pad(array, padding).reshape(count, size, *array.shape[1:])

    def one(fit: Fit, batch: tuple[Arms, Array]) -> tuple[Fit, None]:
        return step(fit, dense(batch[0]).astype(fit.weights.dtype), batch[1]), None

    return lax.scan(one, fit, jax.tree.map(cut, examples))[0]


def _shifted(factor: Array, change: Array) -> Array:
    """Given V⁻¹ = FF', a factor of the inverse of V + δI, which is F (I + δF'F)⁻¹ F'."""
    moving = factor, change
    factor, change = lax.stop_gradient(moving)
    rows, columns = factor.shape
    values, directions = gram_eigh(jnp.pad(factor, ((0, max(columns - rows, 0)), (0, 0))))
    scales = lax.rsqrt(1 + change * values) - 1
    shifted = factor + matmul(matmul(factor, directions.T) * scales[None], directions)
    return with_tangent(_shifted_tangent, shifted, (shifted, change, directions, scales), moving)


def _shifted_tangent(known: tuple[Array, ...], tangents: tuple[Array, Array]) -> Array:
    """A tangent of the factor that gives the inverse's right tangent, even at equal eigenvalues."""
    (shifted, change, directions, scales), (moved, grown) = known, tangents
    moved += matmul(matmul(moved, directions.T) * scales[None], directions)
    return moved - matmul(shifted, matmul(shifted.T, change * moved + grown / 2 * shifted))


def _update(sketch: Sketch[State], state: State, row: Arms, weight: ArrayLike) -> State:
    return compact_if_due(sketch, add_row(sketch, state, row[None], 0, weight))


def _update_batch(sketch: Sketch[State], state: State, rows: Arms) -> State:
    zeros = [jnp.zeros(length, dtype_of(state)) for length in rows.shape]
    targets, weights = varying_as(entries(rows), zeros)
    return sketch.fit(state, rows, targets, weights).state


def _merge(sketch: Sketch[State], a: State, b: State) -> State:
    zeros = jnp.zeros(sketch.dim(a), dtype_of(a))
    return sketch.join(a, b, zeros, zeros).state
