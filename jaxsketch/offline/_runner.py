"""Trains a policy on a log's rows, and asks for its probabilities in other rows.

Rows go to the device in batches of one size, so each policy is compiled once, and memory does not
grow with the log.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._hashing import hash_pairs
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._pytree import Packed
from jaxsketch._simulation._advance import suited
from jaxsketch.arms import entries
from jaxsketch.envs.logged import Replay
from jaxsketch.offline._cross_fitting import Fold
from jaxsketch.offline._log import NUMBERS_AT_ONCE, LogData, RowFunction
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.greedy_form import is_greedy

_MOST_PRODUCTS = 2**24  # The largest table of context features × item features that is held whole.
# A mean over any number of draws is unbiased, and a long log averages its noise out over the rows.
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 2**19, 4, 256


class PolicyRunner:
    """One policy on one log."""

    def __init__(self, policy: Any, log: LogData) -> None:
        if not log.env.finite:
            raise ValueError("The log's features are not all finite, so a policy cannot choose.")
        self._policy, self._packed = policy, Packed.of(policy)
        self._log, self._env = log, suited(log.env, policy)
        self._arms = jax.eval_shape(Replay.arms, self._env, np.int32(0))

    def init(self, key: Array) -> Any:
        """Make the state that an `Agent` with the log's encoding would start from."""
        env, dtype = self._env, working_dtype(self._arms.dtype)
        known = {"num_arms": len(env.labels), "horizon": env.horizon, "dtype": dtype}
        return adapt(self._policy).init(env.dim, key=key, sparse=bool(env.hash_dim), **known)

    def learn(self, state: Any, rows: np.ndarray) -> Any:
        for batch, count in _padded_batches(rows, self._batch_size(entries(self._arms).shape[1])):
            state = _learn(self._packed, state, self._env, batch, count)
        return state

    def trained(
        self, key: Array, folds: list[Fold], in_order: bool, floor: float
    ) -> Iterator[RowFunction]:
        """Yield what an agent would serve after each fold's training rows."""
        log, state, learnt = self._log, self.init(key), 0
        for train, _ in folds:
            # Folds in time extend the last one's training rows.
            state = self.learn(state if in_order else self.init(key), train[learnt:])
            learnt = len(train) if in_order else 0
            # An agent gives only a trial to an item that it was not trained on.
            played = np.isin(np.arange(log.shape[1]), log.actions[train])
            preferred = played if log.has_items and played.any() and not played.all() else None
            yield self.fixed(key, state, preferred, floor)

    def fixed(self, key: Array, state: Any, preferred: Any = None, floor: float = 0) -> RowFunction:
        """Return a function from n rows to the policy's probabilities (n, K) in this state.

        A row that offers any of the `preferred` (K,) actions is limited to those. Then as little
        uniform play is mixed in as gives each of a row's K actions `floor` / K.
        """
        item_weights = self._item_weights(state)

        def probabilities(rows: np.ndarray) -> np.ndarray:
            if item_weights is None:
                table = self._ask(key, state, rows, preferred)
            else:
                scores = self._env.rows.on_host()[rows] @ item_weights
                table = _greedy(scores, _limited(self._log.offered(rows), preferred))
            totals = table.sum(axis=1)
            if not (valid := abs(totals - 1) < 1e-3).all():
                raise ValueError(
                    f"The policy has no choice in row {rows[np.argmin(valid)]} (from 0): its state "
                    "or its scores are not finite, or it chose an action that was not on offer."
                )
            table, uniform = table / totals[:, None], self._log.uniform_probabilities(rows)
            least = np.divide(table, uniform, out=np.ones_like(table), where=uniform > 0).min(1)
            share = np.divide(floor - least, 1 - least, np.zeros_like(least), where=least < floor)
            return table + share[:, None] * (uniform - table)

        return probabilities

    def _ask(self, key: Array, state: Any, rows: np.ndarray, preferred: Any) -> np.ndarray:
        env, num_arms = self._env, len(self._arms)
        draws = int(np.clip(_DRAWS_IN_ALL // env.horizon, _FEWEST_DRAWS, _MOST_DRAWS))
        # A sampled weight vector has d numbers, even where the arms are sparse.
        at_once = min(self._batch_size(num_arms * max(env.dim, draws)), 64)
        tables = [
            _probabilities(self._packed, state, env, key, batch, preferred, draws, at_once)
            for batch, _ in _padded_batches(rows, self._batch_size(num_arms))
        ]
        return np.concatenate(tables, dtype=np.float64)[: len(rows)]

    def _batch_size(self, numbers_per_row: int) -> int:
        most = min(NUMBERS_AT_ONCE // numbers_per_row, self._env.horizon // 8, 4096)
        return 1 << max(most, 1).bit_length() - 1

    def _item_weights(self, state: Any) -> np.ndarray | None:
        """The matrix (p, K) that takes a context to its scores, if the policy is greedy and linear.

        Scoring items in this way is far cheaper than making their arms.
        """
        env, policy = self._env, self._policy
        is_linear = getattr(getattr(policy, "estimator", None), "is_linear", False)
        if not (self._log.has_items and is_greedy(policy) and is_linear):
            return None
        if math.prod(shape := (env.rows.shape[1], env.items.shape[1])) > _MOST_PRODUCTS:
            return None
        weights = np.asarray(policy.weights(state))
        if env.hash_dim:
            left, right = np.indices(shape)
            columns, signs = hash_pairs(left, right, env.hash_dim)
            weights = weights[columns] * signs
        return (env.items.on_host() @ weights.reshape(shape).T).T


def _greedy(scores: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Share each row's probability among its best scores, unless they are not finite."""
    scores = np.where(allowed, scores, -np.inf)
    best = scores.max(axis=1, keepdims=True)
    tied = np.isfinite(best) & (scores >= best - 16 * np.finfo(scores.dtype).eps * abs(best))
    return tied / tied.sum(axis=1, keepdims=True).clip(min=1)


def _limited(offered: Any, preferred: Any) -> Any:
    if preferred is None:
        return offered
    return offered & (preferred | ~(offered & preferred).any(axis=-1, keepdims=True))


def _padded_batches(rows: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield each batch with its number of real rows. The last is padded with repeats."""
    for start in range(0, len(rows), size):
        batch = rows[start : start + size]
        yield np.resize(batch, size).astype(np.int32), len(batch)


@jax.jit
def _learn(policy: Packed, state: Any, env: Replay, rows: Array, count: Array) -> Any:
    actions = env.actions[rows]
    return adapt(policy.unpack()).update_batch(
        state,
        env.features(rows, actions),
        env.rewards[rows],
        jnp.where(jnp.arange(len(rows)) < count, actions, -1),
        probabilities=env.propensities[rows],
    )


@jax.jit(static_argnames=("draws", "at_once"))
def _probabilities(
    policy: Packed,
    state: Any,
    env: Replay,
    key: Array,
    rows: Array,
    preferred: Any,
    draws: int,
    at_once: int,
) -> Array:
    def in_row(t: Array) -> Array:
        row_key, mask = jax.random.fold_in(key, t), env.mask(t)
        if preferred is not None:
            mask = preferred if mask is None else _limited(mask, preferred)
        found = adapt(policy.unpack()).probabilities(row_key, state, env.arms(t), mask, draws=draws)
        return found if mask is None else jnp.where(mask, found, 0)

    return lax.map(in_row, rows, batch_size=at_once)
