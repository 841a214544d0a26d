"""SOFUL's successors and rivals. Each is `linear_policy` on another sketch."""

from typing import Any

import jax

from jaxsketch import sketches
from jaxsketch.policies.classic import soful
from jaxsketch.policies.exploration import Distribution, optimism, thompson
from jaxsketch.policies.linear import LinearPolicy, linear_policy
from jaxsketch.policies.radii import Radius


def cbscfd(
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    discount: Any = None,
) -> LinearPolicy:
    """CBSCFD (Chen, Luo, Zhang, Yu and Lian): SOFUL with the shrinkage added to the ridge."""
    if isinstance(beta, Radius):
        beta = beta.resolve("cbscfd")
    return soful(sketch_size, ridge, beta, block, capacity, compensate=True, discount=discount)


def adaptive_soful(
    budget: Any = 1.0,
    capacity: int = 64,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = "size",
    compensate: bool = False,
    *,
    initial_size: int = 2,
    discount: Any = None,
) -> LinearPolicy:
    """SOFUL on a sketch that grows to keep its error within `budget`. See `sketches.adaptive`."""
    sketch = sketches.adaptive(
        budget, capacity, ridge, block, compensate, initial_size=initial_size
    )
    return linear_policy(sketch, optimism(), beta, discount)


def adaptive_ts(
    budget: Any = 1.0,
    capacity: int = 64,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = "size",
    compensate: bool = False,
    *,
    initial_size: int = 2,
    discount: Any = None,
    distribution: Distribution = jax.random.normal,
) -> LinearPolicy:
    """Thompson sampling on the sketch of `adaptive_soful`."""
    sketch = sketches.adaptive(
        budget, capacity, ridge, block, compensate, initial_size=initial_size
    )
    return linear_policy(sketch, thompson(distribution), beta, discount)


def cbrap(
    sketch_size: int, ridge: Any = 1.0, beta: Any = 1.0, *, discount: Any = None
) -> LinearPolicy:
    """CBRAP (Yu, Lyu and King): OFUL after a fixed random projection to `sketch_size` features."""
    sketch = sketches.random_projection(sketch_size, ridge, can_forget=discount is not None)
    return linear_policy(sketch, optimism(), beta, discount)


def diagonal_ucb(ridge: Any = 1.0, beta: Any = 1.0, *, discount: Any = None) -> LinearPolicy:
    """OFUL with the diagonal of its matrix, for both the estimate and the widths."""
    return linear_policy(sketches.diagonal(ridge), optimism(), beta, discount)


def isvd_ucb(
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    *,
    discount: Any = None,
) -> LinearPolicy:
    """OFUL on an incremental truncated SVD. See `sketches.truncated_svd`."""
    sketch = sketches.truncated_svd(sketch_size, ridge, block, capacity)
    return linear_policy(sketch, optimism(), beta, discount)
