"""A policy on a log's rows: what it learns from them, and what it would do in them.

Rows go in pieces of one size, so each policy is compiled once and memory does not grow with T.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._advance import suited
from jaxsketch._hashing import hash_pairs
from jaxsketch._linalg import working_dtype
from jaxsketch._pytree import Packed
from jaxsketch.arms import entries
from jaxsketch.envs.logged import Replay
from jaxsketch.offline._columns import on_offer
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.compose import Composed
from jaxsketch.policies.greedy_form import is_greedy

_NUMBERS_AT_ONCE = 2**20
_MOST_PRODUCTS = 2**24  # Of a context's features with an item's, for them all to be held.
# A mean over any number of draws is unbiased, and its noise shows in the interval. A long log
# averages that out over its rows.
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 2**19, 4, 256


class Player:
    def __init__(self, policy: Any, log: Replay) -> None:
        if not log.finite:
            raise ValueError("The log's features are not all finite, so a policy cannot choose.")
        log = suited(log, policy)
        self._policy: Any = adapt(policy)
        self.log, self._packed = log, Packed.of(policy)
        arms = jax.eval_shape(Replay.arms, log, np.int32(0))
        self._dtype, width = working_dtype(arms.dtype), entries(arms).shape[1]
        self._draws = int(np.clip(_DRAWS_IN_ALL // log.horizon, _FEWEST_DRAWS, _MOST_DRAWS))
        self._taught = _power_of_two(min(_NUMBERS_AT_ONCE // width, log.horizon // 8, 4096))
        self._asked = _power_of_two(min(_NUMBERS_AT_ONCE // len(arms), log.horizon // 8, 4096))
        # A sampled weight vector is as long as an arm is when dense.
        together = _NUMBERS_AT_ONCE // (len(arms) * max(log.dim, self._draws))
        self._together = _power_of_two(min(together, self._asked, 64))

        self._ranks_items = (
            is_greedy(policy)
            and isinstance(policy, Composed)
            and hasattr(policy, "weights")
            and self._packed.is_built_in
            and log.has_contexts
            and log.items is not None
            and log.rows.shape[1] * log.items.shape[1] <= _MOST_PRODUCTS
        )
        self._item_weights: tuple[Any, Any] = (
            None,
            None,
        )  # A state, and what `_best_items` made of it.

    def init(self, key: Array) -> Any:
        log = self.log
        known = {"num_arms": len(log.labels), "horizon": log.horizon, "dtype": self._dtype}
        # As an `Agent` with the log's encoding has it, which may be given this state.
        return self._policy.init(log.dim, key=key, sparse=bool(log.hash_dim), **known)

    def learn(self, state: Any, rows: np.ndarray) -> Any:
        for piece, count in _pieces(rows, self._taught):
            state = _learn(self._packed, state, self.log, piece, count)
        return state

    def probabilities(
        self, key: Array, state: Any, rows: np.ndarray, preferred: np.ndarray | None = None
    ) -> np.ndarray:
        """(n, K). A row that offers any of the `preferred` (K,) actions has only those."""
        if self._ranks_items:
            return self._best_items(state, rows, preferred)
        found = []
        for piece, count in _pieces(rows, self._asked):
            groups = piece.reshape(-1, self._together)
            law = _probabilities(self._packed, state, self.log, key, groups, preferred, self._draws)
            found.append(np.asarray(law, np.float64).reshape(len(piece), -1)[:count])
        table = np.concatenate(found)
        totals = table.sum(axis=1)
        if not (good := abs(totals - 1) < 1e-3).all():
            raise ValueError(
                f"The policy has no choice in row {rows[np.argmin(good)]} (from 0): its state or "
                "its scores are not finite, or it chose an action that was not on offer."
            )
        return table / totals[:, None]

    def _best_items(self, state: Any, rows: np.ndarray, preferred: np.ndarray | None) -> np.ndarray:
        """A linear score of a cross is context × weights × item, so no arm needs to be made."""
        log: Any = self.log
        if self._item_weights[0] is not state:
            weights, shape = (
                np.asarray(self._policy.weights(state)),
                (log.rows.shape[1], log.items.shape[1]),
            )
            if log.hash_dim:
                left, right = np.indices(shape)
                columns, signs = hash_pairs(left, right, log.hash_dim)
                weights = weights[columns] * signs
            self._item_weights = state, (log.items.on_host() @ weights.reshape(shape).T).T
        scores = log.rows.on_host()[rows] @ self._item_weights[1]
        offered = (
            np.ones((1, len(log.labels)), bool) if log.offered is None else on_offer(log, rows)
        )
        scores = np.where(_narrowed(offered, preferred), scores, -np.inf)
        best = scores.max(axis=1, keepdims=True)
        if not np.isfinite(best).all():
            raise ValueError("The policy has no choice: its state or its scores are not finite.")
        tied = scores >= best - 16 * np.finfo(scores.dtype).eps * abs(best)
        return tied / tied.sum(axis=1, keepdims=True)


def evenly(log: Replay, rows: np.ndarray) -> np.ndarray:
    """(n, K): the probabilities of uniform play."""
    offered = on_offer(log, rows)
    return offered / offered.sum(axis=1, keepdims=True)


def with_floor(table: np.ndarray, log: Replay, rows: np.ndarray, floor: float) -> np.ndarray:
    """As an agent serves: with as little uniform play as gives each of K actions `floor` / K."""
    even = evenly(log, rows)
    least = np.divide(table, even, out=np.ones_like(table), where=even > 0).min(axis=1)
    share = np.divide(floor - least, 1 - least, out=np.zeros_like(least), where=least < floor)
    return table + share[:, None] * (even - table)


def _narrowed(offered: Any, preferred: Any) -> Any:
    if preferred is None:
        return offered
    return offered & (preferred | ~(offered & preferred).any(axis=-1, keepdims=True))


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1


def _pieces(rows: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """The last is filled up with repeats, and each comes with the number that count."""
    for start in range(0, len(rows), size):
        piece = rows[start : start + size]
        yield np.resize(piece, size).astype(np.int32), len(piece)


@jax.jit
def _learn(policy: Packed, state: Any, log: Replay, rows: Array, count: Array) -> Any:
    actions = log.actions[rows]
    return adapt(policy.unpack()).update_batch(
        state,
        log.features(rows, actions),
        log.rewards[rows],
        jnp.where(jnp.arange(len(rows)) < count, actions, -1),
        probabilities=log.propensities[rows],
    )


@jax.jit(static_argnames="draws")
def _probabilities(
    policy: Packed, state: Any, log: Replay, key: Array, groups: Array, preferred: Any, draws: int
) -> Array:
    def one(t: Array) -> Array:
        own, mask = jax.random.fold_in(key, t), log.mask(t)
        if preferred is not None:
            mask = preferred if mask is None else _narrowed(mask, preferred)
        law = adapt(policy.unpack()).probabilities(own, state, log.arms(t), mask, draws=draws)
        return law if mask is None else jnp.where(mask, law, 0)

    return lax.map(jax.vmap(one), groups)
