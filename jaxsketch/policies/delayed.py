"""Feedback that is late, or comes in batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import _checks
from jaxsketch._linalg import default_dtype
from jaxsketch._pytree import choose, pytree, static
from jaxsketch.policies._wrapper import Wrapper, check_num_arms, offer_given
from jaxsketch.policies.base import (
    Prediction,
    check_arms,
    check_feedback,
    check_policy,
    period_of,
    select_with_mask,
)


class Feedback(NamedTuple):
    arms: Array  # (K, d); or (1, d), the chosen arm alone, if `init` was not told K
    action: Array
    reward: Array


class DelayedState(NamedTuple):
    learner: Any  # Takes each round as soon as its delay is over, so no round does a batch's work.
    published: Any  # `learner` as of the last whole batch; None where a batch is one round.
    queue: Feedback  # A ring, with a first axis of `delay`.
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
        dtype: Any = None,
    ) -> DelayedState:
        """The state before any round."""
        init = offer_given(
            self.policy.init, key=key, num_arms=num_arms, horizon=horizon, dtype=dtype
        )
        model, dtype = init(dim), default_dtype(dtype)
        queue = Feedback(
            arms=jnp.zeros((self.delay, num_arms or 1, dim), dtype),
            action=jnp.zeros(self.delay, jnp.int32),
            reward=jnp.zeros(self.delay, dtype),
        )
        published = model if self.batch > 1 else None
        return DelayedState(model, published, queue, jnp.int32(0), jnp.int32(0))

    def predict(self, state: DelayedState, arms: Array) -> Prediction:
        """The wrapped policy's, from the feedback that has arrived."""
        return self.policy.predict(state.model, arms)

    def select(
        self, key: Array, state: DelayedState, arms: Array, mask: Array | None = None
    ) -> Array:
        """Choose among `arms` (K, d), where `mask` (K,) allows."""
        return select_with_mask(self.policy, key, state.model, arms, mask)

    def append(
        self,
        state: DelayedState,
        arms: Array,
        action: Array,
        reward: Array,
        *,
        key: Array | None = None,
    ) -> DelayedState:
        arms = check_arms(arms, state.queue.arms.shape[-1], state.queue.arms.dtype)
        arrived = Feedback(arms, *check_feedback(action, reward, len(arms), arms.dtype))
        queue = state.queue
        if self.delay:
            arrived, queue = _exchange(queue, state.round % self.delay, arrived)
        learner = self._learn(state.learner, *arrived, key)
        state = state._replace(
            learner=choose(state.round >= self.delay, learner, state.learner),
            queue=queue,
            round=state.round + 1,
            pending=state.pending + 1,
        )
        return self._publish(state)

    def period(self, state: DelayedState) -> int:
        return period_of(self.policy, state.learner)

    def compact(self, state: DelayedState) -> DelayedState:
        learner = self.policy.compact(state.learner)
        return self._publish(state._replace(learner=learner, pending=jnp.zeros_like(state.pending)))

    def summarise(self, state: DelayedState) -> dict[str, Array]:
        """Scalars that describe a state."""
        return self._report("summarise", state.model)

    def diagnose(
        self, state: DelayedState, arms: Array, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        """Scalars that describe a decision."""
        return self._report("diagnose", state.model, arms, action, parameter=parameter)

    def _publish(self, state: DelayedState) -> DelayedState:
        if self.batch == 1:
            return state
        whole = (state.round - self.delay) % self.batch == 0
        return state._replace(published=choose(whole, state.learner, state.published))


def _exchange(queue: Feedback, slot: Array, new: Feedback) -> tuple[Feedback, Feedback]:
    """Take the feedback in `slot`, and leave `new` there."""
    old = jax.tree.map(lambda ring: ring[slot], queue)
    chosen = new.arms[new.action]
    if len(old.arms) == 1:
        kept = chosen[None]
    else:
        check_num_arms(new.arms, len(old.arms))
        # A masked arm may hold NaN, which in a state would mark the run as failed.
        kept = jnp.where(jnp.isfinite(new.arms), new.arms, 0).at[new.action].set(chosen)
    entry = Feedback(kept, new.action.astype(jnp.int32), new.reward)
    queue = jax.tree.map(lambda ring, value: ring.at[slot].set(value), queue, entry)
    return old._replace(arms=jnp.broadcast_to(old.arms, new.arms.shape)), queue


def delayed(policy: Any, delay: int = 0, batch: int = 1) -> Delayed:
    """Hold back the feedback of any policy.

    Rounds are grouped `batch` at a time, and a group's feedback arrives `delay` rounds after its
    last. So after n updates, decisions rest on the first (n - delay) // batch × batch of them.
    """
    delay, batch = _checks.count("delay", delay, least=0), _checks.count("batch", batch)
    return Delayed(check_policy(policy), delay, batch)
