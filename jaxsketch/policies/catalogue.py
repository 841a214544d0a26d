"""The policies that `sweep` and the command take by name, and their revisions in stored sweeps."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxsketch.policies.auto import auto, auto_ts
from jaxsketch.policies.classic import greedy, linear_ts, oful, sketched_ts, soful
from jaxsketch.policies.context_free import beta_ts, exp3, ucb1
from jaxsketch.policies.delayed import delayed
from jaxsketch.policies.logistic import logistic_ts, logistic_ucb
from jaxsketch.policies.neural import mlp_ts, mlp_ucb
from jaxsketch.policies.per_arm import per_arm
from jaxsketch.policies.rivals import dyadic_ucb, psi_ucb
from jaxsketch.policies.uniform import uniform
from jaxsketch.policies.variants import (
    adaptive_soful,
    adaptive_ts,
    cbrap,
    cbscfd,
    diagonal_ucb,
    epsilon_greedy,
    isvd_ucb,
    sketched_ucb,
    square_cb,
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
    dyadic_ucb,
    psi_ucb,
    epsilon_greedy,
    square_cb,
    mlp_ucb,
    mlp_ts,
    ucb1,
    beta_ts,
    exp3,
    logistic_ucb,
    logistic_ts,
    auto,
    auto_ts,
)

NAMED: dict[str, Callable[..., Any]] = {make.__name__: make for make in _CONSTRUCTORS}
_WRAPPERS: dict[str, Callable[..., Any]] = {"per_arm": per_arm, "delayed": delayed}

# A revision starts at 1. Raise it when a correction changes the numbers, or the meaning of the
# state: stored chunks then run again. So they do for a new argument, unless it is None or False.
REVISIONS = {
    # The rounding in Frequent Directions was corrected.
    **dict.fromkeys(("soful", "sketched_ts", "cbscfd", "isvd_ucb"), 2),
    **dict.fromkeys(("adaptive_soful", "adaptive_ts", "mlp_ucb", "mlp_ts"), 2),
    "sketched_ucb": 4,  # Its radius grows for a neglected arm.
    **dict.fromkeys(("auto", "auto_ts"), 5),  # Each column has its own unit.
}
# How much to raise the revision of any policy in which this argument is set.
_CORRECTIONS = {"discount": 1}


def name_of(function: object) -> str | None:
    """The name of a built-in constructor or wrapper, or None for any other function."""
    return next((name for name, own in (NAMED | _WRAPPERS).items() if own is function), None)


def revision(name: str, arguments: Mapping[str, Any]) -> int:
    more = (count for key, count in _CORRECTIONS.items() if arguments.get(key) is not None)
    return REVISIONS.get(name, 1) + sum(more)
