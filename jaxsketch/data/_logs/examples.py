"""Read a Vowpal Wabbit log entry by entry, and parse its two text formats, --cb and --cb_adf."""

import collections
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._hashed import Pairs
from jaxsketch.data._namespaces import action_of, from_text, split_line
from jaxsketch.data._numbers import as_float
from jaxsketch.data._readers.cells import lines_of

T = TypeVar("T")

ABSENT = -1  # In a list of actions, it stands for one that was not on offer.
_CACHED_ACTIONS = 2**17  # The most distinct actions whose parsed features are reused.
_SHARED = re.compile(r"\W*shared\W*[\s|]", re.IGNORECASE)
_OTHER_LABELS = {"ccb": "--ccb_explore_adf", "slates": "--slates", "ca": "continuous actions"}


class Label(NamedTuple):
    action: int
    cost: float
    propensity: float


class Example(NamedTuple):
    source: Any  # The text or the JSON that an agent would take as its request.
    shared: Pairs
    label: Label
    listed: list[int]  # The actions on offer, by `Reader.item` or `Reader.names`. Empty means all.
    weight: float = 1.0


class Skip(Exception):
    """Raised to leave an entry out. The message gives the reason, as in "with no cost"."""


class Reader:
    """A log's text, and what has been found in it besides the examples.

    Attributes:
        number: The number of the last line that was read and is not blank.
        names: A code for each action of a --cb log.
        items: The features of the actions that have been parsed, and not yet hashed.
        skipped: For each reason to leave an entry out, the numbers of the lines.
        fault: Why the log cannot support a verdict, if there is a reason.
    """

    def __init__(self, text: str) -> None:
        self._text, self._line, self.number, self.fault = text, "", 0, ""
        self.names: dict[str | int, int] = collections.defaultdict(itertools.count().__next__)
        self.items: list[Pairs] = []
        self.skipped: dict[str, list[int]] = collections.defaultdict(list)
        self._rows = itertools.count()
        self._seen: dict[str, int] = {}

    def parse(self, parser: Callable[[Any, "Reader"], T], *, blocks: bool = False) -> Iterator[T]:
        """Apply `parser` to each line, or to each block of lines, and add the line to any error."""
        runs = (run for blank, run in itertools.groupby(self._lines(), str.isspace) if not blank)
        for entry in runs if blocks else itertools.chain.from_iterable(runs):
            first = self.number
            try:
                yield parser(entry, self)
            except Skip as why:
                self.skipped[str(why)].append(first)
            except (DataError, RecursionError, OverflowError) as error:
                line = quote(self._line.strip(), 60)
                raise DataError(f"Line {self.number}, {line}: {error}") from None

    def item(self, key: str, parser: Callable[[Any], Pairs], source: Any) -> int:
        """Return the row of an action's features in the log's `items`."""
        if (row := self._seen.get(key)) is None:
            self.items.append(parser(source))
            row = next(self._rows)
            if len(self._seen) < _CACHED_ACTIONS:
                self._seen[key] = row
        return row

    def _lines(self) -> Iterator[str]:
        for number, line in enumerate(lines_of(self._text), 1):
            if not line.isspace():
                self.number, self._line = number, line
            yield line


def checked_label(action: int, written_cost: Any, written_probability: Any) -> Label:
    if not math.isfinite(cost := as_float(written_cost)):
        raise DataError(f"the cost {quote(str(written_cost))} is not a finite number.")
    if not 0 < (probability := as_float(written_probability)) <= 1 + 1e-6:  # Allow for float32.
        raise DataError(f"the probability {quote(str(written_probability))} is not in (0, 1].")
    return Label(action, cost, min(probability, 1.0))


def only_label(labels: list[Label]) -> Label:
    if not labels:
        raise Skip("with no cost")
    if len(labels) > 1:
        raise DataError("several actions have a cost and a probability, where one was taken.")
    return labels[0]


def cb(line: str, reader: Reader) -> Example:
    """Parse a line such as `1 2:0:0.5 | sun am`, which may list the actions on offer."""
    words, features = _split(line)
    if words == ["shared"]:
        raise DataError("shared features belong to --format cb_adf.")
    place, cost, propensity = only_label(_labels(words))
    codes = [reader.names[action_of(word)] for word in words]
    if len(set(codes)) < len(codes):
        raise DataError("an action is listed twice. --cb with --eval is not read.")
    label = Label(codes[place], cost, propensity)
    return Example(f"|{features}", from_text(features), label, codes if len(codes) > 1 else [])


def cb_adf(lines: Iterator[str], reader: Reader) -> Example:
    """Parse an optional line of shared features, and a line for each action."""
    source = ""
    shared: Pairs = []
    labels: list[Label] = []
    listed: list[int] = []
    for line in lines:
        words, features = _split(line)
        if words == ["shared"] and not source:
            shared = from_text(features)
        elif _SHARED.match(line) or (words and action_of(words[0]) == "shared"):
            raise DataError(
                "shared features must open an example, after an empty line, with the word shared "
                "in lower case and with no quotes and no cost."
            )
        else:
            if words:  # As in Vowpal Wabbit, the action is the line's position, not its name.
                labels += [label._replace(action=len(listed)) for label in _labels(words)]
            if len(labels) > 1:
                raise DataError("the example has a cost already. An empty line ends each one.")
            listed.append(reader.item(features, from_text, features))
        source += line
    label = only_label(labels)
    if len(listed) == 1 and label.propensity < 1:
        raise DataError(
            "a lone action needs probability 1. Has an empty line cut the example in two?"
        )
    return Example(source, shared, label, listed)


def _split(line: str) -> tuple[list[str], str]:
    if "|" not in line:
        raise DataError("there is no bar, which must stand before the features.")
    words, _, features = split_line(line)
    return words, features


def _labels(words: list[str]) -> list[Label]:
    """Parse each word that is action:cost:probability. A label's action is its word's index."""
    if len(words) > 1 and words[0] in _OTHER_LABELS:
        raise DataError(f"this is a label of {_OTHER_LABELS[words[0]]}, which is not read.")
    labels = []
    for place, word in enumerate(words):
        if word.count(":") > 1:
            action, cost, probability = word.split(":", 2)
            if not action or ":" in probability:
                raise DataError("a label is action:cost:probability.")
            labels.append(checked_label(place, cost, probability))
    if not labels and any(":" in word for word in words):
        raise DataError("the cost has no probability. A label is action:cost:probability.")
    return labels
