"""Which rounds a state has learnt, so that a merge counts none twice."""

import uuid
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

# A stream is what one agent learns, from when it is made, forked, loaded or merged into. A state
# holds the first so many rounds of some streams.
Rounds: TypeAlias = Mapping[str, int]
Way: TypeAlias = Literal["keep", "add their news", "add our news", "take", "add all"]


class Lineage(NamedTuple):
    start: Rounds  # All that the state holds; or in a fork, all but the news.
    news: Rounds | None = None  # What a fork has learnt since, and holds in a second state too.

    @property
    def held(self) -> Rounds:
        return {**self.start, **(self.news or {})}

    def with_rounds(self, rounds: Rounds) -> "Lineage":
        if self.news is None:
            return Lineage({**self.start, **rounds})
        return Lineage(self.start, {**self.news, **rounds})

    def after(self, stream: str, rounds: int) -> "Lineage":
        before = (self.start if self.news is None else self.news).get(stream, 0)
        return self.with_rounds({stream: before + rounds})

    def holds(self, other: "Lineage") -> bool:
        return _within(other.held, self.held)

    def forked(self) -> "Lineage":
        return Lineage(self.held, {})

    def merged(self, other: "Lineage") -> tuple[Way, "Lineage"]:
        """How to come by a state that holds each round of both once, and its lineage."""
        ours, theirs = self.held, other.held
        if self.holds(other):
            return "keep", self
        if other.news and _within(other.start, ours) and _apart(other.news, ours):
            return "add their news", self.with_rounds(other.news)
        if self.news is not None and _within(self.start, theirs) and _apart(self.news, theirs):
            return "add our news", Lineage(theirs, self.news)
        if _within(ours, theirs):
            return "take", Lineage(theirs, None if self.news is None else {})
        if _apart(ours, theirs):
            return "add all", self.with_rounds(theirs)
        raise ValueError(
            "These agents have learnt some of the same rounds, which a merge would count twice. "
            "Give each server a fork() of the shared agent, and merge each fork once; to go on "
            "after that, fork again."
        )


def new_stream() -> str:
    return uuid.uuid4().hex[:20]


def _within(rounds: Rounds, others: Rounds) -> bool:
    return all(count <= others.get(stream, 0) for stream, count in rounds.items())


def _apart(rounds: Rounds, others: Rounds) -> bool:
    return rounds.keys().isdisjoint(others)
