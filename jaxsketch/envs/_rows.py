"""A table of features, dense or sparse, from which a round takes some rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import _checks
from jaxsketch._pytree import pytree, static
from jaxsketch.envs.base import as_floats, known_finite

_MOST_EIGENVALUES = 256  # Of a table too large to decompose whole.


@pytree
class DenseRows:
    values: Array  # (n, d)
    finite: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def take(self, index: Array) -> Array:
        index = lax.optimization_barrier(index)  # Or XLA works it out anew for each column.
        return self.values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def on_host(self) -> Any:
        return np.asarray(self.values, np.float64)


@pytree
class SparseRows:
    """Compressed sparse rows. A row is made dense only when it is taken."""

    values: Array  # (nonzeros + longest,)
    columns: Array  # (nonzeros + longest,)
    starts: Array  # (n + 1,)
    longest: int = static()
    shape: tuple[int, int] = static()
    finite: bool = static()

    def take(self, index: Array) -> Array:
        entries = self.starts[index, None] + jnp.arange(self.longest)
        values = jnp.where(entries < self.starts[index + 1, None], self.values[entries], 0)
        rows = jnp.zeros((len(index), self.shape[1]), values.dtype)
        return rows.at[jnp.arange(len(index))[:, None], self.columns[entries]].add(values)

    def on_host(self) -> Any:
        from scipy import sparse

        values, columns = (np.asarray(a)[: -self.longest] for a in (self.values, self.columns))
        return sparse.csr_array((values, columns, np.asarray(self.starts)), self.shape, np.float64)


Rows = DenseRows | SparseRows


def as_rows(features: Any) -> Rows:
    """From an array, a DataFrame or a SciPy sparse matrix."""
    if not hasattr(features, "tocsr"):
        values = as_floats("features", features, ndim=2)
        return DenseRows(values, known_finite(values))
    matrix = features.tocsr()
    longest = int(np.diff(matrix.indptr).max(initial=1))
    values = as_floats("features", np.pad(matrix.data, (0, longest)), ndim=1)
    columns = jnp.asarray(np.pad(matrix.indices, (0, longest)), jnp.int32)
    starts = jnp.asarray(matrix.indptr, jnp.int32)
    return SparseRows(values, columns, starts, longest, tuple(matrix.shape), known_finite(values))


def check_one_per_row(name: str, values: Any, rows: Rows) -> None:
    if np.shape(values) != rows.shape[:1]:
        raise ValueError(
            f"{name} must hold one value for each of the {rows.shape[0]} rows, "
            f"got shape {np.shape(values)}."
        )


def class_codes(labels: Any, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each row's position among them."""
    if _checks.is_traced(labels):
        raise ValueError("labels set the number of arms, so they cannot be traced.")
    labels = np.asarray(labels)
    check_one_per_row("labels", labels, rows)
    if (labels != labels).any():
        raise ValueError(f"labels has no value at index {int(np.argmax(labels != labels))}.")
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"A bandit needs two classes or more, but every label is {classes[0]}.")
    return classes, codes


def longest_row(rows: Rows) -> float:
    matrix = rows.on_host()
    return float(np.sqrt(np.nanmax((matrix * matrix).sum(axis=1))))


def spectrum(rows: Rows) -> np.ndarray:
    """Eigenvalues of the mean of xx', descending; only the largest, for a large table."""
    if not rows.finite:
        return np.empty(0)
    matrix = rows.on_host()
    if min(matrix.shape) <= 2048:
        gram = matrix.T @ matrix if matrix.shape[1] <= matrix.shape[0] else matrix @ matrix.T
        values = np.linalg.eigvalsh(gram.toarray() if hasattr(gram, "toarray") else gram)[::-1]
    else:
        from sklearn.utils.extmath import randomized_svd

        values = randomized_svd(matrix, _MOST_EIGENVALUES, n_iter=2, random_state=0)[1] ** 2
    return np.maximum(values, 0) / matrix.shape[0]
