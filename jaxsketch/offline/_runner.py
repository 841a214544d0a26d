"""Trains a policy on a log's rows, and asks for its probabilities in other rows.

Rows go to the device in batches of one size, so each policy is compiled once, and memory does not
grow with the log.
"""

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
        self.log, self._env = log, suited(log.env, policy)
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

    def fixed(self, key: Array, state: Any, preferred: np.ndarray | None = None) -> RowFunction:
        """Return a function from n rows to the policy's probabilities (n, K) in this state.

        A row that offers any of the `preferred` (K,) actions is limited to those.
        """
        env, num_arms = self._env, len(self._arms)
        if self._ranks_items_linearly():
            return self._best_items(state, preferred)
        draws = int(np.clip(_DRAWS_IN_ALL // env.horizon, _FEWEST_DRAWS, _MOST_DRAWS))
        size = self._batch_size(num_arms)
        # A sampled weight vector has d numbers, even where the arms are sparse.
        at_once = min(self._batch_size(num_arms * max(env.dim, draws)), 64)

        def probabilities(rows: np.ndarray) -> np.ndarray:
            tables = [
                _probabilities(self._packed, state, env, key, batch, preferred, draws, at_once)
                for batch, _ in _padded_batches(rows, size)
            ]
            table = np.concatenate(tables, dtype=np.float64)[: len(rows)]
            totals = table.sum(axis=1)
            if not (valid := abs(totals - 1) < 1e-3).all():
                raise ValueError(
                    f"The policy has no choice in row {rows[np.argmin(valid)]} (from 0): its state "
                    "or its scores are not finite, or it chose an action that was not on offer."
                )
            return table / totals[:, None]

        return probabilities

    def _batch_size(self, numbers_per_row: int) -> int:
        most = min(NUMBERS_AT_ONCE // numbers_per_row, self._env.horizon // 8, 4096)
        return 1 << max(most, 1).bit_length() - 1

    def _ranks_items_linearly(self) -> bool:
        env, estimator = self._env, getattr(self._policy, "estimator", None)
        return (
            is_greedy(self._policy)
            and getattr(estimator, "is_linear", False)
            and env.has_contexts
            and env.items is not None
            and env.rows.shape[1] * env.items.shape[1] <= _MOST_PRODUCTS
        )

    def _best_items(self, state: Any, preferred: np.ndarray | None) -> RowFunction:
        """Score each item as context × weights × item, which is far cheaper than making arms."""
        env: Any = self._env
        weights = np.asarray(self._policy.weights(state))
        shape = env.rows.shape[1], env.items.shape[1]
        if env.hash_dim:
            left, right = np.indices(shape)
            columns, signs = hash_pairs(left, right, env.hash_dim)
            weights = weights[columns] * signs
        item_weights = (env.items.on_host() @ weights.reshape(shape).T).T

        def probabilities(rows: np.ndarray) -> np.ndarray:
            allowed = _limited(self.log.offered(rows), preferred)
            scores = np.where(allowed, env.rows.on_host()[rows] @ item_weights, -np.inf)
            best = scores.max(axis=1, keepdims=True)
            if not np.isfinite(best).all():
                raise ValueError(
                    "The policy has no choice: its state or its scores are not finite."
                )
            tied = scores >= best - 16 * np.finfo(scores.dtype).eps * abs(best)
            return tied / tied.sum(axis=1, keepdims=True)

        return probabilities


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
