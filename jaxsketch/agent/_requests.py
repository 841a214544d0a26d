"""Checks what `choose` is given, and converts it to padded arms and masks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._actions import ActionIndex
from jaxsketch.agent._choice import Action
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._rows import Rows
from jaxsketch.agent._setup import Setup
from jaxsketch.arms import SparseArms


class Offer(NamedTuple):
    """A request, encoded as rows of numbers."""

    rows: Rows  # (K, d); or (1, d), a context that is every action's arm
    actions: Sequence[Action]  # (K,)


class Request(NamedTuple):
    """A request in the shape that the policy sees."""

    arms: Rows  # One for each action, and then any padding.
    actions: Sequence[Action]
    offered: Sequence[int]  # The indices of the actions that may be drawn, in ascending order.
    needs_mask: bool  # False for a user's policy object, whose `select` may take no mask.

    def mask(self) -> np.ndarray | None:
        if len(self.offered) == len(self.arms) and not self.needs_mask:
            return None
        mask = np.zeros(len(self.arms), bool)
        mask[slice(len(self.actions)) if self._offers_all else self.offered] = True
        return mask

    def names(self) -> Sequence[Action]:
        return self.actions if self._offers_all else [self.actions[i] for i in self.offered]

    @property
    def _offers_all(self) -> bool:
        return len(self.offered) == len(self.actions)

    def without(self, indices: set[int]) -> "Request":
        return self._replace(offered=[index for index in self.offered if index not in indices])


def read_requests(learner: Learner, given: Any, offered: Any) -> tuple[list[Request], bool]:
    """Convert the arguments of `choose`, and say whether they are a batch."""
    offers, is_batch = read_offers(learner, given)
    if not is_batch:
        return [make_request(learner, offers[0], offered)], False
    offered = list(offered) if is_collection(offered) else offered
    if not (isinstance(offered, list) and any(map(is_collection, offered))):
        offered = [offered] * len(offers)
    elif len(offered) != len(offers):
        raise ValueError(f"There are {len(offers)} requests, but offered has {len(offered)} lists.")
    requests = []
    for i, offer in enumerate(offers):
        try:
            requests.append(make_request(learner, offer, offered[i]))
        except ValueError as error:
            raise ValueError(f"Request {i} (from 0): {error}") from None
    return requests, True


def read_offers(learner: Learner, given: Any) -> tuple[list[Offer], bool]:
    """Encode a request or a batch of them, and say whether it is a batch."""
    setup, known = learner.setup, learner.actions
    encoding = setup.encoding
    if encoding is not None and not encoding.per_arm:
        offers = [Offer(_read(setup, arms), names) for arms, names in encoding.offers(given)]
        return offers, encoding.is_batch(given)
    if encoding is not None and setup.takes_contexts:
        return _contexts(_read(setup, encoding.contexts(given)), known), encoding.is_batch(given)
    if encoding is not None:
        is_batch = _lists_tables(given)
        tables = given if is_batch else [given]
        return [_arms(setup, known, encoding.contexts(table)) for table in tables], is_batch
    axes = _axes(given)
    if axes > 2:
        return [_arms(setup, known, one) for one in _along_first_axis(given)], True
    if _is_mapping(given) or (axes == 2 and not setup.takes_contexts):
        return [_arms(setup, known, given)], False
    if known is None:
        raise ValueError(
            f"arms must have shape (K, {setup.dim}), with a row for each; got {given!r:.60}. To "
            "choose by one context, make the agent with actions=, the actions' names."
        )
    return _contexts(_read(setup, given), known), axes == 2


def make_request(learner: Learner, offer: Offer, offered: Any) -> Request:
    setup, known, capacity = learner.setup, learner.actions, learner.model.capacity
    rows, actions = offer
    indices = range(len(actions)) if offered is None else _offered_indices(actions, offered, known)
    if offered is not None and len(rows) > 1:  # An arm that is not on offer may hold anything.
        rows = _rows.zeroed_except(rows, np.isin(np.arange(len(rows)), indices))
    _rows.check_finite(rows)
    if capacity and known and actions is not known.names:
        # The request has its own order of actions, so move each arm to the index of its model.
        theirs = [known.index(actions[index]) for index in indices]
        sources = np.full(len(known), indices[0])
        sources[theirs] = indices
        rows, actions, indices = _rows.take(rows, sources), known.names, sorted(theirs)
    size = capacity or setup.num_arms(len(actions))
    rows = _rows.lengthened(rows, size) if len(rows) > 1 else _rows.take(rows, np.zeros(size, int))
    return Request(rows, actions, indices, not setup.is_user_object)


def _offered_indices(
    actions: Sequence[Action], offered: Any, known: ActionIndex | None
) -> list[int]:
    if not is_collection(offered):
        raise ValueError(f"offered must be a list of actions, or a mask; got {offered!r}.")
    offered = offered.tolist() if hasattr(offered, "tolist") else list(offered)
    if not offered or not all(isinstance(one, bool | np.bool_) for one in offered):
        known = known if known and actions is known.names else ActionIndex(actions)
        indices = sorted({known.index(name) for name in offered})
    elif len(offered) == len(actions):
        indices = np.flatnonzero(offered).tolist()
    else:
        raise ValueError(
            f"As a mask, offered needs a bool for each of the {len(actions)} actions, "
            f"got {len(offered)}."
        )
    if not indices:
        raise ValueError("No action is on offer.")
    return indices


def _read(setup: Setup, rows: Any) -> Rows:
    return _rows.as_rows(rows, setup.dim, setup.dtype)


def _contexts(rows: Rows, known: Any) -> list[Offer]:
    return [Offer(_rows.take(rows, slice(i, i + 1)), known.names) for i in range(len(rows))]


def _arms(setup: Setup, known: ActionIndex | None, given: Any) -> Offer:
    if _is_mapping(given):
        if any(_axes(arm) not in (1, 1 + _rows.is_sparse(arm)) for arm in given.values()):
            raise ValueError(
                "A mapping gives each action's features as a vector. For raw rows, make the "
                "agent with encoding=."
            )
        names, given = ActionIndex(given).names, list(given.values())
        rows = _rows.joined([_read(setup, arm) for arm in given])
    else:
        rows = _read(setup, given)
        names = known.names if known else range(len(rows))  # type: ignore[assignment]
    if not len(rows) or len(rows) != len(names):
        wanted = f"{len(names)} actions" if len(names) else "one arm or more"
        raise ValueError(f"This needs a row for each of {wanted}, got {len(rows)} rows.")
    return Offer(rows, names)


def is_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) and not _rows.is_sparse(value)


def _axes(value: Any) -> int:
    """Like `ndim`, but for lists that may be ragged too. A mapping of arms counts as (K, d)."""
    if hasattr(value, "ndim"):
        return int(value.ndim)
    if isinstance(value, list | tuple):
        return 1 + (_axes(value[0]) if value else 2)
    return 2 * _is_mapping(value)


def _along_first_axis(batch: Any) -> Any:
    if isinstance(batch, SparseArms):
        return [_rows.take(jax.device_get(batch), i) for i in range(len(batch))]
    return batch if isinstance(batch, list | tuple) else np.asarray(batch)


def _lists_tables(given: Any) -> bool:
    """Whether these are several requests, each with a raw row for each arm."""
    if not isinstance(given, list | tuple) or not given:
        return _axes(given) > 2
    first = given[0]
    return not _is_mapping(first) and not hasattr(first, "_asdict") and _axes(first) >= 2
