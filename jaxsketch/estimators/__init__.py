"""Estimators of the rewards. Each works with any sketch and any way to explore."""

from jaxsketch.estimators.base import Belief, Estimator
from jaxsketch.estimators.counts import beta_bernoulli, counts, importance_weighted
from jaxsketch.estimators.gradient import gradient
from jaxsketch.estimators.logistic import logistic
from jaxsketch.estimators.neural import neural
from jaxsketch.estimators.recursive import recursive
from jaxsketch.estimators.ridge import ridge
from jaxsketch.estimators.self_tuning import self_tuning

__all__ = [
    "Belief",
    "Estimator",
    "beta_bernoulli",
    "counts",
    "gradient",
    "importance_weighted",
    "logistic",
    "neural",
    "recursive",
    "ridge",
    "self_tuning",
]
