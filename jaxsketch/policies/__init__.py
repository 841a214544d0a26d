"""Policies, and the parts that they are made of."""

from jaxsketch.policies.base import Policy, best_arm
from jaxsketch.policies.classic import greedy, linear_ts, oful, sketched_ts, soful
from jaxsketch.policies.delayed import delayed
from jaxsketch.policies.exploration import Exploration, optimism, thompson
from jaxsketch.policies.gradient import epsilon_greedy, square_cb
from jaxsketch.policies.linear import linear_policy
from jaxsketch.policies.mlp import mlp_ts, mlp_ucb
from jaxsketch.policies.neural import neural_ts, neural_ucb
from jaxsketch.policies.per_arm import per_arm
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

__all__ = [
    "Exploration",
    "Policy",
    "adaptive_soful",
    "adaptive_ts",
    "best_arm",
    "cbrap",
    "cbscfd",
    "delayed",
    "diagonal_ucb",
    "epsilon_greedy",
    "greedy",
    "isvd_ucb",
    "linear_policy",
    "linear_ts",
    "mlp_ts",
    "mlp_ucb",
    "neural_ts",
    "neural_ucb",
    "oful",
    "optimism",
    "per_arm",
    "sketched_ts",
    "sketched_ucb",
    "soful",
    "square_cb",
    "thompson",
    "uniform",
]
