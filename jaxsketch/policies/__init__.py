"""Policies, and the parts that they are made of."""

from jaxsketch.policies.auto import auto, auto_ts
from jaxsketch.policies.base import Policy
from jaxsketch.policies.choice import best_arm
from jaxsketch.policies.classic import greedy, linear_policy, linear_ts, oful, sketched_ts, soful
from jaxsketch.policies.compose import compose
from jaxsketch.policies.context_free import beta_ts, exp3, exponential_weights, ucb1
from jaxsketch.policies.delayed import delayed
from jaxsketch.policies.exploration import Exploration, epsilon, inverse_gap, optimism, thompson
from jaxsketch.policies.logistic import logistic_ts, logistic_ucb
from jaxsketch.policies.neural import mlp_ts, mlp_ucb, neural_ts, neural_ucb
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
from jaxsketch.policies.with_features import with_features

__all__ = [
    "Exploration",
    "Policy",
    "adaptive_soful",
    "adaptive_ts",
    "auto",
    "auto_ts",
    "best_arm",
    "beta_ts",
    "cbrap",
    "cbscfd",
    "compose",
    "delayed",
    "diagonal_ucb",
    "dyadic_ucb",
    "epsilon",
    "epsilon_greedy",
    "exp3",
    "exponential_weights",
    "greedy",
    "inverse_gap",
    "isvd_ucb",
    "linear_policy",
    "linear_ts",
    "logistic_ts",
    "logistic_ucb",
    "mlp_ts",
    "mlp_ucb",
    "neural_ts",
    "neural_ucb",
    "oful",
    "optimism",
    "per_arm",
    "psi_ucb",
    "sketched_ts",
    "sketched_ucb",
    "soful",
    "square_cb",
    "thompson",
    "ucb1",
    "uniform",
    "with_features",
]
