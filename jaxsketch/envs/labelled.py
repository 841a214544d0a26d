"""Bandits made from a labelled table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import _checks, _hashing
from jaxsketch._pytree import pytree, static
from jaxsketch.envs import _rows
from jaxsketch.envs.base import Round, as_floats


@pytree
class Tabular:
    """What all environments over a table of features know."""

    rows: _rows.Rows

    @property
    def finite(self) -> bool:
        return self.rows.finite

    @property
    def bounds(self) -> dict[str, float]:
        return {"arm_norm": _rows.longest_row(self.rows)}

    def spectrum(self) -> np.ndarray:
        return _rows.spectrum(self.rows)


@pytree
class Classification(Tabular):
    order: Array  # (n,): the rows, class by class
    starts: Array  # (K,): where each class begins in `order`
    counts: Array  # (K,)
    target: Array | None
    horizon: int = static()

    reshuffles = True

    def init(self, key: Array) -> tuple[Array, Array]:
        shuffle_key, target_key = jax.random.split(key)
        seeds = jax.random.bits(shuffle_key, self.counts.shape, jnp.uint32)
        drawn = jax.random.randint(target_key, (), 0, len(self.counts), jnp.int32)
        return seeds, drawn if self.target is None else self.target

    def draw(self, key: Array, world: tuple[Array, Array], t: Array) -> Round:
        seeds, target = world
        arms = self.rows.take(self.order[self.starts + _nth_row(seeds, t, self.counts)])
        rewards = (jnp.arange(len(arms)) == target).astype(arms.dtype)
        return Round(arms, rewards, expected=rewards)


@pytree
class Multiclass(Tabular):
    codes: Array  # (n,)
    num_classes: int = static()
    horizon: int = static()

    reshuffles = True

    def init(self, key: Array) -> Array:
        return jax.random.bits(key, (1,), jnp.uint32)

    def draw(self, key: Array, world: Array, t: Array) -> Round:
        index = _nth_row(world, t, jnp.int32(self.horizon))
        arms = jnp.repeat(self.rows.take(index), self.num_classes, axis=0)
        rewards = (jnp.arange(self.num_classes) == self.codes[index]).astype(arms.dtype)
        return Round(arms, rewards, expected=rewards)


@pytree
class Regression(Tabular):
    values: Array  # (n,)
    noise: Any
    num_arms: int = static()
    horizon: int = static()

    def init(self, key: Array) -> None:
        return None

    def draw(self, key: Array, world: None, t: Array) -> Round:
        row_key, noise_key = jax.random.split(key)
        # The first few of a fresh shuffle, so that no row is offered twice in a round.
        slots = jnp.arange(self.num_arms, dtype=jnp.int32)
        index = _hashing.shuffled(_hashing.seed_of(row_key), slots, jnp.int32(len(self.values)))
        expected = self.values[index]
        noise = self.noise * jax.random.normal(noise_key, expected.shape, jnp.float32)
        return Round(self.rows.take(index), expected + noise.astype(expected.dtype), expected)


def _nth_row(seeds: Array, t: Array, counts: Array) -> Array:
    """The t-th of `counts` shuffled rows, which are shuffled afresh each time they run out."""
    epoch, position = jnp.divmod(jnp.asarray(t, jnp.int32), counts)
    return _hashing.shuffled(_hashing.mix(seeds, epoch), position, counts)


def classification(features: Any, labels: Any, target: Any = None) -> Classification:
    """The paper's protocol: round t offers the t-th row of each class, and the target's pays 1.

    Arm k is the k-th of the sorted labels. Each seed shuffles the classes anew. The natural horizon
    is the smallest class; past it, a class is reshuffled whenever it runs out.

    Args:
        features: (n, d), dense or sparse, taken as they are.
        labels: (n,), of any type that sorts.
        target: the label that pays, or None to draw one for each seed.
    """
    rows = _rows.as_rows(features)
    classes, codes = _rows.class_codes(labels, rows)
    if target is not None and target not in classes.tolist():
        raise ValueError(f"target {target!r} is not among the labels: {classes.tolist()[:20]}.")
    counts = np.bincount(codes)
    return Classification(
        rows,
        order=jnp.asarray(np.argsort(codes, kind="stable"), jnp.int32),
        starts=jnp.asarray(np.cumsum(counts) - counts, jnp.int32),
        counts=jnp.asarray(counts, jnp.int32),
        target=None if target is None else jnp.int32(classes.tolist().index(target)),
        horizon=int(counts.min()),
    )


def multiclass(features: Any, labels: Any) -> Multiclass:
    """A row is the context, the arms are the sorted labels, and the row's own label pays 1.

    Every arm carries the same features, so this wants a `per_arm` policy. The natural horizon is
    one pass over the shuffled rows.
    """
    rows = _rows.as_rows(features)
    classes, codes = _rows.class_codes(labels, rows)
    return Multiclass(rows, jnp.asarray(codes, jnp.int32), len(classes), horizon=len(codes))


def regression(features: Any, values: Any, num_arms: int = 10, noise: Any = 0.0) -> Regression:
    """The arms are `num_arms` rows drawn at random, and a row pays its value.

    Gaussian noise of standard deviation `noise` is added. The natural horizon is n rounds.
    """
    rows = _rows.as_rows(features)
    _rows.check_one_per_row("values", values, rows)
    num_arms = _checks.count("num_arms", num_arms)
    if num_arms > rows.shape[0]:
        raise ValueError(f"num_arms must be at most the {rows.shape[0]} rows, got {num_arms}.")
    noise = _checks.non_negative("noise", noise)
    return Regression(rows, as_floats("values", values, 1), noise, num_arms, rows.shape[0])
