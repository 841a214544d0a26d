"""OFUL on two recent sketches: dyadic blocks, and projector splitting."""

from jax.typing import ArrayLike

from jaxsketch import sketches
from jaxsketch.policies.classic import linear_policy
from jaxsketch.policies.compose import Composed
from jaxsketch.policies.exploration import optimism


def dyadic_ucb(
    sketch_size: int = 8,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 1.0,
    *,
    budget: ArrayLike = 4.0,
    compensate: bool = False,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """DBSLinUCB: OFUL on Dyadic Block Sketching. See `sketches.dyadic`, which gives its costs.

    Args:
        sketch_size: l₀, the rows of the first block.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        budget: ε. The error in any eigenvalue of X'X is at most 2ε. It may be traced.
        compensate: add the total shrinkage to the ridge.
        prior_mean: (d,): where the estimate starts.

    Returns:
        A policy.

    Examples:
        >>> policy = js.dyadic_ucb()
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Wen, Yin, Zhang, Zhao, Zhang and Wei, "Revisiting Matrix Sketching in Linear Bandits:
        Achieving Sublinear Regret via Dyadic Block Sketching", ICLR 2026.
    """
    sketch = sketches.dyadic(sketch_size, ridge, budget, compensate)
    return linear_policy(sketch, optimism(), beta, prior_mean=prior_mean)


def psi_ucb(
    sketch_size: int = 32,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """PSI-LinUCB: OFUL on `sketches.projector_splitting`. It has no regret bound.

    Args:
        sketch_size: r, the rank that is kept.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        prior_mean: (d,): where the estimate starts.

    Returns:
        A policy.

    Examples:
        >>> policy = js.psi_ucb()
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Shustova and others, arXiv:2510.19349.
    """
    sketch = sketches.projector_splitting(sketch_size, ridge)
    return linear_policy(sketch, optimism(), beta, prior_mean=prior_mean)
