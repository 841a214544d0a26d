"""Parse Vowpal Wabbit's examples, as text or as JSON, into named features."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._hashed import LARGEST, Pairs, is_record, named


class Request(NamedTuple):
    """A parsed request, before hashing."""

    shared: Pairs  # The context's features.
    actions: dict[str | int, Pairs]  # Empty unless the request lists actions with features.
    offered: tuple[str | int, ...] = ()  # The actions that the request allows. Empty means all.


def split_line(line: str) -> tuple[list[str], str, str]:
    """Split a line into the words of its label, its tag, and the text after its first bar."""
    head, bar, features = line.partition("|")
    prefix, tab, rest = head.partition("\t")
    # Vowpal Wabbit drops the text before a tab. We keep that text if it holds the only label.
    if tab and (_has_label(rest.split()) or not _has_label(prefix.split())):
        head = rest
    words = head.split()
    if words and words[-1].startswith("'"):
        return words[:-1], words[-1][1:], features
    touches = words and bar and not head[-1].isspace()
    # A word that touches the bar is a tag, unless it is clearly the label with no blank after.
    if touches and (len(words) > 1 or not (words[0] == "shared" or _is_outcome(words[0]))):
        return words[:-1], words[-1], features
    # A name among numbered actions is a tag too. Vowpal Wabbit would hash it to a stray action.
    is_numbered = len(words) > 1 and (words[0] == "shared" or isinstance(action_of(words[0]), int))
    if is_numbered and ":" not in words[-1] and (words[0] == "shared" or not words[-1].isdecimal()):
        return words[:-1], words[-1], features
    return words, "", features


def action_of(word: str) -> str | int:
    """The action that a word of a label names."""
    name = word.partition(":")[0]
    return int(name) if name.isdecimal() else name


def _has_label(words: list[str]) -> bool:
    return words[:1] == ["shared"] or any(map(_is_outcome, words))


def _is_outcome(word: str) -> bool:
    parts = word.split(":")
    return len(parts) == 3 and None not in map(_number, parts[1:])


def from_text(features: str) -> Pairs:
    """Parse text such as `user age:31 city=Oslo |time am`, which follows a bar."""
    pairs: Pairs = []
    for part in features.split("|"):
        tokens, path, scale = part.split(), "", 1.0
        if tokens and not part[0].isspace():
            space, colon, weight = tokens.pop(0).partition(":")
            found = _number(weight) if colon else 1.0
            if not space or found is None or not math.isfinite(found):
                raise DataError(
                    f"the namespace {quote(space + colon + weight)} is not name:weight."
                )
            path, scale = space + "=", found
        if ":" not in part:
            pairs += [(path + token, 1.0) for token in tokens]
            continue
        unnamed = 0
        for token in tokens:
            name, colon, text = token.partition(":")
            value = _number(text) if colon else 1.0
            if value is None:
                if not name or not text:
                    raise DataError(f"the feature {quote(token)} is not name:value.")
                pairs.append((f"{path}{name}={text}", 1.0))  # Vowpal Wabbit does not weight these.
                continue
            if not abs(value * scale) <= LARGEST:
                raise DataError(f"the feature {quote(token)} is not a finite number.")
            if not name:
                name, unnamed = f"[{unnamed}]", unnamed + 1
            pairs.append((path + name, value * scale))
    return pairs


def _number(text: str) -> float | None:
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def from_json(value: Any) -> Pairs:
    return named(value, comments=True)


def read_request(request: Any) -> Request:
    """Parse an unlabelled example: lines of text, or a mapping with actions under "_multi"."""
    if isinstance(request, str):
        return _from_lines([line for line in request.splitlines() if line.strip()])
    if not is_record(request):
        raise DataError(f"it is a {type(request).__name__}, not a mapping or Vowpal Wabbit's text.")
    listed = request.get("_multi", ()) if hasattr(request, "get") else ()
    if isinstance(listed, Mapping):
        actions = list(listed.items())
    elif isinstance(listed, list | tuple):
        tags = (action.get("_tag") if isinstance(action, Mapping) else None for action in listed)
        actions = list(zip(tags, listed, strict=True))
    else:
        raise DataError('"_multi" must be a list of actions, or a mapping from their names.')
    return Request(from_json(request), _by_name([(tag, from_json(a)) for tag, a in actions]))


def _from_lines(lines: list[str]) -> Request:
    if not lines or not all("|" in line for line in lines):
        raise DataError("each line of text needs a bar before its features, as in '| sun am'.")
    parts = [split_line(line) for line in lines]
    has_shared = parts[0][0] == ["shared"]
    shared = from_text(parts[0][2]) if has_shared else []
    actions = [(tag or None, from_text(features)) for _, tag, features in parts[has_shared:]]
    return Request(shared, _by_name(actions))


def _by_name(actions: list[tuple[Any, Pairs]]) -> dict[str | int, Pairs]:
    """Name the actions by their tags if these are distinct, or else by position from 0."""
    tags = [tag for tag, _ in actions]
    if all(isinstance(tag, str | int) for tag in tags) and len(set(tags)) == len(tags):
        return dict(actions)
    return dict(enumerate(pairs for _, pairs in actions))
