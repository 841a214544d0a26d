"""Policies that need no tuning."""

from jax.typing import ArrayLike

from jaxsketch import estimators, sketches
from jaxsketch.estimators.base import Estimator
from jaxsketch.policies.compose import Composed, compose
from jaxsketch.policies.exploration import optimism, thompson

_THOMPSON_SPREAD = 0.35  # Of the radius. The best of several draws explores more than one does.
_DISCOUNTED_BLOCK = 16  # The ridge ages within a block, so blocks stay short.


def auto(
    sketch_size: int | None = 32,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    columns: int | None = None,
) -> Composed:
    """Optimism that finds its own units, intercept, ridge and noise level as it plays.

    It is `estimators.self_tuning` over `sketches.diagonal_low_rank`. It takes each column in its
    own unit, and one wild value does it no lasting harm. No regret bound is proved.

    Args:
        sketch_size: m, or None for the exact matrix. With the default it is exact up to d = 32,
            which is where that costs no more.
        discount: the weight that past rounds keep at each new one; None forgets nothing.
        prior_mean: (d,): where the weights start, and where a discount returns them.
        columns: the most columns to relate at once. A round of sparse arms then costs the same at
            any d. By default all, or 1,024 if `init` is told `sparse=True`, as a run tells it.

    Returns:
        A policy. Its `summarise(state)` gives the `learnt_ridge` and the `learnt_noise`.

    Examples:
        >>> policy, arms = js.auto(), 1000 * jnp.eye(3)
        >>> policy.probabilities(jax.random.key(0), policy.init(3), arms[:2]).tolist()
        [0.5, 0.5]
    """
    return compose(_estimator(sketch_size, discount, prior_mean, columns), optimism())


def auto_ts(
    sketch_size: int | None = 32,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    columns: int | None = None,
) -> Composed:
    """`auto`, with Thompson sampling. Its choices are random, which late feedback and logs need.

    Args:
        sketch_size: m, or None for the exact matrix. With the default it is exact up to d = 32,
            which is where that costs no more.
        discount: the weight that past rounds keep at each new one; None forgets nothing.
        prior_mean: (d,): where the weights start, and where a discount returns them.
        columns: the most columns to relate at once, as in `auto`.

    Returns:
        A policy. Its `summarise(state)` gives the `learnt_ridge` and the `learnt_noise`.

    Examples:
        >>> js.auto_ts(sketch_size=8).settings()["exploration"]
        'thompson'
    """
    estimator = _estimator(sketch_size, discount, prior_mean, columns)
    return compose(estimator, thompson(), _THOMPSON_SPREAD)


def _estimator(
    size: int | None, discount: ArrayLike | None, prior_mean: ArrayLike | None, columns: int | None
) -> Estimator:
    sketch = sketches.diagonal_low_rank(size)
    if discount is not None:
        sketch = sketches.diagonal_low_rank(size, block=min(sketch.block, _DISCOUNTED_BLOCK))
    return estimators.self_tuning(sketch, discount=discount, prior_mean=prior_mean, columns=columns)
