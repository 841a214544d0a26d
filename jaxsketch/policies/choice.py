"""Choices, slates and probabilities, given the arms' scores."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core import _hashing
from jaxsketch._kernels import library

_DRAWS_AT_ONCE = 256


def usable(scores: Array, mask: Array | None) -> Array:
    """The arms that `mask` allows and whose score is not NaN.

    Args:
        scores: (K,): NaN for an arm that must not be chosen.
        mask: (K,) of bool, or None to allow all.

    Returns:
        (K,) of bool.

    Examples:
        >>> js.kit.usable(jnp.array([1.0, jnp.nan]), None).tolist()
        [True, False]
    """
    return check_mask(mask, len(scores)) & ~jnp.isnan(scores)


def leaders(scores: Array, mask: Array | None) -> Array:
    """The usable arms whose scores differ from the best by no more than rounding."""
    allowed = usable(scores, mask)
    scores = jnp.where(allowed, scores, -jnp.inf)
    best = jnp.max(scores)
    slack = jnp.where(jnp.isfinite(best), 16 * jnp.finfo(scores.dtype).eps * jnp.abs(best), 0)
    return allowed & (scores >= best - slack)


def evenly(arms: Array, dtype: Any) -> Array:
    """Equal probabilities for the arms that are marked; zeros if none is."""
    return arms.astype(dtype) / jnp.maximum(arms.sum(dtype=dtype), 1)


def best_arm(key: Array, scores: Array, mask: Array | None = None) -> Array:
    """The arm with the highest score. Scores within rounding of it are tied.

    Args:
        key: breaks a tie evenly.
        scores: (K,). An arm whose score is NaN is never chosen.
        mask: (K,) of bool: the arms that may be chosen.

    Returns:
        The arm's index, or -1 if there is none to choose.

    Examples:
        >>> js.best_arm(jax.random.key(0), jnp.array([1.0, jnp.nan, 2.0])).item()
        2
    """
    tied = leaders(jnp.asarray(scores), mask)
    ticket = _hashing.mix(_hashing.seed_of(key), jnp.arange(len(tied))) | 1
    return jnp.where(tied.any(), jnp.argmax(jnp.where(tied, ticket, 0)).astype(jnp.int32), -1)


def best_arm_law(scores: Array, mask: Array | None = None) -> Array:
    return evenly(leaders(scores, mask), scores.dtype)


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


class Decision(NamedTuple):
    """How a policy decides among one round's arms: it scores them, and then chooses."""

    num_arms: int
    score: Callable[[Array], tuple[Array, Any]]  # Gives the key for `choose`, and the scores.
    choose: Callable[[Array, Any, Array | None], Array] = best_arm
    law: Callable[[Any, Array | None], Array] | None = best_arm_law  # Of `choose`, if known.
    is_random: bool = False  # Whether the scores depend on the key.

    def select(self, key: Array, mask: Array | None) -> Array:
        return self.choose(*self.score(key), mask)

    def select_many(self, key: Array, count: int, mask: Array | None) -> Array:
        """Score once, and choose without replacement. The first choice is that of `select`."""
        key, scores = self.score(key)

        def choose(left: Array, slot: Array) -> tuple[Array, Array]:
            slot_key = lax.cond(slot == 0, lambda: key, lambda: jax.random.fold_in(key, slot))
            action = jnp.where(left.any(), self.choose(slot_key, scores, left), -1)
            return left & (jnp.arange(self.num_arms) != action), action.astype(jnp.int32)

        return lax.scan(choose, check_mask(mask, self.num_arms), jnp.arange(count))[1]

    def probabilities(self, key: Array, mask: Array | None, draws: int) -> Array:
        def given_scores(key: Array) -> Array:
            if self.law is None:
                return (self.select(key, mask) == jnp.arange(self.num_arms)).astype(float)
            return self.law(self.score(key)[1], mask)

        if self.law is not None and not self.is_random:
            return given_scores(key)
        size = min(draws, _DRAWS_AT_ONCE)
        keys = jax.random.split(key, (-(-draws // size), size))
        with library.using("jax"):  # There the draws share their work on the state.
            return lax.map(lambda keys: jax.vmap(given_scores)(keys).mean(axis=0), keys).mean(
                axis=0
            )
