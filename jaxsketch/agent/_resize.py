"""Adds, removes and reorders the per-action models in a policy's state.

Arrays are moved on the host, so that nothing is compiled for each pair of sizes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core._pytree import is_key
from jaxsketch._core._transforms import compiled
from jaxsketch.estimators import _warm_start
from jaxsketch.estimators.counts import ContextFree
from jaxsketch.policies.compose import Composed
from jaxsketch.policies.delayed import Delayed
from jaxsketch.policies.per_arm import PerArm
from jaxsketch.policies.with_features import WithFeatures

NEW = -1


def without_num_arms(policy: Any) -> Any:
    """Clear any `num_arms` that the policy was made with, so that `init` accepts another."""
    if isinstance(policy, Delayed | WithFeatures):
        return dataclasses.replace(policy, policy=without_num_arms(policy.policy))
    if isinstance(policy, PerArm):
        return dataclasses.replace(policy, num_arms=None)
    if isinstance(estimator := _estimator(policy), ContextFree):
        return dataclasses.replace(policy, estimator=dataclasses.replace(estimator, num_arms=None))
    return policy


def rearranged(policy: Any, state: Any, others: Any, sources: np.ndarray, like: Any = ()) -> Any:
    """Build a state in the shape of `others`, whose model i is model `sources[i]` of `state`.

    Where `sources[i]` is `NEW`, the model is taken from `others`. It then starts from the mean of
    the models that `like` lists by index. If `like` is None, those are all the played models.
    """

    def moved(old: Any, new: Any) -> Any:
        xp, kept = jnp if is_key(old) else np, (sources != NEW).reshape(-1, *[1] * (old.ndim - 1))
        return xp.where(kept, xp.asarray(old)[sources], new)

    if isinstance(policy, WithFeatures):
        model = rearranged(policy.policy, state.model, others.model, sources, like)
        return state._replace(model=model)
    if not (isinstance(policy, PerArm) or isinstance(_estimator(policy), ContextFree)):
        raise ValueError(
            "Actions cannot come and go under delayed, whose queue holds their rounds, or where "
            "they share one model, as they do if the policy has no method scores."
        )
    state, others = jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), (state, others))
    shares = state.pulls > 0 if like is None else np.isin(np.arange(len(state.pulls)), like)
    shares = shares / max(shares.sum(), 1)
    if not isinstance(policy, PerArm):
        new = others.sums.T
        if shares.any():  # Start from one average round, or for EXP3 from the average total.
            per_round = state.sums / np.maximum(state.pulls, 1)
            new = (state.sums * [[0], [1], [1]] if policy.weighs_rewards else per_round) @ shares
        sums = moved(state.sums.T, new.astype(state.sums.dtype)).T
        return state._replace(sums=sums, carry=moved(state.carry.T, others.carry.T).T)
    new, estimator = others.models, _estimator(policy.policy)
    if shares.any() and isinstance(estimator, _warm_start.SUPPORTED):
        first = jax.tree.map(lambda leaf: leaf[0], new)
        new = compiled(_warm_start.warm_start, estimator, first, state.models, shares)
    elif like:
        raise ValueError("like= needs a built-in estimator. Any other starts from nothing.")
    first = jax.tree.map(lambda leaf: leaf[0], state.models)
    models = compiled(PerArm.shared, policy, jax.tree.map(moved, state.models, new), first)
    return state._replace(models=models, pulls=moved(state.pulls, others.pulls))


def _estimator(policy: Any) -> Any:
    return policy.estimator if isinstance(policy, Composed) else None
