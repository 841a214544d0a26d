"""Feedback that is late, or comes in batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import compact_if_due, tick, tick_merged
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._optional import offer
from jaxsketch._core._pytree import checked, choose, pytree, static
from jaxsketch.arms import Arms, check_arms, dense
from jaxsketch.estimators.base import Batch, Feedback
from jaxsketch.policies._wrapper import Wrapper, check_num_arms
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import Policy


@checked
class Queued(NamedTuple):
    arms: Array  # (K, d); or (1, d), the chosen arm alone, if `init` was not told K
    action: Array
    reward: Array


@checked
class DelayedState(NamedTuple):
    learner: Any  # Takes each round as soon as its delay is over, so no round does a batch's work.
    published: Any  # `learner` as of the last whole batch; None where a batch is one round.
    queue: Queued  # A ring buffer, with a first axis of `delay`.
    round: Array
    pending: Array

    @property
    def model(self) -> Any:
        """The state of the wrapped policy that makes the decisions."""
        return self.learner if self.published is None else self.published


@pytree
class Delayed(Wrapper):
    delay: int = static()
    batch: int = static()

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
    ) -> DelayedState:
        init = offer(self.inner.init, sparse=sparse or None)
        model = init(dim, key=key, num_arms=num_arms, horizon=horizon, dtype=dtype)
        queue = Queued(
            arms=jnp.zeros((self.delay, num_arms or 1, dim), default_dtype(dtype)),
            action=jnp.zeros(self.delay, jnp.int32),
            reward=jnp.zeros(self.delay, default_dtype(dtype)),
        )
        published = jax.tree.map(jnp.array, model) if self.batch > 1 else None
        return DelayedState(model, published, queue, jnp.int32(0), jnp.int32(0))

    def model(self, state: DelayedState) -> Any:
        return state.model

    def learn(self, state: DelayedState, feedback: Feedback) -> DelayedState:
        arms, action, reward, weight, key = feedback
        arms = check_arms(arms, state.queue.arms.shape[-1], state.queue.arms.dtype)
        arrived, queue = feedback._replace(arms=arms), state.queue
        if self.delay:
            new = Queued(dense(arms), action, jnp.asarray(reward, arms.dtype))
            old, queue = _exchange(queue, state.round % self.delay, new, weight > 0)
            is_due = (weight > 0) & (state.round >= self.delay)
            arrived = Feedback(old.arms, old.action, jnp.where(is_due, old.reward, 0), is_due, key)
        state = state._replace(
            learner=self.inner.learn(state.learner, arrived),
            queue=queue,
            round=self._tick(state.round, weight, reward),
            pending=self.pending_after(state, weight),
        )
        return self._publish(state)

    def learn_batch(self, state: DelayedState, batch: Batch) -> DelayedState:
        """Only the last rounds of a batch need the queue. The earlier ones are learnt at once."""
        held = self.delay + self.batch - 1
        if len(batch.rewards) <= held:
            return super().learn_batch(state, batch)
        # Rounds of weight 0 go first, so that the last `held` are the last that count.
        order = jnp.argsort(batch.weights > 0, stable=True)
        cut = len(order) - held
        early, late = (jax.tree.map(lambda x, i=i: x[i], batch) for i in (order[:cut], order[cut:]))
        passes = early.weights.any()
        learner = self.inner.learn_batch(self._drain(state, passes), early)
        count = self._tick(state.round, early.weights.sum(dtype=jnp.int32), early.rewards.sum())
        ahead = self._synchronise(state._replace(learner=learner, round=count))
        # The queue is now empty, which weights of 0 tell the first `delay` rounds that follow.
        return self._refill(choose(passes, ahead, state), late, passes)

    def _refill(self, state: DelayedState, batch: Batch, is_empty: Array) -> DelayedState:
        def one(state: DelayedState, step: tuple[Array, Batch]) -> tuple[DelayedState, None]:
            after = self.learn(state, self.as_round(state, step[1]))
            models = after.learner, after.published
            stale = is_empty & (step[0] < self.delay)
            learner, published = choose(stale, (state.learner, state.published), models)
            after = after._replace(learner=learner, published=published)
            return compact_if_due(self, after), None

        return lax.scan(one, state, (jnp.arange(len(batch.rewards)), batch))[0]

    def as_round(self, state: DelayedState, one: Batch) -> Feedback:
        count = self.num_actions(state) or state.queue.arms.shape[1]
        if one.actions is None and self.num_actions(state):
            raise ValueError(
                "This policy keeps a model for each arm, so update_batch needs actions=."
            )
        action = jnp.int32(0) if one.actions is None else jnp.minimum(one.actions, count - 1)
        return Feedback(jnp.tile(dense(one.rows), (count, 1)), action, one.rewards, one.weights)

    def check_merge(self, a: DelayedState, b: DelayedState) -> None:
        self.inner.check_merge(a.learner, b.learner)

    def join(self, a: DelayedState, b: DelayedState) -> DelayedState:
        """Merge as if b's rounds came after a's. If any of b's is delivered, all of a's are."""
        passes = b.round > self.delay
        learner = self.inner.join(self._drain(a, passes), b.learner)
        count = tick_merged(a.round, b.round - jnp.clip(b.round, 0, self.delay))
        state = choose(
            passes | (b.round < 0), self._synchronise(a._replace(learner=learner, round=count)), a
        )
        return self._refill(state, self._queued(b, True), passes) if self.delay else state

    def age(self, state: DelayedState, rounds: Array) -> DelayedState:
        return self._publish(state._replace(learner=self.inner.age(state.learner, rounds)))

    def compact(self, state: DelayedState) -> DelayedState:
        learner = self.inner.compact(state.learner)
        return self._publish(state._replace(learner=learner, pending=jnp.zeros_like(state.pending)))

    def count(self, state: DelayedState) -> Array:
        return state.round

    def num_actions(self, state: DelayedState) -> int | None:
        return self.inner.num_actions(state.learner)

    def diagnose(
        self, state: DelayedState, arms: Arms, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        return self.inner.diagnose(state.model, arms, action, parameter)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"delay": self.delay, "batch": self.batch}

    def _tick(self, round_: Array, steps: Array, reward: Array) -> Array:
        return tick(round_, steps, reward, cycle=max(self.delay, 1) * self.batch)

    def _queued(self, state: DelayedState, counts: Array | bool) -> Batch:
        """The rounds that wait, oldest first."""
        times = state.round - self.delay + jnp.arange(self.delay)
        arms, actions, rewards = jax.tree.map(lambda ring: ring[times % self.delay], state.queue)
        rows = arms[jnp.arange(self.delay), jnp.minimum(actions, arms.shape[1] - 1)]
        is_used = counts & (times >= 0)
        return Batch(rows * is_used[:, None], rewards * is_used, is_used, actions)

    def _drain(self, state: DelayedState, counts: Array) -> Any:
        """The learner after all the queued rounds have been delivered."""
        if not self.delay:
            return state.learner
        return self.inner.learn_batch(state.learner, self._queued(state, counts))

    def _synchronise(self, state: DelayedState) -> DelayedState:
        """Publish the learner and take its `pending`, after a batch or a merge."""
        pending = jnp.asarray(self.inner.pending(state.learner), jnp.int32)
        return state._replace(published=None if self.batch == 1 else state.learner, pending=pending)

    def _publish(self, state: DelayedState) -> DelayedState:
        if self.batch == 1:
            return state
        whole = (state.round - self.delay) % self.batch == 0
        return state._replace(published=choose(whole, state.learner, state.published))


def _exchange(queue: Queued, slot: Array, new: Queued, counts: Array) -> tuple[Queued, Queued]:
    """Take the feedback in `slot`, and leave `new` there if it `counts`."""
    old = jax.tree.map(lambda ring: ring[slot], queue)
    chosen = new.arms[new.action]
    if len(old.arms) == 1:
        kept = chosen[None]
    else:
        check_num_arms(new.arms, len(old.arms))
        # A masked arm may hold NaN, which in a state would mark the run as failed.
        kept = jnp.where(jnp.isfinite(new.arms), new.arms, 0).at[new.action].set(chosen)
    entry = choose(counts, Queued(kept, new.action.astype(jnp.int32), new.reward), old)
    queue = jax.tree.map(lambda ring, value: ring.at[slot].set(value), queue, entry)
    return old._replace(arms=jnp.broadcast_to(old.arms, new.arms.shape)), queue


def delayed(policy: Policy, delay: int = 0, batch: int = 1) -> Delayed:
    """Hold back the feedback of any policy.

    After n updates, decisions rest on the first (n - delay) // batch × batch of them.

    Args:
        policy: any policy.
        delay: a group's feedback arrives this many rounds after its last.
        batch: the rounds in a group.

    Returns:
        A policy. `state.model` is the wrapped policy's state that decides.

    Examples:
        >>> policy = js.delayed(js.oful(), delay=2)
        >>> policy.update_batch(policy.init(2), jnp.ones((5, 2)), jnp.ones(5)).model.round.item()
        3
    """
    adapt(policy)
    return Delayed(policy, _checks.count("delay", delay, least=0), _checks.count("batch", batch))
