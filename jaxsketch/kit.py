"""The building blocks of the built-in parts, for writing your own."""

from jaxsketch._core._clock import Clocked, tick
from jaxsketch._core._pytree import pytree, static
from jaxsketch._core._transforms import no_derivative
from jaxsketch.arms import check_arms, dense, dot
from jaxsketch.estimators.base import Batch, Feedback
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import FullPolicy, Prediction
from jaxsketch.policies.choice import usable

__all__ = [
    "Batch",
    "Clocked",
    "Feedback",
    "FullPolicy",
    "Prediction",
    "adapt",
    "check_arms",
    "dense",
    "dot",
    "no_derivative",
    "pytree",
    "static",
    "tick",
    "usable",
]
