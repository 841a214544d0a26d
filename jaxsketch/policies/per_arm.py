"""The wrapper that keeps one model for each arm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import INVALID, tick, tick_merged
from jaxsketch._core._optional import offer
from jaxsketch._core._pytree import checked, pytree, size_in_bytes, static
from jaxsketch._kernels.either import either
from jaxsketch.arms import Arms, SparseArms, blank, check_arms, tiled
from jaxsketch.estimators import _native
from jaxsketch.estimators.base import Batch, Feedback
from jaxsketch.estimators.counts import ContextFree
from jaxsketch.policies._wrapper import Wrapper, check_num_arms
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import Policy, Prediction
from jaxsketch.policies.choice import Decision
from jaxsketch.policies.compose import Composed
from jaxsketch.policies.delayed import Delayed
from jaxsketch.policies.with_features import WithFeatures

_FEWEST_ROWS_AT_ONCE = 32


@checked
class PerArmState(NamedTuple):
    models: Any  # The wrapped policy's states, along a first axis of K.
    pulls: Array  # (K,): the updates of each arm
    pending: Array  # ()


@pytree
class Blocks(Wrapper):
    """One model of K × d features with a block for each arm, for a policy that has no scores."""

    num_arms: int | None = static()

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
    ) -> PerArmState:
        num_arms = self.num_arms if num_arms is None else num_arms
        if num_arms is None:
            raise ValueError(
                "per_arm needs the number of arms: init(dim, num_arms=K), or an Agent's actions=."
            )
        if self.num_arms not in (None, num_arms):
            raise ValueError(f"This policy was made for {self.num_arms} arms, got {num_arms}.")
        dim, num_arms = _checks.count("dim", dim), _checks.count("num_arms", num_arms)
        known = {"key": key, "num_arms": num_arms, "horizon": horizon, "dtype": dtype}
        init = functools.partial(offer(self.inner.init, sparse=sparse or None), **known)
        models = self._init_models(init, dim, num_arms)
        return PerArmState(models, jnp.zeros(num_arms, jnp.int32), jnp.int32(0))

    def model(self, state: PerArmState) -> Any:
        return state.models

    def view(self, state: PerArmState, arms: Arms) -> Arms:
        return _spread(_check(state, arms), jnp.arange(len(state.pulls)), len(state.pulls))

    def learn(self, state: PerArmState, feedback: Feedback) -> PerArmState:
        _, action, reward, weight, _ = feedback
        pulls = state.pulls.at[action].set(tick(state.pulls[action], weight, reward))
        return PerArmState(
            self._update_models(state, feedback), pulls, self.pending_after(state, weight)
        )

    def learn_batch(self, state: PerArmState, batch: Batch) -> PerArmState:
        if batch.actions is None:
            raise ValueError("per_arm keeps a model for each arm, so update_batch needs actions=.")
        zeros = jnp.zeros_like(state.pulls)
        counts = zeros.at[batch.actions].add(batch.weights.astype(jnp.int32))
        pulls = tick(state.pulls, counts, batch.rewards.sum())
        return self._reset_pending(
            state._replace(models=self._update_models_by_batch(state, batch), pulls=pulls)
        )

    def check_merge(self, a: PerArmState, b: PerArmState) -> None:
        self.inner.check_merge(self.model(a), self.model(b))

    def join(self, a: PerArmState, b: PerArmState) -> PerArmState:
        models = self._each(self.inner.join)(a.models, b.models)
        return self._reset_pending(a._replace(models=models, pulls=tick_merged(a.pulls, b.pulls)))

    def age(self, state: PerArmState, rounds: Array) -> PerArmState:
        age = self._each(lambda model: self.inner.age(model, rounds))
        return state._replace(models=age(state.models))

    def compact(self, state: PerArmState) -> PerArmState:
        models = self._each(self.inner.compact)(state.models)
        return state._replace(models=models, pending=jnp.zeros_like(state.pending))

    def count(self, state: PerArmState) -> Array:
        total = jnp.minimum(state.pulls, (2**31 - 1) // len(state.pulls)).sum(dtype=jnp.int32)
        return jnp.where((state.pulls < 0).any(), INVALID, total)

    def num_actions(self, state: PerArmState) -> int:
        return state.pulls.shape[-1]

    def skips_zeros(self, state: PerArmState) -> bool:
        return self.inner.skips_zeros(self.model(state))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"per_arm": True}

    def _reset_pending(self, state: PerArmState) -> PerArmState:
        """After a batch or a merge, set `pending` to that of the fullest model."""
        if not self.period(state):
            return state
        return state._replace(pending=jnp.max(self._each(self.inner.pending)(state.models)))

    def _each(self, function: Any) -> Any:
        return function

    def _init_models(self, init: Callable[[int], Any], dim: int, num_arms: int) -> Any:
        return init(num_arms * dim)

    def _update_models(self, state: PerArmState, feedback: Feedback) -> Any:
        return self.inner.learn(
            state.models, feedback._replace(arms=self.view(state, feedback.arms))
        )

    def _update_models_by_batch(self, state: PerArmState, batch: Batch) -> Any:
        rows = _spread(batch.rows, batch.actions, len(state.pulls))
        return self.inner.learn_batch(state.models, batch._replace(rows=rows))


@pytree
class PerArm(Blocks):
    """The models start alike, and are compacted together, whichever were played."""

    age_all: bool = static()

    def model(self, state: PerArmState) -> Any:
        return _first(state.models)

    def predict(self, state: PerArmState, arms: Arms) -> Prediction:
        """Each arm's mean and width, by its own model."""
        found = jax.vmap(self.inner.predict)(state.models, _check(state, arms)[:, None])
        return jax.tree.map(lambda column: column[:, 0], found)

    def decide(self, state: PerArmState, arms: Arms) -> Decision:
        arms, inner, models = _check(state, arms), self.inner, state.models
        if isinstance(inner, Composed) and hasattr(inner, "after_rounds"):
            # A model that is not played cannot see that the others are.
            usual = state.pulls.mean(dtype=jnp.float32).astype(jnp.int32)
            models = jax.vmap(inner.after_rounds, (0, None))(models, usual)

        def score(key: Array) -> tuple[Array, Array]:
            keys = jax.random.split(key, len(arms) + 1)
            return keys[0], jax.vmap(inner.scores)(keys[1:], models, arms[:, None])[:, 0]

        return Decision(len(arms), score, inner.choose, inner.law, inner.is_random)

    def summarise(self, state: PerArmState) -> dict[str, Array]:
        """The largest of each of the models' scalars."""
        summarise = jax.vmap(self.inner.summarise, axis_size=len(state.pulls))
        return jax.tree.map(jnp.max, summarise(state.models))

    def diagnose(
        self, state: PerArmState, arms: Arms, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        """The scalars of the chosen arm's model."""
        return self.inner.diagnose(_pick(state.models, action), arms[action][None], jnp.int32(0))

    def _each(self, function: Any) -> Any:
        return jax.vmap(function)

    def _init_models(self, init: Callable[[int], Any], dim: int, num_arms: int) -> Any:
        model = jax.tree.map(jnp.asarray, init(dim))
        needed, memory = num_arms * size_in_bytes(model), _checks.device_memory()
        if needed > memory:
            raise _checks.TooLargeError(
                f"{num_arms:,} models at d = {dim:,} need {needed:,} bytes, and the device has "
                f"{_checks.format_bytes(memory)}. Use a smaller sketch for each.",
                needed=needed,
            )
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_arms, *leaf.shape)), model)

    def _update_models(self, state: PerArmState, feedback: Feedback) -> Any:
        models, action = state.models, feedback.action
        if self.age_all:
            idle = (jnp.arange(len(state.pulls)) != action) & (feedback.weight > 0)
            models = jax.vmap(self.inner.age)(models, idle.astype(jnp.int32))
        arms = _check(state, feedback.arms)
        own = feedback._replace(arms=arms[action][None], action=jnp.int32(0))
        # To take one model out and put it back costs O(d), which a sparse round must not.
        skips = isinstance(arms, SparseArms) and self.skips_zeros(state)
        plain = PerArm._update_all if skips else PerArm._update_one
        if isinstance(self.inner, Composed) and _native.serves(
            self.inner.estimator, self.model(state)
        ):
            return either(PerArm._update_all, plain, self, models, action, own)
        return plain(self, models, action, own)

    def _update_one(self, models: Any, action: Array, own: Feedback) -> Any:
        return self._put(models, action, self._update_model(_pick(models, action), own))

    def _update_all(self, models: Any, action: Array, own: Feedback) -> Any:
        """Give the other models a weight of 0. A kernel then skips them, and works in place."""

        def update(model: Any, is_played: Array) -> Any:
            reward, weight = jnp.where(is_played, own.reward, 0), is_played * own.weight
            return self._update_model(model, own._replace(reward=reward, weight=weight))

        models = jax.vmap(update)(models, jnp.arange(len(jax.tree.leaves(models)[0])) == action)
        return self.shared(models, _pick(models, action))

    def _update_model(self, model: Any, feedback: Feedback) -> Any:
        return self.inner.learn(model, feedback)

    def _update_models_by_batch(self, state: PerArmState, batch: Batch) -> Any:
        if self.age_all:  # A row's age depends on the other arms' rounds too.
            return super(Blocks, self).learn_batch(state, batch).models
        # Each arm's rows are cut into pieces of one size, and a piece goes to its model at once.
        rounds, num_arms, actions = len(batch.rewards), len(state.pulls), jnp.asarray(batch.actions)
        size = min(max(rounds // num_arms, _FEWEST_ROWS_AT_ONCE), rounds)
        counts = jnp.zeros(num_arms, jnp.int32).at[actions].add(1)
        order, ends, pieces = (
            jnp.argsort(actions, stable=True),
            jnp.cumsum(counts),
            -(-counts // size),
        )

        def update(models: Any, piece: Array) -> tuple[Any, None]:
            arm = jnp.minimum(jnp.sum(jnp.cumsum(pieces) <= piece), num_arms - 1)
            first = ends[arm] - counts[arm] + (piece - (jnp.cumsum(pieces) - pieces)[arm]) * size
            places = first + jnp.arange(size)
            rows, rewards, weights, _ = jax.tree.map(lambda x: x[order[places % rounds]], batch)
            is_used = weights & (places < ends[arm])
            own = Batch(blank(rows, is_used), jnp.where(is_used, rewards, 0), is_used, None)

            def learn(models: Any) -> Any:
                return self._put(models, arm, self.inner.learn_batch(_pick(models, arm), own))

            return lax.cond(is_used.any(), learn, lambda models: models, models), None

        return lax.scan(update, state.models, jnp.arange(min(rounds // size + num_arms, rounds)))[0]

    def _put(self, models: Any, index: Array, model: Any) -> Any:
        models = jax.tree.map(lambda all_, one: jnp.asarray(all_).at[index].set(one), models, model)
        return self.shared(models, model)

    def shared(self, models: Any, model: Any) -> Any:
        """Copy into all the `models` the part of one `model` that they share."""
        if not jax.tree.leaves(model):
            return models
        return jax.vmap(self.inner.share, (0, None))(models, model)

    def as_round(self, state: PerArmState, one: Batch) -> Feedback:
        arms = tiled(one.rows, len(state.pulls))
        return Feedback(arms, jnp.asarray(one.actions), one.rewards, one.weights)


@pytree
class _CompactingSingly(PerArm):
    def learn_and_compact(self, state: PerArmState, feedback: Feedback) -> PerArmState:
        return self._reset_pending(self.learn(state, feedback))

    def _update_model(self, model: Any, feedback: Feedback) -> Any:
        if not (period := self.inner.period(model)):
            return self.inner.learn(model, feedback)
        if self.settings().get("tunes_itself"):
            # `auto` finds its ridge as it compacts, so it also does that when its rounds double.
            rounds = self.inner.count(model)
            period = jnp.where(rounds & (rounds + 1) == 0, 1, period)
        return self.inner.learn_within(model, feedback, period * (feedback.weight > 0))


def compacting_singly(policy: Any) -> Any:
    """A form of `PerArm` whose `update` compacts only the played model, once its block is full.

    No round of a service then waits for all K models. The state is the same. Under `age_all` every
    model's block ages, so that policy stays as it is, like any other.
    """
    if type(policy) is PerArm and isinstance(policy.policy, Composed) and not policy.age_all:
        return _CompactingSingly(policy.policy, policy.num_arms, policy.age_all)
    return policy


def _check(state: PerArmState, arms: Arms) -> Arms:
    return check_num_arms(check_arms(arms), len(state.pulls))


def _pick(models: Any, index: ArrayLike) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], models)


def _first(models: Any) -> Any:
    """Outside `jit` this is one program, where each array would compile its own."""
    is_traced = any(map(_checks.is_traced, jax.tree.leaves(models)))
    return _pick(models, 0) if is_traced else jax.jit(_pick, static_argnums=1)(models, 0)


def _spread(rows: Arms, actions: Any, num_arms: int) -> Arms:
    """Each row, in its action's block."""
    if isinstance(rows, SparseArms):
        return SparseArms(
            rows.indices + rows.dim * actions[:, None], rows.values, rows.dim * num_arms
        )
    own = actions[:, None, None] == jnp.arange(num_arms)[None, :, None]
    return jnp.where(own, rows[:, None], 0).reshape(len(rows), -1)


def per_arm(
    policy: Policy, num_arms: int | None = None, *, age_all: bool = False
) -> Wrapper | Composed:
    """Give each arm a model of its own, which learns only from that arm's rounds.

    A policy with `scores(key, state, arms)` is copied for each arm. The scores then go to its
    `choose(key, scores, mask)`, if it has one, and otherwise the highest wins. Any other policy
    plays on K × d features, of which each arm fills its own d. One that ignores the features,
    such as `ucb1`, tells the arms apart already, and stays as it is.

    Args:
        policy: any policy.
        num_arms: K, if `init` is not going to be told.
        age_all: let a discount age every model in every round, so that an arm that was given up is
            tried again. By default a model ages only when its arm is played.

    Returns:
        A policy. Its state has the `models`, and each arm's `pulls`.

    References:
        This is the disjoint LinUCB of Li, Chu, Langford and Schapire, 2010.

    Examples:
        >>> policy = js.per_arm(js.oful(), num_arms=3)
        >>> policy.update(policy.init(2), jnp.ones((3, 2)), 1, 1.0).pulls.tolist()
        [0, 1, 0]
    """
    # A delay counts all rounds, not one arm's, and one map serves all the models.
    if isinstance(policy, Delayed | WithFeatures):
        return dataclasses.replace(policy, policy=per_arm(policy.policy, num_arms, age_all=age_all))
    num_arms = None if num_arms is None else _checks.count("num_arms", num_arms)
    age_all = _checks.flag("age_all", age_all)
    if isinstance(policy, Composed) and isinstance(policy.estimator, ContextFree):
        return dataclasses.replace(policy, estimator=policy.estimator.for_arms(num_arms))
    return (
        PerArm(policy, num_arms, age_all) if adapt(policy).has_scores else Blocks(policy, num_arms)
    )
