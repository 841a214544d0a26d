"""Policies built on ridge regression: OFUL, linear Thompson sampling, and their sketched forms."""

import jax
from jax.typing import ArrayLike

from jaxsketch import estimators
from jaxsketch.policies.compose import Beta, Composed, compose
from jaxsketch.policies.exploration import Exploration, optimism, thompson
from jaxsketch.sketches import Sketch, exact, frequent_directions
from jaxsketch.sketches.base import Distribution


def linear_policy(
    sketch: Sketch,
    exploration: Exploration,
    beta: Beta = 1.0,
    discount: ArrayLike | None = None,
    *,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """A policy that does ridge regression with any sketch and any way to explore.

    Args:
        sketch: summarises the chosen arms, and holds the ridge.
        exploration: a way to explore, as in `compose`.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.linear_policy(js.sketches.diagonal(), js.thompson(), beta=0.3)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]
    """
    estimator = estimators.ridge(sketch, discount=discount, prior_mean=prior_mean)
    return compose(estimator, exploration, beta)


def oful(
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """OFUL: optimism with exact ridge regression.

    It plays the arm with the highest x'w + β‖x‖, where w is the ridge estimate and the norm is that
    of V⁻¹. A round costs O(d²) for each arm, and O(d³) with a discount.

    Args:
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.oful(ridge=1.0)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Abbasi-Yadkori, Pál and Szepesvári, "Improved Algorithms for Linear Stochastic Bandits",
        2011.
    """
    sketch = exact(ridge, can_forget=discount is not None)
    return linear_policy(sketch, optimism(), beta, discount, prior_mean=prior_mean)


def linear_ts(
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    *,
    discount: ArrayLike | None = None,
    distribution: Distribution = jax.random.normal,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """Linear Thompson sampling with exact ridge regression.

    It plays the best arm for a weight vector that is drawn around the ridge estimate, with
    covariance β²V⁻¹.

    Args:
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        distribution: draws the noise, as in `thompson`.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.linear_ts(beta=0.3)
        >>> chances = policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2))
        >>> print(np.float64(chances).round(1))
        [0.5 0.5]

    References:
        Agrawal and Goyal, "Thompson Sampling for Contextual Bandits with Linear Payoffs", 2013.
    """
    sketch = exact(ridge, can_forget=discount is not None)
    return linear_policy(sketch, thompson(distribution), beta, discount, prior_mean=prior_mean)


def soful(
    sketch_size: ArrayLike,
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    compensate: bool = False,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """SOFUL: OFUL with a Frequent Directions sketch in place of the whole matrix.

    Its state takes O(md) memory. A direction that the sketch drops looks unexplored again, and
    biases the estimate.

    Args:
        sketch_size: m. The sketch is exact while the chosen arms have rank below m. It may be
            traced, given `capacity`.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensate: add the total shrinkage to the ridge.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.soful(sketch_size=2)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits through Matrix Sketching",
        2019.
    """
    sketch = frequent_directions(sketch_size, ridge, block, capacity, compensate)
    return linear_policy(sketch, optimism(), beta, discount, prior_mean=prior_mean)


def sketched_ts(
    sketch_size: ArrayLike,
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    compensate: bool = False,
    *,
    discount: ArrayLike | None = None,
    distribution: Distribution = jax.random.normal,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """Linear Thompson sampling with a Frequent Directions sketch.

    Unlike the printed algorithm, it also adds noise outside the span of the sketch's rows, so that
    it explores new directions.

    Args:
        sketch_size: m. The sketch is exact while the chosen arms have rank below m. It may be
            traced, given `capacity`.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensate: add the total shrinkage to the ridge.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        distribution: draws the noise, as in `thompson`.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.sketched_ts(sketch_size=1)
        >>> chances = policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2))
        >>> print(np.float64(chances).round(1))
        [0.5 0.5]

    References:
        Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits through Matrix Sketching",
        2019.
    """
    sketch = frequent_directions(sketch_size, ridge, block, capacity, compensate)
    return linear_policy(sketch, thompson(distribution), beta, discount, prior_mean=prior_mean)


def greedy(ridge: ArrayLike = 1.0, *, prior_mean: ArrayLike | None = None) -> Composed:
    """Exact ridge regression that never explores.

    Args:
        ridge: λ > 0. It may be traced.
        prior_mean: (d,): where the estimate starts.

    Returns:
        A policy.

    Examples:
        >>> policy = js.greedy(prior_mean=[0.0, 1.0])
        >>> chances = policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2))
        >>> print(np.float64(chances).round(1))
        [0. 1.]
    """
    return oful(ridge, beta=0.0, prior_mean=prior_mean)
