"""The policies that `sweep` and the command know by name."""

from collections.abc import Callable
from typing import Any

from jaxsketch.policies.classic import greedy, linear_ts, oful, sketched_ts, soful
from jaxsketch.policies.gradient import epsilon_greedy, square_cb
from jaxsketch.policies.mlp import mlp_ts, mlp_ucb
from jaxsketch.policies.recursive import sketched_ucb
from jaxsketch.policies.uniform import uniform
from jaxsketch.policies.variants import (
    adaptive_soful,
    adaptive_ts,
    cbrap,
    cbscfd,
    diagonal_ucb,
    isvd_ucb,
)

_CONSTRUCTORS = (
    oful,
    linear_ts,
    soful,
    sketched_ts,
    greedy,
    uniform,
    sketched_ucb,
    cbscfd,
    adaptive_soful,
    adaptive_ts,
    cbrap,
    diagonal_ucb,
    isvd_ucb,
    epsilon_greedy,
    square_cb,
    mlp_ucb,
    mlp_ts,
)

NAMED: dict[str, Callable[..., Any]] = {make.__name__: make for make in _CONSTRUCTORS}
