"""What the policies that hold a sketch have in common."""

import abc
from typing import Any

from jax import Array

from jaxsketch.policies.base import best_arm
from jaxsketch.sketches import Sketch


class SketchPolicy(abc.ABC):
    """The sketch's state is `state.sketch`, and the sketch says when to compact."""

    sketch: Sketch

    @abc.abstractmethod
    def scores(self, key: Array, state: Any, arms: Array) -> Array:
        """What `select` maximises."""

    @abc.abstractmethod
    def append(
        self, state: Any, arms: Array, action: Array, reward: Array, *, key: Array | None = None
    ) -> Any:
        """`update`, for a caller that runs `compact` at least every `period` rounds."""

    def select(self, key: Array, state: Any, arms: Array, mask: Array | None = None) -> Array:
        """Choose among `arms` (K, d), where `mask` (K,) allows."""
        return best_arm(key, self.scores(key, state, arms), mask)

    def update(
        self, state: Any, arms: Array, action: Array, reward: Array, *, key: Array | None = None
    ) -> Any:
        """Learn that `arms[action]` paid `reward`. `key` is for a policy that trains at random."""
        state = self.append(state, arms, action, reward, key=key)
        return state._replace(sketch=self.sketch.settle(state.sketch))

    def period(self, state: Any) -> int:
        return self.sketch.period(state.sketch)

    def pending(self, state: Any) -> Array:
        return self.sketch.pending(state.sketch)

    def compact(self, state: Any) -> Any:
        return state._replace(sketch=self.sketch.compact(state.sketch))

    def summarise(self, state: Any) -> dict[str, Array]:
        """Scalars that describe a state."""
        return self.sketch.summarise(state.sketch)
