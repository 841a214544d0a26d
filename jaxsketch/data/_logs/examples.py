"""What the parsers of Vowpal Wabbit's formats share: an example, and the file being read."""

import collections
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from jaxsketch.data._encoding import Action
from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._hashed import Pairs
from jaxsketch.data._numbers import as_float
from jaxsketch.data._readers.cells import lines_of

T = TypeVar("T")

ABSENT = -1  # In a list of actions: one that was not on offer.
_CACHED_ACTIONS = 2**17  # This many distinct actions are parsed only once.


class Outcome(NamedTuple):
    action: int
    cost: float
    propensity: float


def outcome_of(action: int, cost: Any, propensity: Any) -> Outcome:
    outcome = Outcome(action, as_float(cost), as_float(propensity))
    if not math.isfinite(outcome.cost):
        raise DataError(f"the cost {quote(str(cost))} is not a finite number.")
    if not 0 < outcome.propensity <= 1 + 1e-6:  # Sums in float32 may pass 1.
        raise DataError(f"the probability {quote(str(propensity))} is not above 0 and at most 1.")
    return outcome._replace(propensity=1.0) if outcome.propensity > 1 else outcome


class Example(NamedTuple):
    source: Any  # The text or the JSON that an agent would take as its request.
    shared: Pairs
    outcome: Outcome
    listed: list[int]  # The actions on offer, by `Reader.item` or `Reader.names`. Empty means all.
    weight: float = 1.0


class Reader:
    """A log's text, and what has been found in it besides the examples.

    Attributes:
        number: The number of the last line that was read and is not blank.
        names: A code for each action of a --cb log.
        items: The features of the actions that have been parsed, and not yet hashed.
        left_out: For each reason to leave an entry out, the numbers of the lines.
    """

    def __init__(self, text: str) -> None:
        self._text, self._line, self.number, self.fault = text, "", 0, ""
        self.names: dict[Action, int] = collections.defaultdict(itertools.count().__next__)
        self.items: list[Pairs] = []
        self.left_out: dict[str, list[int]] = collections.defaultdict(list)
        self._rows = itertools.count()
        self._seen: dict[Hashable, int] = {}

    def lines(self) -> Iterator[str]:
        for number, line in enumerate(lines_of(self._text), 1):
            if not line.isspace():
                self.number, self._line = number, line
            yield line

    def located(self, parsed: Iterable[T]) -> Iterator[T]:
        """Pass on what a parser yields, and add the current line to any error that it raises."""
        try:
            yield from parsed
        except (DataError, RecursionError, OverflowError) as error:
            line = quote(self._line.strip(), 60)
            raise DataError(f"Line {self.number}, {line}: {error}") from None

    def item(self, key: Hashable, parse: Callable[[Any], Pairs], source: Any) -> int:
        """The row of an action's features in the log's `items`."""
        if (row := self._seen.get(key)) is None:
            self.items.append(parse(source))
            row = next(self._rows)
            if len(self._seen) < _CACHED_ACTIONS:
                self._seen[key] = row
        return row
