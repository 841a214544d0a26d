"""All of an agent's state, and how feedback, changes of actions, forks and merges alter it."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from jaxsketch import states
from jaxsketch._core._digest import digest
from jaxsketch._core._pytree import is_key
from jaxsketch.agent import _resize
from jaxsketch.agent._actions import ActionIndex
from jaxsketch.agent._history import History
from jaxsketch.agent._model import FeedbackBatch, Model
from jaxsketch.agent._pending import PendingChoices
from jaxsketch.agent._setup import Setup
from jaxsketch.arms import entries
from jaxsketch.policies.base import is_invalid

_SAFE = 1e12  # A squared norm between this and its inverse cannot overflow a state.


@dataclass(eq=False)
class Learner:
    """Each method returns a new learner, or raises. Only `after_learning` may work in place."""

    setup: Setup
    actions: ActionIndex | None  # None if each request brings its own arms.
    history: History
    model: Model
    delta: Model | None  # In a fork, a second model that learns only the rounds since the fork.
    seed: int  # The seed of the agent's random draws.
    answered: int  # The number of requests answered so far.
    pending: PendingChoices
    files: frozenset[str] = frozenset()  # The real paths that it has read or written. Not stored.

    @classmethod
    def create(cls, setup: Setup, actions: ActionIndex | None, state: Any) -> Self:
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
        unplayed = setup.encoding.unplayed if setup.encoding else ()
        pending = PendingChoices(new_items=dict.fromkeys(map(str, unplayed), 0))
        return cls(setup, actions, history, model, None, setup.seed, 0, pending)

    def copy(self, compact: bool = False) -> Self:
        delta = self.delta and self.delta.copy(compact)
        return replace(self, model=self.model.copy(compact), delta=delta)

    def after_learning(self, batches: Iterable[FeedbackBatch], stream: str, in_place: bool) -> Self:
        """Learn in a copy, and raise if it overflows. Use `in_place` only if `cannot_overflow`."""
        updated = self if in_place else self.copy()
        for feedback in batches:
            # Count first, so that no interrupt leaves a round that was learnt out of the history.
            updated.history = updated.history.after(stream, len(feedback.outcomes))
            for model in filter(None, (updated.model, updated.delta)):
                model.learn(feedback)
        return self if in_place else self._unless_overflowed(updated, "Learning this")

    def forked(self) -> Self:
        """Return a learner with an empty `delta`. It takes over this learner's model."""
        num_arms = self.model.capacity or (len(self.actions) if self.actions else None)
        initial = self.setup.init(num_arms, resized=True)
        history = History(self.history.rounds, {}, self.history.folded)
        with contextlib.suppress(ValueError):  # Such a fork still serves; only a merge raises.
            self.setup.adapted.check_merge(self.model.state, initial)
            return replace(self, history=history, delta=Model(self.setup, initial))
        return replace(self, history=history, delta=None)

    def capacity_for(self, count: int) -> int:
        """How many models to hold for `count` actions. It doubles, so that few shapes compile."""
        if self.setup.adapted.weighs_rewards:
            return count  # EXP3's learning rate depends on it, so it gets no padding.
        held = self.model.capacity or count
        return held << ((count - 1) // held).bit_length()

    def with_actions(
        self, actions: ActionIndex, capacity: int | None = None, like: list[int] | None = None
    ) -> Self:
        """Change the actions. Each keeps its model, and a new one starts as `rearranged` says."""
        known, setup, held = self.actions, self.setup, self.model.capacity
        assert known is not None
        if held is None and setup.is_user_object and actions.names != known.names:
            raise ValueError("Arms can come and go only under per_arm, or a policy such as ucb1.")
        capacity = capacity or self.capacity_for(len(actions))
        if held is None or (capacity, actions.names) == (held, known.names):
            return replace(self, actions=actions)
        sources, initial = np.full(capacity, _resize.NEW), setup.init(capacity, resized=True)
        sources[: len(actions)] = [known.indices.get(name, _resize.NEW) for name in actions.indices]

        def resized(model: Model, like: Any) -> Model:
            state = _resize.rearranged(setup.policy, model.state, initial, sources, like)
            return Model(setup, state)

        # A delta holds only rounds, so that no merge counts a prior twice.
        model, delta = resized(self.model, like), self.delta and resized(self.delta, ())
        return replace(self, actions=actions, model=model, delta=delta)

    def merged(self, theirs: Self) -> Self:
        """Add the rounds that only `theirs` holds."""
        setup, known = self.setup, self.actions
        setup.check_mergeable(theirs.setup)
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

    def _plus(self, theirs: Self) -> Self:
        """Merge with a learner that has the same actions."""
        setup, (plan, history) = self.setup, self.history.merged(theirs.history)
        if plan == "keep":
            return self
        if plan == "take":
            model = Model(setup, theirs.model.state)
            taken = replace(self, history=history, model=model, delta=None)
            return taken if history.delta is None else taken.forked()
        setup.adapted.check_merge(self.model.state, theirs.model.state)

        def add(model: Model, other: Model | None) -> Model:
            if other is None:
                raise ValueError(
                    "This fork cannot be merged: the state that it began from was drawn from "
                    "another key than the agent's seed gives."
                )
            return Model(setup, setup.adapted.merge(model.state, other.state))

        if plan == "add our delta":
            model, delta = add(theirs.model, self.delta), self.delta
        else:
            added = theirs.model if plan == "add all" else theirs.delta
            model, delta = add(self.model, added), self.delta and add(self.delta, added)
        result = replace(self, history=history, model=model, delta=delta)
        return self._unless_overflowed(result, "This merge")

    def _unless_overflowed(self, after: Self, operation: str) -> Self:
        # A user's state may hold infinities on purpose, so only an increase in them counts.
        has_more = after._count_not_finite() > self._count_not_finite()
        if has_more or is_invalid(self.setup.adapted, after.model.state):
            raise ValueError(
                f"{operation} would overflow the policy's state, so the agent was left as it was. "
                "Scale the features and the rewards, or lower the learning rate."
            )
        return after

    def _count_not_finite(self) -> int:
        leaves = jax.tree.leaves([self.model.state, self.delta and self.delta.state])
        return sum(int(np.sum(~np.isfinite(leaf))) for leaf in leaves if not is_key(leaf))


def cannot_overflow(feedback: FeedbackBatch) -> bool:
    """Whether a round's arm and reward are of a size that cannot overflow the state."""
    values = entries(feedback.rows)
    squares = float(np.vdot(values, values)), feedback.outcomes.item(0, 1) ** 2
    return all(square == 0 or 1 / _SAFE < square < _SAFE for square in squares)
