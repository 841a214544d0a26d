"""The form of a policy that plays the best estimate, with no bonus for uncertainty."""

import dataclasses
from typing import Any

from jaxsketch.policies._wrapper import Wrapper
from jaxsketch.policies.compose import Composed, compose
from jaxsketch.policies.exploration import Epsilon, Optimism, epsilon


def innermost(policy: Any) -> Any:
    """The policy inside all its wrappers."""
    return innermost(policy.policy) if isinstance(policy, Wrapper) else policy


def without_bonus(policy: Any) -> Any:
    """An optimist's greedy form, which has the same state. Any other policy stays as it is."""
    if isinstance(policy, Wrapper):
        return dataclasses.replace(policy, policy=without_bonus(policy.policy))
    if isinstance(policy, Composed) and isinstance(policy.exploration, Optimism):
        return compose(policy.estimator, epsilon(0.0))
    return policy


def is_greedy(policy: Any) -> bool:
    """Whether it is a form that `without_bonus` makes."""
    rule = getattr(innermost(policy), "exploration", None)
    return isinstance(rule, Epsilon) and bool(rule.epsilon == 0)
