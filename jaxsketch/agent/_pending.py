"""Limits how often a little-known action is chosen while its feedback is still on the way.

A policy that learns nothing between two requests answers both alike. Without this limit, one new
action would get all the traffic until its first reward arrived.
"""

import bisect
import collections
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice, Request
from jaxsketch.arms import entries

WINDOW = 1000  # A choice stays pending for this many requests, and at most this many are pending.
# An action of width w has had n = 1 / w² rounds' worth of feedback. It is little known if n is
# below _KNOWN, and w is over _WIDER times the smallest width on offer.
_KNOWN, _WIDER = 16, 2
# Such an action is held back once _ALLOWED + _ALLOWED_PER_ROUND × n of its choices are pending.
_ALLOWED, _ALLOWED_PER_ROUND = 16, 4
_ALLOWED_IN_ALL = 100  # Once this many choices are pending, any action with n < 2 is held back.


class PendingChoices(NamedTuple):
    """The recent choices of little-known actions that have had no feedback yet."""

    tags: tuple[int, ...] = ()  # Each choice's `tag_of`, oldest first.
    times: tuple[int, ...] = ()  # The number of each choice's request.
    # For each item that the training log never played, its number of rewards, while below _KNOWN.
    new_items: Mapping[str, int] = {}

    def at(self, time: int) -> "PendingChoices":
        """Drop the choices that have expired by the request whose number is `time`."""
        first = bisect.bisect_right(self.times, time - WINDOW)
        return self._replace(tags=self.tags[first:], times=self.times[first:]) if first else self

    def plus(self, tag: int, time: int) -> "PendingChoices":
        return self._replace(tags=(*self.tags, tag)[-WINDOW:], times=(*self.times, time)[-WINDOW:])

    def minus(self, answered: Iterable[Choice]) -> "PendingChoices":
        """Record that these choices have had their feedback."""
        tags, times, new_items = self
        for choice in answered:
            if choice._tag in tags:
                i = tags.index(choice._tag)
                tags, times = tags[:i] + tags[i + 1 :], times[:i] + times[i + 1 :]
            if (name := str(choice.action)) in new_items:
                new_items = {**new_items, name: new_items[name] + 1}
                if new_items[name] == _KNOWN:
                    del new_items[name]
        return PendingChoices(tags, times, new_items)

    def little_known(self, request: Request, widths: list[float]) -> dict[int, float]:
        """Return the index and width of each action on offer that is little known."""
        found = {index: widths[index] for index in request.offered}
        for index in found if self.new_items else ():
            if (count := self.new_items.get(str(request.actions[index]))) is not None:
                found[index] = count**-0.5 if count else math.inf
        limit = max(_WIDER * min(found.values()), _KNOWN**-0.5)
        return {index: width for index, width in found.items() if width > limit}

    def held_back(self, request: Request, widths: dict[int, float]) -> set[int]:
        """Return those of the little-known actions that have too many choices pending."""
        if len(self.tags) < _ALLOWED:
            return set()
        counts = collections.Counter(self.tags)
        is_full = len(self.tags) >= _ALLOWED_IN_ALL
        return {
            index
            for index, width in widths.items()
            if counts[tag_of(request, index)] >= _ALLOWED + int(_ALLOWED_PER_ROUND / width**2)
            or (is_full and width**-2 < 2)
        }


def tag_of(request: Request, index: int) -> int:
    """Hash an action's name, or else its arm, to 16 bits, which are too few to reveal it."""
    if not isinstance(request.actions, range):
        return zlib.crc32(ascii(request.actions[index]).encode()) & 0xFFFF
    arm = _rows.take(request.arms, index)
    return zlib.crc32(entries(arm).tobytes() + bytes(getattr(arm, "indices", b""))) & 0xFFFF
