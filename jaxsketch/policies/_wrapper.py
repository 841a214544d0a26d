"""What the policies that wrap another have in common."""

import abc
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxsketch._pytree import pytree
from jaxsketch.policies.base import compact_if, offer, period_of


@pytree
class Wrapper(abc.ABC):
    """The wrapped policy may skip rounds, so the wrapper keeps the clock, in `state.pending`."""

    policy: Any

    @abc.abstractmethod
    def append(
        self, state: Any, arms: Array, action: Array, reward: Array, *, key: Array | None = None
    ) -> Any:
        """`update`, for a caller that runs `compact` at least every `period` rounds."""

    @abc.abstractmethod
    def period(self, state: Any) -> int:
        """That of the wrapped policy."""

    @abc.abstractmethod
    def compact(self, state: Any) -> Any:
        """Do the work that `append` put off, and set `pending` to 0."""

    def pending(self, state: Any) -> Array:
        return state.pending

    def update(
        self, state: Any, arms: Array, action: Array, reward: Array, *, key: Array | None = None
    ) -> Any:
        """Learn that `arms[action]` paid `reward`."""
        state = self.append(state, arms, action, reward, key=key)
        period = self.period(state)
        return compact_if(state.pending >= period, self, state) if period else state

    def _learn(self, model: Any, arms: Array, action: Any, reward: Array, key: Array | None) -> Any:
        learn = self.policy.append if period_of(self.policy, model) else self.policy.update
        return offer_given(learn, key=key)(model, arms, action, reward)

    def _report(self, method: str, *arguments: Any, **keywords: Any) -> dict[str, Array]:
        """The wrapped policy's `summarise` or `diagnose`, if it has one."""
        if not hasattr(self.policy, method):
            return {}
        return offer_given(getattr(self.policy, method), **keywords)(*arguments)


def offer_given(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """`offer`, but a keyword that is None leaves the function's own default."""
    return offer(function, **{name: v for name, v in keywords.items() if v is not None})


def check_num_arms(arms: Array, num_arms: int) -> Array:
    if len(arms) != num_arms:
        raise ValueError(f"This state was made for {num_arms} arms, got {len(arms)}.")
    return arms
