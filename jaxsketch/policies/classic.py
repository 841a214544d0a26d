"""The paper's four policies, and the greedy baseline."""

from typing import Any

import jax

from jaxsketch.policies.exploration import Distribution, optimism, thompson
from jaxsketch.policies.linear import LinearPolicy, linear_policy
from jaxsketch.sketches import exact, frequent_directions


def oful(ridge: Any = 1.0, beta: Any = 1.0, *, discount: Any = None) -> LinearPolicy:
    """OFUL (Abbasi-Yadkori, Pál and Szepesvári): optimism, with the whole matrix."""
    return linear_policy(exact(ridge, can_forget=discount is not None), optimism(), beta, discount)


def linear_ts(
    ridge: Any = 1.0,
    beta: Any = 1.0,
    *,
    discount: Any = None,
    distribution: Distribution = jax.random.normal,
) -> LinearPolicy:
    """Linear Thompson sampling (Agrawal and Goyal), with the whole matrix."""
    sketch = exact(ridge, can_forget=discount is not None)
    return linear_policy(sketch, thompson(distribution), beta, discount)


def soful(
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    compensate: bool = False,
    *,
    discount: Any = None,
) -> LinearPolicy:
    """OFUL on a Frequent Directions sketch. See `frequent_directions` and `linear_policy`."""
    sketch = frequent_directions(sketch_size, ridge, block, capacity, compensate)
    return linear_policy(sketch, optimism(), beta, discount)


def sketched_ts(
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = 1,
    capacity: int | None = None,
    compensate: bool = False,
    *,
    discount: Any = None,
    distribution: Distribution = jax.random.normal,
) -> LinearPolicy:
    """Thompson sampling on a Frequent Directions sketch. It explores off the sketch's span too."""
    sketch = frequent_directions(sketch_size, ridge, block, capacity, compensate)
    return linear_policy(sketch, thompson(distribution), beta, discount)


def greedy(ridge: Any = 1.0) -> LinearPolicy:
    """Exact ridge regression that never explores."""
    return oful(ridge, beta=0.0)
