"""A policy's state on the device, and the compiled calls that read it and update it in place."""

import collections
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core._clock import align_blocks
from jaxsketch._core._lapack import unbatched
from jaxsketch._core._process import check_process
from jaxsketch._core._pytree import Packed, is_key
from jaxsketch._core._transforms import compiled
from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Prediction, Request
from jaxsketch.agent._setup import Setup
from jaxsketch.arms import Arms, tiled
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.greedy_form import innermost
from jaxsketch.policies.per_arm import PerArmState, compacting_singly

BATCH = 256  # The rounds of one `update_batch`. Fewer are learnt one at a time.


class FeedbackBatch(NamedTuple):
    """Checked feedback on n rounds, where n is at most `BATCH`."""

    rows: _rows.Rows  # (n, d): the arms that were played
    outcomes: np.ndarray  # (n, 3): the action's index (or -1 to skip it), reward and probability
    num_arms: int  # How many arms the policy's `update` is shown.


class Model:
    """Owns a copy of a state. An update reuses the state's buffers, so keep only a `copy`.

    A call to the device costs as much as a small update. So the newest dense round is queued, and
    is learnt in the same call that scores the next request.
    """

    def __init__(self, setup: Setup, state: Any) -> None:
        check_process()
        leaves, tree = jax.tree.flatten(state)
        self._setup, self._tree = setup, cast(Any, tree)
        # NumPy has no weak types, which would make the first update compile twice.
        copies = [x if is_key(x) else np.array(x, jnp.result_type(x)) for x in leaves]
        # The one entry holds the state's leaves, the queued round or None, and a call's result.
        entry = jax.device_put(copies, may_alias=False), None, None
        self._latest: Any = collections.deque([entry], maxlen=1)
        # The number of actions that the state has room for, or None if it takes any number.
        self.capacity = setup.adapted.num_actions(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._setup, self.state)

    @property
    def state(self) -> Any:
        return self._tree.unflatten(self._leaves())

    def copy(self, compact: bool = False) -> "Model":
        """Copy the model. With `compact`, the rows in a sketch's buffer are compacted first."""
        policy, state = self._setup.adapted, self.state
        return Model(self._setup, compiled(align_blocks, policy, state, 0) if compact else state)

    def score(self, request: Request, key: np.ndarray) -> list[list[float]]:
        """Return the arms' probabilities and confidence widths. Unknown widths are 0."""
        arrays = self._setup.draws, request.arms, request.mask(), key
        # Sparse arms are scored apart from the update, or each length would compile twice.
        if (queued := self._latest[0][1]) is None or not isinstance(request.arms, np.ndarray):
            return self._read(_score, *arrays).tolist()
        return np.asarray(self._write(_update_and_score, *arrays, queued)).tolist()

    def predict(self, request: Request) -> Prediction:
        found = self._read(_predict, 0, request.arms)
        return Prediction(tuple(request.names()), *found[:, request.offered])

    def learn(self, feedback: FeedbackBatch) -> None:
        # A user's `update` is shown as many arms as there were, which `update_batch` cannot do.
        (rows, outcomes, num_arms), is_plain = feedback, not self._setup.is_user_object
        self._leaves()  # The queued round comes first.
        if is_plain and len(outcomes) == BATCH:
            self._write(_update_batch, 0, rows, outcomes)
            return
        for i, outcome in enumerate(outcomes):
            if outcome[0] >= 0 and is_plain and isinstance(rows, np.ndarray):
                self._latest.append((self._leaves(), np.concatenate([rows[i], outcome]), None))
            elif outcome[0] >= 0:
                self._write(_update, num_arms, _rows.take(rows, i), outcome)

    def _leaves(self) -> Any:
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
        return self._latest[0][2]


@jax.jit(static_argnums=(0, 1, 2))
def _call(function: Any, size: int, tree: Any, policy: Packed, leaves: Any, *arrays: Any) -> Any:
    """Compile `function` once per structure of policy. `size` is its number of draws or arms."""
    return unbatched(function, adapt(policy.unpack()), tree.unflatten(leaves), size, *arrays)


@jax.jit(static_argnums=(0, 1, 2), donate_argnums=4)
def _call_in_place(function: Any, size: int, tree: Any, *others: Any) -> Any:
    """`_call`, for a function that returns the next state and a result."""
    state, result = _call(function, size, tree, *others)
    return tree.flatten_up_to(state), None, result


def _score(policy: Any, state: Any, draws: int, arms: Arms, mask: Any, bits: Array) -> Array:
    key = jax.random.wrap_key_data(bits, impl="threefry2x32")
    probabilities = policy.probabilities(key, state, arms, mask, draws=draws)
    if isinstance(state, PerArmState):  # 1/√pulls avoids a second pass over all the models.
        widths = jax.lax.rsqrt(state.pulls.astype(probabilities.dtype))
    elif getattr(getattr(innermost(policy), "exploration", None), "uses_widths", False):
        widths = policy.predict(state, arms).width
    else:
        widths = jnp.zeros(len(arms))
    return jnp.stack([probabilities, widths.astype(probabilities.dtype)])


def _predict(policy: Any, state: Any, _: int, arms: Arms) -> Array:
    return jnp.stack(policy.predict(state, arms))


def _update(policy: Any, state: Any, num_arms: int, row: Arms, outcome: Array) -> Any:
    (action, reward, probability), arms = outcome, tiled(row, num_arms)
    update = compacting_singly(policy).update
    return update(state, arms, action.astype(jnp.int32), reward, probability=probability), None


def _update_and_score(policy: Any, state: Any, *arguments: Any) -> Any:
    *request, queued = arguments

    def update(state: Any) -> Any:
        return _update(policy, state, policy.num_actions(state) or 1, queued[:-3], queued[-3:])[0]

    # The branch stops XLA from fusing the two steps, which could change the state's rounding.
    state = jax.lax.cond(queued[-3] >= 0, update, lambda state: state, state)
    return state, _score(policy, state, *request)


def _update_batch(policy: Any, state: Any, _: int, rows: Arms, outcomes: Array) -> Any:
    actions, rewards, probabilities = outcomes.T
    actions = actions.astype(jnp.int32)
    return policy.update_batch(state, rows, rewards, actions, probabilities=probabilities), None
