"""What a model expects of a round's arms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _hashing
from jaxsketch._core._linalg import cholesky, matmul, root, squared_norm
from jaxsketch.arms import Arms, SparseArms, are_finite, blank, dense
from jaxsketch.estimators._self_tuning import _slots
from jaxsketch.estimators._self_tuning._model import Model
from jaxsketch.sketches._many_arms import in_chunks, project
from jaxsketch.sketches.base import Distribution

MOST_JOINT_ARMS = 64  # Up to this many, it is cheaper to draw their errors than a weight vector.
_BUCKETS = 256  # Columns with no slot are hashed to this many independent draws.


class _Centred(NamedTuple):
    """K arms, as the regression sees them."""

    centred: Array  # (K, d), or (K, h) for sparse arms
    mean: Any = 0.0  # (K,): what the columns with no slot add
    whitened: Any = None  # (K, e): their entries over the square root of their precision


class Variances(NamedTuple):
    """Each arm's mean has the variance `inflation` × `leverages` + `intercept_variance`."""

    leverages: Array  # (K,)
    inflation: Array  # (K,): 1, once there are units
    intercept_variance: Array  # ()


def forecast(model: Model, arms: Arms) -> tuple[Array, Array]:
    """Each arm's mean and its leverage x'V⁻¹x. Both leave out the intercept."""

    def of_some(arms: Arms) -> tuple[Array, Array]:
        rows = _centred(model, arms)
        mean, leverage, _ = model.regression.project(rows.centred)
        if rows.whitened is None:
            return mean, leverage
        return mean + rows.mean, leverage + squared_norm(rows.whitened)

    return in_chunks(of_some, arms)


def draw(model: Model, arms: Arms, variances: Variances, key: Array, how: Distribution) -> Array:
    """(K,) errors of the means, drawn jointly with these variances."""
    leverages, inflation, intercept_variance = variances
    leverages *= inflation
    count, dtype = len(arms), leverages.dtype
    if count == 1:
        return jnp.sqrt(leverages + intercept_variance) * how(key, (1,), dtype)
    if count <= MOST_JOINT_ARMS:
        noise = how(key, (count + 1,), dtype)
        errors = matmul(_correlator(model, arms), noise[1:])
        return root(leverages) * errors + jnp.sqrt(intercept_variance) * noise[0]
    key, other = jax.random.split(key)
    sample = model.regression.sample(key, how)
    noise = how(other, (1 if model.rest is None else 1 + _BUCKETS,), dtype)

    def of_some(arms: Arms) -> Array:
        rows = _centred(model, arms)
        errors = matmul(rows.centred, sample)
        return errors if model.rest is None else errors + matmul(_hashed(arms, rows), noise[1:])

    return root(inflation) * in_chunks(of_some, arms) + jnp.sqrt(intercept_variance) * noise[0]


def _correlator(model: Model, arms: Arms) -> Array:
    """(K, K): a factor of the correlations of the arms' errors."""
    arms = blank(arms, are_finite(arms))  # An arm with NaN must not change the others' draws.
    rows = _centred(model, arms)
    covariance, priors = model.regression.covariance(rows.centred)
    if model.rest is not None:
        hashed = _hashed(arms, rows)
        covariance, priors = covariance + project(hashed, hashed), priors + squared_norm(hashed)
    # Arms that are alike make it singular, so it gets a margin above its rounding.
    is_usable = jnp.isfinite(priors) & (priors > 0)
    margins = jnp.where(is_usable, 4 * len(arms) * jnp.finfo(arms.dtype).eps * priors, 1)
    covariance = jnp.where(is_usable[:, None] & is_usable[None], covariance, 0)
    lower = cholesky(covariance + jnp.diag(margins))
    return lower * jax.lax.rsqrt(squared_norm(lower))[:, None]


def _centred(model: Model, arms: Arms) -> _Centred:
    if model.rest is None:
        return _Centred(model.centre.gap(dense(arms)))
    arms, choice = _slots.as_sparse(arms), model.regression.choice
    slotted, values = _slots.split(model.rest, arms)
    known = model.rest.read(arms.indices)
    precisions = known.precisions(model.units.scales, model.regression.decay)[..., choice]
    mean = jnp.sum(values * known.weights[..., choice], axis=1) + model.rest.levels[choice]
    return _Centred(model.centre.gap(slotted), mean, values * jax.lax.rsqrt(precisions))


def _hashed(arms: Arms, rows: _Centred) -> Array:
    """(K, buckets): the entries that have no slot, with their products kept on average."""
    bits = _hashing.mix(jnp.uint32(1), _slots.as_sparse(arms).indices)
    buckets, signed = bits % _BUCKETS, jnp.where(bits >> 31, -rows.whitened, rows.whitened)
    return dense(SparseArms(buckets.astype(jnp.int32), signed, _BUCKETS))
