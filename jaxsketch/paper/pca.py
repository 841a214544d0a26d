"""Exact policies on the best subspace in hindsight."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core._linalg import matmul
from jaxsketch._core._pytree import pytree
from jaxsketch.policies import Exploration, linear_policy, optimism, thompson
from jaxsketch.sketches import Sketch, exact
from jaxsketch.sketches.base import add_row


@pytree
class Subspace(Sketch[Any]):
    """Projects each row onto fixed directions, and gives it to another sketch."""

    inner: Sketch
    directions: Array  # (d, m)
    is_exact: ClassVar[bool] = True  # So that a report does not recommend hindsight as a sketch.

    def init(self, dim: int, *, key: Array | None = None, dtype: Any = None) -> Any:
        return self.inner.init(self.directions.shape[1], dtype=dtype)

    def whiten(self, state: Any, vectors: Array) -> Array:
        return self.inner.whiten(state, matmul(vectors, self.directions))

    def append(self, state: Any, vectors: Array, index: ArrayLike, weight: ArrayLike = 1) -> Any:
        return add_row(self.inner, state, matmul(vectors, self.directions), index, weight)

    def period(self, state: Any) -> int:
        return self.inner.period(state)

    def pending(self, state: Any) -> Array:
        return self.inner.pending(state)

    def compact(self, state: Any) -> Any:
        return self.inner.compact(state)


def constructors(features: np.ndarray) -> dict[str, Callable[..., Any]]:
    """Return both PCA policies. They use the top eigenvectors of X'X, which a sketch estimates."""
    directions = np.linalg.svd(features, full_matrices=False)[2].T
    return {
        "oful_pca": functools.partial(_on_subspace, directions, optimism()),
        "linear_ts_pca": functools.partial(_on_subspace, directions, thompson()),
    }


def _on_subspace(
    directions: np.ndarray,
    exploration: Exploration,
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    capacity: int | None = None,
) -> Any:
    width = capacity or sketch_size
    kept = jnp.asarray(directions[:, :width]) * (jnp.arange(width) < sketch_size)
    return linear_policy(Subspace(exact(ridge), kept), exploration, beta)
