"""What a model expects of a round's arms, and what it learns from the one that was played."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _hashing
from jaxsketch._core._linalg import cholesky, matmul, ratio, root, squared_norm
from jaxsketch._core._pytree import choose
from jaxsketch._core._transforms import in_any_run, when
from jaxsketch.arms import Arms, SparseArms, are_finite, blank, dense
from jaxsketch.estimators._self_tuning import _slots
from jaxsketch.estimators._self_tuning._evidence import GRID, USUAL, Evidence
from jaxsketch.estimators._self_tuning._model import Model
from jaxsketch.estimators._self_tuning._regression import Posterior, Projection
from jaxsketch.estimators._self_tuning._rest import Entries
from jaxsketch.estimators._self_tuning._units import Scales
from jaxsketch.sketches._many_arms import in_chunks, project
from jaxsketch.sketches.base import Distribution

_MOST_JOINT_ARMS = 64  # Up to this many, it is cheaper to draw their errors than a weight vector.
_BUCKETS = 256  # Columns with no slot are hashed to this many independent draws.


class _Placed(NamedTuple):
    """K arms, as the regression sees them."""

    centred: Array  # (K, d), or (K, h) for sparse arms
    mean: Any = 0.0  # (K,): what the columns with no slot add
    whitened: Any = None  # (K, e): their entries over the square root of their precision


def forecast(model: Model, arms: Arms) -> tuple[Array, Array]:
    """Each arm's mean and its leverage x'V⁻¹x. Both leave out the intercept."""

    def of_some(arms: Arms) -> tuple[Array, Array]:
        placed = _place(model, arms)
        mean, leverage, _ = model.regression.project(placed.centred)
        if placed.whitened is None:
            return mean, leverage
        return mean + placed.mean, leverage + squared_norm(placed.whitened)

    return in_chunks(of_some, arms)


def draw(
    model: Model, arms: Arms, leverages: Array, doubt: Array, key: Array, how: Distribution
) -> Array:
    """(K,) errors of the means, with variances of `leverages` plus the intercept's `doubt`."""
    count, dtype = len(arms), leverages.dtype
    if count == 1:
        return jnp.sqrt(leverages + doubt) * how(key, (1,), dtype)
    if count <= _MOST_JOINT_ARMS:
        noise = how(key, (count + 1,), dtype)
        errors = matmul(_correlator(model, arms), noise[1:])
        return root(leverages) * errors + jnp.sqrt(doubt) * noise[0]
    key, other = jax.random.split(key)
    sample = model.regression.sample(key, how)
    noise = how(other, (1 if model.rest is None else 1 + _BUCKETS,), dtype)

    def of_some(arms: Arms) -> Array:
        placed = _place(model, arms)
        errors = matmul(placed.centred, sample)
        return errors if model.rest is None else errors + matmul(_hashed(arms, placed), noise[1:])

    stretch = root(ratio(leverages, forecast(model, arms)[1]))
    return stretch * in_chunks(of_some, arms) + jnp.sqrt(doubt) * noise[0]


def _correlator(model: Model, arms: Arms) -> Array:
    """(K, K): a factor of the correlations of the arms' errors."""
    arms = blank(arms, are_finite(arms))  # One that is not must leave the others their draws.
    placed = _place(model, arms)
    covariance, priors = model.regression.covariance(placed.centred)
    if model.rest is not None:
        hashed = _hashed(arms, placed)
        covariance, priors = covariance + project(hashed, hashed), priors + squared_norm(hashed)
    # Arms that are alike make it singular, so it gets a margin above its rounding.
    is_usable = jnp.isfinite(priors) & (priors > 0)
    margins = jnp.where(is_usable, 4 * len(arms) * jnp.finfo(arms.dtype).eps * priors, 1)
    covariance = jnp.where(is_usable[:, None] & is_usable[None], covariance, 0)
    lower = cholesky(covariance + jnp.diag(margins))
    return lower * jax.lax.rsqrt(squared_norm(lower))[:, None]


def _place(model: Model, arms: Arms) -> _Placed:
    if model.rest is None:
        return _Placed(model.centre.gap(dense(arms)))
    arms, choice = _slots.as_sparse(arms), model.regression.choice
    slotted, values = _slots.split(model.rest, arms)
    known = model.rest.read(arms.indices)
    precisions = known.precisions(model.units.scales, model.regression.decay)[..., choice]
    mean = jnp.sum(values * known.weights[..., choice], axis=1) + model.rest.levels[choice]
    return _Placed(model.centre.gap(slotted), mean, values * jax.lax.rsqrt(precisions))


def _hashed(arms: Arms, placed: _Placed) -> Array:
    """(K, buckets): the entries that have no slot, with their products kept on average."""
    bits = _hashing.mix(jnp.uint32(1), _slots.as_sparse(arms).indices)
    buckets, signed = bits % _BUCKETS, jnp.where(bits >> 31, -placed.whitened, placed.whitened)
    return dense(SparseArms(buckets.astype(jnp.int32), signed, _BUCKETS))


def learn(
    model: Model, evidence: Evidence, arms: Arms, action: Array, reward: Array, counts: Array
) -> tuple[Model, Evidence]:
    """Learn that `arms[action]` paid `reward`, unless the round does not count or is wild."""
    if model.rest is None:
        rows, entries = dense(arms), None
    else:
        arm = _slots.as_sparse(blank(arms[action], counts))
        model = _slots.admit(model, arm.indices, arm.values != 0)
        rows, values = _slots.split(model.rest, arm[None])
        entries = Entries(arm.indices, values[0], model.rest.read(arm.indices))
        action = jnp.int32(0)
    # If the arms are few, the compiler shares this product with the one that scored them.
    regression, centred = model.regression, model.centre.gap(rows)
    mean, leverage, whitened = (part[action] for part in regression.project(centred))

    length, telling = model.units.lengths(centred[action])
    if entries is not None:
        telling += entries.known.length(entries.values, model.units.scales)
    units, counts, is_change = model.units.screen(telling, model.seen, counts)
    reward = evidence.truncated(reward)
    row_gap, reward_gap, reward, mean, leverage, whitened = (
        jnp.where(counts, part, 0)
        for part in (centred[action], model.level.gap(reward), reward, mean, leverage, whitened)
    )

    # In Welford's method, the centred row and reward enter the regression times this scale.
    weight, teaches = counts.astype(reward.dtype), counts & (model.seen > 0)
    step = weight / (model.seen + 1)
    scale = root(step * model.seen)
    # The first row that differs is about to set the units, in which its length will be 1.
    first = (teaches & row_gap.any()) / GRID[USUAL].item()
    leverage = jnp.where(units.scales.are_known, scale**2 * leverage, first)
    seen = Projection(scale * mean, leverage, scale * whitened)
    targets, others = jnp.full(len(GRID), scale * reward_gap), jnp.zeros(len(GRID), reward.dtype)
    if entries is not None:
        entries = entries.scaled(counts, scale, units.scales, regression.decay)
        targets, others = targets - scale * model.rest.expected(entries), entries.leverages
    # Each ridge has its own weights, and the steps of the one that plays stand in for its own.
    expected = matmul(scale * row_gap, regression.weights) if entries else jnp.zeros_like(targets)
    errors = targets - seen.mean - (expected - expected[regression.choice])
    variances = 1 + seen.leverage + others
    novelty = 1 - 1 / variances[regression.choice]

    after = model.recentred(row_gap, reward_gap, weight)._replace(
        regression=regression.add(scale * row_gap, seen, targets, others, teaches),
        units=units.add(rows[action], scale * row_gap, novelty, counts, is_change),
        rest=entries and model.rest.learn(entries, errors / variances, step, novelty),
    )
    # The shared evidence must not get what a wild reward has done to this model.
    passes_on = counts & (evidence.truncation(model.level.value, model.seen)[0] == 1)
    square = jnp.where(passes_on, (errors**2 / variances)[regression.choice], 0)
    sums = jnp.where(passes_on, model.correction, 0) + square * (jnp.arange(2) == 0)[:, None]
    evidence = evidence.record(reward, weight, novelty, teaches.astype(reward.dtype)).plus(sums)
    after = after._replace(
        provisional=model.provisional + square, correction=jnp.where(passes_on, 0, model.correction)
    )
    return _rescaled(after, counts & after.units.are_stale(length)), evidence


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
