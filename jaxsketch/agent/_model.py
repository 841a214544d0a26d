"""A policy's state on the device, and the compiled calls that read it and update it in place."""

import collections
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._process import check_process
from jaxsketch._core._pytree import Packed, is_key
from jaxsketch._core._transforms import compiled
from jaxsketch.agent import _rows
from jaxsketch.agent._setup import Setup
from jaxsketch.arms import Arms
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.greedy_form import innermost
from jaxsketch.policies.per_arm import PerArmState

BATCH = 256  # The rounds of one `update_batch`. Fewer are learnt one at a time.
_NUMBERS_AT_ONCE = 2**22  # Bounds the working memory of a batch, and of Thompson samples.


class FeedbackBatch(NamedTuple):
    """Checked feedback on n rounds."""

    rows: _rows.Rows  # (n, d): the arms that were played
    outcomes: np.ndarray  # (n, 3): the action's index (or -1 to skip it), reward and probability
    num_arms: list[int]  # (n,): how many arms the policy's `update` is shown


class Model:
    """Owns one state. An update donates its arrays, so take a `copy` to keep the `state`.

    A call to the device costs as much as a small update. So the newest dense round is queued, and
    is learnt in the same call that scores the next request.
    """

    def __init__(self, setup: Setup, state: Any) -> None:
        check_process()
        leaves, tree = jax.tree.flatten(state)
        self._tree: Any = tree
        self._setup = setup
        # The one entry holds the state's leaves, the queued round or None, and any other results.
        self._latest: Any = collections.deque([(_owned(leaves), None)], maxlen=1)
        # The number of actions that the state has room for, or None if it takes any number.
        self.capacity = setup.adapted.num_actions(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._setup, self.state)

    @property
    def state(self) -> Any:
        return self._tree.unflatten(self._leaves())

    def copy(self) -> "Model":
        return Model(self._setup, self.state)

    def compacted(self) -> "Model":
        """Return a copy in which no row waits in a sketch's buffer."""
        policy, state = self._setup.adapted, self.state
        if policy.period(state) and policy.pending(state) > 0:
            state = compiled(type(policy).compact, policy, state)
        return Model(self._setup, state)

    def score(self, arms: _rows.Rows, mask: Any, key: np.ndarray) -> tuple[Array, Any]:
        """Return the arms' probabilities and widths as one (2, K) array, and their scores."""
        if not self._can_queue(arms):
            return self._read(_score, self._setup.draws, arms, mask, key)
        queued = self._latest[0][1]
        queued = np.full(arms.shape[1] + 3, -1, arms.dtype) if queued is None else queued
        return self._write(_update_and_score, self._setup.draws, queued, arms, mask, key)

    def score_batch(self, arms: _rows.Rows, masks: Any, keys: np.ndarray) -> tuple[Array, Any]:
        """Apply `score` to requests that are stacked along a first axis."""
        return self._read(_score_batch, self._setup.draws, arms, masks, keys)

    def probabilities(self, arms: _rows.Rows, mask: Any, key: np.ndarray, scores: Any) -> Array:
        """Return the probabilities under another mask, from the `scores` if they were kept."""
        if scores is None:
            return self.score(arms, mask, key)[0][0]
        return self._read(_from_scores, 0, arms, mask, scores)

    def learn(self, feedback: FeedbackBatch) -> None:
        rows, outcomes, num_arms = feedback
        # A user's `update` is shown as many arms as there were, which `update_batch` cannot do.
        batched = 0 if self._setup.is_user_object else len(outcomes) // BATCH * BATCH
        self._leaves()  # The queued round comes first.
        for start in range(0, batched, BATCH):
            batch = slice(start, start + BATCH)
            self._write(_update_batch, 0, _rows.take(rows, batch), outcomes[batch])
        for i in range(batched, len(outcomes)):
            if outcomes[i, 0] >= 0 and self._can_queue(rows):
                self._latest.append((self._leaves(), np.concatenate([rows[i], outcomes[i]])))
            elif outcomes[i, 0] >= 0:
                self._write(_update, num_arms[i], _rows.take(rows, i), outcomes[i])

    def _can_queue(self, rows: _rows.Rows) -> bool:
        return isinstance(rows, np.ndarray) and not self._setup.is_user_object

    def _leaves(self) -> list[Array]:
        """Learn the queued round, if there is one, and return the state's leaves."""
        if (queued := self._latest[0][1]) is not None:
            self._write(_update, self.capacity or 1, queued[:-3], queued[-3:])
        return self._latest[0][0]

    def _read(self, function: Callable[..., Any], size: int, *arrays: Any) -> Any:
        return _call(function, size, self._tree, self._setup.packed, self._leaves(), *arrays)

    def _write(self, function: Callable[..., Any], size: int, *arrays: Any) -> Any:
        # `extend` and `starmap` run no Python between the call and the storing of its result. So
        # Ctrl-C cannot arrive when the old state has been donated and the new one is not yet kept.
        call = function, size, self._tree, self._setup.packed, self._latest[0][0], *arrays
        self._latest.extend(itertools.starmap(_call_in_place, [call]))
        return self._latest[0][2:]


def _owned(leaves: list[Any]) -> list[Array]:
    """Copy the leaves to the device. Weak types would make the first update compile twice."""

    def strongly_typed(leaf: Any) -> Any:
        is_strong = isinstance(leaf, Array) and (is_key(leaf) or not leaf.weak_type)
        return leaf if is_strong else jax.device_put(np.array(leaf))

    return jax.device_put(list(map(strongly_typed, leaves)), may_alias=False)


@jax.jit(static_argnums=(0, 1, 2))
def _call(function: Any, size: int, tree: Any, policy: Packed, leaves: Any, *arrays: Any) -> Any:
    """Compile `function(policy, state, *arrays, size)`, once for all policies of one structure.

    `size` is the number of draws or of arms, for the functions that need one.
    """
    return unbatched(function, adapt(policy.unpack()), tree.unflatten(leaves), *arrays, size)


@jax.jit(static_argnums=(0, 1, 2), donate_argnums=4)
def _call_in_place(
    function: Any, size: int, tree: Any, policy: Packed, leaves: Any, *arrays: Any
) -> Any:
    """Like `_call`, where the first result is the next state. It returns an entry for `_latest`."""
    state, *others = _call(function, size, tree, policy, leaves, *arrays)
    return tree.flatten_up_to(state), None, *others


def _score(policy: Any, state: Any, arms: Arms, mask: Any, bits: Array, draws: int) -> Any:
    key, arms = jax.random.wrap_key_data(bits, impl="threefry2x32"), _for_mask(arms, mask)
    # `decide` exposes the scores, so that the later slots of a slate need not compute them again.
    decision = policy.decide(state, arms)
    if decision.law is None:
        probabilities, scores = policy.probabilities(key, state, arms, mask, draws=draws), None
    else:
        keys = jax.random.split(key, draws) if decision.is_random else key[None]
        size = _batch_size(len(keys), arms.shape[1])
        scores = lax.map(lambda key: decision.score(key)[1], keys, batch_size=size)
        probabilities = _from_scores(policy, state, arms, mask, scores)
    widths = _widths(policy, state, arms).astype(probabilities.dtype)
    return jnp.stack([probabilities, widths]), scores


def _score_batch(policy: Any, state: Any, arms: Arms, masks: Any, bits: Array, draws: int) -> Any:
    first = _for_mask(*jax.tree.map(lambda leaf: leaf[0], (arms, masks)))
    decision = policy.decide(state, first)
    rows = len(first) + draws * (decision.is_random or decision.law is None)

    def score(request: tuple[Arms, Any, Array]) -> Any:
        return _score(policy, state, *request, draws)

    size = _batch_size(len(bits), rows * first.shape[1])
    return lax.map(score, (arms, masks, bits), batch_size=size)


def _from_scores(policy: Any, state: Any, arms: Arms, mask: Any, scores: Any, _: int = 0) -> Array:
    """Average the probabilities over the samples of scores, which lie along a first axis."""
    law = policy.decide(state, _for_mask(arms, mask)).law
    return jax.vmap(lambda scores: law(scores, mask))(scores).mean(axis=0)


def _widths(policy: Any, state: Any, arms: Arms) -> Array:
    if getattr(getattr(innermost(policy), "exploration", None), "uses_widths", False):
        return policy.predict(state, arms).width
    if isinstance(state, PerArmState):  # Only an action that was never played is little known.
        return jnp.where(state.pulls == 0, jnp.inf, 0)
    return jnp.zeros(len(arms))


def _update(policy: Any, state: Any, row: Arms, outcome: Array, num_arms: int) -> Any:
    (action, reward, probability), arms = outcome, _repeated(row[None], num_arms)
    return (policy.update(state, arms, action.astype(jnp.int32), reward, probability=probability),)


def _update_and_score(policy: Any, state: Any, queued: Array, *request: Any) -> Any:
    def update(state: Any) -> Any:
        return _update(policy, state, queued[:-3], queued[-3:], policy.num_actions(state) or 1)[0]

    # The branch also stops XLA from fusing the two steps, which could change the state's rounding.
    state = lax.cond(queued[-3] >= 0, update, lambda state: state, state)
    return state, *_score(policy, state, *request)


def _update_batch(policy: Any, state: Any, rows: Arms, outcomes: Array, _: int) -> Any:
    actions, rewards, probabilities = outcomes.T
    actions = actions.astype(jnp.int32)
    return (policy.update_batch(state, rows, rewards, actions, probabilities=probabilities),)


def _for_mask(arms: Arms, mask: Array | None) -> Arms:
    """A context is sent as a single row, and is repeated here as every action's arm."""
    return arms if mask is None else _repeated(arms, len(mask))


def _repeated(rows: Arms, count: int) -> Arms:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, leaf.shape[1])), rows)


def _batch_size(count: int, numbers_each: int) -> int:
    """Choose a power of two, so that `lax.map` seldom has a remainder to compile separately."""
    return min(count, 1 << max(_NUMBERS_AT_ONCE // numbers_each, 1).bit_length() - 1)
