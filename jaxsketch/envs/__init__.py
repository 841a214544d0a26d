"""Environments, which make the rounds that a policy plays.

A round depends only on the seed and the round's number, unless the environment reacts to actions.
"""

from jaxsketch.envs.arrays import from_arrays
from jaxsketch.envs.base import Environment, Round
from jaxsketch.envs.labelled import classification, embeddings, multiclass, regression
from jaxsketch.envs.logged import replay
from jaxsketch.envs.rated import ratings
from jaxsketch.envs.reacting import fatigue, no_repeats
from jaxsketch.envs.synthetic import fixed, linear

__all__ = [
    "Environment",
    "Round",
    "classification",
    "embeddings",
    "fatigue",
    "fixed",
    "from_arrays",
    "linear",
    "multiclass",
    "no_repeats",
    "ratings",
    "regression",
    "replay",
]
