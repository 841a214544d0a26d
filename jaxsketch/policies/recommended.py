"""The general choice."""

from typing import Any

from jaxsketch.policies.classic import soful
from jaxsketch.policies.linear import LinearPolicy


def sketched_ucb(
    sketch_size: Any = 32,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    block: int | str = "size",
    capacity: int | None = None,
    *,
    discount: Any = None,
) -> LinearPolicy:
    """Optimism on a compensated, blocked sketch."""
    return soful(sketch_size, ridge, beta, block, capacity, compensate=True, discount=discount)
