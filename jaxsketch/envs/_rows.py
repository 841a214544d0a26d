"""A table of features, dense or sparse, from which a round takes some rows."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._linalg import matmul
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import SparseArms, as_matrix, dense
from jaxsketch.envs import _spectrum
from jaxsketch.envs._inputs import as_floats, known_finite

# Sparse arms need at least this many columns, in all and for each entry, to be faster than dense.
_FEWEST_COLUMNS, _COLUMNS_PER_ENTRY = 256, 8


@pytree
class DenseRows:
    """A dense table."""

    values: Array  # (n, d)
    finite: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def take(self, index: Array) -> Array:
        index = lax.optimization_barrier(index)  # Otherwise XLA recomputes it for each column.
        return self.values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def take_all(self) -> Array:
        return self.values

    def times(self, vector: Array) -> Array:
        return matmul(self.values, vector)

    def on_host(self) -> Any:
        return np.asarray(self.values)


@pytree
class SparseRows:
    """Compressed sparse rows. `take` returns an array, unless `with_sparse_arms` was applied."""

    values: Array  # (nonzeros + longest,)
    columns: Array  # (nonzeros + longest,)
    starts: Array  # (n + 1,)
    longest: int = static()  # The most entries in a row.
    shape: tuple[int, int] = static()
    finite: bool = static()
    summed: Array | None = None  # `values` with duplicate entries added up, if there are any.
    stays_sparse: bool = static(default=False)

    can_stay_sparse = True

    def take(self, index: Array) -> Any:
        rows = self.entries(index)
        is_kept = self.stays_sparse and sparse_is_faster(self.shape[1], self.longest)
        return rows if is_kept else dense(rows)

    def take_all(self) -> Any:
        return self.take(jnp.arange(self.shape[0]))

    def entries(self, index: Array) -> SparseArms:
        def slices(array: Array) -> Array:
            cut = functools.partial(lax.dynamic_slice_in_dim, array, slice_size=self.longest)
            return jax.vmap(cut)(firsts)

        firsts, ends = self.starts[index], self.starts[index + 1]
        values = slices(self.values if self.summed is None else self.summed)
        values = jnp.where(jnp.arange(self.longest)[None] < (ends - firsts)[:, None], values, 0)
        return SparseArms(slices(self.columns), values, self.shape[1])

    def times(self, vector: Array) -> Array:
        # The padding falls past the last row, and is dropped.
        rows = jnp.repeat(
            jnp.arange(self.shape[0] + 1),
            jnp.diff(self.starts, append=len(self.values)),
            total_repeat_length=len(self.values),
        )
        return jax.ops.segment_sum(self.values * vector[self.columns], rows, self.shape[0])

    def compressed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """SciPy's `data`, `indices` and `indptr`."""
        values, columns = (np.asarray(a)[: -self.longest] for a in (self.values, self.columns))
        return values, columns, np.asarray(self.starts)

    def on_host(self) -> Any:
        from scipy import sparse

        return sparse.csr_array(self.compressed(), self.shape)


Rows = DenseRows | SparseRows


@pytree
class Tabular:
    """The base of the environments that take their arms from a table of features."""

    rows: Rows

    can_stay_sparse = True

    @property
    def finite(self) -> bool:
        return self.rows.finite

    @property
    def bounds(self) -> dict[str, float]:
        return {"arm_norm": _spectrum.largest_norm(self.rows.on_host())}

    def spectrum(self) -> np.ndarray:
        return _spectrum.spectrum(self.rows.on_host()) if self.finite else np.empty(0)

    def init(self, key: Array) -> Any:
        return None


def is_sparse(features: Any) -> bool:
    return isinstance(features, SparseArms) or hasattr(features, "tocsr")


def as_rows(features: Any, name: str = "features") -> Rows:
    """Make a table from an array, a DataFrame, a SciPy sparse matrix or sparse arms."""
    if isinstance(features, SparseArms):
        features = as_matrix(features)
    if not hasattr(features, "tocsr"):
        values = as_floats(name, features, ndim=2)
        return DenseRows(values, known_finite(values))
    matrix = features.tocsr()
    longest = int(np.diff(matrix.indptr).max(initial=1))
    values = as_floats(name, np.pad(matrix.data, (0, longest)), ndim=1)
    columns = jnp.asarray(np.pad(matrix.indices, (0, longest)), jnp.int32)
    starts = jnp.asarray(matrix.indptr, jnp.int32)
    fields = longest, tuple(matrix.shape), known_finite(values), _summed(matrix, values)
    return SparseRows(values, columns, starts, *fields)


def _summed(matrix: Any, values: Array) -> Array | None:
    """Add up duplicate entries into the first of them, since sparse arms name a column only once.

    The table's own entries stay as they were given, because they identify its stored sweeps.
    """
    if matrix.has_canonical_format:
        return None
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    cells = rows * matrix.shape[1] + matrix.indices
    _, firsts, which = np.unique(cells, return_index=True, return_inverse=True)
    if len(firsts) == len(cells):
        return None
    sums = np.bincount(firsts[which], matrix.data.astype(np.float64), len(values))
    return jnp.asarray(sums, values.dtype)


def with_sparse_arms(env: Any) -> Any:
    """A copy of `env` that gives sparse arms, if its table is sparse and wide enough to gain.

    A user's environment is returned unchanged, because it may wrap a built-in one and read that
    one's arms as arrays.
    """
    if not getattr(type(env), "can_stay_sparse", False):
        return env
    names = (field.name for field in dataclasses.fields(env))
    parts = {name: name == "stays_sparse" or with_sparse_arms(getattr(env, name)) for name in names}
    return dataclasses.replace(env, **parts)


def sparse_is_faster(dim: int, entries: int) -> bool:
    """Whether arms with `entries` of `dim` columns are faster in the sparse form."""
    return bool(dim >= max(_FEWEST_COLUMNS, _COLUMNS_PER_ENTRY * entries))
