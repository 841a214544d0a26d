"""Sketches that keep a few rows B, as an orthonormal basis and the squares along it."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype, gram_eigh, matmul, root, squared_norm, weighted
from jaxsketch._core._pytree import choose, pytree, static
from jaxsketch._core._transforms import no_derivative, unchanged, when_due, with_tangent
from jaxsketch.arms import Arms, dense
from jaxsketch.sketches import _basis, _batch, _directions, _refined, _tangents
from jaxsketch.sketches._directions import Buffer, State, spans_everything
from jaxsketch.sketches._many_arms import are_few, in_chunks
from jaxsketch.sketches._secular import rank_one_eigh
from jaxsketch.sketches.base import Distribution, Fit, Sketch, with_row

_ROWS_BETWEEN_REPAIRS = 32  # Each rotation makes the basis a little less orthogonal.


@pytree
class LowRank(Sketch[State]):
    """A sketch that appends each row to B, and shrinks the singular values of B to make room.

    A subclass, under `kit.pytree`, writes only `shrink`, and is made by `create`. It gets every
    other method of a `Sketch`, accurate in float32 and with derivatives. Its state has `matrix`,
    which is B, and `shrinkage`, for which B'B ⪯ X'X ⪯ B'B + shrinkage × I.

    Examples:
        >>> @js.kit.pytree
        ... class Halving(js.sketches.LowRank):
        ...     def shrink(self, squares, size):
        ...         return squares - squares[size - 1] / 2
        >>> sketch = Halving.create(2, block=1)
        >>> state = sketch.update_batch(sketch.init(3), jnp.diag(jnp.array([3.0, 2.0, 0.0])))
        >>> print(np.float64(state.squared_singular_values).round(3))
        [7. 0.]
    """

    ridge: Any
    size: Any
    capacity: int = static()
    block: int | None = static()  # None stands for a traced `size`.
    compensate: bool = static()

    takes_sparse_arms = True

    @abc.abstractmethod
    def shrink(self, squares: Array, size: Array) -> Array:
        """The squared singular values of B after a shrink, from the descending `squares` before it.

        Only the first `size` - 1 are kept, and a negative one counts as 0. None may grow, and they
        must still descend. `size` is m, and is traced.
        """

    @classmethod
    def create(
        cls,
        sketch_size: Any,
        ridge: Any = 1.0,
        block: int | str = "size",
        capacity: int | None = None,
        compensate: bool = False,
        **fields: Any,
    ) -> Self:
        """Check the arguments of `frequent_directions`, and add the subclass's own `fields`."""
        traced = _checks.is_traced(sketch_size)
        if traced and capacity is None:
            raise ValueError("A traced sketch_size needs capacity=, the largest size, to pad to.")
        size = sketch_size if traced else _checks.count("sketch_size", sketch_size)
        capacity = size if capacity is None else _checks.count("capacity", capacity)
        if not traced and size > capacity:
            raise ValueError(f"sketch_size must be at most capacity ({capacity}), got {size}.")
        if not isinstance(block, str):
            rows: int | None = _checks.count("block", block)
        elif block == "size":
            rows = None if traced else size
        else:
            raise ValueError(f"block must be a whole number, 1 or more, or 'size'; got {block!r}.")
        ridge, compensate = _checks.positive("ridge", ridge), _checks.flag("compensate", compensate)
        return cls(ridge, size, capacity, rows, compensate, **fields)

    # Each step below is computed with its gradient stopped, and `_tangents` gives its derivative.

    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
        dtype = default_dtype(dtype)
        block = self.block or self.capacity
        if self.capacity > dim and not _checks.is_traced(self.size) and self.size > dim:
            block = min(block, dim + 1)  # Nothing is ever shrunk, so the block changes no answer.
        rows = min(self.capacity + (block if self.block != 1 else 0), dim)
        buffer = None
        if self.block != 1:
            buffer = Buffer(jnp.zeros((block, rows), dtype), jnp.zeros((rows, rows), dtype))
        empty = State(
            basis=jnp.eye(rows, dim, dtype=dtype) * (buffer is None or rows == dim),
            squared_singular_values=jnp.zeros(rows, dtype),
            h_diagonal=jnp.zeros(rows, dtype),
            shrinkage=jnp.zeros((), dtype),
            size=jnp.array(self.size, jnp.int32),
            pending=jnp.int32(0),
            buffer=buffer,
        )
        # A traced size cannot be refused, so a bad one fails its run.
        valid = (empty.size >= 1) & (empty.size <= self.capacity) & (empty.size == self.size)
        return self._invert(empty._replace(shrinkage=jnp.where(valid, empty.shrinkage, jnp.nan)))

    def whiten(self, state: State, vectors: Array) -> Array:
        vectors = jnp.asarray(vectors, state.basis.dtype)
        whitened = _directions.whiten(*self._detached(state), vectors)
        return self._with_derivative(_tangents.whitened, whitened, state, vectors)

    def _products(self, state: State, arms: Arms, vector: Array) -> Array | None:
        # However many the arms are, weights in float32 would undo what `_refined` gains.
        if not (are_few(arms) or _refined.applies(state)):
            return None
        vectors = with_row(arms, vector)
        (detached, floor), constant = self._detached(state), lax.stop_gradient(vectors)
        found = _directions.products(detached, floor, constant, slice(-1, None))[:-1]
        if detached.buffer is not None and _refined.applies(state):
            diagonal = detached.squared_singular_values + floor
            found = _refined.products(
                found, diagonal, *detached.buffer, self._split(state, constant)[0]
            )
        whitened = self.whiten(state, vectors)
        return with_tangent(unchanged, found, (), matmul(whitened[:-1], whitened[-1]))

    def widths(self, state: State, arms: Arms, ridge: ArrayLike | None = None) -> Array:
        sketch, state = self._at_ridge(state, ridge)

        def widths(arms: Arms) -> Array:
            found = _directions.squared_widths(*sketch._detached(state), lax.stop_gradient(arms))
            smooth = squared_norm(sketch.whiten(state, dense(arms)))
            return root(with_tangent(unchanged, found, (), smooth))

        return in_chunks(widths, arms.astype(state.basis.dtype))

    def solve(
        self,
        state: State,
        vectors: Arms,
        index: ArrayLike | None = None,
        ridge: ArrayLike | None = None,
    ) -> Array:
        sketch, state = self._at_ridge(state, ridge)
        detached, floor = sketch._detached(state)

        def solve(inside: Array, outside: Array) -> Array:
            solved = _directions.solve(detached, floor, inside, outside)[None]
            return sketch._with_derivative(_tangents.solved, solved, state, solved)[0]

        parts = _directions.split(detached, dense(vectors))
        return jax.vmap(solve)(*parts) if index is None else solve(*(part[index] for part in parts))

    def sample(
        self,
        key: Array,
        state: State,
        dim: int,
        ridge: ArrayLike | None = None,
        distribution: Distribution = jax.random.normal,
    ) -> Array:
        sketch, state = self._at_ridge(state, ridge)
        noise = distribution(key, (dim,), state.basis.dtype)
        sample = _directions.correlate(*sketch._detached(state), noise)[None]
        return sketch._with_derivative(_tangents.sampled, sample, state, sample)[0]

    def append(
        self, state: State, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> State:
        detached, counts = lax.stop_gradient(state), jnp.asarray(weight) > 0
        inside, outside = (part[index] for part in self._split(state, vectors))
        row, basis = _directions.extend(detached, inside, outside, lax.stop_gradient(weight))
        moving = state.basis, weighted(vectors[index].astype(basis.dtype), weight)
        basis = with_tangent(_tangents.appended, basis, row, moving)
        if detached.buffer is not None:
            state = _directions.buffered(state._replace(basis=basis), row, counts)
            if self.block is None:  # A traced size has no period that a batch of runs could share.
                return when_due(state.pending >= self.size, self.compact, state)
            return state

        state = state._replace(basis=basis, pending=state.pending + counts)
        values = detached.squared_singular_values
        empty = _basis.is_empty(values, detached.shrinkage)
        signal, drift = _basis.find_drift(row[None], empty)
        eigenvalues, vectors = rank_one_eigh(values, signal[0])
        # Directions that the row does not touch stay as they are, and so gather no rounding.
        idle = ~counts | (empty & ~(empty & (signal[0] != 0)).any())
        eigenvalues = jnp.where(idle, values, eigenvalues)
        rotation = jnp.where(
            idle[:, None] | idle[None], jnp.eye(len(idle), dtype=row.dtype), vectors.T
        )
        rotation = _basis.undo_drift(rotation, signal, drift)
        rotation *= jnp.where(counts, _basis.length_corrections(lax.stop_gradient(basis)), 1)[None]
        return self._rotate_and_shrink(
            state, eigenvalues, rotation, matmul(rotation, lax.stop_gradient(basis))
        )

    def _shrunk(self, state: State, eigenvalues: Array) -> State:
        """The state with the squares that `shrink` leaves, and with the most that any has lost."""
        size, places = state.size, jnp.arange(len(eigenvalues))
        after = jnp.where(size > len(places), eigenvalues, self.shrink(eigenvalues, size))
        after = jnp.maximum(after, 0) * (places < size - 1)
        info = jnp.finfo(after.dtype)
        rounding = 2 * info.eps * eigenvalues
        dropped, lost = nth_largest(eigenvalues, size), jnp.max(eigenvalues - after - rounding)
        shrinkage = state.shrinkage + jnp.where(lost > dropped, lost, dropped)
        # A rule that breaks its promise fails the run, since the answers would be wrong.
        most = jnp.minimum(eigenvalues, jnp.concatenate([eigenvalues[:1], after[:-1]]))
        is_broken = jnp.any(after > most + 8 * rounding[0] + info.tiny**0.5)
        shrinkage = jnp.where(is_broken, jnp.nan, shrinkage)
        return state._replace(squared_singular_values=after, shrinkage=shrinkage)

    def period(self, state: State) -> int:
        if state.buffer is None:
            return _ROWS_BETWEEN_REPAIRS
        return 0 if self.block is None else state.buffer.rows.shape[-2]

    def pending(self, state: State) -> Array:
        return state.pending

    def compact(self, state: State) -> State:
        state = state._replace(pending=jnp.zeros_like(state.pending))
        detached = lax.stop_gradient(state)
        if detached.buffer is None:
            basis = _basis.orthonormalise(detached.basis)
            return state._replace(basis=with_tangent(unchanged, basis, (), state.basis))

        kept = jnp.diag(jnp.sqrt(detached.squared_singular_values))[: self.capacity]
        empty = _basis.is_empty(detached.squared_singular_values, detached.shrinkage)
        signal, drift = _basis.find_drift(detached.buffer.rows, empty)
        values, rotation = gram_eigh(jnp.concatenate([kept, signal]))
        rotation = _basis.undo_drift(rotation, signal, drift)
        if spans_everything(state):
            basis = _basis.orthonormalise(matmul(rotation, detached.basis))
        else:
            basis = matmul(rotation[: self.capacity], detached.basis)
            # A null vector may mix directions with zero rows. It holds nothing, so drop it.
            after = lax.stop_gradient(self._shrunk(detached, values)).squared_singular_values
            used = (after[: self.capacity] > 0) & (squared_norm(basis) > 0.9999)
            basis = _basis.orthonormalise(basis * used[:, None])
            basis = jnp.pad(basis, ((0, len(state.basis) - self.capacity), (0, 0)))
        emptied = detached.buffer._replace(rows=jnp.zeros_like(detached.buffer.rows))
        return self._rotate_and_shrink(state._replace(buffer=emptied), values, rotation, basis)

    def fit(self, state: State, rows: Arms, targets: Array, weights: Array) -> Fit:
        # Rows that fill no block wait in the buffer, as they would have if they had come singly.
        bulk = len(rows) - (len(rows) % self.period(state) if (self.block or 1) > 1 else 0)
        fit = Fit(state, weights, jnp.zeros_like(state.shrinkage))
        if bulk:
            fit = self._fit_at_once(state, rows[:bulk], targets[:bulk], weights)
        if bulk == len(rows):
            return fit
        rest = super().fit(fit.state, rows[bulk:], targets[bulk:], fit.weights)
        return rest._replace(information=fit.information + rest.information)

    def _fit_at_once(self, state: State, rows: Arms, targets: Array, weights: Array) -> Fit:
        given = self, state, rows, targets, weights
        self, state, rows, targets, weights = no_derivative("update_batch or merge", given)
        start = Fit(self.compact(state), weights, jnp.zeros_like(state.shrinkage))
        return _batch.fit(self, start, rows, targets)

    def dim(self, state: State) -> int:
        return state.basis.shape[-1]

    def rows(self, state: State, dim: int) -> Array:
        rows = no_derivative("update_batch or merge", state).matrix
        # Whole blocks, so that no zero row takes a place in the buffer.
        return jnp.pad(rows, ((0, -len(rows) % (self.period(state) or 1)), (0, 0)))

    def _merge_floors(self, state: State, other: State) -> State:
        size, shrinkage = jnp.maximum(state.size, other.size), state.shrinkage + other.shrinkage
        return self._invert(state._replace(size=size, shrinkage=shrinkage))

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        discount = jnp.asarray(discount, state.basis.dtype)
        detached, buffer = lax.stop_gradient(state), state.buffer
        moving = state.basis, discount
        aged = state._replace(
            basis=with_tangent(_tangents.aged, detached.basis, (detached, discount), moving),
            squared_singular_values=state.squared_singular_values * discount,
            shrinkage=state.shrinkage * discount,
            buffer=buffer and buffer._replace(rows=buffer.rows * lax.stop_gradient(root(discount))),
        )
        # The factor has the ridge mixed in, so it is made afresh from the rows.
        aged = _directions.invert(aged, self.floor(aged), is_empty=False)
        made, kept = (aged.h_diagonal, aged.buffer), (state.h_diagonal, buffer)
        h_diagonal, buffer = choose(discount < 1, made, kept)
        return aged._replace(h_diagonal=h_diagonal, buffer=buffer), discount

    def shrinkage(self, state: State) -> Array:
        return state.shrinkage

    def settings(self) -> dict[str, Any]:
        shape = {"sketch_size": self.size, "block": self.block or self.size}
        return super().settings() | shape | {"compensate": self.compensate}

    def _rank(self, state: State, dim: int) -> Array | int:
        return state.size + (self.block or self.size) - 1

    def _distance(self, state: State, parameter: Array, reward_sum: Array) -> Array:
        matrix = state.matrix
        product = matmul(matmul(matrix, parameter), matrix) + self.floor(state) * parameter
        return jnp.linalg.norm(self.whiten(state, (product - reward_sum)[None]))

    def floor(self, state: State) -> Array:
        ridge = jnp.asarray(self.ridge, state.basis.dtype)
        return ridge + state.shrinkage if self.compensate else ridge

    def _rotate_and_shrink(
        self, state: State, eigenvalues: Array, rotation: Array, basis: Array
    ) -> State:
        """Shrink the eigenvalues, and adopt `basis`, which is `rotation` times the old one."""
        sketch, detached = lax.stop_gradient((self, state))
        own = self._shrunk(detached, eigenvalues)  # It moves only with the subclass's fields.
        after = lax.stop_gradient(own)
        basis, values, shrinkage = with_tangent(
            _tangents.shrunk,
            (basis, after.squared_singular_values, after.shrinkage),
            _tangents.Shrink(sketch, detached, eigenvalues, rotation),
            (state.basis, state.shrinkage + own.shrinkage, own.squared_singular_values),
        )
        after = after._replace(basis=basis, squared_singular_values=values, shrinkage=shrinkage)
        return self._invert(after)

    def _invert(self, state: State) -> State:
        return _directions.invert(state, self.floor(state), is_empty=True)

    def _at_ridge(self, state: State, ridge: Any) -> tuple[Self, State]:
        """The sketch and its state at another ridge. The basis and its products are shared."""
        if ridge is None:
            return self, state
        sketch = dataclasses.replace(self, ridge=ridge)
        return sketch, _directions.invert(state, sketch.floor(state), is_empty=False)

    def _split(self, state: State, vectors: Array) -> tuple[Array, Array]:
        basis, vectors = lax.stop_gradient((state.basis, vectors.astype(state.basis.dtype)))
        inside, outside = _basis.split(basis, vectors)
        if _refined.applies(state):
            inside = _refined.coordinates(inside, basis, vectors)
        return inside, outside

    def _detached(self, state: State) -> tuple[State, Array]:
        return lax.stop_gradient((state, self.floor(state)))

    def _with_derivative(self, rule: Any, value: Array, state: State, vectors: Array) -> Array:
        floor = self.floor(state)
        return with_tangent(
            rule, value, _tangents.Query(state, floor, vectors), (state.basis, floor)
        )


def nth_largest(eigenvalues: Array, n: Array) -> Array:
    """The n-th of descending eigenvalues, counted from 1. It is never negative."""
    return jnp.max(jnp.where(jnp.arange(len(eigenvalues)) == n - 1, eigenvalues, 0), initial=0)
