"""What every sketch offers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._linalg import matmul, solve

State = TypeVar("State")


class Sketch(abc.ABC, Generic[State]):
    """What is remembered of V = X'X + ridge × I, as rows of X arrive one by one.

    A subclass has a `ridge`, and writes `init`, `whiten` and `append`. One that does part of its
    work in blocks also writes `period`, `pending` and `compact`.
    """

    ridge: Any
    own_radius: ClassVar[str | None] = None  # The radius that is proved for this sketch.
    is_exact: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> State:
        """The state before any row."""

    @abc.abstractmethod
    def whiten(self, state: State, vectors: Array) -> Array:
        """Map (n, d) vectors linearly to (n, r), so that x'V⁻¹y becomes a plain dot product."""

    @abc.abstractmethod
    def append(self, state: State, vectors: Array, index: Array | int) -> State:
        """Add the row `vectors[index]`. `compact` is due every `period` rows.

        A policy passes the vectors that it has just whitened, so the compiler can share that work.
        """

    def period(self, state: State) -> int:
        """The most rows that may be appended between two calls of `compact`."""
        return 1

    def pending(self, state: State) -> Array:
        """The rows appended since the last `compact`."""
        return jnp.int32(0)

    def compact(self, state: State) -> State:
        """Do the work that `append` put off."""
        return state

    def settle(self, state: State) -> State:
        """Compact, if that is due."""
        due = self.pending(state) >= self.period(state)
        return lax.cond(due, self.compact, lambda state: state, state)

    def update(self, state: State, row: Array) -> State:
        """Add a row of shape (d,). This alone is always right, in any loop."""
        return self.settle(self.append(state, jnp.asarray(row)[None], 0))

    def noise(self, state: State, draw: Callable[[int], Array], size: int) -> Array:
        """White noise among whitened vectors of length `size`; `draw(n)` gives n values."""
        return draw(size)

    def forget(self, state: State, discount: Array) -> tuple[State, Array]:
        """Age X'X by one round, but not the ridge. Returns the factor that was applied too."""
        raise NotImplementedError(f"{type(self).__name__} cannot discount its rows.")

    def shrinkage(self, state: State) -> Array:
        """The total that has been taken off the eigenvalues."""
        return jnp.zeros(())

    def summarise(self, state: State) -> dict[str, Array]:
        """Scalars that a sweep stores with each run's result."""
        return {"shrinkage": self.shrinkage(state)}

    def rank(self, state: State, dim: int) -> Array | int:
        """The most directions that the sketch holds at once."""
        return dim

    def distance(self, state: State, parameter: Array, reward_sum: Array) -> Array:
        """‖parameter - V⁻¹ reward_sum‖ in V. This default costs O(d³)."""
        factor = self.whiten(state, jnp.eye(parameter.size, dtype=parameter.dtype))
        error = parameter - matmul(factor, matmul(reward_sum, factor))
        return jnp.sqrt(matmul(error, solve(matmul(factor, factor.T), error)))
