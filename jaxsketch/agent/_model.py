"""A policy's state on the device, and the compiled calls that read it and update it in place."""

import collections
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core._lapack import unbatched
from jaxsketch._core._process import check_process
from jaxsketch._core._pytree import Packed, is_key
from jaxsketch._core._transforms import compiled, when
from jaxsketch.agent import _rows
from jaxsketch.agent._setup import Setup
from jaxsketch.arms import Arms, tiled
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.greedy_form import innermost
from jaxsketch.policies.per_arm import PerArmState, compacting_singly

BATCH = 256  # The rounds of one `update_batch`. Fewer are learnt one at a time.


class FeedbackBatch(NamedTuple):
    """Checked feedback on n rounds."""

    rows: _rows.Rows  # (n, d): the arms that were played
    outcomes: np.ndarray  # (n, 3): the action's index (or -1 to skip it), reward and probability
    num_arms: int  # How many arms the policy's `update` is shown.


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
        # The one entry holds the state's leaves, the queued round or None, and any other result.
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
        return Model(self._setup, compiled(_compacted, self._setup.adapted, self.state))

    def score(self, arms: _rows.Rows, mask: Any, key: np.ndarray) -> list[list[float]]:
        """Return the arms' probabilities, and the widths by which some are little known."""
        request = self._setup.draws, arms, mask, key
        if (queued := self._latest[0][1]) is None or _rows.is_sparse(arms):
            return self._read(_score, *request).tolist()
        return np.asarray(self._write(_update_and_score, *request, queued)[0]).tolist()

    def predict(self, arms: _rows.Rows) -> np.ndarray:
        """Return the arms' means and widths, as one (2, K) array."""
        return self._read(_predict, 0, arms)

    def learn(self, feedback: FeedbackBatch) -> None:
        rows, outcomes, num_arms = feedback
        # A user's `update` is shown as many arms as there were, which `update_batch` cannot do.
        batched = 0 if self._setup.is_user_object else len(outcomes) // BATCH * BATCH
        self._leaves()  # The queued round comes first.
        for start in range(0, batched, BATCH):
            batch = slice(start, start + BATCH)
            self._write(_update_batch, 0, _rows.take(rows, batch), outcomes[batch])
        for i in range(batched, len(outcomes)):
            if outcomes[i, 0] < 0:
                continue
            if isinstance(rows, np.ndarray) and not self._setup.is_user_object:
                self._latest.append((self._leaves(), np.concatenate([rows[i], outcomes[i]])))
            else:
                self._write(_update, num_arms, _rows.take(rows, i), outcomes[i])

    def _leaves(self) -> list[Array]:
        """Learn the queued round, if there is one, and return the state's leaves."""
        if (queued := self._latest[0][1]) is not None:
            self._write(_update, self.capacity or 1, queued[:-3], queued[-3:])
        return self._latest[0][0]

    def _read(self, function: Callable[..., Any], size: int, *arrays: Any) -> np.ndarray:
        policy = self._setup.packed
        return np.asarray(_call(function, size, self._tree, policy, self._leaves(), *arrays))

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


def _compacted(policy: Any, state: Any) -> Any:
    return when(policy.pending(state) > 0, policy.compact, state) if policy.period(state) else state


def _score(policy: Any, state: Any, arms: Arms, mask: Any, bits: Array, draws: int) -> Array:
    key = jax.random.wrap_key_data(bits, impl="threefry2x32")
    probabilities = policy.probabilities(key, state, arms, mask, draws=draws)
    if isinstance(state, PerArmState):  # Its counts spare a second pass over all the models.
        widths = jax.lax.rsqrt(state.pulls.astype(probabilities.dtype))
    elif getattr(getattr(innermost(policy), "exploration", None), "uses_widths", False):
        widths = policy.predict(state, arms).width
    else:
        widths = jnp.zeros(len(arms))
    return jnp.stack([probabilities, widths.astype(probabilities.dtype)])


def _predict(policy: Any, state: Any, arms: Arms, _: int) -> Array:
    return jnp.stack(policy.predict(state, arms))


def _update(policy: Any, state: Any, row: Arms, outcome: Array, num_arms: int) -> Any:
    (action, reward, probability), arms = outcome, tiled(row, num_arms)
    update = compacting_singly(policy).update
    return (update(state, arms, action.astype(jnp.int32), reward, probability=probability),)


def _update_and_score(policy: Any, state: Any, *arrays: Any) -> Any:
    arms, mask, bits, queued, draws = arrays

    def update(state: Any) -> Any:
        return _update(policy, state, queued[:-3], queued[-3:], policy.num_actions(state) or 1)[0]

    # The branch stops XLA from fusing the two steps, which could change the state's rounding.
    state = jax.lax.cond(queued[-3] >= 0, update, lambda state: state, state)
    return state, _score(policy, state, arms, mask, bits, draws)


def _update_batch(policy: Any, state: Any, rows: Arms, outcomes: Array, _: int) -> Any:
    actions, rewards, probabilities = outcomes.T
    actions = actions.astype(jnp.int32)
    return (policy.update_batch(state, rows, rewards, actions, probabilities=probabilities),)
