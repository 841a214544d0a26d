"""A policy's state on the device, which is updated in place."""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsketch._process import check_process
from jaxsketch._pytree import is_key
from jaxsketch._transforms import compiled
from jaxsketch.agent import _rows
from jaxsketch.agent._lessons import BATCH, Lesson
from jaxsketch.agent._programs import programs_of
from jaxsketch.agent._setup import Setup


class Model:
    """The newest round waits for the next choice, so that the two take one dispatch.

    An update uses up the arrays that it is given: whoever keeps a `state` takes a `copy`.
    """

    def __init__(self, setup: Setup, state: Any) -> None:
        check_process()
        leaves, self._form = jax.tree.flatten(state)
        self._setup, self.slots = setup, setup.full.num_actions(state)
        self._programs = programs_of(setup.full, self._form, setup.draws)
        # The last program's results: the leaves, the round that waits or None, and any others.
        self._last: Any = collections.deque([(_owned(leaves), None)], maxlen=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._setup, self.state)

    @property
    def state(self) -> Any:
        """With every round learnt."""
        return jax.tree.unflatten(self._form, self._settled())

    def copy(self) -> "Model":
        return Model(self._setup, self.state)

    def compacted(self) -> "Model":
        """A copy in which no row waits in a sketch's buffer."""
        policy, state = self._setup.full, self.state
        if policy.period(state) and policy.pending(state) > 0:
            state = compiled(type(policy).compact, policy, state)
        return Model(self._setup, state)

    def law(self, arms: _rows.Rows, mask: Any, key: np.ndarray) -> tuple[Any, Any]:
        """The law of a request's first choice above its arms' widths, (2, K); and its scores."""
        if self._setup.is_plain or _rows.is_sparse(arms):
            return self._programs.law(self._settled(), arms, mask, key)
        waiting = self._last[0][1]
        given = self._no_round if waiting is None else waiting
        return self._run(self._programs.update_and_law, given, arms, mask, key)

    def laws(self, arms: _rows.Rows, masks: Any, keys: np.ndarray) -> tuple[Any, Any]:
        """`law`, for requests along a first axis."""
        return self._programs.laws(self._settled(), arms, masks, keys)

    def next_law(self, arms: _rows.Rows, mask: Any, key: np.ndarray, scores: Any) -> Any:
        """That of a slate's later slot."""
        return self._programs.next_law(self._settled(), arms, mask, key, scores)

    def teach(self, lesson: Lesson) -> None:
        (rows, outcomes, num_arms), is_plain = lesson, self._setup.is_plain
        # A user's own `update` is shown as many arms as there were, which a batch does not tell.
        whole = 0 if is_plain else len(outcomes) // BATCH * BATCH
        self._settled()
        for start in range(0, whole, BATCH):
            batch = slice(start, start + BATCH)
            self._run(self._programs.update_batch, _rows.take(rows, batch), outcomes[batch])
        for i in range(whole, len(outcomes)):
            if outcomes[i, 0] < 0:
                continue
            if is_plain or _rows.is_sparse(rows):
                self._run(self._programs.update, (_rows.take(rows, i), outcomes[i]), num_arms[i])
            else:
                self._last.append((self._settled(), np.concatenate([rows[i], outcomes[i]])))

    @functools.cached_property
    def _no_round(self) -> jax.Array:
        return jax.device_put(np.full(self._setup.dim + 3, -1, self._setup.dtype))

    def _settled(self) -> list[jax.Array]:
        if (waiting := self._last[0][1]) is not None:
            self._run(self._programs.update, waiting, self.slots or 1)
        return self._last[0][0]

    def _run(self, program: Callable[..., Any], *arguments: Any) -> Any:
        # No Python runs between the dispatch and the keeping of its results, not even to rebuild
        # a tree. So Ctrl-C cannot find the old state gone and the new one not yet kept.
        self._last.extend(itertools.starmap(program, [(self._last[0][0], *arguments)]))
        return self._last[0][2:]


def _owned(leaves: list[Any]) -> list[jax.Array]:
    """Arrays of firm types that nothing else holds."""

    def firm(leaf: Any) -> Any:
        is_firm = isinstance(leaf, jax.Array) and (is_key(leaf) or not leaf.weak_type)
        return leaf if is_firm else jax.device_put(np.array(leaf))

    return jax.device_put(list(map(firm, leaves)), may_alias=False)
