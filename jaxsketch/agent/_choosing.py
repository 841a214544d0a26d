"""Turns requests into choices.

The device computes the policy's probabilities. The host then draws in float64, from exactly the
numbers that the choice reports. It uses lists, since NumPy is slower for a request's few numbers.
"""

import array
import bisect
import collections
import hashlib
import itertools
import struct
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice, Choices
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._model import Model
from jaxsketch.agent._pending import PendingChoices, tag_of
from jaxsketch.agent._requests import Request

_BATCH_SIZES = (8, 64)  # Batches are padded to these sizes, so that no others are compiled.


class RandomState(NamedTuple):
    """A counter-based generator, so a request's draws are the same in any batch and any release."""

    seed: int
    requests: int = 0  # The number of requests that have been answered.

    def after(self, requests: int) -> "RandomState":
        return RandomState(self.seed, self.requests + requests)

    def key(self) -> np.ndarray:
        """The bits of the JAX key of the next request."""
        return np.frombuffer(self._bits(-1), "<u4")

    def uniform(self, slot: int) -> float:
        """A number in [0, 1) for one slot of the next request's slate."""
        return (int.from_bytes(self._bits(slot), "little") >> 11) * 2.0**-53

    def _bits(self, slot: int) -> bytes:
        message = struct.pack("<QQq", self.seed, self.requests, slot)
        return hashlib.blake2b(message, digest_size=8).digest()


def choose(
    learner: Learner,
    random: RandomState,
    pending: PendingChoices,
    requests: list[Request],
    k: int | None,
) -> tuple[list[Any], PendingChoices]:
    """Return a `Choice` for each request, or with `k` a slate, and the new pending choices."""
    answers, scored = [], _score(learner.model, random, requests, keep_scores=(k or 1) > 1)
    for i, request in enumerate(requests):
        slate, pending = _draw_slate(learner, random.after(i), pending, request, scored[i], k or 1)
        answers.append(slate[0] if k is None else Choices(slate))
    return answers, pending


def _draw_slate(
    learner: Learner,
    random: RandomState,
    pending: PendingChoices,
    request: Request,
    scored: tuple[Any, Any],
    k: int,
) -> tuple[list[Choice], PendingChoices]:
    if k > len(request.offered):
        raise ValueError(f"k must be at most the {len(request.offered)} on offer, got {k}.")
    (probabilities, widths), scores = np.asarray(scored[0]).tolist(), scored[1]
    slate, pending = [], pending.at(random.requests)
    has_learnt = bool(learner.history.base or learner.history.delta)

    def among(request: Request) -> list[float]:
        found = learner.model.probabilities(request.arms, request.mask(), random.key(), scores)
        return np.asarray(found).tolist()

    for slot in range(k):
        little_known = pending.little_known(request, widths) if has_learnt else {}
        above_even = (1 + 1e-3) / len(request.offered)
        if any(probabilities[index] > above_even for index in little_known):
            held_back = pending.held_back(request, little_known)
            if any(probabilities[index] > above_even for index in held_back):
                probabilities = among(request.without(held_back))
        served = with_floor([probabilities[i] for i in request.offered], learner.setup.floor)
        drawn = draw(served, random.uniform(slot))
        index, tag = request.offered[drawn], None
        if index in little_known:
            pending = pending.plus(tag := tag_of(request, index), random.requests)
        arm = _rows.take(request.arms, [min(index, len(request.arms) - 1)])
        details = arm, request.actions, request.offered, array.array("d", served), tag
        slate.append(Choice(request.actions[index], min(served[drawn], 1.0), *details))
        if slot + 1 < k:
            probabilities = among(request := request.without({index}))
    return slate, pending


def with_floor(probabilities: list[float], floor: float) -> list[float]:
    """Mix in as little uniform play as gives each of the K actions `floor` / K."""
    total, even = sum(probabilities), 1 / len(probabilities)
    if not total > 0:
        raise ValueError(
            "The policy can score none of these arms. Either they are too large for its type, or "
            "its state has diverged; scale the features and rewards, or lower its learning rate."
        )
    least = min(probabilities) / total
    share = 0.0 if least >= floor * even else (floor * even - least) / (even - least)
    return [p / total * (1 - share) + share * even for p in probabilities]


def draw(probabilities: list[float], uniform: float) -> int:
    """Draw an index by inverting the cumulative distribution at `uniform`."""
    ends = list(itertools.accumulate(probabilities))
    return bisect.bisect_right(ends, uniform * ends[-1])


def _score(
    model: Model, random: RandomState, requests: list[Request], keep_scores: bool
) -> dict[int, tuple[Any, Any]]:
    """Apply `Model.score` to each request. Requests of one shape share a call to the device."""
    masks: list[Any] = [request.mask() for request in requests]
    if len(requests) == 1:
        table, scores = model.score(requests[0].arms, masks[0], random.key())
        return {0: (table, scores if keep_scores else None)}
    groups, scored = collections.defaultdict(list), {}
    for i, (arms, size, *_) in enumerate(requests):
        groups[len(arms), size, _rows.is_sparse(arms), masks[i] is None].append(i)
    for (*_, has_no_mask), group in groups.items():
        for start in range(0, len(group), _BATCH_SIZES[-1]):
            batch = group[start : start + _BATCH_SIZES[-1]]
            size = next(size for size in _BATCH_SIZES if size >= len(batch))
            padded = batch + batch[-1:] * (size - len(batch))
            tables, scores = model.score_batch(
                _rows.joined([requests[i].arms for i in padded], np.stack),
                None if has_no_mask else np.stack([masks[i] for i in padded]),
                np.stack([random.after(i).key() for i in padded]),
            )
            found = jax.device_get((tables, scores if keep_scores else None))
            for position, i in enumerate(batch):
                scored[i] = _rows.take(found, position)
    return scored
