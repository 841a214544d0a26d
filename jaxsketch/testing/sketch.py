"""What every sketch must do."""

import functools
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype
from jaxsketch.arms import sparse_arms
from jaxsketch.estimators import ridge
from jaxsketch.policies import compose, optimism
from jaxsketch.sketches.base import Sketch, overrides
from jaxsketch.sketches.low_rank import LowRank
from jaxsketch.testing import _expect as expect
from jaxsketch.testing import _subject, _transformations
from jaxsketch.testing._expect import TOLERANCE, is_finite, on_host
from jaxsketch.testing._runner import Check, Names, NotOffered, needs, run
from jaxsketch.testing._subject import DRAWS, ROUNDS, Subject, keys, quick_jit, random_rows, row_of

_NO_FLOOR = " If it adds something to the ridge, `floor(state)` must return the sum."


class _Answers(NamedTuple):
    widths: Any  # (K,)
    solved: Any  # (K, d)
    second: Any  # (d,): `solve` at index 1
    inverse: Any  # (d, d)


class _Subject:
    def __init__(self, sketch: Sketch, dim: int | None) -> None:
        self.sketch, self.key = sketch, jax.random.key(0)
        self.dim = dim or _subject.telling_dim(sketch.settings())
        self.rows: Any = random_rows(ROUNDS, self.dim)
        self.few_rows: Any = random_rows(ROUNDS, self.dim, _subject.rank_kept(sketch.settings()))
        self.arms: Any = random_rows(4, self.dim, seed=1)
        self.arms[1:, 1::2], self.arms[-1] = 0, 0
        self.update = quick_jit(lambda state, row, weight: sketch.update(state, row, weight))
        self._ask = quick_jit(self.answers)

    def init(self) -> Any:
        return self.sketch.init(self.dim, key=self.key, dtype=default_dtype())

    def answers(self, state: Any, arms: Any, ridge: Any = None) -> _Answers:
        sketch, identity = self.sketch, jnp.eye(self.dim)
        other = {} if ridge is None else {"ridge": ridge}
        return _Answers(
            sketch.widths(state, arms, **other),
            sketch.solve(state, arms, **other),
            sketch.solve(state, arms, 1, **other),
            sketch.solve(state, identity, **other),
        )

    def ask(self, state: Any, ridge: float | None = None) -> _Answers:
        return on_host(self._ask(state, self.arms, ridge))

    def learn(self, rows: np.ndarray, weight: float = 1.0) -> Any:
        return functools.reduce(
            lambda state, row: self.update(state, row, weight), rows, self.first
        )

    @cached_property
    def first(self) -> Any:
        return self.init()

    @cached_property
    def learnt(self) -> Any:
        return self.learn(self.rows)

    @cached_property
    def in_policy(self) -> Subject:
        return Subject(compose(ridge(self.sketch), optimism()), self.dim, None)

    def expect_alike(self, found: Any, wanted: Any, otherwise: str) -> None:
        # In units of the ridge, in which the entries of V⁻¹ are at most about 1.
        found, wanted = (self.ask(x).inverse * float(self.sketch.ridge) for x in (found, wanted))
        expect.close(found, wanted, otherwise)

    def expect_holds(self, state: Any, rows: np.ndarray) -> bool:
        """Check X'X against the error that the sketch admits, if it admits one or is exact."""
        shrinkage = float(self.sketch.shrinkage(state))
        if not (self.sketch.is_exact or shrinkage > TOLERANCE):
            return False
        gram, floor = np.float64(rows.T @ rows), np.float64(self.sketch.floor(state))
        held = np.linalg.inv(np.float64(self.ask(state).inverse)) - floor * np.eye(self.dim)
        low, *_, high = np.linalg.eigvalsh(gram - held)[[0, -1]]
        slack = TOLERANCE * (np.linalg.norm(gram, 2) + np.max(floor))
        expect.that(
            -slack <= low and high <= shrinkage + slack,
            f"X'X less the sketch has eigenvalues from {low:.3g} to {high:.3g}, where the "
            f"shrinkage is {shrinkage:.3g}." + _NO_FLOOR * bool(low < -slack),
        )
        return True


def shapes(subject: _Subject) -> None:
    """`update` keeps the state's shapes and dtypes, and the answers have theirs."""
    state, (count, dim) = jax.eval_shape(subject.init), subject.arms.shape
    expect.same_types(
        state, jax.eval_shape(subject.sketch.update, state, subject.rows[0], 1.0), "update"
    )
    found = jax.eval_shape(subject.answers, state, subject.arms)
    expect.shapes(found, [(count,), (count, dim), (dim,), (dim, dim)], "widths and solve")


def shrink(subject: _Subject) -> None:
    """A `LowRank`'s `shrink` lets no square grow, and leaves them descending."""
    sketch, size = subject.sketch, subject.sketch.settings().get("sketch_size")
    if isinstance(sketch, LowRank) and size:
        before = np.geomspace(4, 0.25, size + 2, dtype=default_dtype())
        after = np.asarray(quick_jit(sketch.shrink)(before, np.int32(size)))
        expect.that(
            after.shape == before.shape, f"It gave the shape {after.shape}, for {before.shape}."
        )
        kept = np.maximum(after[: size - 1], 0)
        is_right = (kept <= before[: size - 1] * 1.000001).all() and (np.diff(kept) <= 0).all()
        expect.that(is_right, f"It turned {before.round(2)} into {after.round(2)}.")


def purity(subject: _Subject) -> None:
    """The same arguments give the same results, with `jit` or without, and stay as they were."""
    first = subject.init()
    kept = on_host(first)
    once, again = (functools.reduce(subject.sketch.update, subject.rows, first) for _ in range(2))
    expect.equal(first, kept, "The first state was changed in place.")
    expect.equal(subject.init(), kept, "A second init gave another state.")
    expect.equal(again, once, "The same rows gave another state.")
    subject.expect_alike(once, subject.learnt, "Under jit, the rows gave another state.")


def agreement(subject: _Subject) -> None:
    """`widths`, `solve`, `sample` and `whiten` all speak of one symmetric V⁻¹."""
    sketch = subject.sketch
    _expect_agreement(subject, None)
    if overrides(sketch, "whiten"):
        whitened = np.asarray(quick_jit(sketch.whiten)(subject.learnt, subject.arms))
        wanted = subject.ask(subject.learnt).solved @ subject.arms.T
        expect.close(whitened @ whitened.T, wanted, "whiten is not linear, or differs from solve.")


def _expect_agreement(subject: _Subject, ridge: float | None) -> None:
    state, arms = subject.learnt, subject.arms
    other: dict[str, Any] = {} if ridge is None else {"ridge": ridge}
    widths, solved, second, inverse = found = subject.ask(state, ridge)
    expect.that(is_finite(found), "Its answers are not finite.")
    expect.close(inverse, inverse.T, "solve is not symmetric.")
    expect.close(solved, arms @ inverse, "solve is not linear.")
    expect.close(second, solved[1], "solve gives another answer with an index.")
    expect.close(widths, np.sqrt(abs(np.sum(arms * solved, axis=1))), "widths differ from solve.")

    sample = jax.vmap(lambda key, s: subject.sketch.sample(key, s, subject.dim, **other), (0, None))
    draws = np.asarray(quick_jit(sample)(keys(DRAWS), state))
    expect.that(draws.shape[1:] == (subject.dim,), f"A sample has shape {draws.shape[1:]}.")
    scales = np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
    error = abs(draws.T @ draws / DRAWS - inverse)
    expect.that(error <= 0.12 * scales + 1e-6, "The second moment of sample is not V⁻¹.")


def learning(subject: _Subject) -> None:
    """A row narrows its own width, and the error in X'X is within the `shrinkage`, if any."""
    once = subject.learn(subject.arms[:1])
    before, after = (subject.ask(state).widths[0] for state in (subject.first, once))
    is_lost = subject.sketch.shrinkage(once) > 0
    expect.that(after < before or is_lost, f"A row's width went from {before:.6g} to {after:.6g}.")
    subject.expect_holds(subject.learnt, subject.rows)


def another_ridge(subject: _Subject) -> None:
    """With `ridge=`, the answers are those of V with that ridge in place of the sketch's own."""
    own, state = float(subject.sketch.ridge), subject.learnt
    expect.close(subject.ask(state, own), subject.ask(state), "Its own ridge changes the answers.")
    _expect_agreement(subject, 3 * own)
    before, after = (np.float64(subject.ask(state, ridge).inverse) for ridge in (own, 3 * own))
    if np.linalg.cond(before) < 1e5:
        wanted = np.linalg.inv(np.linalg.inv(before) + 2 * own * np.eye(subject.dim))
        expect.close(own * after, own * wanted, "V has not grown by the difference.")
    else:  # A projection adds its ridge in a space of its own.
        expect.that(
            np.trace(after) < np.trace(before), "A larger ridge does not narrow the widths."
        )


def sparse(subject: _Subject) -> None:
    """Sparse arms and rows give what dense ones do."""
    state, arms = subject.learnt, sparse_arms(subject.arms)
    expect.close(quick_jit(subject.answers)(state, arms), subject.ask(state), "The answers differ.")
    found = subject.update(state, row_of(on_host(arms), 1), 1.0)
    subject.expect_alike(found, subject.update(state, subject.arms[1], 1.0), "The updates differ.")


def weights(subject: _Subject) -> None:
    """A row of weight w adds w × xx', and one of weight 0 changes nothing, even if it is NaN."""
    for state in (subject.first, subject.learnt):
        for row in (subject.rows[0], subject.rows[0] * np.nan):
            expect.equal(subject.update(state, row, 0.0), state, "Weight 0 changed the state.")
    found, wanted = subject.learn(subject.rows, 4.0), subject.learn(2 * subject.rows)
    subject.expect_alike(found, wanted, "Weight 4 differs from a row of twice the length.")


def clock(subject: _Subject) -> None:
    """`append`, with `compact` at the end of each block, does what `update` does."""
    sketch, state = subject.sketch, subject.first
    append, compact = quick_jit(sketch.append), quick_jit(sketch.compact)
    for index in range(ROUNDS):
        state = append(state, subject.rows, np.int32(index))
        if (period := sketch.period(state)) and (index + 1) % period == 0:
            state = compact(state)
            expect.that(sketch.pending(state) == 0, "Rows are still pending after compact.")
    subject.expect_alike(state, subject.learnt, "The states differ.")


def vmap(subject: _Subject) -> None:
    """Each of a batch of sketches equals one on its own."""
    streams = np.stack([subject.rows, subject.few_rows], axis=1)

    @quick_jit
    def learn(first: Any) -> list[Any]:
        def step(states: Any, rows: Any) -> tuple[Any, None]:
            return jax.vmap(subject.sketch.update)(states, rows), None

        states = jax.lax.scan(step, jax.tree.map(lambda x: jnp.stack([x, x]), first), streams)[0]
        return [row_of(states, index) for index in range(2)]

    for found, rows in zip(learn(subject.first), (subject.rows, subject.few_rows), strict=True):
        subject.expect_alike(found, subject.learn(rows), "The states differ.")


def update_batch(subject: _Subject) -> None:
    """`update_batch` equals a loop of `update`, or else is within its `shrinkage` of X'X."""
    learn = quick_jit(subject.sketch.update_batch)
    for rows in (subject.few_rows, subject.rows):
        _expect_learnt(subject, learn(subject.first, rows), rows, "update_batch")


def merge(subject: _Subject) -> None:
    """`merge` equals one sketch of all the rows, or else is within its `shrinkage` of X'X."""
    join = quick_jit(subject.sketch.merge)
    for rows in (subject.few_rows, subject.rows):
        try:
            found = join(*map(subject.learn, np.array_split(rows, 2)))
        except NotImplementedError as reason:
            raise NotOffered(str(reason).rstrip(".")) from None
        _expect_learnt(subject, found, rows, "merge")


def _expect_learnt(subject: _Subject, found: Any, rows: np.ndarray, step: str) -> None:
    expect.same_types(subject.first, found, step)
    if subject.expect_holds(found, rows):
        return
    wanted, otherwise = subject.learn(rows), "It differs from a loop of update."
    if rows is subject.few_rows or "block" not in subject.sketch.settings():
        return subject.expect_alike(found, wanted, otherwise)
    # What a block loses depends on which rows fell into it.
    found, wanted, first = (subject.ask(state).inverse for state in (found, wanted, subject.first))
    expect.that(np.linalg.norm(found - wanted) < np.linalg.norm(first - wanted) / 4, otherwise)


def forget(subject: _Subject) -> None:
    """`forget` scales X'X by the factor that it returns, and spares the ridge."""
    needs(subject.sketch.can_forget, "it has no forget")
    rows = subject.few_rows
    found, factor = quick_jit(subject.sketch.forget)(subject.learn(rows), rows.dtype.type(0.25))
    expect.same_types(subject.first, found, "forget")
    expect.that(0 < factor <= 1, f"The factor is {factor}.")
    wanted = subject.learn(rows, float(factor))
    subject.expect_alike(found, wanted, "It differs from a sketch of lighter rows.")


def _in_policy(check: Check) -> Check:
    return functools.wraps(check)(lambda subject: check(subject.in_policy))


CHECKS = (
    *(shrink, shapes, purity, agreement, learning, another_ridge, sparse, weights, clock, vmap),
    *(update_batch, merge, forget),
    *map(_in_policy, _transformations.CHECKS),
)
_REMEDIES = {
    "shrink": "To add to every direction, give `create` compensate=True, or write `floor`.",
    "shapes": "Give each array of `init` its `dtype`, and keep its shape in every step.",
    "purity": "Return a new state, and keep nothing in the sketch's attributes or in globals.",
    "agreement": "Write only `whiten`, and make it linear in the vectors. The rest follows.",
    "learning": "Let `shrinkage` return all that was subtracted, and `floor` the whole ridge.",
    "another_ridge": "Use the argument `ridge` where it is given, or write only `whiten`.",
    "sparse": "Pass the arms through kit.dense, or leave `widths` and `solve` to their defaults.",
    "weights": "Remove the argument `weight` from `append`, and jaxsketch applies it for you.",
    "clock": "Let `pending` count the rows since `compact`, which must set it to 0.",
    "vmap": "Branch with jnp.where or lax.cond, and not with Python's `if`.",
    "update_batch": "Correct `fit`, or remove it: its default is a loop of `append`.",
    "merge": "Let `rows` and `floor` give V as B'B + floor × I, and let `join` add the other "
    "state's shrinkage to what `super().join` gives. Or raise NotImplementedError there.",
    "forget": "Scale the rows by the root of the discount, and any shrinkage by the discount.",
    "donation": "Make each array of `init` anew, and put none in two fields.",
    "rank_promotion": "Add the missing axes with None, as in `scales[None]`.",
    "debug_nans": "Guard the argument of each division and root with jnp.where.",
    "sharding": "Start each loop's carry from an array of the state, and not from a constant.",
}


def check_sketch(
    sketch: Sketch, *, dim: int | None = None, only: Names | None = None, skip: Names = ()
) -> dict[str, str]:
    """Check that a sketch keeps the promises that every estimator relies on.

    JAX's other transformations are checked on `compose(estimators.ridge(sketch), optimism())`.
    The manual's page on testing lists the checks.

    Args:
        sketch: a `sketches.Sketch`.
        dim: d. By default it is small, yet more than the sketch can hold.
        only: the names of the checks to run. One that does not apply to the sketch then fails.
        skip: the names of checks to leave out.

    Returns:
        The checks that did not apply, such as those of a missing derivative, with the reasons.

    Raises:
        AssertionError: at the first check that fails, with its promise and the remedy.

    Examples:
        >>> js.testing.check_sketch(js.sketches.diagonal(), only=["shapes", "learning"])
        {}
    """
    who = type(sketch).__name__
    expect.that(isinstance(sketch, Sketch), f"{who} is no subclass of sketches.Sketch.")
    expect.that(
        hasattr(sketch, "ridge"), f"{who} has no attribute ridge, which every sketch needs."
    )
    dim = None if dim is None else _checks.count("dim", dim)
    return run(CHECKS, lambda: _Subject(sketch, dim), who, only, skip, _REMEDIES)
