"""Logistic bandits, for clicks and other rewards from 0 to 1."""

from jax.typing import ArrayLike

from jaxsketch import estimators, sketches
from jaxsketch.policies.compose import Composed, compose
from jaxsketch.policies.exploration import optimism, thompson
from jaxsketch.sketches.base import Sketch


def logistic_ucb(
    sketch_size: ArrayLike | None = 32,
    ridge: ArrayLike = 2.0,
    beta: ArrayLike = 0.7,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    compensation: ArrayLike = 0.05,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    base_rate: ArrayLike = 0.5,
) -> Composed:
    """Optimism about the probability of a click. See `estimators.logistic`.

    The defaults suit arms of length 1, at any base rate. No regret bound is proved for it.

    Args:
        sketch_size: m, or None for the exact matrix. It may be traced, given `capacity`.
        ridge: λ > 0, the prior precision of each weight. It may be traced.
        beta: how many standard deviations to add to a probability. It may be traced.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensation: the share of the total shrinkage that is added to the ridge.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the weights start, and where a discount returns them.
        base_rate: the prior click probability of an arm of zeros.

    Returns:
        A policy, for rewards from 0 to 1.

    Examples:
        >>> policy = js.logistic_ucb(sketch_size=None)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 1.0)
        >>> round(policy.predict(state, jnp.eye(2)).mean[0].item(), 2)
        0.91
    """
    sketch = _sketch(sketch_size, ridge, block, capacity, compensation, discount)
    priors = {"prior_mean": prior_mean, "base_rate": base_rate}
    return compose(estimators.logistic(sketch, discount=discount, **priors), optimism(), beta)


def logistic_ts(
    sketch_size: ArrayLike | None = 32,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 0.1,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    compensation: ArrayLike = 0.05,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    base_rate: ArrayLike = 0.5,
) -> Composed:
    """Thompson sampling on the probability of a click. See `estimators.logistic`.

    The defaults suit arms of length 1, at any base rate. No regret bound is proved for it.

    Args:
        sketch_size: m, or None for the exact matrix. It may be traced, given `capacity`.
        ridge: λ > 0, the prior precision of each weight. It may be traced.
        beta: scales the spread of the draws; 1 is the posterior's own. It may be traced.
        block: the number of rows between two shrinks, as in `logistic_ucb`.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensation: the share of the total shrinkage that is added to the ridge.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the weights start, and where a discount returns them.
        base_rate: the prior click probability of an arm of zeros.

    Returns:
        A policy, for rewards from 0 to 1.

    Examples:
        >>> policy = js.logistic_ts(sketch_size=None, base_rate=0.1)
        >>> print(np.float64(policy.predict(policy.init(2), jnp.eye(2)).mean).round(2))
        [0.1 0.1]
    """
    sketch = _sketch(sketch_size, ridge, block, capacity, compensation, discount)
    priors = {"prior_mean": prior_mean, "base_rate": base_rate}
    return compose(estimators.logistic(sketch, discount=discount, **priors), thompson(), beta)


def _sketch(
    size: ArrayLike | None,
    ridge: ArrayLike,
    block: int | str,
    capacity: int | None,
    compensation: ArrayLike,
    discount: ArrayLike | None,
) -> Sketch:
    if size is None:
        return sketches.exact(ridge, can_forget=discount is not None)
    return sketches.partly_compensated(size, ridge, block, capacity, compensation)
