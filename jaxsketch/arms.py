"""The sparse form of a round's arms, and operations that take arms in either form."""

from collections.abc import Iterator
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import matmul, working_dtype
from jaxsketch._core._pytree import pytree, static


@pytree
class SparseArms:
    """K rows of length `dim`, each given by the same number of entries. Make it by `sparse_arms`.

    It has an array's `shape`, `dtype`, `len` and `astype`; `arms[rows]` picks rows, and
    `arms @ weights` costs only the entries.

    Attributes:
        indices: (K, n): each entry's column. A row names a column once, except for padding.
        values: (K, n). A row with fewer entries is padded with zeros.
        dim: d.
    """

    indices: Array
    values: Array
    dim: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], self.dim)

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def __len__(self) -> int:
        return self.values.shape[0]

    def __getitem__(self, rows: Any) -> "SparseArms":
        return jax.tree.map(lambda array: jnp.asarray(array)[rows], self)

    def __iter__(self) -> Iterator["SparseArms"]:
        return (self[row] for row in range(len(self)))  # Indexing never raises IndexError in JAX.

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "Sparse arms are not an array. Use kit.dot(arms, weights), or kit.dense(arms)."
        )

    def __matmul__(self, weights: ArrayLike) -> Array:
        # Padding must stay 0, even if its column's weight is NaN or infinite.
        picked = jnp.where(self.values != 0, pick(jnp.asarray(weights), self.indices), 0)
        return jnp.sum(self.values * picked, axis=-1)

    def astype(self, dtype: DTypeLike) -> "SparseArms":
        """The same rows, with values of another type."""
        return SparseArms(jnp.asarray(self.indices), jnp.asarray(self.values, dtype), self.dim)


Arms: TypeAlias = Array | SparseArms


def sparse_arms(
    values: Any, indices: ArrayLike | None = None, dim: int | None = None
) -> SparseArms:
    """Arms in the sparse form, which every policy and sketch takes in place of a (K, d) array.

    Args:
        values: a SciPy sparse matrix or an array, (K, d); or with `indices`, the entries (K, n).
        indices: (K, n): each entry's column. Entries that share one are added. If they are
            traced, an index outside the `dim` columns makes its arm NaN.
        dim: d, which `indices` needs.

    Returns:
        The arms, padded to the longest row.

    Examples:
        >>> arms = js.sparse_arms([[1.0, 2.0], [3.0, 4.0]], [[0, 999], [7, 7]], dim=1000)
        >>> arms.shape, (arms @ jnp.ones(1000)).tolist()
        ((2, 1000), [3.0, 7.0])
    """
    if indices is None:
        return _from_matrix(values)
    values, dim = jnp.asarray(values), _checks.count("dim", dim)
    if not _checks.is_traced(indices):
        indices = np.asarray(indices)
        if outside := indices[(indices < 0) | (indices >= dim)].tolist():
            raise ValueError(f"indices must be from 0 to {dim - 1}, got {outside[0]}.")
    indices = jnp.asarray(indices)
    if values.ndim != 2 or indices.shape != values.shape or indices.dtype.kind not in "iu":
        raise ValueError(
            "values and indices must both have shape (K, n), and indices must be whole; "
            f"got {values.shape} and {indices.dtype} {indices.shape}."
        )
    values = values.astype(working_dtype(values.dtype))
    values = jnp.where((indices < 0) | (indices >= dim), jnp.nan, values)
    return SparseArms(*jax.vmap(_add_repeats)(indices.astype(jnp.int32), values), dim)


def _add_repeats(indices: Array, values: Array) -> tuple[Array, Array]:
    columns, places = jnp.unique(indices, return_inverse=True, size=len(indices))
    return columns, jnp.zeros_like(values).at[places].add(values)


def _from_matrix(values: Any) -> SparseArms:
    from scipy import sparse

    matrix = sparse.csr_array(values)
    if matrix.ndim != 2:
        raise ValueError(f"arms must have shape (K, d), got {matrix.shape}.")
    return on_host(matrix).astype(working_dtype(matrix.dtype))


def on_host(matrix: Any) -> Any:
    """The rows of a SciPy CSR matrix, as `SparseArms` that hold NumPy arrays."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    lengths = np.diff(matrix.indptr)
    filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
    indices, values = np.zeros(filled.shape, np.int32), np.zeros(filled.shape, matrix.dtype)
    indices[filled], values[filled] = matrix.indices, matrix.data
    return SparseArms(indices, values, matrix.shape[1])  # type: ignore[arg-type]


def dense(arms: Arms) -> Array:
    """Arms as an array, whichever form they have.

    Args:
        arms: (K, d), or one arm (d,).

    Returns:
        An array of that shape.

    Examples:
        >>> js.kit.dense(js.sparse_arms([[5.0]], [[1]], dim=3)).tolist()
        [[0.0, 5.0, 0.0]]
    """
    if not isinstance(arms, SparseArms):
        return jnp.asarray(arms)
    if arms.ndim > 1:
        return jax.vmap(dense)(arms)
    return jnp.zeros(arms.dim, arms.dtype).at[arms.indices].add(arms.values)


def dot(arms: Arms, weights: Array) -> Array:
    """The product of arms with a vector, at full precision on every device.

    Args:
        arms: (K, d), dense or sparse.
        weights: (d,).

    Returns:
        (K,).

    Examples:
        >>> js.kit.dot(jnp.eye(2), jnp.array([3.0, 4.0])).tolist()
        [3.0, 4.0]
    """
    return arms @ weights if isinstance(arms, SparseArms) else matmul(arms, weights)


def pick(table: Array, indices: Array) -> Array:
    """`table[indices]` for indices that are not negative, which saves a check on each."""
    return table.at[indices].get(mode="clip", wrap_negative_indices=False)


def tiled(row: Arms, count: int) -> Arms:
    """Repeat one row (d,) to make arms (count, d)."""
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, *array.shape)), row)


def entries(arms: Arms) -> Array:
    """The stored values: (K, n) for sparse arms, and (K, d) for dense ones."""
    return arms.values if isinstance(arms, SparseArms) else arms


def are_finite(arms: Arms) -> Array:
    return jnp.isfinite(entries(arms)).all(axis=-1)


def blank(arms: Arms, kept: Array) -> Arms:
    """The arms, with zeros in place of those that are not `kept`."""
    values = jnp.where(kept[..., None], entries(arms), 0).astype(arms.dtype)
    return SparseArms(arms.indices, values, arms.dim) if isinstance(arms, SparseArms) else values


def scale(arms: Arms, factors: Array) -> Arms:
    values = entries(arms) * factors[:, None]
    return SparseArms(arms.indices, values, arms.dim) if isinstance(arms, SparseArms) else values


def squared(arms: SparseArms) -> SparseArms:
    return SparseArms(arms.indices, arms.values**2, arms.dim)


def weighted_sum(weights: Array, arms: Arms) -> Array:
    if not isinstance(arms, SparseArms):
        return matmul(weights, arms)
    return jnp.zeros(arms.dim, arms.dtype).at[arms.indices].add(arms.values * weights[:, None])


def as_arms(arms: Any) -> Arms:
    """Convert a list or a SciPy sparse matrix to arms that `jit` can take."""
    if isinstance(arms, SparseArms | jax.Array | np.ndarray):
        return arms  # type: ignore[return-value]
    return _from_matrix(arms) if hasattr(arms, "tocsr") else jnp.asarray(arms)


def check_arms(arms: Any, dim: int | None = None, dtype: DTypeLike | None = None) -> Arms:
    """Refuse arms of the wrong shape, and give them the type of a state.

    Args:
        arms: (K, d), dense or sparse.
        dim: the d that they must have, if any.
        dtype: the type to give them, if any.

    Returns:
        The arms, in the form that they had.

    Examples:
        >>> js.kit.check_arms(np.eye(2, dtype=bool), 2, jnp.float32).dtype.name
        'float32'
    """
    arms = as_arms(arms)
    if arms.ndim != 2 or not len(arms) or dim not in (None, arms.shape[1]):
        raise ValueError(f"arms must have shape (K, {dim or 'd'}), got {arms.shape}.")
    if isinstance(arms, SparseArms):
        return arms.astype(arms.dtype if dtype is None else dtype)
    return jnp.asarray(arms, dtype)


def as_matrix(arms: SparseArms) -> Any:
    """Convert sparse arms to a SciPy matrix, flattening all their leading axes."""
    from scipy import sparse

    values, indices = (np.array(array).ravel() for array in (arms.values, arms.indices))
    starts = np.arange(0, len(values) + 1, arms.values.shape[-1])
    matrix = sparse.csr_array((values, indices, starts), (len(starts) - 1, arms.dim))
    matrix.eliminate_zeros()
    return matrix
