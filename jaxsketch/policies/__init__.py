"""Policies, and the parts that they are made of."""

from jaxsketch.policies.base import Policy, best_arm
from jaxsketch.policies.classic import greedy, linear_ts, oful, sketched_ts, soful
from jaxsketch.policies.exploration import Exploration, optimism, thompson
from jaxsketch.policies.linear import linear_policy
from jaxsketch.policies.uniform import uniform

__all__ = [
    "Exploration",
    "Policy",
    "best_arm",
    "greedy",
    "linear_policy",
    "linear_ts",
    "oful",
    "optimism",
    "sketched_ts",
    "soful",
    "thompson",
    "uniform",
]
