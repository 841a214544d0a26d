"""The diagnostic `covariance_error`, ‖X'X - B'B‖, for which a run keeps X'X beside its policy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import decomposition, matmul, weighted, working_dtype
from jaxsketch._simulation._records import Asked
from jaxsketch.arms import dense
from jaxsketch.envs.base import Environment, probe
from jaxsketch.estimators.base import Feedback
from jaxsketch.policies.compose import Composed

NAME = "covariance_error"

_eigenvalues = decomposition(jnp.linalg.eigvalsh)


class Covariance(NamedTuple):
    """X'X, and the rounds after which its error is wanted, since each of those costs O(d³)."""

    gram: Array  # (d, d)
    every: Any = 1
    horizon: Any = 0

    def added(self, feedback: Feedback) -> "Covariance":
        row = weighted(
            dense(feedback.arms[feedback.action]).astype(self.gram.dtype), feedback.weight
        )
        return self._replace(gram=self.gram + jnp.outer(row, row))

    def error(self, policy: Composed, state: Any, played: Array) -> Array:
        def spectral_norm() -> Array:
            rows = policy.sketch.rows(state.sketch, len(self.gram))
            return jnp.abs(_eigenvalues(self.gram - matmul(rows.T, rows))).max()

        is_wanted = (played % self.every == 0) | (played == self.horizon)
        return lax.cond(is_wanted, spectral_norm, lambda: jnp.zeros_like(self.gram[0, 0]))


def is_asked(asked: Asked) -> bool:
    return NAME in asked and asked[NAME] is None


def is_offered(policy: Any) -> bool:
    """Whether the policy's sketch is of the played arms, just as they came."""
    estimator: Any = policy.estimator if isinstance(policy, Composed) else None
    return getattr(estimator, "sketches_arms", False) and estimator.discount is None


def first_gram(env: Environment) -> Array:
    arms = probe(env).arms
    return jnp.zeros((arms.shape[1],) * 2, working_dtype(arms.dtype))
