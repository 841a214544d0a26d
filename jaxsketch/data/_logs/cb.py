"""Parse Vowpal Wabbit's two text formats, --cb and --cb_adf."""

import itertools
import re
from collections.abc import Iterator

from jaxsketch.data._errors import DataError
from jaxsketch.data._hashed import Pairs
from jaxsketch.data._logs.examples import Example, Outcome, Reader, outcome_of
from jaxsketch.data._namespaces import action_of, from_text, split_line

_MISSPELT_SHARED = re.compile(r"\W*shared\W*[\s|]", re.IGNORECASE)
_OTHER_LABELS = {"ccb": "--ccb_explore_adf", "slates": "--slates", "ca": "continuous actions"}


def parse(reader: Reader) -> Iterator[Example]:
    for line in filter(str.strip, reader.lines()):
        words, features = _split(line)
        if words == ["shared"]:
            raise DataError("shared features belong to --format cb_adf.")
        if (found := _label(words)) is None:
            reader.left_out["with no cost"].append(reader.number)
            continue
        codes = [reader.names[action_of(word)] for word in words]
        if len(set(codes)) < len(codes):
            raise DataError("an action is listed twice. --cb with --eval is not read.")
        outcome = found._replace(action=codes[found.action])
        yield Example(f"|{features}", from_text(features), outcome, codes if len(codes) > 1 else [])


def parse_adf(reader: Reader) -> Iterator[Example]:
    for is_blank, lines in itertools.groupby(reader.lines(), str.isspace):
        if not is_blank and (example := _example(lines, reader)):
            yield example


def _example(lines: Iterator[str], reader: Reader) -> Example | None:
    shared: Pairs = []
    listed: list[int] = []
    source: list[str] = []
    outcome, first = None, reader.number
    for line in lines:
        source.append(line)
        words, features = _split(line)
        if words == ["shared"]:
            if reader.number != first:
                raise DataError("shared features must open an example, after an empty line.")
            shared = from_text(features)
            continue
        if _MISSPELT_SHARED.match(line):
            raise DataError("the word shared must be in lower case, with no quotes.")
        if words and (found := _label(words)) is not None:
            if outcome is not None:
                raise DataError("the example has a cost already. An empty line ends each one.")
            if words[0].startswith("shared"):
                raise DataError("shared features cannot have a cost.")
            # As in Vowpal Wabbit, the line's place is the action, whatever its label says.
            outcome = found._replace(action=len(listed))
        listed.append(reader.item(features, from_text, features))
    if outcome is None:
        reader.left_out["with no cost"].append(first)
        return None
    if len(listed) == 1 and outcome.propensity < 1:
        raise DataError(
            "a lone action has the probability 1. Has an empty line cut the example in two?"
        )
    return Example("".join(source), shared, outcome, listed)


def _split(line: str) -> tuple[list[str], str]:
    if "|" not in line:
        raise DataError("there is no bar, which must stand before the features.")
    words, _, features = split_line(line)
    return words, features


def _label(words: list[str]) -> Outcome | None:
    """Parse the word that is action:cost:probability. The action returned is that word's index."""
    if len(words) > 1 and words[0] in _OTHER_LABELS:
        raise DataError(f"this is a label of {_OTHER_LABELS[words[0]]}, which is not read.")
    parts = [word.split(":") for word in words]
    full = [place for place, own in enumerate(parts) if len(own) > 2]
    if len(full) > 1:
        raise DataError("several actions have a cost and a probability, where one was taken.")
    if not full:
        if any(len(own) == 2 for own in parts):
            raise DataError("the cost has no probability. A label is action:cost:probability.")
        return None
    if len(own := parts[full[0]]) > 3 or not own[0]:
        raise DataError("a label is action:cost:probability.")
    return outcome_of(full[0], own[1], own[2])
