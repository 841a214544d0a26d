"""Whether a run can be trusted: its state is finite, and rounding does not decide its choices."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _hashing
from jaxsketch._core._linalg import squared_norm, working_dtype
from jaxsketch.arms import Arms, SparseArms, entries
from jaxsketch.policies.adapter import Adapter, adapt
from jaxsketch.policies.base import Policy
from jaxsketch.sketches._basis import may_overlook

_MOST_ROUNDING = 0.1


def is_finite(state: Any) -> Array:
    floats = [x for x in jax.tree.leaves(state) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in floats]))


def is_imprecise(policy: Policy, state: Any, draw_arms: Callable[[], Arms], played: Any) -> Array:
    """Whether rounding decides what a policy with a sketch makes of its last round."""
    full = adapt(policy)
    settings = full.settings()
    if isinstance(full, Adapter) or "sketch" not in settings:
        return jnp.bool_(False)
    arms = draw_arms()
    # One row gives `auto` no unit yet, so that a last bit passes for a new direction.
    error = jnp.where(played > 1, _rounding(policy, state, arms), 0)
    if "block" in settings and settings.get("discount") is None:
        # Each shrink rounds the singular values, which in the end no longer feel a block's rows.
        shrinks = full.count(state) / settings["block"]
        error = jnp.maximum(error, shrinks * jnp.finfo(error.dtype).eps / 4)
    if "block" in settings and "features" not in settings:  # A map would change the arms' lengths.
        error = jnp.maximum(error, _overlooks(full, state, arms))
    return error > _MOST_ROUNDING


def _rounding(policy: Any, state: Any, arms: Arms) -> Array:
    """The relative change in a policy's means and widths when the arms change in their last bit.

    Where that change is large, so is the error of any method in this precision.
    """
    arms = arms.astype(working_dtype(arms.dtype))
    columns = arms.indices if isinstance(arms, SparseArms) else jnp.arange(arms.shape[1])[None]
    signs = (_hashing.mix(jnp.uint32(1), columns) >> 31).astype(arms.dtype) * 2 - 1
    moved = entries(arms) * (1 + jnp.finfo(arms.dtype).eps * signs)
    other = SparseArms(columns, moved, arms.dim) if isinstance(arms, SparseArms) else moved
    both = jax.tree.map(lambda *pair: jnp.stack(pair), arms, other)
    means, widths = jnp.nan_to_num(jnp.stack(jax.vmap(policy.predict, (None, 0))(state, both)))
    # Means are measured against their differences, because those decide a choice.
    scale = jnp.ptp(means[0]) + widths[0].max() + 1e-4 * jnp.abs(means[0]).max()
    tiny = jnp.finfo(arms.dtype).tiny
    errors = (
        jnp.abs(means[1] - means[0]) / (scale + tiny),
        jnp.abs(widths[1] - widths[0]) / (widths[0] + tiny),
    )
    return jnp.maximum(*errors).max()


def _overlooks(policy: Any, state: Any, arms: Arms) -> Array | bool:
    """Whether the arms are so long that a sketch may take their small features for rounding."""
    shrinkage, ridge = policy.summarise(state).get("shrinkage"), policy.settings().get("ridge")
    if shrinkage is None or ridge is None:
        return False
    squares = jnp.nan_to_num(squared_norm(entries(arms).astype(shrinkage.dtype)), posinf=0)
    return may_overlook(squares.max(), policy.count(state), shrinkage, ridge)


def warn_of_rounding(who: str, dtype: Any, stacklevel: int) -> None:
    wider = "" if dtype == "float64" else " Or enable float64 (JAX_ENABLE_X64=1)."
    warnings.warn(
        f"In {dtype}, rounding decides the choices of {who}: it can move the estimate by over a "
        "tenth. Scale the features, raise the ridge, or give a sketch a larger block if it runs "
        f"for millions of rounds.{wider}",
        stacklevel=stacklevel + 1,
    )
