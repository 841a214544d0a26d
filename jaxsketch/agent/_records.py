"""Choices, with or without their rewards, as the lines of a log that `jaxsketch evaluate` reads."""

import datetime
import itertools
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice, flat
from jaxsketch.agent._feedback import pair_with_rewards
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._requests import Offer, read_offers
from jaxsketch.agent._setup import Setup
from jaxsketch.arms import entries

Record = dict[str, Any]


def records(learner: Learner, request: Any, choice: Any, reward: Any) -> list[Record]:
    setup, (offers, is_batch) = learner.setup, read_offers(learner, request)
    each = choice if is_batch and np.iterable(choice) else [choice]
    answers = [list(flat(answer)) for answer in each]
    if len(answers) != len(offers):
        raise ValueError(f"There are {len(offers)} requests, but {len(answers)} answers.")
    rewards: Any = itertools.repeat(None)
    if reward is not None:
        rewards = iter(pair_with_rewards(setup, answers if is_batch else answers[0], reward)[1])
    rows = _table_rows(setup, request, offers)
    line: Any = _event if rows is None else _row
    described = _event_features(setup, request, offers) if rows is None else rows
    return [
        line(own, choice, next(rewards))
        for own, answer in zip(described, answers, strict=True)
        for choice in answer
    ]


def _table_rows(setup: Setup, request: Any, offers: list[Offer]) -> list[Record] | None:
    """Return each request's columns, or None if a row of a CSV file cannot describe a request."""
    encoding = setup.encoding
    if encoding and encoding.table and (setup.takes_contexts or encoding.actions):
        if not encoding.table.sparse:
            from jaxsketch.data._rows import as_records  # It imports pandas, which is slow.

            return as_records(encoding.table, request)
    elif setup.takes_contexts and all(len(x) == 1 and not _rows.is_sparse(x) for x, _ in offers):
        return [{f"x{i}": x for i, x in enumerate(rows[0].tolist(), 1)} for rows, _ in offers]
    return None


def _row(context: Record, choice: Choice, reward: float | None) -> Record:
    offered = json.dumps(list(choice.probabilities), ensure_ascii=False)
    identity = {"id": choice.id, "timestamp": _time(choice)}
    outcome = identity if reward is None else {"reward": reward}
    own = {"action": choice.action, **outcome, "propensity": choice.probability}
    if taken := context.keys() & {*own, "offered"}:
        raise ValueError(f"A record has a column {min(taken)!r} of its own, so no feature can.")
    return context | own | {"offered": offered}


def _time(choice: Choice) -> str:
    return datetime.datetime.fromtimestamp(choice.timestamp, datetime.UTC).isoformat()


def _event_features(
    setup: Setup, request: Any, offers: list[Offer]
) -> list[tuple[Record, Record | None]]:
    """Return the named features of each request's context, and those of its actions if any."""
    encoding = setup.encoding
    if encoding is None or encoding.table is not None:
        return [_named_features(*offer) for offer in offers]
    return [
        (_summed(shared), {str(name): _summed(own) for name, own in listed.items()} or None)
        for shared, listed, _ in encoding.parse(request)
    ]


def _named_features(rows: _rows.Rows, actions: Any) -> tuple[Record, Record | None]:
    values = entries(rows)
    columns = np.broadcast_to(getattr(rows, "indices", np.arange(rows.shape[1])), values.shape)
    arms = [
        {f"x{column + 1}": x for column, x in zip(*row, strict=True) if x}
        for row in zip(columns.tolist(), values.tolist(), strict=True)
    ]
    if len(arms) < len(actions):
        return arms[0], None
    return {}, dict(zip(map(str, actions), arms, strict=True))


def _summed(pairs: Iterable[tuple[str, float]]) -> Record:
    found: Record = {}
    for name, value in pairs:
        found[name] = found.get(name, 0) + value
    return found


def _event(features: tuple[Record, Record | None], choice: Choice, reward: Any) -> Record:
    """Write Vowpal Wabbit's DSJSON, which lists the chosen action first and counts from 1."""
    (shared, arms), offered = features, choice.probabilities
    if arms is not None and not arms.keys() >= set(map(str, offered)):
        raise ValueError(f"{choice} was not made for this request, which lacks some of its arms.")
    listed = [
        {"_tag": str(name), **({"action": str(name)} if arms is None else arms[str(name)])}
        for name in offered
    ]
    index, probabilities = list(offered).index(choice.action), list(offered.values())
    order = [index, *(other for other in range(len(offered)) if other != index)]
    identity = {"EventId": choice.id, "Timestamp": _time(choice)}
    return (identity if reward is None else {"_label_cost": 0 - reward}) | {
        "_label_probability": choice.probability,
        "_label_Action": index + 1,
        "_labelIndex": index,
        "a": [other + 1 for other in order],
        "c": shared | {"_multi": listed},
        "p": [probabilities[other] for other in order],
    }
