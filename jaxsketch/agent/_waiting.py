"""Recent choices of little-known actions whose feedback has not come yet.

A policy that learns nothing between two requests answers both alike. Without this count, one new
action would get all the traffic until its first reward arrived.
"""

import bisect
import collections
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice
from jaxsketch.agent._requests import Request

WINDOW = 1000  # A choice is counted for so many requests, and at most so many are counted.
# An action of width w has had 1 / w² rounds' worth of feedback.
_KNOWN = 16  # With fewer rounds, it is little known,
_WIDER = 2  # if its width is also over so many times the least on offer.
_ALLOWED, _ALLOWED_PER_ROUND = 16, 4  # Of its choices, that may wait.
_ALLOWED_IN_ALL = 100  # Once so many choices wait, no action with under two rounds is tried.


class Waiting(NamedTuple):
    tags: tuple[int, ...] = ()  # Each choice's `tag_of`, oldest first.
    times: tuple[int, ...] = ()  # The number of each choice's request.
    # For each item that the log never played, the rewards since, until they are enough.
    trials: Mapping[str, int] = {}

    def at(self, time: int) -> "Waiting":
        """Without the choices that have expired."""
        first = bisect.bisect_right(self.times, time - WINDOW)
        return Waiting(self.tags[first:], self.times[first:], self.trials) if first else self

    def plus(self, tag: int, time: int) -> "Waiting":
        return Waiting((*self.tags, tag)[-WINDOW:], (*self.times, time)[-WINDOW:], self.trials)

    def minus(self, answered: Iterable[Choice]) -> "Waiting":
        tags, times, trials = self
        for choice in answered:
            if choice._tag in tags:
                i = tags.index(choice._tag)
                tags, times = tags[:i] + tags[i + 1 :], times[:i] + times[i + 1 :]
            if (name := str(choice.action)) in trials:
                trials = {**trials, name: trials[name] + 1}
                if trials[name] == _KNOWN:
                    del trials[name]
        return Waiting(tags, times, trials)

    def little_known(self, request: Request, widths: list[float]) -> dict[int, float]:
        """The widths, by place, of the actions on offer that are far less known than another."""
        own = {place: widths[place] for place in request.offered}
        for place in own if self.trials else ():
            if (count := self.trials.get(str(request.actions[place]))) is not None:
                own[place] = count**-0.5 if count else math.inf
        limit = max(_WIDER * min(own.values()), _KNOWN**-0.5)
        return {place: width for place, width in own.items() if width > limit}

    def held_back(self, request: Request, widths: dict[int, float]) -> set[int]:
        """The places, among these little-known ones, of which enough choices are waiting."""
        if len(self.tags) < _ALLOWED:
            return set()
        counts = collections.Counter(self.tags)
        is_full = len(self.tags) >= _ALLOWED_IN_ALL
        return {
            place
            for place, width in widths.items()
            if counts[tag_of(request, place)] >= _ALLOWED + int(_ALLOWED_PER_ROUND / width**2)
            or (is_full and width**-2 < 2)
        }


def tag_of(request: Request, place: int) -> int:
    """Sixteen bits of an action's name, or else of its arm: too few to give either away."""
    if not isinstance(request.actions, range):
        return zlib.crc32(ascii(request.actions[place]).encode()) & 0xFFFF
    arm = _rows.take(request.arms, place)
    return zlib.crc32(_rows.values(arm).tobytes() + bytes(getattr(arm, "indices", b""))) & 0xFFFF
