"""What a policy is, and how one that offers only the least is called."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import _hashing


class Policy(Protocol):
    """Any object with these three methods is a policy.

    It is also given, by keyword and only where it names them: `key`, `num_arms`, `horizon` and
    `dtype` at `init`; `mask` at `select`; and `key` at `update`.
    """

    def init(self, dim: int) -> Any: ...

    def select(self, key: Array, state: Any, arms: Array) -> Array: ...

    def update(self, state: Any, arms: Array, action: Array, reward: Array) -> Any: ...


class Prediction(NamedTuple):
    mean: Array  # (K,): x'w
    width: Array  # (K,): ‖x‖ in the inverse matrix


def accepts(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def offer(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """Bind those of the keywords that `function` takes."""
    taken = {name: value for name, value in keywords.items() if accepts(function, name)}
    return functools.partial(function, **taken)


def select_with_mask(policy: Any, key: Array, state: Any, arms: Array, mask: Array | None) -> Array:
    if mask is None:
        return policy.select(key, state, arms)
    if not accepts(policy.select, "mask"):
        raise ValueError("This environment masks arms, so the policy's select must take mask=.")
    return policy.select(key, state, arms, mask=mask)


def period_of(policy: Any, state: Any) -> int:
    """The rounds between two calls of `compact`, or 0 for a policy that has only `update`."""
    return policy.period(state) if hasattr(policy, "period") else 0


def compact_if(due: Array, policy: Any, state: Any) -> Any:
    return lax.cond(due, policy.compact, lambda state: state, state)


def best_arm(key: Array, scores: Array, mask: Array | None = None) -> Array:
    """The index of the highest score among the arms that `mask` allows, or -1 if it allows none.

    Scores that differ by no more than rounding are tied, and the tie is broken by `key`.
    """
    allowed = check_mask(mask, len(scores))
    scores = jnp.where(allowed, scores, -jnp.inf)
    best = jnp.max(scores)
    beaten = scores < best - 16 * jnp.finfo(scores.dtype).eps * jnp.abs(best)
    beaten |= (best == jnp.inf) & (scores < best)
    ticket = _hashing.mix(_hashing.seed_of(key), jnp.arange(len(scores))) | 1
    action = jnp.argmax(jnp.where(allowed & ~beaten, ticket, 0)).astype(jnp.int32)
    return jnp.where(allowed.any(), action, -1)


def check_policy(policy: Any) -> Any:
    for method in ("init", "select", "update"):
        if not hasattr(policy, method):
            raise ValueError(f"A policy needs a method {method}; {type(policy)} has none.")
    return policy


def check_mask(mask: Array | None, num_arms: int) -> Array:
    if mask is None:
        return jnp.ones(num_arms, bool)
    mask = jnp.asarray(mask)
    if mask.shape != (num_arms,) or mask.dtype != bool:
        raise ValueError(
            f"mask must hold one bool for each of the {num_arms} arms, "
            f"got {mask.dtype} of shape {mask.shape}."
        )
    return mask


def check_arms(arms: Array, dim: int | None = None, dtype: Any = None) -> Array:
    arms = jnp.asarray(arms, dtype)
    if arms.ndim != 2 or not len(arms) or dim not in (None, arms.shape[1]):
        raise ValueError(f"arms must have shape (K, {dim or 'd'}), got {arms.shape}.")
    return arms


def check_feedback(action: Array, reward: Array, num_arms: int, dtype: Any) -> tuple[Array, Array]:
    """The action and the reward as scalars. A traced action out of range fails the run."""
    if isinstance(action, int | np.integer) and not 0 <= action < num_arms:
        raise ValueError(f"action must be from 0 to {num_arms - 1}, got {action}.")
    action, reward = jnp.asarray(action), jnp.asarray(reward, dtype)
    if action.ndim or reward.ndim:
        raise ValueError(
            f"action and reward must be scalars, got shapes {action.shape} and {reward.shape}. "
            "Use vmap for a batch of runs."
        )
    return action, jnp.where((action >= 0) & (action < num_arms), reward, jnp.nan)
