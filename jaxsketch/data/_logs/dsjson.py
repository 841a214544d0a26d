"""Parse Vowpal Wabbit's DSJSON, which has one decision per line."""

import json
import math
from typing import Any

from jaxsketch.data._errors import DataError, quote, reason
from jaxsketch.data._hashed import Pairs
from jaxsketch.data._logs.examples import (
    ABSENT,
    Example,
    Label,
    Reader,
    Skip,
    checked_label,
    only_label,
)
from jaxsketch.data._namespaces import from_json
from jaxsketch.data._numbers import as_float

_OTHER_KEYS = {"_outcomes": "--ccb_explore_adf or --slates", "_label_ca": "continuous actions"}
_APPRENTICE = (
    "This log is from apprentice mode: in line {}, _label_cost is 0 because the label is not the "
    "baseline, and _original_label_cost has the true cost. The baseline was what users saw, so "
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


def identity(line: str, reader: Reader) -> tuple[int, str, str]:
    """Return a decision's line number, id and time, by which a late reward is joined to it."""
    record = _decision(line)[0]
    return reader.number, str(record.get("EventId", "")), str(record.get("Timestamp") or "")


def example(line: str, reader: Reader, late_costs: dict[int, float]) -> Example:
    """Parse a decision. `late_costs` maps line numbers to costs that replace the logged ones."""
    record, context, actions = _decision(line)
    if late_costs:
        record["_label_cost"] = late_costs[reader.number]
        if math.isnan(record["_label_cost"]):
            raise Skip("whose reward may still come")
    if record.get("_skiplearn"):
        raise Skip("marked _skipLearn")
    if not 0 <= (dropped := as_float(record.get("pdrop") or 0)) <= 1:
        raise DataError(f"pdrop must be from 0 to 1, not {quote(str(record['pdrop']))}.")
    if dropped == 1:
        raise Skip("with a pdrop of 1")
    label, offered = _label(record, context, actions), _on_offer(record, len(actions))
    if label.action not in offered:
        raise DataError('the labelled action is not in "a", or has the probability 0 in "p".')
    is_baseline = record.get("_ba", [1]) in ([], [label.action + 1])
    true_cost = as_float(record.get("_original_label_cost", 0))
    if label.cost == 0 and abs(true_cost) > 0 and not (is_baseline or reader.fault):
        reader.fault = _APPRENTICE.format(reader.number)
    listed = [
        reader.item(repr(action), _features, action) if place in offered else ABSENT
        for place, action in enumerate(actions)
    ]
    return Example(context, from_json(context), label, listed, 1 / (1 - dropped))


def _decision(line: str) -> tuple[dict[str, Any], Any, list[dict[str, Any]]]:
    """Return a line's record, its context, and the context's actions."""
    if line.startswith("[") and '"_multi"' not in line:
        raise Skip("of another kind, such as a checkpoint's mark")
    try:
        record = _DECODER.decode(line)
    except ValueError as error:
        raise DataError(f"it is not a whole JSON value ({reason(error)}).") from None
    if not isinstance(record, dict):
        raise DataError("each line must hold one JSON object.")
    # Vowpal Wabbit ignores the case of the keys that start with an underscore.
    record = _object([(key.lower() if key[:1] == "_" else key, x) for key, x in record.items()])
    if others := _OTHER_KEYS.keys() & record.keys():
        raise DataError(f"this is a record of {_OTHER_KEYS[others.pop()]}, which is not read.")
    context = record if "_multi" in record else record.get("c")
    if context is None and "_label_cost" not in record:
        raise Skip("with no context, such as a late reward")
    actions = context.get("_multi") if isinstance(context, dict) else None
    if not isinstance(actions, list) or not all(isinstance(action, dict) for action in actions):
        raise DataError('"c" must hold the actions, as a list of objects under "_multi".')
    return record, context, actions


def _label(record: dict[str, Any], context: Any, actions: list[dict[str, Any]]) -> Label:
    """Find the label in the _label_* keys, or in a "_label" beside or inside an action."""
    index = record.get("_labelindex", context.get("_labelIndex"))
    holders = (index, record), (index, context), *enumerate(actions)
    found = [(place, *_parts(own["_label"])) for place, own in holders if own.get("_label")]
    if "_label_cost" in record:
        found.append((index, None, record["_label_cost"], record.get("_label_probability")))
    labels = set()
    for place, action, cost, probability in found:
        if probability is None:
            raise DataError("the cost has no _label_probability.")
        number = as_float(action) - 1 if place is None else as_float(str(place))
        if not (number.is_integer() and 0 <= number < len(actions)):
            raise DataError(f"_labelIndex must be from 0 to {len(actions) - 1}, not {place!r}.")
        labels.add(checked_label(int(number), cost, probability))
    return only_label(list(labels))


def _parts(label: Any) -> list[Any]:
    """Split a "_label" into its action, its cost and its probability."""
    if isinstance(label, dict):
        fields = {key.lower(): value for key, value in label.items()}
        return [fields.get(key) for key in ("action", "cost", "probability")]
    if not isinstance(label, str) or label.count(":") != 2:
        raise DataError('a "_label" is action:cost:probability, or an object with those keys.')
    return label.split(":")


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
