"""The checks of what a policy may offer beyond `select` and `update`."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsketch._core._optional import offer
from jaxsketch.arms import sparse_arms
from jaxsketch.policies.adapter import adapt
from jaxsketch.sketches.low_rank import LowRank
from jaxsketch.testing import _expect as expect
from jaxsketch.testing._expect import TOLERANCE
from jaxsketch.testing._runner import needs
from jaxsketch.testing._subject import ROUNDS, SAMPLING_ERROR, Subject, random_rows, rank_kept


def probabilities(subject: Subject) -> None:
    """`probabilities` is the law of `select`."""
    subject.needs("probabilities")

    @jax.jit
    def law(state: Any, arms: Array, mask: Array | None) -> Array:
        return offer(subject.policy.probabilities, mask=mask)(subject.key, state, arms)

    for state in (subject.first, subject.learnt):
        for arms, _, mask in subject.rounds[:3]:
            found = np.asarray(law(state, arms, mask if subject.takes_mask else None))
            expect.that(found.shape == mask.shape, f"They have shape {found.shape}.")
            expect.that(
                (found >= 0) & (mask | (found == 0)), f"They are {found} for the mask {mask}."
            )
            expect.close(found.sum(), 1, f"{found} do not sum to 1.")
            seen = subject.frequencies(subject.select(state, arms, mask))
            expect.that(abs(found - seen) < SAMPLING_ERROR + 0.01, f"They are {found}, not {seen}.")


def select_many(subject: Subject) -> None:
    """`select_many` gives different allowed arms, that of `select` first, and then -1."""
    subject.needs("select_many")
    needs(subject.takes_mask, "its select takes no mask")
    count, state, arms = subject.num_arms, subject.learnt, subject.arms

    def slate(key: Array, state: Any, mask: Array) -> Array:
        return subject.policy.select_many(key, state, arms, count, mask=mask)

    slates = jax.jit(jax.vmap(slate, (0, None, None)))
    for mask in (np.arange(count) >= 0, np.arange(count) != 1):
        found = np.asarray(slates(subject.keys, state, mask))
        expect.that(found.shape[1:] == (count,), f"A slate of {count} has shape {found.shape[1:]}.")
        filled, rest = np.split(found, [mask.sum()], axis=1)
        right = (np.sort(filled) == np.flatnonzero(mask)).all(axis=1) & (rest == -1).all(axis=1)
        expect.that(right, f"For the mask {mask}, it gave {found[np.argmin(right)]}.")
        expect.equal(found[:, 0], subject.select(state, arms, mask), "The first choices differ.")


def _stream(subject: Subject) -> tuple[np.ndarray, ...]:
    """Rows that the policy's sketch can hold, their rewards, and the arms that they belong to."""
    rows = random_rows(ROUNDS, subject.dim, rank_kept(subject.settings))
    return rows, subject.pay(rows), np.arange(ROUNDS, dtype=np.int32) % subject.num_arms


def _in_turn(subject: Subject, part: slice = slice(None)) -> Any:
    """The state after these rounds of the stream, one by one."""
    state = subject.first
    for row, reward, action in list(zip(*_stream(subject), strict=True))[part]:
        state = subject.update(state, np.tile(row, (subject.num_arms, 1)), action, reward)
    return state


def _distance(subject: Subject, a: Any, b: Any) -> float:
    arms = np.resize(_stream(subject)[0], subject.arms.shape)
    first, second = subject.belief(a, arms), subject.belief(b, arms)
    return float(np.linalg.norm(np.where(first == second, 0, first - second)))


def _is_exact(subject: Subject, state: Any) -> bool:
    """Whether this is least squares, with a sketch that has lost nothing."""
    estimator = getattr(subject.core, "estimator", None)
    if estimator is None or not getattr(estimator, "sketches_arms", False):
        return False
    is_bounded = estimator.sketch.is_exact or isinstance(estimator.sketch, LowRank)
    return is_bounded and bool(adapt(subject.policy).summarise(state).get("shrinkage", 0) < 1e-4)


def update_batch(subject: Subject) -> None:
    """`update_batch` learns what a loop of `update` does: exactly so, for least squares."""
    subject.needs("update_batch")
    found = jax.jit(subject.call_update_batch)(subject.first, *_stream(subject))
    wanted = _in_turn(subject)
    expect.same_types(subject.first, found, "update_batch")
    learnt = 0 if _is_exact(subject, wanted) else _distance(subject, subject.first, wanted)
    error = _distance(subject, found, wanted)
    expect.that(error <= learnt / 2 + TOLERANCE, f"The predictions differ by {error:.3g}.")


def merge(subject: Subject) -> None:
    """`merge` knows what both states do, exactly so for least squares; or it is refused by name."""
    subject.needs("merge")
    a, b = _in_turn(subject, slice(ROUNDS // 2)), _in_turn(subject, slice(ROUNDS // 2, None))
    if (found := subject.call_merge(a, b)) is None:
        return
    expect.same_types(a, found, "merge")
    subject.expect_arms(subject.select(found, subject.arms))
    if subject.settings.get("discount") is not None:
        return  # In one stream, the second half would age the first.
    wanted = _in_turn(subject)
    error = _distance(subject, found, wanted)
    # Feedback in groups is published at a merge, and in one stream only at a group's end.
    if _is_exact(subject, wanted) and subject.settings.get("batch", 1) == 1:
        allowed = 0.0
    else:
        allowed = 0.9 * min(_distance(subject, half, wanted) for half in (a, b))
    expect.that(
        error <= allowed + TOLERANCE, f"It is {error:.3g} from a state that saw all the rounds."
    )


def sparse(subject: Subject) -> None:
    """Sparse arms give what dense ones do."""
    subject.needs_full()
    arms = np.where(np.random.default_rng(0).random(subject.arms.shape) < 0.5, subject.arms, 0)
    arms[:, 0], arms[-1] = subject.arms[:, 0], 0  # Padding shares column 0 with a true entry.

    @jax.jit
    def one_round(state: Any, arms: Any) -> tuple[Array, Any, Any]:
        actions = jax.vmap(subject.call_select, (0, None, None, None))(
            subject.keys, state, arms, None
        )
        belief = subject.predict(state, arms) if subject.offers("predict") else ()
        return actions, belief, subject.call_update(state, arms, 0, 1.0, subject.key)

    state = subject.learnt
    actions, belief, after = one_round(state, sparse_arms(arms))
    if belief:
        expect.close(belief, subject.predict(state, arms), "The predictions differ.")
    found, wanted = subject.frequencies(actions), subject.frequencies(subject.select(state, arms))
    expect.that(abs(found - wanted) < 1.5 * SAMPLING_ERROR, f"It chooses by {found}, not {wanted}.")
    wanted = subject.belief(subject.update(state, arms, 0, 1))
    expect.close(subject.belief(after), wanted, "The updates differ.")


CHECKS = (probabilities, select_many, update_batch, merge, sparse)
