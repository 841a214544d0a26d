"""What an agent has learnt, and how feedback, changes of actions, forks and merges alter it."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch import states
from jaxsketch._core._digest import digest
from jaxsketch._core._pytree import is_key
from jaxsketch.agent import _resize, _rows
from jaxsketch.agent._actions import ActionIndex
from jaxsketch.agent._history import History
from jaxsketch.agent._model import FeedbackBatch, Model
from jaxsketch.agent._setup import Setup
from jaxsketch.policies.base import is_invalid

_SAFE = 1e12  # A squared norm between this and its inverse cannot overflow a state.


@dataclass(eq=False)
class Learner:
    """Only `learn` changes a learner. The other methods return a new one, or raise."""

    setup: Setup
    actions: ActionIndex | None  # None if each request brings its own arms.
    history: History
    model: Model
    delta: Model | None = None  # In a fork, a second model that learns only the rounds since.

    @classmethod
    def create(cls, setup: Setup, actions: ActionIndex | None, state: Any) -> "Learner":
        """Start from a copy of `state`, or from the policy's initial state if that is None."""
        num_arms, history = len(actions) if actions else None, History({})
        if state is None:
            state = setup.init(num_arms)
        else:
            arrays = states.to_arrays("The agent", state)
            with contextlib.suppress(AttributeError):  # `from_arrays` refuses such a state by name.
                num_arms = num_arms or setup.adapted.num_actions(state)
            like = jax.eval_shape(lambda: setup.init(num_arms))
            state = states.from_arrays("The given state", arrays, like)
            # Agents that start from equal states share its rounds, which a merge must know.
            history = History({digest(list(arrays.values())): 1})
        model = Model(setup, state)
        if actions is None and model.capacity:
            actions = ActionIndex(range(model.capacity))
        return cls(setup, actions, history, model)

    def copy(self) -> "Learner":
        return replace(self, model=self.model.copy(), delta=self.delta and self.delta.copy())

    def compacted(self) -> "Learner":
        delta = self.delta and self.delta.compacted()
        return replace(self, model=self.model.compacted(), delta=delta)

    def learn(self, feedback: FeedbackBatch, stream: str) -> None:
        """Update in place, without waiting for the result. Check `is_safe` first."""
        # Count first, so that after an interrupt no round that was learnt is missing from history.
        self.history = self.history.after(stream, len(feedback.outcomes))
        self.model.learn(feedback)
        if self.delta:
            self.delta.learn(feedback)

    def after_learning(self, batches: Iterable[FeedbackBatch], stream: str) -> "Learner":
        """Update a copy, and return it unless its state has overflowed."""
        updated = self.copy()
        for feedback in batches:
            updated.learn(feedback, stream)
        return self._unless_overflowed(updated, "Learning this")

    def forked(self) -> "Learner":
        """Start a delta. The result takes over this learner's model."""
        num_arms = self.model.capacity or (len(self.actions) if self.actions else None)
        initial, history = self.setup.init(num_arms, resized=True), self.history.forked()
        try:
            self.setup.adapted.check_merge(self.model.state, initial)
        except ValueError:  # The fork can still serve and learn, and `merged` gives the reason.
            return replace(self, history=history, delta=None)
        return replace(self, history=history, delta=Model(self.setup, initial))

    def capacity_for(self, count: int) -> int:
        """The models to hold for so many actions. Their number doubles, so that few compile."""
        if self.setup.adapted.weighs_rewards:
            return count  # EXP3's learning rate depends on it, so it gets no padding.
        held = self.model.capacity or count
        return held << ((count - 1) // held).bit_length()

    def with_actions(
        self, actions: ActionIndex, capacity: int | None = None, like: list[int] | None = None
    ) -> "Learner":
        """Change the actions. Each keeps its model, and a new one starts as `rearranged` says."""
        assert self.actions is not None
        is_same, setup = actions.names == self.actions.names, self.setup
        if (held := self.model.capacity) is None:
            if setup.is_user_object and not is_same:
                raise ValueError(
                    "Arms can come and go only under per_arm, or a policy such as ucb1."
                )
            return replace(self, actions=actions)
        capacity = capacity or self.capacity_for(len(actions))
        if capacity == held and is_same:
            return replace(self, actions=actions)
        sources = np.full(capacity, _resize.NEW)
        sources[: len(actions)] = [
            self.actions.indices.get(x, _resize.NEW) for x in actions.indices
        ]
        initial = setup.init(capacity, resized=True)

        def resized(model: Model, like: Any) -> Model:
            state = _resize.rearranged(setup.policy, model.state, initial, sources, like)
            return Model(setup, state)

        # A delta holds only rounds, so that no merge counts a prior twice.
        model, delta = resized(self.model, like), self.delta and resized(self.delta, ())
        return replace(self, actions=actions, model=model, delta=delta)

    def merged(self, theirs: "Learner") -> "Learner":
        """Add the rounds that only `theirs` holds."""
        setup, known = self.setup, self.actions
        setup.check_alike(theirs.setup)
        theirs = replace(theirs, setup=setup)
        if not (known and theirs.actions and (setup.takes_contexts or self.model.capacity)):
            return self._plus(theirs)
        actions = known.merged(theirs.actions)
        ours = self.with_actions(actions, like=[])
        aligned = theirs.with_actions(actions, capacity := ours.model.capacity, like=[])
        both = ours._plus(aligned)
        # An action that only one side has keeps that side's model, with the prior it started from.
        for side, other in ((ours, theirs.actions), (aligned, known)):
            if capacity and (own := actions.indices.keys() - other.indices.keys()):
                sources = np.arange(capacity)
                sources[[actions.indices[name] for name in own]] = _resize.NEW
                pair = both.model.state, side.model.state
                model = Model(setup, _resize.rearranged(setup.policy, *pair, sources))
                both = replace(both, model=model)
        return both

    def _plus(self, theirs: "Learner") -> "Learner":
        """Merge with a learner that has the same actions."""
        ours, setup = self, self.setup
        plan, history = ours.history.merged(theirs.history)
        if plan == "keep":
            return ours
        if plan == "take":
            taken = replace(
                ours, history=history, model=Model(setup, theirs.model.state), delta=None
            )
            return taken if history.delta is None else taken.forked()
        setup.adapted.check_merge(ours.model.state, theirs.model.state)

        def add(model: Model, other: Model | None) -> Model:
            if other is None:
                raise ValueError(
                    "This fork cannot be merged: the state that it began from was drawn from "
                    "another key than the agent's seed gives."
                )
            return Model(setup, setup.adapted.merge(model.state, other.state))

        if plan == "add our delta":
            model, delta = add(theirs.model, ours.delta), ours.delta
        else:
            added = theirs.model if plan == "add all" else theirs.delta
            model, delta = add(ours.model, added), ours.delta and add(ours.delta, added)
        result = replace(ours, history=history, model=model, delta=delta)
        return ours._unless_overflowed(result, "This merge")

    def _unless_overflowed(self, after: "Learner", operation: str) -> "Learner":
        # A user's state may hold infinities on purpose, so only an increase in them counts.
        before_count, after_count = (
            sum(int(_count_not_finite(model.state)) for model in (one.model, one.delta) if model)
            for one in (self, after)
        )
        if after_count > before_count or is_invalid(self.setup.adapted, after.model.state):
            raise ValueError(
                f"{operation} would overflow the policy's state, so the agent was left as it was. "
                "Scale the features and the rewards, or lower the learning rate."
            )
        return after


def is_safe(feedback: FeedbackBatch) -> bool:
    """Whether a round is so moderate that it needs no copy of the state to fall back on."""
    entries = _rows.values(feedback.rows)
    squares = float(np.vdot(entries, entries)), feedback.outcomes.item(0, 1) ** 2
    return all(square == 0 or 1 / _SAFE < square < _SAFE for square in squares)


@jax.jit
def _count_not_finite(state: Any) -> jax.Array:
    floats = (x for x in jax.tree.leaves(state) if not is_key(x) and x.dtype.kind == "f")
    return sum((jnp.sum(~jnp.isfinite(leaf)) for leaf in floats), jnp.int32(0))
