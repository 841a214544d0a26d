"""The clock of blocks, by which deferred work gets done, and the count of rounds."""

import math
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core._transforms import when, when_due

State = TypeVar("State")

_LAST_ROUND = 2**31 - 1
INVALID = -1  # The count of a state that has met a reward that is not finite.


class Clocked(Generic[State]):
    """A part that takes rows one by one, and may defer some work until `compact`.

    A sketch says how often `compact` is due. Estimators and policies pass its answers on.
    """

    def period(self, state: State) -> int:
        """The number of rows between two calls of `compact`, or 0 if it needs none."""
        return 0

    def pending(self, state: State) -> Array:
        """The number of rows that were appended since the last `compact`."""
        return jnp.int32(0)

    def compact(self, state: State) -> State:
        """Do the work that was deferred."""
        return state


def compact_if_due(part: Clocked[State], state: State) -> State:
    """Compact if the state's own count of pending rows says that a block is full."""
    period = part.period(state)
    return when_due(part.pending(state) >= period, part.compact, state) if period else state


def align_blocks(part: Clocked[State], state: State, played: Any) -> State:
    """Prepare a state from another loop for `simulate`, whose blocks go by the round's number.

    The state is compacted if it holds more rows than the rest of the block leaves room for.
    """
    period = part.period(state)
    return when(part.pending(state) > played % period, part.compact, state) if period else state


def tick(round: Array, steps: ArrayLike = 1, reward: ArrayLike = 0.0, cycle: int = 1) -> Array:
    """Add to a count of rounds.

    The count never overflows. Near 2³¹ it steps back by whole cycles, so that an index into a
    ring buffer keeps its place.

    Args:
        round: the count so far.
        steps: the rounds to add, such as a feedback's weight.
        reward: what they paid. If it is not finite, the count becomes -1 for good.
        cycle: the length of any ring buffer that the count indexes.

    Returns:
        The new count.

    Examples:
        >>> js.kit.tick(jnp.int32(4)).item(), js.kit.tick(jnp.int32(4), reward=jnp.nan).item()
        (5, -1)
    """
    steps = jnp.asarray(steps, jnp.int32)
    excess = jnp.maximum(steps - (_LAST_ROUND - round), 0)
    ahead = round + (steps + -excess // cycle * cycle)
    return jnp.where((round < 0) | ~jnp.isfinite(reward), INVALID, ahead)


def tick_merged(first: Array, second: Array) -> Array:
    """The sum of two counts, which is invalid if either is."""
    return jnp.where(second < 0, INVALID, tick(first, second))


def whole_blocks(length: int, most: int) -> int:
    """The largest block, up to `most`, that divides `length`."""
    return max(math.gcd(length, size) for size in range(1, most + 1))
