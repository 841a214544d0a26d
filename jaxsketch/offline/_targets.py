"""The probabilities with which a target would have played in a log's rows.

A target is a policy, a stored agent or an array. Each becomes a function from n rows to (n, K)
probabilities. Rows go to the device in batches of one size, so each policy is compiled once, and
memory does not grow with the log.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._hashing import hash_pairs
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._pytree import Packed
from jaxsketch._simulation._advance import with_arms_for
from jaxsketch.agent import Agent
from jaxsketch.arms import entries
from jaxsketch.data._logs.actions import normalised
from jaxsketch.envs.logged import Replay, positions
from jaxsketch.offline._cross_fitting import Fold
from jaxsketch.offline._log import NUMBERS_AT_ONCE, AnyLog, LogData, RowFunction
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.greedy_form import is_greedy

_MOST_PRODUCTS = 2**24  # The largest table of context features × item features that is held whole.
# A mean over any number of draws is unbiased, and a long log averages its noise out over the rows.
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 2**19, 4, 256
_ROWS_AT_ONCE = 256  # The requests that a stored agent answers in one call.
_contexts, _arms = jax.jit(Replay.features), jax.jit(jax.vmap(Replay.arms, (None, 0)))


class PolicyRunner:
    """Trains a policy on some of a log's rows, and gives its probabilities in others."""

    def __init__(self, policy: Any, log: LogData) -> None:
        if not log.env.finite:
            raise ValueError("The log's features are not all finite, so a policy cannot choose.")
        self._policy, self._packed = policy, Packed.of(policy)
        self._log, self._env = log, with_arms_for(log.env, policy)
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
            # In time order, each fold's training rows extend those of the fold before.
            state = self.learn(state if in_order else self.init(key), train[learnt:])
            learnt = len(train) if in_order else 0
            # An agent seldom plays an item that it was not trained on, so exclude those here.
            played = np.isin(np.arange(log.shape[1]), log.actions[train])
            preferred = played if log.has_items and played.any() and not played.all() else None
            yield self.fixed(key, state, preferred, floor)

    def fixed(self, key: Array, state: Any, preferred: Any = None, floor: float = 0) -> RowFunction:
        """Return a function from n rows to the policy's probabilities (n, K) in this state.

        A row that offers any of the `preferred` (K,) actions is limited to those. Then just enough
        uniform play is mixed in to give each of a row's K actions the probability `floor` / K.
        """
        item_weights = self._item_weights(state)

        def probabilities(rows: np.ndarray) -> np.ndarray:
            if item_weights is None:
                table = self._on_device(key, state, rows, preferred)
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

    def _on_device(self, key: Array, state: Any, rows: np.ndarray, preferred: Any) -> np.ndarray:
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


def from_agent(agent: Agent, log: AnyLog, data: LogData) -> RowFunction:
    """Return a function from n rows to (n, K) probabilities. A copy answers, and learns nothing."""
    agent, (requests, listed) = copy.copy(agent), _requests(agent, log)
    known = {str(name) for name in agent.actions or ()}
    labels = data.env.labels if known else range(len(data.env.labels))
    # A log's reader trims names and merges their spellings, so the agent may spell one otherwise.
    unmatched = {normalised(name): name for name in sorted(known - set(map(str, labels)))}

    @functools.cache
    def own_name(name: str) -> str:
        return name if name in known else unmatched.get(normalised(name), name)

    def offer(row: int, mask: np.ndarray) -> dict[str, int]:
        """The log's index of each action that the row offered and the agent has, by its name."""
        names = labels if listed is None else listed[row]
        found = {own_name(str(names[index])): index for index in np.flatnonzero(mask).tolist()}
        if known and not (found := {name: found[name] for name in found.keys() & known}):
            raise ValueError(
                f"Row {row} (from 0) offers none of its actions, such as {min(known)!r}."
            )
        return found

    def probabilities(rows: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(labels)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            batch = rows[start : start + _ROWS_AT_ONCE]
            offers = list(map(offer, batch, data.offered(batch)))
            choices = agent.choose(requests(batch), offered=offers)
            for own, indices, choice in zip(table[start:], offers, choices, strict=False):
                found = choice.probabilities
                own[[indices[str(name)] for name in found]] = list(found.values())
        return table

    return probabilities


def _requests(agent: Agent, log: Any) -> tuple[Callable[[np.ndarray], Any], Any]:
    """Return a function from n rows to a batch for `choose`, and any names that each row lists."""
    if isinstance(log, Replay):
        if agent.encoding is not None:
            raise ValueError("The agent takes raw requests, so read the log with data.load_log.")
        if log.shared_context and agent.actions:
            return lambda rows: jax.device_get(_contexts(log, rows, np.zeros_like(rows))), None
        return lambda rows: jax.device_get(_arms(log, rows)), None
    if log.requests is None:
        raise ValueError("The agent needs the raw requests: give load_log keep_requests=True.")
    kept, listed = log.requests(agent.encoding, agent.dim)
    if listed is None and not agent.actions:
        raise ValueError("The agent needs each action's features, but the log has only contexts.")
    if isinstance(kept, list):
        return lambda rows: [kept[row] for row in rows], listed
    return kept.__getitem__, listed


def is_table(array: np.ndarray, log: LogData) -> bool:
    return array.shape == log.shape and array.dtype.kind in "biuf"


def from_array(target: np.ndarray, log: LogData) -> RowFunction:
    """Check a target that is given as (T,) actions or (T, K) probabilities."""
    labels, shape = log.env.labels, log.shape
    if target.shape == shape[:1]:
        codes, wanted = positions(target, labels), f"one of the log's actions, {list(labels[:20])}"
    elif is_table(target, log):
        codes, wanted = None, "probabilities that sum to 1"
    else:
        raise ValueError(
            f"target must be a policy, {shape[:1]} actions or {shape} probabilities, "
            f"got {target.dtype} of shape {target.shape}."
        )

    def probabilities(rows: np.ndarray) -> np.ndarray:
        table = target[rows] if codes is None else codes[rows, None] == np.arange(shape[1])
        return table.astype(np.float64)

    for rows in log.batches(np.arange(len(target))):
        table = probabilities(rows)
        is_valid = (table >= 0).all(axis=1) & (abs(table.sum(axis=1) - 1) < 1e-3)
        if not (good := is_valid & (log.offered(rows) | (table == 0)).all(axis=1)).all():
            what = "only actions that were on offer" if is_valid[np.argmin(good)] else wanted
            row = rows[np.argmin(good)]
            raise ValueError(f"target must hold {what}, but row {row} (from 0) has {target[row]}.")
    return probabilities
