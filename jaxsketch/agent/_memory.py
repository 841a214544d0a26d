"""What an agent has learnt, and each way in which that changes."""

import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch import states
from jaxsketch._digest import digest
from jaxsketch.agent import _rows, _slots
from jaxsketch.agent._lessons import BATCH, Lesson
from jaxsketch.agent._lineage import Lineage
from jaxsketch.agent._model import Model
from jaxsketch.agent._programs import count_not_finite
from jaxsketch.agent._roster import Roster
from jaxsketch.agent._setup import Setup
from jaxsketch.policies.base import is_invalid

_ORDINARY = 1e12  # A square between this and its inverse overflows nothing.


class Memory(NamedTuple):
    """Only `teach` changes its models. All else makes a new one, which the agent may then keep."""

    model: Model
    news: Model | None  # In a fork that can be merged: it has learnt only the rounds since.
    lineage: Lineage
    roster: Roster | None

    def copy(self) -> "Memory":
        return self._replace(model=self.model.copy(), news=self.news and self.news.copy())

    def compacted(self) -> "Memory":
        return self._replace(model=self.model.compacted(), news=self.news and self.news.compacted())

    def counting(self, lesson: Lesson, stream: str) -> "Memory":
        """Before `teach`, so that if that is cut short no round can pass for a shared one."""
        lineage = self.lineage.after(stream, len(lesson.num_arms))
        return Memory(self.model, self.news, lineage, self.roster)

    def teach(self, lesson: Lesson) -> None:
        self.model.teach(lesson)
        if self.news:
            self.news.teach(lesson)


def first(setup: Setup, roster: Roster | None, state: Any) -> Memory:
    """A given state is known by its digest, so that two agents that start from it share that."""
    num_arms, lineage = len(roster) if roster else None, Lineage({})
    if state is None:
        state = setup.init(num_arms)
    else:
        arrays = states.to_arrays("The agent", state)
        num_arms = num_arms or _slots_in(setup, state)
        like = jax.eval_shape(lambda: setup.init(num_arms))
        state = states.from_arrays("The given state", arrays, like)
        lineage = Lineage({digest(list(arrays.values())): 1})
    if roster is None and (slots := setup.full.num_actions(state)):
        roster = Roster(range(slots))
    return Memory(Model(setup, state), None, lineage, roster)


def _slots_in(setup: Setup, state: Any) -> int | None:
    with contextlib.suppress(AttributeError):  # The state of another policy is refused by name.
        return setup.full.num_actions(state)
    return None


def forked(setup: Setup, memory: Memory) -> Memory:
    slots = memory.model.slots or (len(memory.roster) if memory.roster else None)
    news: Model | None = Model(setup, fresh := setup.init(slots, resized=True))
    try:
        setup.full.check_merge(memory.model.state, fresh)
    except ValueError:  # `merge` will say why. Until then the fork is as good as any agent.
        news = None
    return memory._replace(news=news, lineage=memory.lineage.forked())


def is_ordinary(lesson: Lesson) -> bool:
    """Whether it can be learnt in place, with no copy to fall back on and no wait for a verdict."""
    entries, outcomes = _rows.values(lesson.rows), lesson.outcomes
    return len(entries) < BATCH and all(
        square == 0 or 1 / _ORDINARY < square < _ORDINARY
        for i in range(len(entries))
        for square in (float(np.vdot(entries[i], entries[i])), outcomes.item(i, 1) ** 2)
    )


def taught_with_care(
    setup: Setup, memory: Memory, lessons: Iterable[Lesson], stream: str
) -> Memory:
    after = memory.copy()
    for lesson in lessons:
        after = after.counting(lesson, stream)
        after.teach(lesson)
    return _checked(setup, memory, after, "Learning this")


def _checked(setup: Setup, before: Memory, after: Memory, deed: str) -> Memory:
    def count(memory: Memory) -> int:
        return sum(int(count_not_finite(model.state)) for model in memory[:2] if model)

    # A user's state may hold infinity on purpose, so only more of it counts.
    if count(after) > count(before) or is_invalid(setup.full, after.model.state):
        raise ValueError(
            f"{deed} would overflow the policy's state, so the agent was left as it was. Scale "
            "the features and the rewards, or lower the learning rate."
        )
    return after


def with_roster(setup: Setup, memory: Memory, roster: Roster, slots: int | None = None) -> Memory:
    """Each action keeps its model, and a new one starts afresh."""
    assert memory.roster is not None
    if (held := memory.model.slots) is None:
        if setup.is_plain and roster.names != memory.roster.names:
            raise ValueError("Arms can come and go only under per_arm, or a policy such as ucb1.")
        return memory._replace(roster=roster)
    slots = slots or _slots_for(setup, roster, held)
    if slots == held and roster.names == memory.roster.names:
        return memory._replace(roster=roster)
    sources = np.full(slots, _slots.NEW)
    sources[: len(roster)] = [memory.roster.places.get(name, _slots.NEW) for name in roster.places]
    fresh = setup.init(slots, resized=True)

    def moved(model: Model) -> Model:
        return Model(setup, _slots.rearranged(setup.policy, model.state, fresh, sources))

    return Memory(moved(memory.model), memory.news and moved(memory.news), memory.lineage, roster)


def _slots_for(setup: Setup, roster: Roster, held: int) -> int:
    if setup.full.weighs_rewards:  # EXP3's learning rate goes by the number of places.
        return len(roster)
    return held if len(roster) <= held else _rows.padded(len(roster))


def merged(setup: Setup, ours: Memory, theirs: Memory) -> Memory:
    """`ours` stays as it is, and `theirs` is a copy that the result may keep."""
    way, lineage = ours.lineage.merged(theirs.lineage)
    if ours.roster and theirs.roster and (setup.takes_contexts or ours.model.slots):
        roster = ours.roster.merged(theirs.roster)
        ours = with_roster(setup, ours, roster)
        theirs = with_roster(setup, theirs, roster, ours.model.slots)
    if way == "keep":
        return ours
    if way == "take":
        taken = Memory(theirs.model, None, lineage, ours.roster)
        return taken if lineage.news is None else forked(setup, taken)
    setup.full.check_merge(ours.model.state, theirs.model.state)

    def joined(first: Model, second: Model | None) -> Model:
        if second is None:
            raise ValueError(
                "This fork cannot be merged: the state that it began from was drawn from another "
                "key than the agent's seed gives."
            )
        return Model(setup, setup.full.merge(first.state, second.state))

    if way == "add our news":
        model, news = joined(theirs.model, ours.news), ours.news
    else:
        added = theirs.model if way == "add all" else theirs.news
        model, news = joined(ours.model, added), ours.news and joined(ours.news, added)
    return _checked(setup, ours, Memory(model, news, lineage, ours.roster), "This merge")
