"""Recent choices of little-known actions whose feedback has not come yet.

A policy that learns nothing between two requests answers both alike. Without this count, one new
action would get all the traffic until its first reward arrived.
"""

import bisect
import collections
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from jaxsketch.agent import _rows
from jaxsketch.agent._requests import Request

WINDOW = 1000  # A choice is counted for so many requests, and at most so many are counted.
_ALLOWED = 16  # The choices that may wait for an action of which nothing is known.
_ALLOWED_PER_ROUND = 4  # And for each round's worth of feedback on it, which is 1 / width².
_WIDER = 2  # An action is little known if its width is over so many times the least on offer.


class Waiting(NamedTuple):
    tags: tuple[int, ...] = ()  # Each choice's `tag_of`, oldest first.
    times: tuple[int, ...] = ()  # The number of each choice's request.

    def at(self, time: int) -> "Waiting":
        """Without the choices that have expired."""
        first = bisect.bisect_right(self.times, time - WINDOW)
        return Waiting(self.tags[first:], self.times[first:]) if first else self

    def plus(self, tag: int, time: int) -> "Waiting":
        return Waiting((*self.tags, tag)[-WINDOW:], (*self.times, time)[-WINDOW:])

    def minus(self, answered: Iterable[int | None]) -> "Waiting":
        tags, times = self
        for tag in answered:
            if tag in tags:
                i = tags.index(tag)
                tags, times = tags[:i] + tags[i + 1 :], times[:i] + times[i + 1 :]
        return Waiting(tags, times)

    def held_back(self, request: Request, widths: dict[int, float]) -> set[int]:
        """The places, among these little-known ones, of which enough choices are waiting."""
        if len(self.tags) < _ALLOWED:
            return set()
        counts = collections.Counter(self.tags)
        return {
            place
            for place, width in widths.items()
            if counts[tag_of(request, place)] >= _ALLOWED + int(_ALLOWED_PER_ROUND / width**2)
        }


def little_known(request: Request, widths: list[float]) -> dict[int, float]:
    """The widths, by place, of the actions on offer that are far less known than another."""
    limit = _WIDER * min(widths[place] for place in request.offered)
    return {place: widths[place] for place in request.offered if widths[place] > limit}


def tag_of(request: Request, place: int) -> int:
    """Sixteen bits of an action's name, or else of its arm: too few to give either away."""
    if not isinstance(request.actions, range):
        return zlib.crc32(ascii(request.actions[place]).encode()) & 0xFFFF
    arm = _rows.take(request.arms, place)
    return zlib.crc32(_rows.values(arm).tobytes() + bytes(getattr(arm, "indices", b""))) & 0xFFFF
