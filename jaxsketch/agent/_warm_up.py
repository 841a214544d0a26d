"""Compiles an agent's programs beforehand, by serving made-up requests with a copy of it."""

import contextlib
import itertools

import numpy as np

from jaxsketch import states
from jaxsketch.agent import _feedback, _rows
from jaxsketch.agent._actions import ActionIndex
from jaxsketch.agent._choosing import choose
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._requests import make_request
from jaxsketch.arms import SparseArms


def warm_up(learner: Learner, most: int, entries: int, merges: bool) -> None:
    """Compile each shape that up to `most` actions and `entries` non-zero features can have."""
    setup, counts = learner.setup, range(1, most + 1)
    # A length of 0 stands for dense rows.
    lengths = set() if setup.encoding and setup.encoding.sparse else {0}
    lengths |= set(map(_rows.padded, range(1, entries + 1)))
    if not learner.model.capacity:
        _serve(learner, {setup.num_arms(count) for count in counts}, lengths, merges)
        return
    learner = _serve(learner, {learner.model.capacity}, lengths, merges)
    for capacity in sorted({learner.capacity_for(count) for count in counts}):
        # Replace all actions twice, to compile both growing to this capacity and staying at it.
        for start in (0, capacity):
            try:
                learner = learner.with_actions(ActionIndex(range(~start - capacity, ~start)))
            except ValueError:  # This policy's actions are fixed.
                return
            learner = _serve(learner, {capacity}, lengths, merges)


def _serve(learner: Learner, sizes: set[int], lengths: set[int], merges: bool) -> Learner:
    """Serve and learn rounds of each shape. An action added later then compiles a warm start."""
    setup, known = learner.setup, learner.actions
    for size, length in itertools.product(sizes, lengths):
        names = known.names if known and learner.model.capacity else range(size)
        rows: _rows.Rows = np.zeros((len(names), length or setup.dim), setup.dtype)
        rows = SparseArms(rows.astype(np.int32), rows, setup.dim) if length else rows
        request = make_request(learner, rows, names, None)
        choices = choose(learner, [request], None, True)
        with contextlib.suppress(ValueError):  # A user's policy may have no `predict`.
            learner.model.predict(request)
        with contextlib.suppress(ValueError):  # A user's policy may take no mask.
            choose(learner, [request._replace(needs_mask=True)], None, True)
        (feedback,) = _feedback.from_choices(learner, choices, [0])
        # The first round is learnt together with a request, and the second by itself.
        learner.after_learning([feedback], "warm-up", in_place=True)
        choose(learner, [request], None, True)
        learner = learner.after_learning([feedback], "warm-up", in_place=False)
    states.to_arrays("The agent", learner.copy(compact=True).model.state)
    if (fork := learner.forked()).delta and merges:
        setup.adapted.merge(fork.model.state, fork.delta.state)
    return learner
