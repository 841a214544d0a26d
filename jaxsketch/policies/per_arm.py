"""One model for each arm, as in the disjoint LinUCB of Li, Chu, Langford and Schapire."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._pytree import pytree, size_in_bytes, static
from jaxsketch.policies._wrapper import Wrapper, check_num_arms, offer_given
from jaxsketch.policies.base import (
    Prediction,
    best_arm,
    check_arms,
    check_feedback,
    check_policy,
    period_of,
    select_with_mask,
)
from jaxsketch.policies.delayed import Delayed


class PerArmState(NamedTuple):
    models: Any  # The wrapped policy's states, along a first axis of K.
    pulls: Array  # (K,): the updates of each arm
    pending: Array  # ()


@pytree
class PerArm(Wrapper):
    """All the models are compacted together, once in `period` rounds, whichever were played."""

    num_arms: int | None = static()

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: Any = None,
    ) -> PerArmState:
        """The state before any round. The models start alike, so that no arm is favoured."""
        num_arms = self.num_arms if num_arms is None else num_arms
        if num_arms is None:
            raise ValueError("per_arm needs the number of arms: init(dim, num_arms=K).")
        if self.num_arms not in (None, num_arms):
            raise ValueError(f"This policy was made for {self.num_arms} arms, got {num_arms}.")
        num_arms = _checks.count("num_arms", num_arms)
        init = offer_given(
            self.policy.init, key=key, num_arms=num_arms, horizon=horizon, dtype=dtype
        )
        models = self._init_models(init, _checks.count("dim", dim), num_arms)
        return PerArmState(models, jnp.zeros(num_arms, jnp.int32), jnp.int32(0))

    def predict(self, state: PerArmState, arms: Array) -> Prediction:
        """What each arm's own model makes of it."""
        found = jax.vmap(self.policy.predict)(state.models, _check(state, arms)[:, None])
        return jax.tree.map(lambda column: column[:, 0], found)

    def select(
        self, key: Array, state: PerArmState, arms: Array, mask: Array | None = None
    ) -> Array:
        """Choose among `arms` (K, d), where `mask` (K,) allows."""
        arms = _check(state, arms)
        keys = jax.random.split(key, len(arms) + 1)
        scores = jax.vmap(self.policy.scores)(keys[1:], state.models, arms[:, None])[:, 0]
        return getattr(self.policy, "choose", best_arm)(keys[0], scores, mask)

    def append(
        self,
        state: PerArmState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> PerArmState:
        arms = _check(state, arms)
        action, reward = check_feedback(action, reward, len(arms), jnp.result_type(arms, 0.0))
        action = jnp.clip(action, 0, len(arms) - 1)  # Or a bad action's NaN would reach no model.
        models = self._teach(state.models, arms, action, reward, key)
        return PerArmState(models, state.pulls.at[action].add(1), state.pending + 1)

    def period(self, state: PerArmState) -> int:
        return period_of(self.policy, _pick(state.models, 0))

    def compact(self, state: PerArmState) -> PerArmState:
        models = jax.vmap(self.policy.compact)(state.models)
        return state._replace(models=models, pending=jnp.zeros_like(state.pending))

    def summarise(self, state: PerArmState) -> dict[str, Array]:
        """The largest of each of the models' scalars."""
        summarise = functools.partial(self._report, "summarise")
        return jax.tree.map(jnp.max, jax.vmap(summarise, axis_size=len(state.pulls))(state.models))

    def diagnose(self, state: PerArmState, arms: Array, action: Array) -> dict[str, Array]:
        """The scalars of the chosen arm's model."""
        return self._report("diagnose", _pick(state.models, action), arms[action][None], 0)

    def _init_models(self, init: Any, dim: int, num_arms: int) -> Any:
        model = jax.tree.map(jnp.asarray, init(dim))
        needed, memory = num_arms * size_in_bytes(model), _checks.device_memory()
        if needed > memory:
            raise _checks.TooLargeError(
                f"{num_arms:,} models at d = {dim:,} need {needed:,} bytes, and the device has "
                f"{_checks.format_bytes(memory)}. Use a smaller sketch for each.",
                needed=needed,
            )
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_arms, *leaf.shape)), model)

    def _teach(
        self, models: Any, arms: Array, action: Array, reward: Array, key: Array | None
    ) -> Any:
        model = self._learn(_pick(models, action), arms[action][None], jnp.int32(0), reward, key)
        return jax.tree.map(lambda all_, one: jnp.asarray(all_).at[action].set(one), models, model)


@pytree
class Blocks(PerArm):
    """For a policy that gives no scores: one model of K × d features, with a block for each arm."""

    def predict(self, state: PerArmState, arms: Array) -> Prediction:
        return self.policy.predict(state.models, _spread(_check(state, arms)))

    def select(
        self, key: Array, state: PerArmState, arms: Array, mask: Array | None = None
    ) -> Array:
        return select_with_mask(self.policy, key, state.models, _spread(_check(state, arms)), mask)

    def period(self, state: PerArmState) -> int:
        return period_of(self.policy, state.models)

    def compact(self, state: PerArmState) -> PerArmState:
        models = self.policy.compact(state.models)
        return state._replace(models=models, pending=jnp.zeros_like(state.pending))

    def summarise(self, state: PerArmState) -> dict[str, Array]:
        return self._report("summarise", state.models)

    def diagnose(self, state: PerArmState, arms: Array, action: Array) -> dict[str, Array]:
        return self._report("diagnose", state.models, _spread(arms), action)

    def _init_models(self, init: Any, dim: int, num_arms: int) -> Any:
        return init(num_arms * dim)

    def _teach(
        self, models: Any, arms: Array, action: Array, reward: Array, key: Array | None
    ) -> Any:
        return self._learn(models, _spread(arms), action, reward, key)


def _check(state: PerArmState, arms: Array) -> Array:
    return check_num_arms(check_arms(arms), len(state.pulls))


def _pick(models: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], models)


def _spread(arms: Array) -> Array:
    own = jnp.eye(len(arms), dtype=bool)[:, :, None]
    return jnp.where(own, arms[:, None], 0).reshape(len(arms), -1)


def per_arm(policy: Any, num_arms: int | None = None) -> PerArm | Delayed:
    """Give each arm a model of its own, which learns only from that arm's rounds.

    A policy with `scores(key, state, arms)` is copied for each arm. The scores then go to its
    `choose(key, scores, mask)`, if it has one, and otherwise the highest wins. Any other policy
    plays on K × d features, of which each arm fills its own d.

    Args:
        policy: any policy.
        num_arms: K, if `init` is not going to be told.
    """
    if isinstance(policy, Delayed):  # A delay counts all rounds, not one arm's.
        return dataclasses.replace(policy, policy=per_arm(policy.policy, num_arms))
    num_arms = None if num_arms is None else _checks.count("num_arms", num_arms)
    return (PerArm if hasattr(policy, "scores") else Blocks)(check_policy(policy), num_arms)
