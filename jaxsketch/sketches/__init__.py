"""Sketches, which are summaries of X'X. Each works alone, and inside any estimator."""

from jaxsketch.sketches.adaptive import adaptive
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.diagonal import diagonal
from jaxsketch.sketches.diagonal_low_rank import diagonal_low_rank
from jaxsketch.sketches.dyadic import dyadic
from jaxsketch.sketches.exact import exact
from jaxsketch.sketches.frequent_directions import frequent_directions, partly_compensated
from jaxsketch.sketches.low_rank import LowRank
from jaxsketch.sketches.projector_splitting import projector_splitting
from jaxsketch.sketches.random_projection import random_projection
from jaxsketch.sketches.truncated_svd import truncated_svd

__all__ = [
    "LowRank",
    "Sketch",
    "adaptive",
    "diagonal",
    "diagonal_low_rank",
    "dyadic",
    "exact",
    "frequent_directions",
    "partly_compensated",
    "projector_splitting",
    "random_projection",
    "truncated_svd",
]
