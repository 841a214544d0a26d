"""Adds, removes and reorders the per-action models in a policy's state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
    if _is_context_free(policy):
        estimator = dataclasses.replace(policy.estimator, num_arms=None)
        return dataclasses.replace(policy, estimator=estimator)
    return policy


def rearranged(policy: Any, state: Any, initial: Any, sources: np.ndarray) -> Any:
    """Build a state in the shape of `initial`, whose model i is model `sources[i]` of `state`.

    Where `sources[i]` is `NEW`, the model is taken from `initial`.
    """

    def moved(old: Any, new: Any, axis: int = 0) -> Any:
        kept = (sources != NEW).reshape(-1, *[1] * (new.ndim - axis - 1))
        return jnp.where(jnp.broadcast_to(kept, new.shape), jnp.take(old, sources, axis), new)

    if isinstance(policy, WithFeatures):
        return state._replace(model=rearranged(policy.policy, state.model, initial.model, sources))
    if _is_context_free(policy):
        sums, carry = moved(state.sums, initial.sums, 1), moved(state.carry, initial.carry, 1)
        return state._replace(sums=sums, carry=carry)
    if not isinstance(policy, PerArm):
        raise ValueError(
            "Actions cannot come and go under delayed, whose queue holds their rounds, or where "
            "they share one model, as they do if the policy has no method scores."
        )
    models = jax.tree.map(moved, state.models, initial.models)
    share = jax.vmap(policy.inner.share, (0, None), axis_size=len(sources))
    models = share(models, policy.model(state))
    return state._replace(models=models, pulls=moved(state.pulls, initial.pulls))


def _is_context_free(policy: Any) -> bool:
    return isinstance(policy, Composed) and isinstance(policy.estimator, ContextFree)
