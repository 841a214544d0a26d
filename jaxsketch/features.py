"""Feature maps for `with_features`, and products of a user's features with an item's."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks, _hashing
from jaxsketch._core._linalg import matmul, working_dtype
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import Arms, SparseArms, as_arms, check_arms, dense, entries, sparse_arms
from jaxsketch.estimators.base import SearchSpace

__all__ = ["cross", "random_fourier"]

_LARGEST_TABLE = 2**22  # With more frequencies than this, each is hashed when it is needed.
_SPARSE_ARMS_AT_ONCE = 64
_MOST_COLUMNS = 2**31 - 1


@pytree
class RandomFourier:
    """See `random_fourier`. The seed and d determine the frequencies, so nothing stores them."""

    bandwidth: Any
    features: int = static()
    seed: int = static()

    @property
    def name(self) -> str:
        return f"random_fourier({self.features}, {self.bandwidth})"

    def __call__(self, arms: Arms) -> Array:
        arms = as_arms(arms)
        arms = arms.astype(working_dtype(arms.dtype))
        if arms.ndim == 1:
            return self(arms[None])[0]
        phases = self._phases(arms) / jnp.asarray(self.bandwidth, arms.dtype)
        spare = jnp.zeros((len(arms), self.features % 2), phases.dtype)
        waves = jnp.concatenate([jnp.cos(phases), jnp.sin(phases), spare], axis=1)
        return waves * (self.features // 2) ** -0.5

    def signature(self, dim: int, dtype: DTypeLike) -> Array:
        """Four numbers that tell this map from others: three frequencies and the bandwidth."""
        first = self._frequencies(jnp.zeros(1, jnp.int32), dim, dtype)
        return jnp.append(jnp.resize(first[0, :3], (3,)), jnp.asarray(self.bandwidth, dtype))

    def settings(self) -> dict[str, Any]:
        return {"features": self.features, "bandwidth": self.bandwidth, "feature_seed": self.seed}

    def search_space(self) -> SearchSpace:
        return {"bandwidth": tuple(float(self.bandwidth) * factor for factor in (0.5, 1, 2))}

    def _phases(self, arms: Arms) -> Array:
        if not isinstance(arms, SparseArms):
            return matmul(arms, self._frequencies(None, arms.shape[1], arms.dtype))

        def one(arm: SparseArms) -> Array:
            return matmul(arm.values, self._frequencies(arm.indices, arm.dim, arm.dtype))

        return lax.map(one, arms, batch_size=min(len(arms), _SPARSE_ARMS_AT_ONCE))

    def _frequencies(self, columns: Array | None, dim: int, dtype: DTypeLike) -> Array:
        """The frequencies (n, pairs) of the given columns, or of all columns for None."""
        pairs = self.features // 2
        if dim * pairs > _LARGEST_TABLE:
            columns = jnp.arange(dim) if columns is None else columns
            return _hashed_normal(self.seed, columns, pairs).astype(dtype)
        table = jnp.asarray(_orthogonal_normal(self.seed, dim, pairs), dtype)
        return table if columns is None else table[columns]


@functools.lru_cache(maxsize=8)
def _orthogonal_normal(seed: int, dim: int, count: int) -> np.ndarray:
    """(dim, count): standard normal columns, orthogonal in groups and of evenly spread lengths."""
    from scipy import stats

    random = np.random.RandomState(seed)  # Unlike a Generator's, its stream never changes.
    size = min(dim, count)
    groups, triangles = np.linalg.qr(random.standard_normal((-(-count // size), dim, size)))
    # With these signs the factor is unique, and uniformly distributed.
    groups *= np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
    lengths = stats.chi.ppf((np.arange(count) + random.random_sample(count)) / count, dim)
    return (np.hstack(list(groups))[:, :count] * lengths).astype(np.float32)


def _hashed_normal(seed: int, rows: Array, count: int) -> Array:
    """The given rows of an unbounded table of independent standard normals, made by hashing."""
    seeds = _hashing.mix(_hashing.mix(jnp.uint32(seed), 1), rows)
    words = _hashing.mix(seeds[:, None], jnp.arange(count)[None])
    return jax.scipy.special.ndtri(((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-23)


@pytree
class FunctionMap:
    """A feature map made from a user's function of one dense arm."""

    function: Callable[[Array], Array]
    name: str = static()

    def __call__(self, arms: Arms) -> Array:
        features = jax.vmap(lambda arm: jnp.asarray(self.function(arm)))(dense(arms))
        if features.ndim != 2 or not features.size:
            raise ValueError(
                f"features must turn one arm {arms.shape[1:]} into a vector, "
                f"but {self.name} gave shape {features.shape[1:]}."
            )
        return features.astype(arms.dtype)

    def signature(self, dim: int, dtype: DTypeLike) -> Array:
        """Four numbers that tell this map from others: positive sums of two arms' features."""
        probes = jnp.abs(_hashed_normal(0, jnp.arange(2), dim)).astype(dtype) * dim**-0.5
        features = jnp.nan_to_num(self(probes), posinf=0, neginf=0)
        weights = jnp.abs(_hashed_normal(1, jnp.arange(1), features.shape[1]))[0].astype(dtype)
        return matmul(jnp.maximum(jnp.concatenate([features, -features]), 0), weights)

    def settings(self) -> dict[str, Any]:
        return {"features": self.name}

    def search_space(self) -> SearchSpace:
        return {}


# Each turns arms (K, d) into features (K, D). A sweep records `settings()`, and `load_state`
# compares them.
FeatureMap = RandomFourier | FunctionMap


def as_map(features: Callable[..., Array]) -> FeatureMap:
    """The feature map for the argument of `with_features`."""
    if isinstance(features, FeatureMap):
        return features
    if not callable(features) or features is random_fourier:
        raise ValueError(
            "features must be a map, such as features.random_fourier(), or a function of one arm; "
            f"got {features!r:.80}."
        )
    name = getattr(features, "__name__", type(features).__name__)
    is_plain = inspect.isfunction(inspect.unwrap(features))  # As a leaf, `jit` would refuse it.
    return FunctionMap(jax.tree_util.Partial(features) if is_plain else features, name)


def random_fourier(
    features: int = 2048, bandwidth: ArrayLike = 1.0, *, seed: int = 0
) -> RandomFourier:
    """Random Fourier features for the Gaussian kernel exp(-‖x - y‖² / (2 × bandwidth²)).

    The features are the cosine and the sine of each of `features` / 2 random projections, scaled
    to length 1. The dot product of two arms' features is an unbiased estimate of their kernel,
    with a standard error of at most 1 / √`features`.

    The projections are orthogonal in groups, and have evenly spread lengths. At 2,048 features
    and d from 2 to 64, that leaves 0.2 to 0.3 of the error of independent projections, for arms
    one bandwidth apart. If they would have over 2²² entries (d > 4,096 at 2,048 features), they
    are independent and made when needed. A sparse arm then costs only its entries, but dense arms
    are slow.

    Args:
        features: D ≥ 2. They come in pairs, so the last of an odd number is 0.
        bandwidth: the distance over which rewards stay alike; above 0. It may be traced.
        seed: determines the projections. They do not depend on the key of a run or of `init`, so
            all the seeds of a sweep share them.

    Returns:
        A map for `with_features`. Called on arms (K, d), dense or sparse, it gives (K, D).

    Examples:
        >>> x, y = js.features.random_fourier(2048, bandwidth=1.0)(jnp.eye(2))
        >>> print(f"{x @ x:.1f} {x @ y:.1f} {np.exp(-1):.1f}")
        1.0 0.4 0.4

    References:
        Rahimi and Recht, "Random Features for Large-Scale Kernel Machines", 2007.
    """
    seed = _checks.count("seed", seed, least=0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2³², got {seed}.")
    features = _checks.count("features", features, least=2)
    return RandomFourier(_checks.positive("bandwidth", bandwidth), features, seed)


def cross(user: Any, items: Any, dim: int | None = None) -> Arms:
    """Arms that hold each of a user's features times each of an item's.

    In one linear model, a user's own features change every arm's score by the same amount. These
    products let different users have different best items. Include a constant 1 on each side, so
    that the other side's features also count by themselves.

    Args:
        user: (p,) or (1, p), dense or sparse; or (K, p), a row for each item.
        items: (K, q), dense or sparse.
        dim: hash the products into this many columns, with random signs. By default there are
            p × q columns, and column i × q + j is the user's feature i times the item's feature j.

    Returns:
        (K, d): an array if both sides are dense and nothing is hashed, and otherwise sparse arms,
        whose cost depends only on their entries. It works under `jit` and `vmap`.

    Examples:
        >>> js.features.cross(jnp.array([1.0, 2.0]), jnp.eye(2)).tolist()
        [[1.0, 0.0, 2.0, 0.0], [0.0, 1.0, 0.0, 2.0]]
        >>> user = js.data.hash_features({"city": "Oslo", "age": 0.3})
        >>> items = js.data.hash_features([{"id": "hat"}, {"id": "scarf"}])
        >>> js.features.cross(user, items, dim=2**20).shape
        (2, 1048576)
    """
    user, items = as_arms(user), check_arms(items)
    user = user[None] if user.ndim == 1 else user
    if user.ndim != 2 or len(user) not in (1, len(items)):
        raise ValueError(
            f"user must be one row, or one for each of the {len(items)} items; got {user.shape}."
        )
    dtype = jnp.promote_types(working_dtype(user.dtype), working_dtype(items.dtype))
    left, right = (jnp.asarray(entries(side), dtype) for side in (user, items))
    values = (left[:, :, None] * right[:, None, :]).reshape(len(items), -1)
    if dim is None and not any(isinstance(side, SparseArms) for side in (user, items)):
        return values
    width = user.shape[1] * items.shape[1] if dim is None else _checks.count("dim", dim)
    if width > _MOST_COLUMNS:
        raise ValueError(f"{width:,} columns are too many. Hash them into fewer, as by dim=2**20.")
    first, second = jnp.broadcast_arrays(_columns(user)[:, :, None], _columns(items)[:, None, :])
    first, second = (
        jnp.broadcast_to(side.reshape(len(side), -1), values.shape) for side in (first, second)
    )
    if dim is None:
        return SparseArms(first * items.shape[1] + second, values, width)
    columns, signs = _hashing.hash_pairs(first, second, width)
    return sparse_arms(values * signs, columns, width)


def _columns(arms: Arms) -> Array:
    """The column of each entry: (K, n) for sparse arms, and one shared row for dense ones."""
    if isinstance(arms, SparseArms):
        return jnp.asarray(arms.indices)
    return jnp.arange(arms.shape[1], dtype=jnp.int32)[None]
