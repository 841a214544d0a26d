"""Environments whose arms are rows of a table, with or without labels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks, _hashing
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import tiled
from jaxsketch.envs import _inputs, _rows
from jaxsketch.envs._rows import Tabular
from jaxsketch.envs.base import Features, Round, Scalar
from jaxsketch.envs.synthetic import linear_round, noisy_round

_FEW_ROUNDS = 20


@pytree
class Classification(Tabular):
    """See `classification`. Its world is a shuffle seed for each class, and the target class."""

    order: Array  # (n,): the rows, class by class
    starts: Array  # (K,): where each class begins in `order`
    counts: Array  # (K,)
    target: Array | None
    horizon: int = static()
    replace: bool = static()

    @property
    def reshuffles(self) -> bool:
        return not self.replace

    @property
    def why_short(self) -> str | None:
        """A warning if one rare class makes the horizon of a large table too short to be useful."""
        if self.horizon >= _FEW_ROUNDS or len(self.order) < 10 * self.horizon:
            return None
        return (
            f"The horizon is only {self.horizon}: a round takes a row of each of the label's "
            f"{len(self.counts):,} values, and the rarest has {self.horizon} of the "
            f"{len(self.order):,} rows. Drop the rare classes, or give a horizon. If the label is "
            "a quantity, use envs.regression, or in the command, --protocol numeric."
        )

    def init(self, key: Array) -> tuple[Array, Array]:
        shuffle_key, target_key = jax.random.split(key)
        seeds = jax.random.bits(shuffle_key, self.counts.shape, jnp.uint32)
        drawn = jax.random.randint(target_key, (), 0, len(self.counts), jnp.int32)
        return seeds, drawn if self.target is None else self.target

    def draw(self, key: Array, world: tuple[Array, Array], t: Array) -> Round:
        seeds, target = world
        if self.replace:
            places = jax.random.randint(key, self.counts.shape, 0, self.counts, jnp.int32)
        else:
            places = _shuffled_row(seeds, t, self.counts)
        arms = self.rows.take(self.order[self.starts + places])
        rewards = (jnp.arange(len(arms)) == target).astype(arms.dtype)
        return Round(arms, rewards, expected=rewards)


@pytree
class Multiclass(Tabular):
    """See `multiclass`. Its world is the seed of the shuffle."""

    codes: Array  # (n,): each row's position among the sorted labels
    num_classes: int = static()
    horizon: int = static()

    reshuffles = True
    shared_context = True

    def init(self, key: Array) -> Array:
        return jax.random.bits(key, (1,), jnp.uint32)

    def draw(self, key: Array, world: Array, t: Array) -> Round:
        index = _shuffled_row(world, t, jnp.int32(self.horizon))
        arms: Any = tiled(self.rows.take(index)[0], self.num_classes)
        rewards = (jnp.arange(self.num_classes) == self.codes[index]).astype(arms.dtype)
        return Round(arms, rewards, expected=rewards)


@pytree
class _Sampled(Tabular):
    """Each round offers different rows, drawn at random, whose rewards have Gaussian noise."""

    num_arms: int = static()
    noise: Any

    fresh_arms = True

    @property
    def horizon(self) -> int:
        return self.rows.shape[0]

    def sample(self, key: Array) -> Array:
        """The indices of a round's rows, which are the start of a random permutation."""
        slots = jnp.arange(self.num_arms, dtype=jnp.int32)
        return _hashing.shuffled(_hashing.seed_of(key), slots, jnp.int32(self.horizon))


@pytree
class Regression(_Sampled):
    """See `regression`."""

    values: Array  # (n,)

    def draw(self, key: Array, world: None, t: Array) -> Round:
        row_key, noise_key = jax.random.split(key)
        index = self.sample(row_key)
        return noisy_round(noise_key, self.rows.take(index), self.values[index], self.noise)


@pytree
class Embeddings(_Sampled):
    """See `embeddings`. Its world is w*."""

    @property
    def bounds(self) -> dict[str, float]:
        return {**super().bounds, "noise": float(self.noise)}

    def init(self, key: Array) -> Array:
        # Drawn in float32, so that a seed meets the same rounds in either precision.
        normal = jax.random.normal(key, self.rows.shape[1:], jnp.float32)
        direction = normal.astype(self.rows.values.dtype)
        return direction / self.rows.times(direction).std()

    def draw(self, key: Array, world: Array, t: Array) -> Round:
        row_key, noise_key = jax.random.split(key)
        return linear_round(noise_key, self.rows.take(self.sample(row_key)), world, self.noise)


def _shuffled_row(seeds: Array, t: Array, counts: Array) -> Array:
    """The index of the t-th of `counts` shuffled rows. Each pass over them has a new order."""
    epoch, position = jnp.divmod(jnp.asarray(t, jnp.int32), counts)
    return _hashing.shuffled(_hashing.mix(seeds, epoch), position, counts)


def classification(
    features: Features, labels: ArrayLike, target: object = None, *, replace: bool = False
) -> Classification:
    """Each round offers one row of each class, and the row of the target class pays 1.

    Arm k is the k-th of the sorted labels, and each seed shuffles the rows of every class. The
    natural horizon is the size of the smallest class. In a longer run, a class is reshuffled
    whenever it runs out of rows.

    Args:
        features: (n, d), dense or sparse, taken as they are.
        labels: (n,), of any type that sorts.
        target: the label that pays, or None to draw one for each seed.
        replace: draw each round's rows with replacement, in place of the shuffle.

    Returns:
        An environment with an arm for each class.

    Examples:
        >>> js.envs.classification(np.eye(5), ["a", "b", "a", "b", "a"], target="b").horizon
        2

    References:
        Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits through Matrix Sketching",
        2019.
    """
    rows = _rows.as_rows(features)
    classes, codes = _classes(labels, rows)
    if target is not None and target not in classes:
        raise ValueError(f"target {target!r} is not among the labels: {classes[:20]}.")
    counts = np.bincount(codes)
    return Classification(
        rows,
        order=jnp.asarray(np.argsort(codes, kind="stable"), jnp.int32),
        starts=jnp.asarray(np.cumsum(counts) - counts, jnp.int32),
        counts=jnp.asarray(counts, jnp.int32),
        target=None if target is None else jnp.int32(classes.index(target)),
        horizon=int(counts.min()),
        replace=_checks.flag("replace", replace),
    )


def multiclass(features: Features, labels: ArrayLike) -> Multiclass:
    """A row is the context, the arms are the sorted labels, and the row's own label pays 1.

    Every arm carries the same features, so this needs a `per_arm` policy. The natural horizon is
    one pass over the shuffled rows.

    Args:
        features: (n, d), dense or sparse, taken as they are.
        labels: (n,), of any type that sorts.

    Returns:
        An environment with an arm for each class, whose `shared_context` is true.

    Examples:
        >>> js.envs.multiclass(np.eye(5), ["a", "b", "a", "b", "a"]).horizon
        5
    """
    rows = _rows.as_rows(features)
    classes, codes = _classes(labels, rows)
    return Multiclass(rows, jnp.asarray(codes, jnp.int32), len(classes), horizon=len(codes))


def regression(
    features: Features, values: ArrayLike, num_arms: int = 10, noise: Scalar = 0.0
) -> Regression:
    """The arms are `num_arms` rows drawn at random, and a row pays its value.

    Args:
        features: (n, d), dense or sparse, taken as they are.
        values: (n,). They are refused if their offset is so large that rounding hides their
            differences.
        num_arms: K, at most n. No row is offered twice in a round.
        noise: the standard deviation of the Gaussian noise that is added to a value.

    Returns:
        An environment whose natural horizon is n rounds.

    Examples:
        >>> js.envs.regression(np.eye(5), np.arange(5.0), num_arms=2).horizon
        5
    """
    rows = _rows.as_rows(features)
    _inputs.check_length("values", values, rows.shape[0])
    values = _inputs.as_rewards("values", values, ndim=1)
    return Regression(rows, *_sampling(rows, num_arms, noise), values)


def embeddings(features: Features, num_arms: int = 10, noise: Scalar = 0.5) -> Embeddings:
    """The arms are `num_arms` rows drawn at random, and pay x'w* for a w* that each seed draws.

    The direction of w* is uniformly random. Its length is set so that x'w* has a standard
    deviation of 1 over the rows.

    Args:
        features: (n, d), dense or sparse, taken as they are.
        num_arms: K, at most n. No row is offered twice in a round.
        noise: the standard deviation of the Gaussian noise, relative to that of the mean rewards.

    Returns:
        An environment whose natural horizon is n rounds.

    Examples:
        >>> js.envs.embeddings(np.eye(5), num_arms=2).bounds
        {'arm_norm': 1.0, 'noise': 0.5}
    """
    rows = _rows.as_rows(features)
    if not _checks.is_traced(rows.values):
        if not rows.finite:
            raise ValueError("features must be finite, since every row counts in the length of w*.")
        table = rows.on_host()
        if not (table.max(axis=0) != table.min(axis=0)).sum():
            raise ValueError("All the rows are the same, so no w* can tell them apart.")
    return Embeddings(rows, *_sampling(rows, num_arms, noise))


def _classes(labels: ArrayLike, rows: _rows.Rows) -> tuple[list[Any], np.ndarray]:
    """The sorted classes, and each row's position among them."""
    classes, codes = np.unique(_inputs.names("labels", labels, rows.shape[0]), return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"A bandit needs two classes or more, but every label is {classes[0]}.")
    return classes.tolist(), codes


def _sampling(rows: _rows.Rows, num_arms: int, noise: Scalar) -> tuple[int, Any]:
    num_arms = _checks.count("num_arms", num_arms)
    if num_arms > rows.shape[0]:
        raise ValueError(f"num_arms must be at most the {rows.shape[0]} rows, got {num_arms}.")
    return num_arms, _checks.non_negative("noise", noise)
