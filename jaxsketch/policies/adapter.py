"""The adapter that turns any object with `init`, `select` and `update` into a `FullPolicy`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._optional import accepts, offer
from jaxsketch._core._pytree import pytree
from jaxsketch._core._transforms import when
from jaxsketch.arms import Arms
from jaxsketch.estimators.base import Batch, Feedback, SearchSpace
from jaxsketch.policies.base import FullPolicy, Policy, Prediction
from jaxsketch.policies.choice import Decision, best_arm, best_arm_law


@pytree
class Adapter(FullPolicy):
    policy: Any

    is_random = True  # Its scores may depend on the key.

    def init(self, dim: int, **known: Any) -> Any:
        return offer(self.policy.init, **known)(dim)

    def predict(self, state: Any, arms: Arms) -> Prediction:
        return self._needs("predict")(state, arms)

    def decide(self, state: Any, arms: Arms) -> Decision:
        def select(key: Array, scores: None, mask: Array | None) -> Array:
            if mask is None:
                return offer(self.policy.select, mask=None)(key, state, arms)
            if not accepts(self.policy.select, "mask"):
                raise ValueError("Arms are masked here, so the policy's select must take mask=.")
            return self.policy.select(key, state, arms, mask=mask)

        return Decision(len(arms), lambda key: (key, None), select, law=None)

    def probabilities(
        self, key: Array, state: Any, arms: Arms, mask: Array | None = None, **options: Any
    ) -> Array:
        if own := self._own("probabilities"):
            return offer(own, mask=mask)(key, state, arms)
        return super().probabilities(key, state, arms, mask, **options)

    @property
    def takes_sparse_arms(self) -> bool:  # type: ignore[override]
        return getattr(self.policy, "takes_sparse_arms", False) is True

    @property
    def has_scores(self) -> bool:  # type: ignore[override]
        return self._own("scores") is not None

    def scores(self, key: Array, state: Any, arms: Arms) -> Array:
        return self.policy.scores(key, state, arms)

    def choose(self, key: Array, scores: Array, mask: Array | None = None) -> Array:
        return (self._own("choose") or best_arm)(key, scores, mask)

    @property
    def law(self) -> Callable[..., Array] | None:
        return None if self._own("choose") else best_arm_law

    def learn(self, state: Any, feedback: Feedback) -> Any:
        arms, action, reward, weight, key = feedback
        learn = offer(self.policy.append if self.period(state) else self.policy.update, key=key)
        return when(weight > 0, lambda state: learn(state, arms, action, reward), state)

    def as_round(self, state: Any, one: Batch) -> Feedback:
        # JAX clamps an index, so `arms[action]` is this one row whatever the action.
        feedback = super().as_round(state, one)
        return feedback if one.actions is None else feedback._replace(action=one.actions)

    def check_merge(self, a: Any, b: Any) -> None:
        self._needs("merge")

    def join(self, a: Any, b: Any) -> Any:
        return self.policy.merge(a, b)

    def age(self, state: Any, rounds: Array) -> Any:
        return self._needs("age")(state, rounds)

    def period(self, state: Any) -> int:
        is_clocked = all(map(self._own, ("period", "append", "compact")))
        return self.policy.period(state) if is_clocked else 0

    def pending(self, state: Any) -> Array:
        return self._ask("pending", jnp.int32(0), state)

    def compact(self, state: Any) -> Any:
        return self.policy.compact(state) if self.period(state) else state

    def settings(self) -> dict[str, Any]:
        return self._ask("settings", {})

    def search_space(self) -> SearchSpace:
        return self._ask("search_space", {})

    def summarise(self, state: Any) -> dict[str, Array]:
        return self._ask("summarise", {}, state)

    def diagnose(
        self, state: Any, arms: Arms, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        return self._ask("diagnose", {}, state, arms, action, parameter=parameter)

    def _own(self, name: str) -> Callable[..., Any] | None:
        """The policy's method of this name, or None if it has none or only a plain attribute."""
        found = getattr(self.policy, name, None)
        return found if callable(found) else None

    def _ask(self, name: str, otherwise: Any, *arguments: Any, **keywords: Any) -> Any:
        own = self._own(name)
        return otherwise if own is None else offer(own, **keywords)(*arguments)

    def _needs(self, name: str) -> Callable[..., Any]:
        if own := self._own(name):
            return own
        raise ValueError(f"This needs a method {name}; {type(self.policy)} has none.")


def adapt(policy: Policy) -> FullPolicy:
    """Give any policy the methods of the built-in ones.

    It gains `probabilities`, by sampling; `select_many`, if its `select` takes a mask; and
    `update_batch`, by a scan. `predict` and `merge` have to be its own.

    Args:
        policy: any object with `init`, `select` and `update`.

    Returns:
        The policy itself if it is a `FullPolicy`, and otherwise one that calls it.

    Examples:
        >>> class Last:
        ...     def init(self, dim):
        ...         return ()
        ...     def select(self, key, state, arms):
        ...         return len(arms) - 1
        ...     def update(self, state, arms, action, reward):
        ...         return state
        >>> js.kit.adapt(Last()).probabilities(jax.random.key(0), (), jnp.eye(2)).tolist()
        [0.0, 1.0]
    """
    if isinstance(policy, FullPolicy):
        return policy
    for method in ("init", "select", "update"):
        if not hasattr(policy, method):
            raise ValueError(f"A policy needs a method {method}; {type(policy)} has none.")
    return Adapter(policy)
