"""The reference, by whose regret all others are divided: exact OFUL with an intercept."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxsketch.policies.classic import oful
from jaxsketch.policies.with_features import WithFeatures, with_features
from jaxsketch.sweeps.grid import Config

NAME = "reference"

# Each problem's ridge and beta, which belong to the suite's version. They were chosen on tuning
# seeds, and `python -m benchmarks reference` finds them again.
SETTINGS: dict[str, tuple[float, float]] = {
    "power-law": (1.0, 0.2),
    "flat": (1.0, 0.2),
    "low-rank": (0.01, 0.05),
    "fixed-arms": (0.3, 0.5),
    "fixed-clicks": (0.3, 0.5),
    "rare-clicks": (30.0, 0.05),
    "large-units": (1000.0, 500.0),
    "offset": (1.0, 0.5),
    "tags": (3.0, 0.1),
    "clusters": (0.03, 0.1),
    "drift": (3.0, 0.1),
    "non-linear": (0.1, 0.01),
    "per-arm": (1.0, 0.5),
    "correlated": (0.1, 0.002),
    "long": (0.3, 0.1),
    "mixed-units": (1.0, 0.2),
    "wild-values": (1.0, 0.2),
    "mushroom": (1.0, 10.0),
    "catalogue": (0.3, 0.5),
    "small-units": (0.003, 0.01),
    "one-hot-clicks": (30.0, 0.5),
    "heavy-tails": (0.3, 0.2),
    "per-arm-clicks": (1.0, 0.5),
    "satimage": (0.3, 0.5),
    "mnist": (1.0, 0.1),
    "movielens": (3.0, 0.5),
    "intents": (0.03, 0.2),
}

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


def tuned(problem: str) -> Config:
    """The reference at its settings for a problem."""
    ridge, beta = SETTINGS[problem]
    return Config(NAME, reference, (), {"ridge": float(ridge), "beta": float(beta)})


def _append(constant: Array, arm: Array) -> Array:
    return jnp.append(arm, constant.astype(arm.dtype))
