"""Linear policies that use other sketches or other estimates than SOFUL's."""

import jax
from jax.typing import ArrayLike

from jaxsketch import estimators, sketches
from jaxsketch.estimators._training import Optimizer
from jaxsketch.estimators.revisiting import revisiting
from jaxsketch.policies import exploration as rules
from jaxsketch.policies.classic import linear_policy, soful
from jaxsketch.policies.compose import Beta, Composed, compose
from jaxsketch.policies.exploration import optimism, thompson
from jaxsketch.policies.radii import Radius
from jaxsketch.sketches.base import Distribution


def sketched_ucb(
    sketch_size: ArrayLike = 16,
    ridge: ArrayLike = 0.5,
    beta: ArrayLike = 0.3,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    compensation: ArrayLike = 0.05,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """Optimism with recursive least squares, in which a sketch sets only the size of each step.

    The sketch's error therefore slows the learning, but does not bias the estimate. While the
    sketch has lost nothing, its means and widths are those of `oful`. The radius is `beta`, but it
    grows for an arm that is far less known than those being played, so that no arm is given up for
    good. The defaults suit arms of length 1 and rewards of about 1. For a Thompson sampling form,
    pass its `estimator` to `compose`.

    The idea of a sketch as a preconditioner comes from the sketched online Newton step. The step,
    the optimism and the compensation were chosen here, with no claim of novelty. No regret bound is
    proved.

    Args:
        sketch_size: m. The sketch is exact while the chosen arms have rank below m. It may be
            traced, given `capacity`.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        compensation: the share of the total shrinkage that is added to the ridge.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.sketched_ucb()
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [2. 0.]

    References:
        Luo, Agarwal, Cesa-Bianchi and Langford, "Efficient Second Order Online Learning by
        Sketching", 2016.
    """
    sketch = sketches.partly_compensated(sketch_size, ridge, block, capacity, compensation)
    return compose(revisiting(sketch, discount=discount, prior_mean=prior_mean), optimism(), beta)


def cbscfd(
    sketch_size: ArrayLike,
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """CBSCFD: SOFUL with the total shrinkage added to the ridge.

    It equals `soful` with `block="size"` and `compensate=True`, except that its own radius is
    CBSCFD's. That radius is as other projects report it, with a rank of m + block - 1.

    By default it shrinks after every m rows. BanditKit's version waits until it holds 2m rows, so
    that one first shrinks at row 2m and then after every m + 1 rows.

    Args:
        sketch_size: m. The sketch is exact while the chosen arms have rank below m. It may be
            traced, given `capacity`.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.cbscfd(sketch_size=2)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Chen, Luo, Zhang, Yu and Lian, "Efficient and Robust High-Dimensional Linear Contextual
        Bandits", IJCAI 2020.
    """
    if isinstance(beta, Radius):
        beta = beta.resolve("cbscfd")
    return soful(
        sketch_size, ridge, beta, block, capacity, True, discount=discount, prior_mean=prior_mean
    )


def adaptive_soful(
    budget: ArrayLike = 1.0,
    capacity: int = 64,
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    block: int | str = "size",
    compensate: bool = False,
    *,
    initial_size: int = 2,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """SOFUL with a sketch that doubles its size to keep its error within `budget`.

    A budget near the ridge keeps every squared width within a factor of about 2 of the exact one.
    See `sketches.adaptive`. Only the idea of doubling comes from the paper below. Here one sketch
    grows in place, and that paper's regret bound is not claimed.

    Args:
        budget: the error to tolerate in any eigenvalue of X'X. It may be traced.
        capacity: the size at which doubling stops. Time and memory are those of this size.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        block: the number of rows between two shrinks; "size" means `capacity`.
        compensate: add the total shrinkage to the ridge.
        initial_size: the size to start from.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.adaptive_soful(budget=0.5, capacity=4)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Wen, Yin, Zhang, Zhao, Zhang and Wei, on Dyadic Block Sketching, arXiv:2410.10258.
    """
    sketch = sketches.adaptive(
        budget, capacity, ridge, block, compensate, initial_size=initial_size
    )
    return linear_policy(sketch, optimism(), beta, discount, prior_mean=prior_mean)


def adaptive_ts(
    budget: ArrayLike = 1.0,
    capacity: int = 64,
    ridge: ArrayLike = 1.0,
    beta: Beta = 1.0,
    block: int | str = "size",
    compensate: bool = False,
    *,
    initial_size: int = 2,
    discount: ArrayLike | None = None,
    distribution: Distribution = jax.random.normal,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """Thompson sampling on the sketch of `adaptive_soful`.

    Args:
        budget: the error to tolerate in any eigenvalue of X'X. It may be traced.
        capacity: the size at which doubling stops. Time and memory are those of this size.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced, or a radius from `theory`.
        block: the number of rows between two shrinks; "size" means `capacity`.
        compensate: add the total shrinkage to the ridge.
        initial_size: the size to start from.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        distribution: draws the noise, as in `thompson`.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.adaptive_ts(budget=0.5, capacity=4)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Wen, Yin, Zhang, Zhao, Zhang and Wei, on Dyadic Block Sketching, arXiv:2410.10258.
    """
    sketch = sketches.adaptive(
        budget, capacity, ridge, block, compensate, initial_size=initial_size
    )
    return linear_policy(sketch, thompson(distribution), beta, discount, prior_mean=prior_mean)


def cbrap(
    sketch_size: int,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 1.0,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """CBRAP: OFUL on a fixed random projection of the arms.

    Unlike in the paper, β is a constant that you tune.

    Args:
        sketch_size: the number of features to project to.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> js.cbrap(4).init(100, key=jax.random.key(0)).sketch.projection.shape
        (4, 100)

    References:
        Yu, Lyu and King, "CBRAP: Contextual Bandits with RAndom Projection", AAAI 2017.
    """
    sketch = sketches.random_projection(sketch_size, ridge, can_forget=discount is not None)
    return linear_policy(sketch, optimism(), beta, discount, prior_mean=prior_mean)


def diagonal_ucb(
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 1.0,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """OFUL that keeps only the diagonal of its matrix, for both the estimate and the widths.

    Args:
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.diagonal_ucb()
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Abbasi-Yadkori, Pál and Szepesvári, "Improved Algorithms for Linear Stochastic Bandits",
        2011.
    """
    return linear_policy(
        sketches.diagonal(ridge), optimism(), beta, discount, prior_mean=prior_mean
    )


def isvd_ucb(
    sketch_size: ArrayLike,
    ridge: ArrayLike = 1.0,
    beta: ArrayLike = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    *,
    discount: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """OFUL with an incremental truncated SVD as its sketch. See `sketches.truncated_svd`.

    Args:
        sketch_size: m. The sketch is exact while the chosen arms have rank below m. It may be
            traced, given `capacity`.
        ridge: λ > 0. It may be traced.
        beta: how much to explore: a number, which may be traced.
        block: the number of rows between two shrinks, or "size" for m. A round costs O(m²d) with 1
            and O(md) with "size". Either way, a row counts in the very next decision.
        capacity: the number of rows to pad to, so that several sizes share one shape.
        discount: the factor that multiplies past rounds' weight at each update, or None for 1.
        prior_mean: (d,): where the estimate starts, and where a discount returns it.

    Returns:
        A policy.

    Examples:
        >>> policy = js.isvd_ucb(sketch_size=2)
        >>> state = policy.update(policy.init(2), jnp.eye(2), 0, 3.0)
        >>> print(np.float64(policy.predict(state, jnp.eye(2)).mean).round(2))
        [1.5 0. ]

    References:
        Abbasi-Yadkori, Pál and Szepesvári, "Improved Algorithms for Linear Stochastic Bandits",
        2011.
    """
    sketch = sketches.truncated_svd(sketch_size, ridge, block, capacity)
    return linear_policy(sketch, optimism(), beta, discount, prior_mean=prior_mean)


def epsilon_greedy(
    epsilon: ArrayLike = 0.05,
    learning_rate: ArrayLike = 0.1,
    optimizer: Optimizer = "adagrad",
    *,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """ε-greedy: play a uniformly random arm with probability ε, and otherwise the best estimate.

    The estimate is a linear model that takes one gradient step a round.

    Args:
        epsilon: ε, from 0 to 1. It may be traced.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        prior_mean: (d,): where the estimate starts.

    Returns:
        A policy.

    Examples:
        >>> policy = js.epsilon_greedy(0.2, prior_mean=[0.0, 1.0])
        >>> chances = policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2))
        >>> print(np.float64(chances).round(1))
        [0.1 0.9]
    """
    estimator = estimators.gradient(learning_rate, optimizer, prior_mean=prior_mean)
    return compose(estimator, rules.epsilon(epsilon))


def square_cb(
    gamma: ArrayLike = 300.0,
    learning_rate: ArrayLike = 0.1,
    optimizer: Optimizer = "adagrad",
    *,
    prior_mean: ArrayLike | None = None,
) -> Composed:
    """SquareCB: play each arm with a probability that falls with its gap to the best estimate.

    See `inverse_gap`. The regression oracle is a linear model that takes one gradient step a round.

    Args:
        gamma: γ ≥ 0; a larger one explores less. It may be traced.
        learning_rate: given to `optimizer`. It may be traced.
        optimizer: the name of an Optax optimiser, a function from a learning rate to one, or an
            optimiser that is already built, which ignores `learning_rate`.
        prior_mean: (d,): where the estimate starts.

    Returns:
        A policy.

    Examples:
        >>> policy = js.square_cb(3.0, prior_mean=[0.0, 1.0])
        >>> chances = policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2))
        >>> print(np.float64(chances).round(1))
        [0.2 0.8]

    References:
        Foster and Rakhlin, "Beyond UCB: Optimal and Efficient Contextual Bandits with Regression
        Oracles", 2020.
    """
    estimator = estimators.gradient(learning_rate, optimizer, prior_mean=prior_mean)
    return compose(estimator, rules.inverse_gap(gamma))
