"""Which rounds a state has learnt, so that a merge counts none of them twice.

A stream is the sequence of rounds that one agent learns, from when it was made, forked, loaded or
merged into. A state holds the first rounds of several streams, so a version vector describes it:
the number of rounds that it holds of each stream. A hub is an agent that merges forks. To keep its
vector small, it folds (adds up) the counts of all but its newest streams into one entry. It then
refuses a fork that began within that span, since it cannot tell if it holds that fork's rounds.
"""

import secrets
import time
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

Versions: TypeAlias = Mapping[str, int]
MergePlan: TypeAlias = Literal["keep", "add their delta", "add our delta", "take", "add all"]

MOST_STREAMS = 256


class History(NamedTuple):
    base: Versions  # All of the state's rounds, except those in `delta`.
    delta: Versions | None = None  # In a fork, the rounds since it was made. Otherwise None.
    # The first and the last stream whose counts are added up, under the name of the first.
    folded: tuple[str, ...] = ()

    @property
    def rounds(self) -> Versions:
        return {**self.base, **(self.delta or {})}

    def after(self, stream: str, count: int) -> "History":
        """Record `count` more rounds of a stream."""
        before = (self.base if self.delta is None else self.delta).get(stream, 0)
        return self._plus({stream: before + count})

    def includes(self, other: "History") -> bool:
        span = max(self.folded, other.folded)
        return _is_subset(_folded(other.rounds, span), _folded(self.rounds, span))

    def bounded(self) -> "History":
        """Fold the oldest streams, except in a fork, which must never fold more than its hub."""
        old = sorted(self.base)[:-MOST_STREAMS]
        if self.delta is not None or len(old) < 2:
            return self
        return History(_folded(self.base, span := (old[0], old[-1])), None, span)

    def merged(self, other: "History") -> tuple[MergePlan, "History"]:
        """Say how to build a state that holds each round of both once, and give its history."""
        span = max(self.folded, other.folded)
        self, other = self._aligned(span), other._aligned(span)
        ours, theirs, delta = self.rounds, other.rounds, self.delta
        if _is_subset(theirs, ours):
            return "keep", self
        if other.delta and _is_subset(other.base, ours) and ours.keys().isdisjoint(other.delta):
            return "add their delta", self._plus(other.delta)
        if delta is not None and _is_subset(self.base, theirs) and theirs.keys().isdisjoint(delta):
            return "add our delta", History(theirs, delta, span)
        if _is_subset(ours, theirs):
            return "take", History(theirs, None if delta is None else {}, span)
        if ours.keys().isdisjoint(theirs):
            return "add all", self._plus(theirs)
        raise ValueError(
            "These agents have learnt some of the same rounds, which a merge would count twice. "
            "Give each server a fork() of the shared agent, and merge each fork once; to go on "
            "after that, fork again."
        )

    def _aligned(self, span: tuple[str, ...]) -> "History":
        """Fold the streams in `span`. Only a fork or a copy of the hub that folded them can."""
        own = self.base if self.delta is None and not self.folded else self.delta or {}
        if span and (self.folded[:1] not in ((), span[:1]) or any(x <= span[1] for x in own)):
            raise ValueError(
                f"One of these agents began to learn before the last {MOST_STREAMS} that the other "
                "has merged, so its rounds might count twice. Replace it by a new fork of the hub."
            )
        return History(_folded(self.base, span), self.delta, span)

    def _plus(self, rounds: Versions) -> "History":
        if self.delta is None:
            return History({**self.base, **rounds}, None, self.folded)
        return History(self.base, {**self.delta, **rounds}, self.folded)


def new_stream() -> str:
    """Make a name that sorts by time, and after the hexadecimal names in older files."""
    return f"t{time.time_ns() // 1000:014x}{secrets.token_hex(4)}"


def _folded(rounds: Versions, span: tuple[str, ...]) -> Versions:
    if not span or not (old := sum(count for x, count in rounds.items() if x <= span[1])):
        return rounds
    return {span[0]: old} | {x: count for x, count in rounds.items() if x > span[1]}


def _is_subset(rounds: Versions, others: Versions) -> bool:
    return all(count <= others.get(stream, 0) for stream, count in rounds.items())
