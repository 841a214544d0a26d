"""The item features of `ratings`, either learnt from other users' ratings or given by id."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsketch._core import _checks

_RANK = 32
_LARGEST_WHOLE = 2048  # Up to this many users, a full decomposition is faster than Lanczos.
_PRIOR_COUNT = 5  # An item's mean is shrunk as if this many more users had rated it average.


def factorize(name: str, ids: Any) -> tuple[np.ndarray, list[Any]]:
    """Number the ids by first appearance, which renaming cannot change. Returns codes and ids."""
    import pandas as pd

    # Keep them as objects, since NumPy would merge 7 and "7", or round a long integer.
    values = np.asarray(ids) if hasattr(ids, "dtype") else np.fromiter(ids, object)
    if values.ndim != 1:
        raise ValueError(f"{name} must hold one id a row, got shape {values.shape}.")
    codes, found = pd.factorize(values)
    if (codes < 0).any():
        raise ValueError(f"{name} has no id at index {int(codes.argmin())}.")
    return codes, found.tolist()


def features_by_id(features: Any, items: list[Any]) -> tuple[Any, np.ndarray]:
    """A matrix of the given features, and each item's row in it, or -1."""
    matrix: Any
    if isinstance(features, Mapping):
        ids, matrix = list(features), list(features.values())
    elif hasattr(features, "iloc"):
        ids, matrix = features.index, features.to_numpy()
    elif isinstance(features, tuple) and len(features) == 2:
        ids, matrix = features
    else:
        raise ValueError(
            "features must be 'low-rank' or 'sparse', or say which item each row is for: a mapping "
            "from ids to vectors, a DataFrame indexed by id, or a pair (ids, matrix)."
        )
    codes, known = factorize("features", ids)
    if len(known) < len(codes):
        raise ValueError(f"features has two rows for {known[np.bincount(codes).argmax()]!r}.")
    try:
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else np.asarray(matrix, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"features must be vectors of numbers, of one length: {error}") from None
    if matrix.ndim != 2 or matrix.shape[0] != len(known):
        raise ValueError(f"features has {len(known):,} ids, but rows of shape {matrix.shape}.")
    places = {id_: place for place, id_ in enumerate(known)}
    rows = np.array([places.get(item, -1) for item in items])
    if (rows < 0).all():
        raise ValueError(
            f"No item that was rated has features: the ratings have ids such as {items[0]!r}, and "
            f"the features such as {known[0]!r}. Ids are compared as they are, and not as numbers."
        )
    return matrix, rows


def learn(table: list[Any], count: int, used: np.ndarray, kind: str, rank: int | None) -> Any:
    """Rows of length 1 for the `used` of `count` items, from each rating less its user's mean."""
    from scipy import sparse

    kind = _checks.one_of("features", kind, ("low-rank", "sparse"))
    users, items, values = table
    users = np.unique(users, return_inverse=True)[1]
    centred = values - (np.bincount(users, values) / np.bincount(users))[users]
    centred[abs(centred) <= 1e-12 * abs(values)] = 0  # Rounding must not be scaled to length 1.
    matrix = sparse.csr_array((centred, (items, users)), (count, users.max() + 1))
    if not matrix[used].count_nonzero():
        raise ValueError(
            "The users who do not play say nothing of the items of those who do, so no features "
            "can be learnt. Check which column holds the items, or give features of your own."
        )
    rows = (matrix if kind == "sparse" else _low_rank(matrix, rank))[used]
    lengths = np.sqrt((rows**2).sum(axis=1))
    # A row that is zero up to rounding becomes zero.
    return sparse.diags_array(1 / np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)) @ rows


def _low_rank(matrix: Any, rank: int | None) -> np.ndarray:
    """Each item's mean centred rating and its `rank` factors, with the two parts scaled alike."""
    counts = np.diff(matrix.indptr)
    most = min(int(np.count_nonzero(counts)), matrix.shape[1])
    rank = min(_RANK, most) if rank is None else _checks.count("rank", rank)
    if rank > most:
        raise ValueError(
            f"rank must be at most {most:,}, got {rank:,}: the features are learnt from "
            f"{matrix.shape[1]:,} users, who rated {np.count_nonzero(counts):,} items."
        )
    factors = _factors(matrix, rank)
    parts = (matrix.sum(axis=1) / (counts + _PRIOR_COUNT))[:, None], factors
    sizes = [np.sqrt(np.average((part**2).sum(axis=1), weights=counts)) for part in parts]
    return np.hstack([part / (size or 1) for part, size in zip(parts, sizes, strict=True)])


def _factors(matrix: Any, rank: int) -> np.ndarray:
    """The rows' first principal coordinates, with signs that do not depend on the solver."""
    from scipy.sparse.linalg import aslinearoperator, eigsh

    users = matrix.shape[1]
    if users <= max(_LARGEST_WHOLE, 2 * rank):
        values, vectors = np.linalg.eigh((matrix.T @ matrix).toarray())
    else:
        operator, start = aslinearoperator(matrix), np.random.default_rng(0).normal(size=users)
        values, vectors = eigsh(operator.T @ operator, rank, v0=start)
    vectors = vectors[:, np.argsort(-values)[:rank]]
    return matrix @ (vectors * np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(rank)]))


def with_intercept(matrix: Any) -> Any:
    from scipy import sparse

    parts = [matrix, np.ones((matrix.shape[0], 1))]
    return sparse.hstack(parts, format="csr") if sparse.issparse(matrix) else np.hstack(parts)
