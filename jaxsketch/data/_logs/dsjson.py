"""Read Vowpal Wabbit's DSJSON, which has one decision per line."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsketch.data._errors import DataError, quote, reason
from jaxsketch.data._hashed import Pairs
from jaxsketch.data._logs.examples import ABSENT, Example, Outcome, Reader, outcome_of
from jaxsketch.data._logs.late_rewards import LateRewards
from jaxsketch.data._namespaces import from_json
from jaxsketch.data._numbers import as_float
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers.cells import trimmed

_OTHER_KEYS = {"_outcomes": "--ccb_explore_adf or --slates", "_label_ca": "continuous actions"}
_APPRENTICE = (
    "This log is from apprentice mode: in line {number}, _label_cost is 0 because the label is not "
    "the baseline, and _original_label_cost has the true cost. The baseline was what users saw, so "
    "there is no overlap: the log cannot say what any other action would have paid."
)


class _Repeated(dict[str, Any]):
    """An object that has a key twice. As in Vowpal Wabbit, each of its pairs is a feature."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self._pairs = pairs

    def items(self) -> Any:
        return self._pairs

    def __repr__(self) -> str:
        return repr(self._pairs)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    return found if len(found) == len(pairs) else _Repeated(pairs)


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


def parse(reader: Reader, costs: dict[int, float]) -> Iterator[Example]:
    """Read each line. `costs`, if there are any, are by line and replace the log's own."""
    for line in filter(str.strip, reader.lines()):
        found: Example | str = "of another kind, such as a checkpoint's mark"
        if not line.startswith("[") or '"_multi"' in line:
            record = _record(line)
            if reader.number in costs:
                if math.isnan(costs[reader.number]):
                    continue
                record["_label_cost"] = costs[reader.number]
            found = _example(record, reader, '"_label"' in line)
        if isinstance(found, str):
            reader.left_out[found].append(reader.number)
        else:
            yield found


def late_costs(reader: Reader, late: LateRewards, notes: list[str]) -> dict[int, float]:
    """Join rewards by EventId. Return each decision's cost by its line, or NaN if it is recent."""
    numbers, ids, stamps = [], [], []
    for record in reader.located(_record(line) for line in reader.lines() if '"_multi"' in line):
        numbers.append(reader.number)
        ids.append(str(record.get("EventId", "")))
        stamps.append(str(record.get("Timestamp") or ""))
    if not numbers:
        return {}
    texts = {0: trimmed(ids), 1: trimmed(stamps)}
    log = Raw(["EventId", "Timestamp"], np.empty(0), np.array(numbers), "line", texts, notes=notes)
    values = late.join(log, 0, 1 if any(stamps) else None)
    return dict(zip(numbers, (values if late.are_costs else 0 - values).tolist(), strict=True))


def _record(line: str) -> dict[str, Any]:
    """Parse a line. Keys that start with _ are lowered, as Vowpal Wabbit ignores their case."""
    try:
        record = _DECODER.decode(line)
    except ValueError as error:
        raise DataError(f"it is not a whole JSON value ({reason(error)}).") from None
    if not isinstance(record, dict):
        raise DataError("each line must hold one JSON object.")
    return _object([(key.lower() if key[:1] == "_" else key, x) for key, x in record.items()])


def _example(record: dict[str, Any], reader: Reader, has_label: bool) -> Example | str:
    """The record's example, or why it is left out. `has_label` is whether it has a "_label"."""
    for key in _OTHER_KEYS.keys() & record.keys():
        raise DataError(f"this is a record of {_OTHER_KEYS[key]}, which is not read.")
    context = record if "_multi" in record else record.get("c")
    if context is None and "_label_cost" not in record:
        return "with no context, such as a late reward"
    listed = context.get("_multi") if isinstance(context, dict) else None
    if not isinstance(listed, list) or not all(isinstance(action, dict) for action in listed):
        raise DataError('"c" must hold the actions, as a list of objects under "_multi".')
    if record.get("_skiplearn"):
        return "marked _skipLearn"
    if not 0 <= (dropped := as_float(record.get("pdrop") or 0)) <= 1:
        raise DataError(f"pdrop must be from 0 to 1, not {quote(str(record['pdrop']))}.")
    if dropped == 1:
        return "with a pdrop of 1"
    if (outcome := _outcome(record, context, listed, has_label)) is None:
        return "with no cost"
    offered = _on_offer(record, len(listed))
    if outcome.action not in offered:
        raise DataError('the labelled action is not in "a", or has the probability 0 in "p".')
    is_baseline = record.get("_ba", [1]) in ([], [outcome.action + 1])
    true_cost = as_float(record.get("_original_label_cost", 0))
    if outcome.cost == 0 and abs(true_cost) > 0 and not (is_baseline or reader.fault):
        reader.fault = _APPRENTICE.format(number=reader.number)
    items = [
        reader.item(repr(action), _features, action) if place in offered else ABSENT
        for place, action in enumerate(listed)
    ]
    return Example(context, from_json(context), outcome, items, 1 / (1 - dropped))


def _outcome(
    record: dict[str, Any], context: Any, listed: list[dict[str, Any]], has_label: bool
) -> Outcome | None:
    """Find the label in the _label_* keys, or in a "_label" beside or inside an action."""
    found: list[tuple[Any, ...]] = []
    index = record.get("_labelindex", context.get("_labelIndex"))
    if "_label_cost" in record:
        found.append((index, None, record["_label_cost"], record.get("_label_probability")))
    if has_label:
        holders = [(index, record), *[(index, context)] * (context is not record)]
        for place, holder in [*holders, *enumerate(listed)]:
            if label := holder.get("_label"):
                found.append((place, *_label_parts(label)))
    outcomes = set()
    for place, action, cost, probability in found:
        if probability is None:
            raise DataError("the cost has no _label_probability.")
        if place is None and as_float(action) % 1 == 0:
            place = int(as_float(action)) - 1
        if type(place) is not int or not 0 <= place < len(listed):
            raise DataError(f"_labelIndex must be from 0 to {len(listed) - 1}, not {place!r}.")
        outcomes.add(outcome_of(place, cost, probability))
    if len(outcomes) > 1:
        raise DataError("several actions have a cost and a probability, where one was taken.")
    return outcomes.pop() if outcomes else None


def _label_parts(label: Any) -> tuple[Any, ...]:
    """The action, the cost and the probability."""
    if isinstance(label, dict):
        fields = {key.lower(): value for key, value in label.items()}
        return tuple(map(fields.get, ("action", "cost", "probability")))
    if not isinstance(label, str) or label.count(":") != 2:
        raise DataError('a "_label" is action:cost:probability, or an object with those keys.')
    return tuple(label.split(":"))


def _on_offer(record: dict[str, Any], count: int) -> set[int]:
    """The indices of the actions that "a" lists and to which "p" gives a probability above 0."""
    ids, probabilities = record.get("a"), record.get("p")
    if "_multi" in record or not (isinstance(ids, list) and ids):
        return set(range(count))
    if not (isinstance(probabilities, list) and len(probabilities) == len(ids)):
        probabilities = [1] * len(ids)
    if len(ids) == count and 0 not in probabilities:
        return set(range(count))
    if not all(type(id_) is int and 1 <= id_ <= count for id_ in ids):
        raise DataError(f'"a" must list actions by their positions, from 1 to {count}.')
    return {id_ - 1 for id_, chance in zip(ids, probabilities, strict=True) if chance != 0}


def _features(action: dict[str, Any]) -> Pairs:
    if "__aid" in action:
        raise DataError("an action is only an __aid, whose features are in another file.")
    return from_json(action)
