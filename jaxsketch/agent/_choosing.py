"""From requests to choices: the device gives the policy's law, and the host draws from it."""

import array
import collections
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.agent._choice import Choice, Choices
from jaxsketch.agent._drawing import Dice, draw, with_floor
from jaxsketch.agent._memory import Memory
from jaxsketch.agent._model import Model
from jaxsketch.agent._requests import Request
from jaxsketch.agent._setup import Setup
from jaxsketch.agent._waiting import Waiting, tag_of

_BATCH_SIZES = (8, 64)  # The only ones that are compiled.


def answer(
    setup: Setup,
    memory: Memory,
    dice: Dice,
    waiting: Waiting,
    requests: list[Request],
    k: int | None,
) -> tuple[list, Waiting]:
    """A `Choice` for each request, or with `k` a slate; and the choices that then wait."""
    answers, model = [], memory.model
    has_learnt = bool(memory.lineage.start or memory.lineage.news)
    firsts = _first_laws(setup, model, dice, requests, (k or 1) > 1)
    for index, first, scores in sorted(firsts, key=lambda found: found[0]):
        request, slate, time = requests[index], [], dice.requests + index
        if k is not None and k > len(request.offered):
            raise ValueError(f"k must be at most the {len(request.offered)} on offer, got {k}.")

        def law_among(request: Request, index: int = index, scores: Any = scores) -> list[float]:
            asked = request.arms, request.mask(setup), dice.key(index)
            found = model.law(*asked)[0] if scores is None else model.next_law(*asked, scores)
            return np.atleast_2d(found)[0].tolist()

        (law, widths), waiting = np.asarray(first).tolist(), waiting.at(time)
        for slot in range(k or 1):
            law = law_among(request) if slot else law
            unknown = waiting.little_known(request, widths) if has_learnt else {}
            even = (1 + 1e-3) / len(request.offered)
            if any(law[place] > even for place in unknown):
                held = waiting.held_back(request, unknown)
                if any(law[place] > even for place in held):
                    law = law_among(_without(request, held))
            chances = with_floor([law[place] for place in request.offered], setup.floor)
            drawn = draw(chances, dice.uniform(index, slot))
            place = request.offered[drawn]
            tag = tag_of(request, place) if place in unknown else None
            waiting = waiting if tag is None else waiting.plus(tag, time)
            row = _rows.copy_of_row(request.arms, min(place, len(request.arms) - 1))
            kept = row, request.actions, request.offered, array.array("d", chances), tag
            slate.append(Choice(request.actions[place], min(chances[drawn], 1.0), *kept))
            request = request if k is None else _without(request, {place})
        answers.append(slate[0] if k is None else Choices(slate))
    return answers, waiting


def _without(request: Request, places: set[int]) -> Request:
    return request._replace(offered=[place for place in request.offered if place not in places])


def _first_laws(
    setup: Setup, model: Model, dice: Dice, requests: list[Request], with_scores: bool
) -> Iterator[tuple[int, Any, Any]]:
    """Each request's index, law with widths, and scores. Those of one shape share a dispatch."""
    if len(requests) == 1:
        (request,) = requests
        law, scores = model.law(request.arms, request.mask(setup), dice.key(0))
        yield 0, law, scores if with_scores else None
        return
    masks, groups = [request.mask(setup) for request in requests], collections.defaultdict(list)
    for index, (arms, size, *_) in enumerate(requests):
        groups[len(arms), size, _rows.is_sparse(arms), masks[index] is None].append(index)
    for (*_, has_no_mask), group in groups.items():
        for start in range(0, len(group), _BATCH_SIZES[-1]):
            own = group[start : start + _BATCH_SIZES[-1]]
            size = next(size for size in _BATCH_SIZES if size >= len(own))
            filled = own + own[-1:] * (size - len(own))
            laws, scores = model.laws(
                _rows.joined([requests[i].arms for i in filled], np.stack),
                None if has_no_mask else np.stack([masks[i] for i in filled]),
                np.stack([dice.key(i) for i in filled]),
            )
            laws, scores = jax.device_get((laws, scores if with_scores else None))
            for place, index in enumerate(own):
                yield index, laws[place], jax.tree.map(lambda x, i=place: x[i], scores)
