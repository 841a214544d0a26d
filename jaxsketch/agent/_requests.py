"""Checks what `choose` is given, and converts it to padded arms."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._actions import Action, ActionIndex, is_collection, listed
from jaxsketch.agent._choice import Request
from jaxsketch.agent._learner import Learner
from jaxsketch.arms import SparseArms

# A request's rows, which are K arms (K, d) or one context (1, d), and its K actions.
Offer: TypeAlias = tuple[_rows.Rows, Sequence[Action]]


def read_requests(learner: Learner, given: Any, offered: Any) -> tuple[list[Request], bool]:
    """Convert the arguments of `choose`, and say whether they are a batch."""
    offers, is_batch = read_offers(learner, given)
    if not is_batch:
        return [make_request(learner, *offers[0], offered)], False
    offered = list(offered) if is_collection(offered) else offered
    if not (isinstance(offered, list) and any(map(is_collection, offered))):
        offered = [offered] * len(offers)
    elif len(offered) != len(offers):
        raise ValueError(f"There are {len(offers)} requests, but offered has {len(offered)} lists.")
    requests = []
    for i, offer in enumerate(offers):
        try:
            requests.append(make_request(learner, *offer, offered[i]))
        except ValueError as error:
            raise ValueError(f"Request {i} (from 0): {error}") from None
    return requests, True


def read_offers(learner: Learner, given: Any) -> tuple[list[Offer], bool]:
    """Encode a request or a batch of them, and say whether it is a batch."""
    setup, known, encoding = learner.setup, learner.actions, learner.setup.encoding
    if encoding is None:
        if (axes := _ndim(given)) > 2:
            if isinstance(given, SparseArms):
                given = [_rows.take(jax.device_get(given), i) for i in range(len(given))]
            batch = given if isinstance(given, list | tuple) else np.asarray(given)
            return [_arms(learner, one) for one in batch], True
        if axes == 2 and (_is_mapping(given) or not setup.takes_contexts):
            return [_arms(learner, given)], False
        contexts, is_batch = given, axes == 2
    elif not encoding.per_arm:
        offers: Any = [(setup.rows(arms), names) for arms, names in encoding.offers(given)]
        return offers, encoding.is_batch(given)
    elif setup.takes_contexts:
        contexts, is_batch = encoding.contexts(given), encoding.is_batch(given)
    else:
        # A request has a raw row for each arm, and such a row may be a mapping or a named tuple.
        first = given[0] if isinstance(given, list | tuple) and given else None
        is_batch = _ndim(given) > 2 and not _is_mapping(first) and not hasattr(first, "_asdict")
        tables = given if is_batch else [given]
        return [_arms(learner, encoding.contexts(table)) for table in tables], is_batch
    if known is None:
        raise ValueError(
            f"arms must have shape (K, {setup.dim}), with a row for each; got {given!r:.60}. To "
            "choose by one context, make the agent with actions=, the actions' names."
        )
    rows = setup.rows(contexts)
    return [(_rows.take(rows, slice(i, i + 1)), known.names) for i in range(len(rows))], is_batch


def make_request(learner: Learner, rows: Any, actions: Sequence[Action], offered: Any) -> Request:
    setup, known, capacity = learner.setup, learner.actions, learner.model.capacity
    places = indices = range(len(actions)) if offered is None else _indices(offered, actions, known)
    if len(rows) == 1:
        _rows.check_finite(rows, [0])
    else:  # An arm that is not on offer may hold anything.
        _rows.check_finite(rows := rows if offered is None else _rows.take(rows, indices), indices)
    if capacity and known and actions is not known.names:  # Put each arm at its model's index.
        places, actions = [known.index(actions[index]) for index in indices], known.names
        indices = sorted(places)
    sources = np.zeros(capacity or setup.num_arms(len(actions)), int)  # Padding repeats an arm.
    if len(rows) > 1:
        sources[places] = np.arange(len(rows))
    return Request(_rows.take(rows, sources), actions, indices, not setup.is_user_object)


def _indices(offered: Any, actions: Sequence[Action], known: ActionIndex | None) -> Sequence[int]:
    """The indices of the actions on offer, in ascending order."""
    offered = listed(offered, "offered must be a list of actions, or a mask")
    if not offered or not all(isinstance(one, bool | np.bool_) for one in offered):
        known = known if known and actions is known.names else ActionIndex(actions)
        indices = sorted({known.index(name) for name in offered})
    elif len(offered) == len(actions):
        indices = np.flatnonzero(offered).tolist()
    else:
        raise ValueError(f"A mask needs a bool for each of the {len(actions)} actions.")
    if not indices:
        raise ValueError("No action is on offer.")
    return indices


def _arms(learner: Learner, given: Any) -> Offer:
    if _is_mapping(given):
        if any(_ndim(arm) not in (1, 1 + _rows.is_sparse(arm)) for arm in given.values()):
            raise ValueError(
                "A mapping gives each action's features as a vector. For raw rows, make the "
                "agent with encoding=."
            )
        names: Sequence[Action] = ActionIndex(given).names
        rows = _rows.joined([learner.setup.rows(arm) for arm in given.values()])
    else:
        rows = learner.setup.rows(given)
        names = learner.actions.names if learner.actions else range(len(rows))
    if not len(rows) or len(rows) != len(names):
        wanted = f"{len(names)} actions" if len(names) else "one arm or more"
        raise ValueError(f"This needs a row for each of {wanted}, got {len(rows)} rows.")
    return rows, names


def _is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) and not _rows.is_sparse(value)


def _ndim(value: Any) -> int:
    """Like `ndim`, but for lists that may be ragged too. A mapping of arms counts as (K, d)."""
    if isinstance(value, list | tuple):
        return 1 + (_ndim(value[0]) if value else 2)
    return 2 if _is_mapping(value) else int(getattr(value, "ndim", 0))
