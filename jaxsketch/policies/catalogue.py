"""The policies that `sweep` and the command know by name."""

from collections.abc import Callable
from typing import Any

from jaxsketch.policies.classic import greedy, linear_ts, oful, sketched_ts, soful
from jaxsketch.policies.uniform import uniform

_CONSTRUCTORS = (oful, linear_ts, soful, sketched_ts, greedy, uniform)

NAMED: dict[str, Callable[..., Any]] = {make.__name__: make for make in _CONSTRUCTORS}
