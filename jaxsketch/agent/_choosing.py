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
from typing import Any

import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice, Choices, Request
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._pending import PendingChoices, tag_of


def choose(learner: Learner, requests: list[Request], k: int | None, explore: bool) -> list[Any]:
    """Return a `Choice`, or with `k` a slate, for each request, and update the learner's counts."""
    answers, pending = [], learner.pending
    for number, request in enumerate(requests, learner.answered):
        if (k or 1) > len(request.offered):
            raise ValueError(f"k must be at most the {len(request.offered)} on offer, got {k}.")
        slate, pending = [], pending.at(number)
        key = np.frombuffer(_random_bytes(learner.seed, number, -1), "<u4")
        for slot in range(k or 1):
            if explore:
                served, little_known = _with_exploration(learner, request, key, pending)
            else:
                means = learner.model.predict(request).mean
                served, little_known = with_floor((means == means.max()).tolist(), 0), {}
            bits = int.from_bytes(_random_bytes(learner.seed, number, slot), "little")
            drawn = draw(served, (bits >> 11) * 2.0**-53)
            index, tag = request.offered[drawn], None
            if index in little_known:
                pending = pending.plus(tag := tag_of(request, index), number)
            arm, place = _rows.take(request.arms, [index]), (index, len(request.actions))
            # A restarted agent repeats its random numbers, so the id is not derived from them.
            decision = request.actions[index], served[drawn], str(uuid.uuid4()), time.time()
            slate.append(Choice(*decision, arm, place, request.names(), served, tag))
            request = request.without({index}) if k else request
        answers.append(slate[0] if k is None else Choices(slate))
    learner.answered, learner.pending = learner.answered + len(requests), pending
    return answers


def _random_bytes(seed: int, request: int, slot: int) -> bytes:
    """A counter-based generator, so a request's draws are the same in any batch and any release."""
    return hashlib.blake2b(struct.pack("<QQq", seed, request, slot), digest_size=8).digest()


def _with_exploration(
    learner: Learner, request: Request, key: np.ndarray, pending: PendingChoices
) -> tuple[Sequence[float], dict[int, float]]:
    """Return the probability of each action on offer, and the widths of the little-known ones."""
    probabilities, widths = learner.model.score(request, key)
    has_learnt = learner.history.base or learner.history.delta
    little_known = pending.little_known(request, widths) if has_learnt else {}
    above_uniform = (1 + 1e-3) / len(request.offered)
    if any(probabilities[index] > above_uniform for index in little_known):
        held_back = pending.held_back(request, little_known)
        if any(probabilities[index] > above_uniform for index in held_back):
            probabilities, _ = learner.model.score(request.without(held_back), key)
    served = with_floor([probabilities[i] for i in request.offered], learner.setup.floor)
    return served, little_known


def with_floor(probabilities: list[float], floor: float) -> Sequence[float]:
    """Mix in just enough uniform play to give each of the K actions at least `floor` / K."""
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
