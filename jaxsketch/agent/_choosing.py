"""Turns requests into choices.

The device computes the policy's probabilities. The host then draws in float64, from exactly the
numbers that the choice reports. It uses lists, since NumPy is slower for a request's few numbers.
"""

import array
import bisect
import hashlib
import itertools
import struct
import time
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice, Choices, Prediction
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._pending import PendingChoices, tag_of
from jaxsketch.agent._requests import Request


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
    explore: bool = True,
) -> tuple[list[Any], PendingChoices]:
    """Return a `Choice` for each request, or with `k` a slate, and the new pending choices."""
    answers = []
    for request in requests:
        if (k or 1) > len(request.offered):
            raise ValueError(f"k must be at most the {len(request.offered)} on offer, got {k}.")
        slate, pending = [], pending.at(random.requests)
        for slot in range(k or 1):
            served, little_known = (
                _exploring(learner, request, random.key(), pending)
                if explore
                else (_greedy(predict(learner, request).mean), {})
            )
            drawn = draw(served, random.uniform(slot))
            index, tag = request.offered[drawn], None
            if index in little_known:
                pending = pending.plus(tag := tag_of(request, index), random.requests)
            arm, place = _rows.take(request.arms, [index]), (index, len(request.actions))
            # A restarted agent repeats its draws, so an id cannot come from those.
            decision = request.actions[index], served[drawn], str(uuid.uuid4()), time.time()
            slate.append(Choice(*decision, arm, place, request.names(), served, tag))
            request = request.without({index}) if k else request
        answers.append(slate[0] if k is None else Choices(slate))
        random = random.after(1)
    return answers, pending


def predict(learner: Learner, request: Request) -> Prediction:
    """The means and the widths of the actions on offer."""
    return Prediction(
        tuple(request.names()), *learner.model.predict(request.arms)[:, request.offered]
    )


def _greedy(means: np.ndarray) -> Sequence[float]:
    return with_floor((means == means.max()).tolist(), 0)


def _exploring(
    learner: Learner, request: Request, key: np.ndarray, pending: PendingChoices
) -> tuple[Sequence[float], dict[int, float]]:
    """Return the probability of each action on offer, and the widths of the little-known ones."""
    probabilities, widths = learner.model.score(request.arms, request.mask(), key)
    has_learnt = learner.history.base or learner.history.delta
    little_known = pending.little_known(request, widths) if has_learnt else {}
    above_even = (1 + 1e-3) / len(request.offered)
    if any(probabilities[index] > above_even for index in little_known):
        held_back = pending.held_back(request, little_known)
        if any(probabilities[index] > above_even for index in held_back):
            mask = request.without(held_back).mask()
            probabilities, _ = learner.model.score(request.arms, mask, key)
    served = with_floor([probabilities[i] for i in request.offered], learner.setup.floor)
    return served, little_known


def with_floor(probabilities: list[float], floor: float) -> Sequence[float]:
    """Mix in as little uniform play as gives each of the K actions `floor` / K."""
    total, even = sum(probabilities), 1 / len(probabilities)
    if not total > 0:
        raise ValueError(
            "The policy can score none of these arms. Either they are too large for its type, or "
            "its state has diverged; scale the features and rewards, or lower its learning rate."
        )
    least = min(probabilities) / total
    share = 0.0 if least >= floor * even else (floor * even - least) / (even - least)
    return array.array("d", [p / total * (1 - share) + share * even for p in probabilities])


def draw(probabilities: Sequence[float], uniform: float) -> int:
    """Draw an index by inverting the cumulative distribution at `uniform`."""
    ends = list(itertools.accumulate(probabilities))
    return bisect.bisect_right(ends, uniform * ends[-1])
