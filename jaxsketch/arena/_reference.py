"""The reference, by whose regret all others are divided: exact OFUL with an intercept."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxsketch.policies.classic import oful
from jaxsketch.policies.with_features import WithFeatures, with_features

NAME = "reference"
_INTERCEPT_SCALE = 30.0  # The intercept's ridge is then 1 / 900, in any units.


def reference(ridge: ArrayLike = 1.0, beta: ArrayLike = 1.0) -> WithFeatures:
    """Exact OFUL, with an intercept that the ridge hardly shrinks.

    Args:
        ridge: λ > 0. It may be traced.
        beta: the radius. It may be traced.

    Returns:
        The policy by whose regret the arena divides all others.

    Examples:
        >>> policy = js.arena.reference()
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 100.0)
        >>> print(policy.predict(state, jnp.eye(2)).mean.round())
        [100. 100.]
    """
    exact = oful(ridge, beta)
    return with_features(exact, Partial(_append, _INTERCEPT_SCALE * jnp.sqrt(ridge)))


def _append(constant: Array, arm: Array) -> Array:
    return jnp.append(arm, constant.astype(arm.dtype))
