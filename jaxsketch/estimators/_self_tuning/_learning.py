"""What a model learns from one round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import matmul, root
from jaxsketch._core._pytree import choose
from jaxsketch._core._transforms import in_any_run, when
from jaxsketch.arms import Arms, blank, dense
from jaxsketch.estimators._self_tuning import _slots
from jaxsketch.estimators._self_tuning._evidence import GRID, USUAL, Evidence, Moments
from jaxsketch.estimators._self_tuning._model import Model
from jaxsketch.estimators._self_tuning._regression import Posterior, Projection
from jaxsketch.estimators._self_tuning._rest import Entries
from jaxsketch.estimators._self_tuning._units import Scales


class _Played(NamedTuple):
    row: Array  # (d,), or (h,) for the slots of a sparse arm
    gap: Array  # The row less the centre.
    projection: Projection  # Of the gap.
    entries: Any  # Those `Entries` of a sparse arm that have no slot.


class _Outcome(NamedTuple):
    """What a round tells the evidence, at the ridge that plays."""

    square: Array  # e² / v, for its error e of variance v
    novelty: Array  # (v - 1) / v


def learn(
    model: Model, evidence: Evidence, arms: Arms, action: Array, reward: Array, counts: Array
) -> tuple[Model, Evidence]:
    """Learn that `arms[action]` paid `reward`, unless the round does not count or is wild."""
    model, played = _played(model, arms, action, counts)
    length, known_length = model.units.lengths(played.gap)
    if played.entries is not None:
        known_length += played.entries.known.length(played.entries.values, model.units.scales)
    units, is_kept, is_change = model.units.screen(played.row, known_length, model.seen, counts)
    reward, is_wild, counts = evidence.truncated(reward), counts & ~is_kept, is_kept
    paid = Moments(
        is_wild.astype(reward.dtype), jnp.where(is_wild, reward, 0), jnp.zeros_like(reward)
    )
    model = model._replace(wild=model.wild.pooled(paid))

    kept = reward, model.level.gap(reward), played.gap, played.projection
    reward, reward_gap, gap, projection = jax.tree.map(lambda x: jnp.where(counts, x, 0), kept)
    # In Welford's method, the gaps enter the regression times this scale.
    weight = counts.astype(reward.dtype)
    scale = root(weight * model.seen / (model.seen + 1))
    played = played._replace(gap=gap, projection=projection)
    after, outcome = _regressed(model, played, reward_gap, scale, weight)
    units = units.add(played.row, scale * gap, outcome.novelty, counts, is_change)
    after = after.recentred(gap, reward_gap, weight)._replace(units=units)

    # The shared evidence must not get what a wild reward has done to this model.
    is_shared = counts & (evidence.late_truncation(model.level.value, model.seen)[0] == 1)
    # The refit takes this square back, which a huge one would not survive in floating point.
    most = 16 * (reward_gap**2 + evidence.rewards.variance)
    square = jnp.where(is_shared, jnp.minimum(outcome.square, most), 0)
    sums = jnp.where(is_shared, model.correction, 0) + square * (jnp.arange(2) == 0)[:, None]
    evidence = evidence.record(reward, weight, outcome.novelty, weight * (scale > 0)).plus(sums)
    after = after._replace(
        provisional=model.provisional + square, correction=jnp.where(is_shared, 0, model.correction)
    )
    return _rescaled(after, counts & units.are_stale(length)), evidence


def _played(model: Model, arms: Arms, action: Array, counts: Array) -> tuple[Model, _Played]:
    """The played arm, and the model with slots for as many of its columns as there is room for."""
    if model.rest is None:
        rows, entries = dense(arms), None
    else:
        arm = _slots.as_sparse(blank(arms[action], counts))
        model = _slots.admit(model, arm.indices, arm.values != 0)
        rows, values = _slots.split(model.rest, arm[None])
        entries = Entries(arm.indices, values[0], model.rest.read(arm.indices))
        action = jnp.int32(0)
    # All the rows are projected, so that the compiler can share this work with their scoring.
    gaps = model.centre.gap(rows)
    row, gap, projection = jax.tree.map(
        lambda x: x[action], (rows, gaps, model.regression.project(gaps))
    )
    return model, _Played(row, gap, projection, entries)


def _regressed(
    model: Model, played: _Played, reward_gap: Array, scale: Array, weight: Array
) -> tuple[Model, _Outcome]:
    """One step of recursive least squares, on the gaps times `scale`."""
    regression, scales, rest = model.regression, model.units.scales, model.rest
    row, (mean, leverage, whitened) = scale * played.gap, played.projection
    # The first row that differs is about to set the units, in which its length will be 1.
    leverage = jnp.where(scales.are_known, scale**2 * leverage, row.any() / GRID[USUAL].item())
    projection = Projection(scale * mean, leverage, scale * whitened)

    targets = jnp.full(len(GRID), scale * reward_gap)
    errors, others = targets - projection.mean, jnp.zeros_like(targets)
    if rest is not None:
        entries = played.entries.scaled(weight > 0, scale, scales, regression.decay)
        targets, others = targets - scale * rest.expected(entries), entries.leverages
        # Each ridge has its own weights, and the steps of the one that plays stand in for its own.
        expected = matmul(row, regression.weights)
        errors = targets - projection.mean - (expected - expected[regression.choice])
    variances = 1 + leverage + others
    error, variance = errors[regression.choice], variances[regression.choice]
    outcome = _Outcome(error**2 / variance, 1 - 1 / variance)
    if rest is not None:
        rest = rest.learn(entries, errors / variances, weight / (model.seen + 1), outcome.novelty)
    regression = regression.add(row, projection, targets, others, scale > 0)
    return model._replace(regression=regression, rest=rest), outcome


def _rescaled(model: Model, is_due: Array) -> Model:
    """Find the columns' units again in the middle of a block, if that is due."""

    def found(old: tuple[Scales, Posterior]) -> tuple[Scales, Posterior]:
        scales = model.refreshed().units.scales
        return choose(is_due, (scales, model.regression.posterior_at(scales.columns)), old)

    old = model.units.scales, model.regression.posterior
    scales, posterior = when(in_any_run(is_due), found, old)
    return model._replace(
        regression=model.regression._replace(posterior=posterior),
        units=model.units._replace(scales=scales),
    )
