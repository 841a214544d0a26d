"""A linear policy: a sketch, a way to explore and a radius, joined."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import compensated_add, default_dtype, squared_norm
from jaxsketch._pytree import pytree
from jaxsketch.policies._sketched import SketchPolicy
from jaxsketch.policies.base import Prediction, check_arms, check_feedback
from jaxsketch.policies.exploration import Exploration
from jaxsketch.policies.radii import Knowledge, Radius
from jaxsketch.sketches import Sketch


class LinearState(NamedTuple):
    sketch: Any
    reward_sum: Array  # (d,): b, the sum of reward × arm
    reward_carry: Array  # (d,): what is still too small for `reward_sum` to register
    information: Array  # (2,): Σ ln(1 + width²) over the chosen arms, and its carry
    round: Array  # (): the updates so far
    horizon: Array  # (): 0 if it was not given


@pytree
class LinearPolicy(SketchPolicy):
    sketch: Sketch
    exploration: Exploration
    beta: Any
    discount: Any = None

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: Any = None,
    ) -> LinearState:
        """The state before any round."""
        dim, dtype = _checks.count("dim", dim), default_dtype(dtype)
        if horizon is None and callable(self.beta) and self.exploration.events_per_round:
            raise ValueError("Thompson sampling's radius needs the horizon: init(dim, horizon=T).")
        return LinearState(
            sketch=self.sketch.init(dim, key=key, dtype=dtype),
            reward_sum=jnp.zeros(dim, dtype),
            reward_carry=jnp.zeros(dim, dtype),
            information=jnp.zeros(2, dtype),
            round=jnp.int32(0),
            horizon=jnp.int32(0 if horizon is None else horizon),
        )

    def predict(self, state: LinearState, arms: Array) -> Prediction:
        """Each arm's estimated reward, and its length in the inverse matrix."""
        whitened, mean = self._whiten(state, arms)
        return Prediction(mean, jnp.sqrt(squared_norm(whitened)))

    def scores(self, key: Array, state: LinearState, arms: Array) -> Array:
        """What `select` maximises: upper bounds, or one Thompson sample."""
        whitened, mean = self._whiten(state, arms)
        bonus = self.exploration.bonus(key, whitened, self.sketch, state.sketch)
        return mean + self.radius(state) * bonus

    def append(
        self,
        state: LinearState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> LinearState:
        """`update`, for a caller that runs `compact` at least every `period` rounds."""
        arms = check_arms(arms, state.reward_sum.size, state.reward_sum.dtype)
        action, reward = check_feedback(action, reward, len(arms), arms.dtype)
        if self.discount is not None:
            state = self._forget(state)
        # Whitening every arm again is free: the compiler shares it with `select`.
        gain = jnp.log1p(squared_norm(self._whiten(state, arms)[0])[action])
        total, carry = compensated_add(state.reward_sum, state.reward_carry, reward * arms[action])
        return state._replace(
            sketch=self.sketch.append(state.sketch, _with_reward_sum(state, arms), action),
            reward_sum=total,
            reward_carry=carry,
            information=jnp.stack(
                compensated_add(state.information[0], state.information[1], gain)
            ),
            round=state.round + 1,
        )

    def radius(self, state: LinearState) -> Array:
        """The β of the next decision."""
        dim, dtype = state.reward_sum.size, state.reward_sum.dtype
        if not callable(self.beta):
            return jnp.asarray(self.beta, dtype)
        known = Knowledge(
            round=state.round.astype(dtype),
            dim=dim,
            ridge=self.sketch.ridge,
            rank=self.sketch.rank(state.sketch, dim),
            shrinkage=self.sketch.shrinkage(state.sketch),
            information=state.information[0],
            events=jnp.maximum(self.exploration.events_per_round * state.horizon.astype(dtype), 1),
        )
        return jnp.asarray(self.beta(known), dtype)

    def diagnose(
        self, state: LinearState, arms: Array, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        """Scalars that describe a decision. `parameter` is w*, where it is known."""
        width, radius = self.predict(state, arms).width[action], self.radius(state)
        found = {"radius": radius, "width": width, "leverage": jnp.minimum(1, width**2)}
        if parameter is not None:
            covered = self.sketch.distance(state.sketch, parameter, state.reward_sum) <= radius
            found |= {"covered": covered, "misses": ~covered}
        return self.summarise(state) | found

    def _whiten(self, state: LinearState, arms: Array) -> tuple[Array, Array]:
        """The whitened arms, and their means."""
        arms = check_arms(arms, state.reward_sum.size, state.reward_sum.dtype)
        both = self.sketch.whiten(state.sketch, _with_reward_sum(state, arms))
        return both[:-1], jnp.sum(both[:-1] * both[-1], axis=-1)

    def _forget(self, state: LinearState) -> LinearState:
        sketch, factor = self.sketch.forget(state.sketch, self.discount)
        return state._replace(
            sketch=sketch,
            reward_sum=state.reward_sum * factor,
            reward_carry=state.reward_carry * factor,
        )


def _with_reward_sum(state: LinearState, arms: Array) -> Array:
    """b rides along as one more row, so that a single product whitens it and the arms."""
    return jnp.concatenate([arms, state.reward_sum[None]])


def linear_policy(
    sketch: Sketch, exploration: Exploration, beta: Any = 1.0, discount: Any = None
) -> LinearPolicy:
    """Ridge regression on `sketch`, which explores by `exploration`.

    Args:
        sketch: what is remembered of the chosen arms.
        exploration: `optimism()`, `thompson()`, or your own.
        beta: how much to explore: a number, or a radius that is evaluated each round.
        discount: the weight that past rounds keep at each new one, or None to forget nothing.
    """
    if isinstance(beta, Radius):
        beta = beta.resolve(sketch.own_radius)
    elif not callable(beta):
        beta = _checks.non_negative("beta", beta)
    if discount is not None:
        discount = _checks.fraction("discount", discount)
    return LinearPolicy(sketch, exploration, beta, discount)
