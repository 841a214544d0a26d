"""Dyadic Block Sketching: blocks of Frequent Directions, each twice as large as the one before."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype, gram_eigh, matmul, ratio, weighted
from jaxsketch._core._pytree import checked, pytree, static
from jaxsketch._core._transforms import no_derivative, varying_as
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.exact import exact


@checked
class DyadicState(NamedTuple):
    whole: Any  # The exact sketch of all the blocks, stacked, which gives the answers.
    rows: Array  # (n, d): the frozen blocks, and then the active one with its newest rows
    used: Array  # (): how many of `rows` are in use
    level: Array  # (): how many blocks are frozen
    mass: Array  # (): Σ‖x‖² of the active block's rows of X
    shrinkage: Array  # ()
    pending: Array  # ()


State = DyadicState


@pytree
class Dyadic(Sketch[State]):
    inner: Sketch
    budget: Any
    size: int = static()
    compensate: bool = static()

    name = "dyadic"

    @property
    def ridge(self) -> Any:
        return self.inner.ridge

    def init(self, dim: int, *, key: Array | None = None, dtype: DTypeLike | None = None) -> State:
        dtype = default_dtype(dtype)
        room = max((start + 2 * size for start, size in self._blocks(dim)), default=1)
        used, level, pending = (jnp.int32(0) for _ in range(3))
        mass, shrinkage = (jnp.zeros((), dtype) for _ in range(2))
        whole, rows = self.inner.init(dim, dtype=dtype), jnp.zeros((room, dim), dtype)
        return State(whole, rows, used, level, mass, shrinkage, pending)

    def whiten(self, state: State, vectors: Array) -> Array:
        return self.inner.whiten(state.whole, vectors)

    def append(
        self, state: State, vectors: Array, index: ArrayLike, weight: ArrayLike = 1
    ) -> State:
        row, counts = weighted(vectors[index], weight), jnp.asarray(weight) > 0
        return state._replace(
            whole=self.inner.append(state.whole, vectors, index, weight=weight),  # type: ignore[call-arg]
            rows=state.rows.at[state.used].set(row, mode="drop"),
            used=jnp.minimum(state.used + counts, len(state.rows)),
            mass=state.mass + jnp.sum(row**2),
            pending=state.pending + counts,
        )

    def period(self, state: State) -> int:
        return max(n for n in range(1, self.inner.period(state.whole) + 1) if self.size % n == 0)

    def pending(self, state: State) -> Array:
        return state.pending

    def compact(self, state: State) -> State:
        blocks = self._blocks(self.dim(state))

        @sequential_vmap  # So that each run pays only for the block that it has reached.
        def shrink_if_full(sketch: Dyadic, state: State) -> State:
            ends = jnp.array([start + 2 * size for start, size in blocks] + [2**30])
            is_full = state.used + self.period(state) > ends[state.level]
            steps = [functools.partial(sketch._shrink_or_freeze, *block) for block in blocks]
            return lax.switch(jnp.where(is_full, state.level + 1, 0), [lambda s: s, *steps], state)

        whole, pending = self.inner.compact(state.whole), jnp.zeros_like(state.pending)
        state = state._replace(whole=whole, pending=pending)
        return shrink_if_full(*no_derivative("dyadic", (self, state)))

    def dim(self, state: State) -> int:
        return state.rows.shape[-1]

    def floor(self, state: State) -> Array:
        return jnp.asarray(self.ridge + self.compensate * state.shrinkage, state.rows.dtype)

    def shrinkage(self, state: State) -> Array:
        return state.shrinkage

    def _merge_floors(self, state: State, other: State) -> State:
        if self.compensate:
            raise NotImplementedError("dyadic has no merge if it compensates.")
        return state._replace(shrinkage=state.shrinkage + other.shrinkage)

    def summarise(self, state: State) -> dict[str, Array]:
        """`rows` are those that the blocks have grown to, which are d once updates are exact."""
        dim = self.dim(state)
        grown = jnp.array([start + size for start, size in self._blocks(dim)] + [dim])
        return super().summarise(state) | {"rows": grown[state.level]}

    def settings(self) -> dict[str, Any]:
        own = {"sketch_size": self.size, "budget": self.budget, "compensate": self.compensate}
        return super().settings() | own

    def _blocks(self, dim: int) -> list[tuple[int, int]]:
        """The first row and the size of each block. After the last, updates are exact."""
        sizes = (self.size << level for level in range((dim // self.size + 1).bit_length() - 1))
        return [(size - self.size, size) for size in sizes]

    def _shrink_or_freeze(self, start: int, size: int, state: State) -> State:
        """Shrink a full block to `size` rows, or hand its newest rows to the next block."""
        active = state.rows[start : start + 2 * size]
        tall = jnp.pad(active.T, ((0, max(2 * size - active.shape[1], 0)), (0, 0)))
        squares, mixes = gram_eigh(tall)
        cut = squares[size]
        cut *= cut > (32 * jnp.finfo(cut.dtype).eps) ** 2 * squares[0]  # Or it is only rounding.

        def shrink(state: State) -> State:
            shares = ratio(jnp.maximum(squares - cut, 0), squares)[:size]
            kept = jnp.sqrt(shares)[:, None] * matmul(mixes[:size], active)
            rows = jnp.concatenate([state.rows[:start], kept])
            used, empty = jnp.int32(len(rows)), jnp.zeros_like(state.rows[len(rows) :])
            state = state._replace(used=varying_as(rows, used), shrinkage=state.shrinkage + cut)
            inner = dataclasses.replace(self.inner, ridge=self.floor(state))  # type: ignore[type-var]
            whole = varying_as(rows, inner.init(rows.shape[1], dtype=rows.dtype))
            whole = varying_as(rows, inner.update_batch(whole, rows))
            return state._replace(whole=whole, rows=jnp.concatenate([rows, empty]))

        def freeze(state: State) -> State:
            return state._replace(level=state.level + 1, mass=jnp.sum(active[size:] ** 2))

        return lax.cond((cut > 0) & (state.mass > self.budget * self.size), freeze, shrink, state)


def dyadic(
    sketch_size: int = 8, ridge: Any = 1.0, budget: Any = 4.0, compensate: bool = False
) -> Dyadic:
    """A stack of sketches whose error ‖X'X - B'B‖ is at most twice `budget`, on any rows.

    One block of Frequent Directions is active. If it would lose something once its rows' Σ‖x‖² has
    passed `budget` × `sketch_size`, it is frozen, and one twice as large opens. When the blocks
    would have over d rows, updates become exact. A block of l rows shrinks after every l more.

    Shapes are static, so a run costs more time and memory than `exact` from its first round.
    `summarise` gives the `rows` that the blocks have grown to. There is no discount or derivative.

    Args:
        sketch_size: l₀, the rows of the first block.
        ridge: λ > 0. It may be traced.
        budget: ε > 0. It may be traced.
        compensate: add the total shrinkage to the ridge, as the robust form does.

    Returns:
        A sketch, whose state has the `shrinkage`.

    References:
        Wen, Yin, Zhang, Zhao, Zhang and Wei, "Revisiting Matrix Sketching in Linear Bandits:
        Achieving Sublinear Regret via Dyadic Block Sketching", ICLR 2026. It was checked against
        descriptions of the method, and not against the paper.

    Examples:
        >>> sketch = js.sketches.dyadic(2, budget=1.0)
        >>> state = sketch.update_batch(sketch.init(10), jnp.eye(4, 10))
        >>> sketch.summarise(state)["rows"].item(), state.shrinkage.item()
        (6, 0.0)
    """
    size, budget = _checks.count("sketch_size", sketch_size), _checks.positive("budget", budget)
    return Dyadic(exact(ridge), budget, size, _checks.flag("compensate", compensate))
