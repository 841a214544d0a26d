"""Environments. Each draws a round from the seed and the round's number alone."""

from jaxsketch.envs.arrays import from_arrays
from jaxsketch.envs.base import Environment, Round
from jaxsketch.envs.labelled import classification, multiclass, regression
from jaxsketch.envs.logged import replay
from jaxsketch.envs.synthetic import fixed, linear

__all__ = [
    "Environment",
    "Round",
    "classification",
    "fixed",
    "from_arrays",
    "linear",
    "multiclass",
    "regression",
    "replay",
]
