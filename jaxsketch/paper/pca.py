"""Exact policies on the best subspace in hindsight."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsketch._core._linalg import matmul
from jaxsketch.policies import linear_ts, oful, with_features


def constructors(features: np.ndarray) -> dict[str, Callable[..., Any]]:
    """Return both PCA policies. They use the top eigenvectors of X'X, which a sketch estimates."""
    directions = np.linalg.svd(features, full_matrices=False)[2]
    return {
        "oful_pca": functools.partial(_on_subspace, directions, oful),
        "linear_ts_pca": functools.partial(_on_subspace, directions, linear_ts),
    }


def _on_subspace(
    directions: np.ndarray,
    exact: Callable[..., Any],
    sketch_size: Any,
    ridge: Any = 1.0,
    beta: Any = 1.0,
    capacity: int | None = None,
) -> Any:
    width = capacity or sketch_size
    kept = jnp.asarray(directions[:width]) * (jnp.arange(width) < sketch_size)[:, None]
    return with_features(exact(ridge=ridge, beta=beta), Partial(matmul, kept))
