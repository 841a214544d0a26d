"""A sketch as the preconditioner of recursive least squares.

SOFUL divides the exact b by a matrix that has lost mass, so its estimate stays biased. Here each
round corrects the estimate by its own error instead, as in the sketched online Newton step of
Luo, Agarwal, Cesa-Bianchi and Langford. What the sketch loses then only slows the learning.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype, matmul, squared_norm
from jaxsketch._pytree import pytree
from jaxsketch.policies._sketched import SketchPolicy
from jaxsketch.policies.base import Prediction, check_arms, check_feedback
from jaxsketch.policies.exploration import Exploration, optimism
from jaxsketch.policies.radii import Radius
from jaxsketch.sketches.frequent_directions import (
    FrequentDirections,
    FrequentDirectionsState,
    shape_settings,
)


@pytree
class PartlyCompensated(FrequentDirections):
    share: Any  # Of the total shrinkage, which is added to the ridge.

    def floor(self, state: FrequentDirectionsState) -> Array:
        return jnp.asarray(self.ridge + self.share * state.shrinkage, state.basis.dtype)


class RecursiveState(NamedTuple):
    sketch: FrequentDirectionsState
    weights: Array  # (d,): the estimate of w*
    round: Array  # ()


@pytree
class RecursivePolicy(SketchPolicy):
    """Its methods are those of `LinearPolicy`."""

    sketch: FrequentDirections
    exploration: Exploration
    beta: Any
    discount: Any

    def init(self, dim: int, *, dtype: Any = None, **_: object) -> RecursiveState:
        dim, dtype = _checks.count("dim", dim), default_dtype(dtype)
        return RecursiveState(
            self.sketch.init(dim, dtype=dtype), jnp.zeros(dim, dtype), jnp.int32(0)
        )

    def predict(self, state: RecursiveState, arms: Array) -> Prediction:
        arms = _check(state, arms)
        width = jnp.sqrt(squared_norm(self.sketch.whiten(state.sketch, arms)))
        return Prediction(matmul(arms, state.weights), width)

    def scores(self, key: Array, state: RecursiveState, arms: Array) -> Array:
        arms = _check(state, arms)
        whitened = self.sketch.whiten(state.sketch, arms)
        bonus = self.exploration.bonus(key, whitened, self.sketch, state.sketch)
        return matmul(arms, state.weights) + jnp.asarray(self.beta, arms.dtype) * bonus

    def append(
        self,
        state: RecursiveState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> RecursiveState:
        arms = _check(state, arms)
        action, reward = check_feedback(action, reward, len(arms), arms.dtype)
        if self.discount is not None:
            state = state._replace(sketch=self.sketch.forget(state.sketch, self.discount)[0])
        mean, width = self.predict(state, arms)
        step = (reward - mean[action]) / (1 + width[action] ** 2)
        weights = state.weights + step * self.sketch.solve(state.sketch, arms, action)
        return RecursiveState(
            self.sketch.append(state.sketch, arms, action), weights, state.round + 1
        )

    def diagnose(self, state: RecursiveState, arms: Array, action: Array) -> dict[str, Array]:
        width = self.predict(state, arms).width[action]
        return self.summarise(state) | {"width": width, "leverage": jnp.minimum(1, width**2)}


def _check(state: RecursiveState, arms: Array) -> Array:
    return check_arms(arms, state.weights.size, state.weights.dtype)


def sketched_ucb(
    sketch_size: Any = 16,
    ridge: Any = 0.5,
    beta: Any = 0.3,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    compensation: Any = 0.05,
    discount: Any = None,
) -> RecursivePolicy:
    """The general choice: optimism, with a sketch that guides the estimate and does not bias it.

    The defaults suit arms of length 1 and rewards of about 1. While the sketch has lost nothing,
    this is `oful`. No regret bound is proved for it, so `beta` must be a number. `compensation` is
    the share of the total shrinkage that is added to the ridge; the rest is as in `soful`.
    """
    if isinstance(beta, Radius):
        raise ValueError("No radius is proved for sketched_ucb; pass a number as beta.")
    sketch = PartlyCompensated(
        ridge=_checks.positive("ridge", ridge),
        compensate=True,
        share=_checks.non_negative("compensation", compensation),
        **shape_settings(sketch_size, block, capacity),
    )
    discount = None if discount is None else _checks.fraction("discount", discount)
    return RecursivePolicy(sketch, optimism(), _checks.non_negative("beta", beta), discount)
