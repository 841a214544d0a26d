"""A model for a new action, which expects what other models do on average but is unsure of it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import matmul
from jaxsketch.estimators._self_tuning._rest import Columns
from jaxsketch.estimators.gradient import Gradient
from jaxsketch.estimators.neural import Neural
from jaxsketch.estimators.recursive import Recursive
from jaxsketch.estimators.ridge import Ridge
from jaxsketch.estimators.self_tuning import SelfTuning, SelfTuningState
from jaxsketch.estimators.sketched import prior_like

SUPPORTED = (Gradient, Neural, Recursive, Ridge, SelfTuning)
_PRIOR_ROUNDS = 1e-3  # The intercept's prior weighs so little that the action is tried at once.
_OTHER_UNIT = 1e-2  # A column whose ridge is this many times another model's has another unit.


def warm_start(estimator: Any, state: Any, models: Any, shares: Array) -> Any:
    """Move the prior of an initial model to a weighted mean of some estimates.

    Args:
        estimator: an instance of one of `SUPPORTED`.
        state: its initial state.
        models: any number n of states, along a first axis.
        shares: (n,): each one's weight in the mean. They sum to 1.

    Returns:
        One state, which has learnt no round.
    """
    mean = functools.partial(_mean, shares)
    if isinstance(estimator, SelfTuning):
        return _self_tuning(estimator, state, models, shares)
    if isinstance(estimator, Neural):
        return state._replace(params=jax.tree.map(mean, models.params))
    if isinstance(estimator, Ridge):  # Its estimate is V⁻¹b, and V starts as the ridge.
        weights = mean(jax.vmap(estimator.weights)(models))
        ridge = jnp.asarray(estimator.sketch.ridge, weights.dtype)
        return state._replace(reward_sum=ridge * (weights - estimator.prior(weights)))
    return state._replace(weights=mean(models.weights))


def _mean(shares: Array, values: Array) -> Array:
    return matmul(jnp.moveaxis(values, 0, -1), shares.astype(values.dtype))


def _self_tuning(
    estimator: SelfTuning, state: SelfTuningState, models: SelfTuningState, shares: Array
) -> SelfTuningState:
    """The ridge is in the columns' units, so those are copied from the best-known model."""
    best_known = jax.tree.map(
        lambda leaf: leaf[jnp.argmax(shares * models.model.seen)], models.model
    )
    weights = jax.vmap(estimator.weights)(models)
    weights -= prior_like(estimator.prior_mean, weights[0])[None]
    if best_known.rest is None:
        # A tiny column has a huge weight where it is its own unit. Under a larger copied ridge
        # that weight would count as strong evidence, so it is shrunk as that ridge would shrink it.
        ratios = models.model.units.scales.columns / best_known.units.scales.columns[None]
        weights *= jnp.where(ratios < _OTHER_UNIT, ratios, 1)
    weights = _mean(shares, weights)
    model, rest = state.model, state.model.rest
    if rest is not None:
        known = rest.read()
        spread = jnp.broadcast_to(weights[:, None], known.weights.shape)
        rest = best_known.rest._replace(table=rest.table, epoch=rest.epoch, levels=rest.levels)
        rest = rest.write(Columns(spread, known.squares, known.largest))
        weights = weights.at[rest.columns].get(mode="fill", fill_value=0)
    regression = model.regression._replace(
        weights=jnp.broadcast_to(weights[:, None], model.regression.weights.shape),
        scales=best_known.units.scales.columns,
        choice=best_known.regression.choice,
    )
    # The intercept has no ridge, so its prior is a fraction of a round at the copied centre.
    level = _mean(shares, jax.vmap(_intercept)(models)) + matmul(weights, best_known.centre.value)
    model = model._replace(
        regression=regression,
        units=best_known.units,
        centre=model.centre._replace(value=best_known.centre.value),
        level=model.level._replace(value=level),
        seen=jnp.minimum(best_known.seen, _PRIOR_ROUNDS),
        rest=rest,
    )
    return state._replace(model=model.factorised())


def _intercept(state: SelfTuningState) -> Array:
    """What a model expects of an arm of zeros."""
    model = state.model
    level = model.level.value - matmul(model.regression.estimate(), model.centre.value)
    return level if model.rest is None else level + model.rest.levels[model.regression.choice]
