"""Which rounds a state has learnt, so that a merge counts none of them twice.

A stream is the sequence of rounds that one agent learns, from when it was made, forked, loaded or
merged into. A state holds the first rounds of several streams, so a version vector describes it:
the number of rounds that it holds of each stream.
"""

import uuid
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

Versions: TypeAlias = Mapping[str, int]
MergePlan: TypeAlias = Literal["keep", "add their delta", "add our delta", "take", "add all"]


class History(NamedTuple):
    base: Versions  # All of the state's rounds, except those in `delta`.
    delta: Versions | None = None  # In a fork, the rounds since it was made. Otherwise None.

    @property
    def rounds(self) -> Versions:
        return {**self.base, **(self.delta or {})}

    def after(self, stream: str, count: int) -> "History":
        """Record so many more rounds of a stream."""
        before = (self.base if self.delta is None else self.delta).get(stream, 0)
        return self._plus({stream: before + count})

    def includes(self, other: "History") -> bool:
        return _within(other.rounds, self.rounds)

    def merged(self, other: "History") -> tuple[MergePlan, "History"]:
        """Say how to build a state that holds each round of both once, and give its history."""
        ours, theirs = self.rounds, other.rounds
        if self.includes(other):
            return "keep", self
        if other.delta and _within(other.base, ours) and _disjoint(other.delta, ours):
            return "add their delta", self._plus(other.delta)
        if self.delta is not None and _within(self.base, theirs) and _disjoint(self.delta, theirs):
            return "add our delta", History(theirs, self.delta)
        if _within(ours, theirs):
            return "take", History(theirs, None if self.delta is None else {})
        if _disjoint(ours, theirs):
            return "add all", self._plus(theirs)
        raise ValueError(
            "These agents have learnt some of the same rounds, which a merge would count twice. "
            "Give each server a fork() of the shared agent, and merge each fork once; to go on "
            "after that, fork again."
        )

    def _plus(self, rounds: Versions) -> "History":
        if self.delta is None:
            return History({**self.base, **rounds})
        return History(self.base, {**self.delta, **rounds})


def new_stream() -> str:
    return uuid.uuid4().hex[:20]


def _within(rounds: Versions, others: Versions) -> bool:
    return all(count <= others.get(stream, 0) for stream, count in rounds.items())


def _disjoint(rounds: Versions, others: Versions) -> bool:
    return rounds.keys().isdisjoint(others)
