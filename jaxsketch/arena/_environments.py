"""The arena's own environments. All synthetic problems have one class, and so share programs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from jaxsketch._core import _hashing
from jaxsketch._core._linalg import matmul
from jaxsketch._core._pytree import pytree, static
from jaxsketch.envs._rows import DenseRows
from jaxsketch.envs.base import Round

_QUANTILES = 4096


class World(NamedTuple):
    scores: Array  # (n, models, 2): at the start, and after a quarter turn
    order: Array  # (n,): the rows, shuffled


@pytree
class ScoredRows:
    """Rounds are gathered from a fixed table of rows, and each seed draws what the rows pay."""

    rows: DenseRows  # (n, d)
    loadings: Array  # (n, d): the rows' scores are these times a standard normal vector
    noise: Array  # (_QUANTILES,)
    choices: Array  # (): the number of rows that each of the K arms is drawn from
    signal: Array
    offset: Array
    drift: Array
    clicks: Array
    num_arms: int = static()
    shared_context: bool = static()

    finite = True

    @jax.jit  # A sweep asks for a round's shapes many times, and this traces it once.
    def init(self, key: Array) -> World:
        weight_key, order_key = jax.random.split(key)
        count, rank = self.loadings.shape
        models = self.num_arms if self.shared_context else 1
        weights = jax.random.normal(weight_key, (rank, 2 * models), jnp.float32)
        scores = matmul(self.loadings, weights).reshape(count, models, 2)
        scores -= jnp.where(self.clicks, scores.mean((0, 1), keepdims=True), 0)
        scores /= scores.std((0, 1), keepdims=True)
        return World(scores, jax.random.permutation(order_key, count))

    @jax.jit
    def draw(self, key: Array, world: World, t: Array) -> Round:
        places = jnp.arange(self.num_arms)
        picks, draws = _integers(key, self.num_arms)
        if self.shared_context:
            index = jnp.full(self.num_arms, picks[0] % len(world.order))
            first, second = world.scores[index, places].T
        else:
            index = world.order[places + self.num_arms * (picks % self.choices)]
            first, second = world.scores[index, 0].T
        angle = self.drift * t
        level = self.offset + self.signal * (jnp.cos(angle) * first + jnp.sin(angle) * second)
        expected = jnp.where(self.clicks, jax.nn.sigmoid(level), level)
        clicked = draws.astype(jnp.float32) * 2.0**-24 < expected
        rewards = jnp.where(self.clicks, clicked, expected + self.noise[draws % _QUANTILES])
        return Round(self.rows.take(index), rewards, expected)


@pytree
class Mushrooms:
    """Arm 0 eats, for 5, or if poisonous for 5 or -35 at even odds. Arm 1 passes, for 0."""

    rows: DenseRows
    poisonous: Array  # (n,)

    finite = True
    shared_context = True

    def init(self, key: Array) -> None:
        return None

    def draw(self, key: Array, world: None, t: Array) -> Round:
        pick, draws = _integers(key, 1)[:, 0]
        index = pick % len(self.poisonous)
        risky, eats = self.poisonous[index], jnp.array([1, 0], jnp.float32)
        rewards = eats * jnp.where(risky & (draws % 2 == 1), -35, 5)
        return Round(self.rows.take(jnp.full(2, index)), rewards, eats * jnp.where(risky, -15, 5))


def _integers(key: Array, count: int) -> Array:
    """Random integers of 24 bits, in an array of shape (2, count)."""
    words = _hashing.mix(_hashing.seed_of(key), jnp.arange(2 * count))
    return (words >> 8).astype(jnp.int32).reshape(2, count)


def scored_rows(
    rows: np.ndarray,
    loadings: np.ndarray | None = None,
    *,
    signal: float = 0.3,
    noise: float = 0.3,
    offset: float = 0.0,
    click_rate: float | None = None,
    heavy_tails: bool = False,
    drift: float = 0.0,
    choices: int | None = None,
    num_arms: int = 16,
    shared_context: bool = False,
) -> ScoredRows:
    """An environment in which a row's mean reward is `offset` plus its score.

    Args:
        rows: (n, d).
        loadings: (n, d); by default `rows`, which makes the scores linear, for a normal w*.
        signal: the standard deviation of the scores.
        noise: the standard deviation of a reward about its mean.
        offset: a constant that is added to every mean.
        click_rate: pay 0 or 1, with the score added to the logit of this rate.
        heavy_tails: draw the noise from Student's law with three degrees of freedom.
        drift: the angle by which w* turns each round.
        choices: the number of rows that each arm is drawn from; 1 fixes the arms. By default n / K.
        num_arms: K.
        shared_context: a round has one row, and each arm has a w* of its own.
    """
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    quantiles = stdtrit(3, shares) if heavy_tails else ndtri(shares)
    if click_rate is not None:
        offset = np.log(click_rate / (1 - click_rate))
    return ScoredRows(
        rows=as_table(rows),
        loadings=jnp.asarray(rows if loadings is None else loadings, jnp.float32),
        noise=jnp.asarray(noise * quantiles / quantiles.std(), jnp.float32),
        choices=jnp.int32(choices or len(rows) // num_arms),
        signal=jnp.float32(signal),
        offset=jnp.float32(offset),
        drift=jnp.float32(drift),
        clicks=jnp.bool_(click_rate is not None),
        num_arms=num_arms,
        shared_context=shared_context,
    )


def untidy(env: ScoredRows, rows: np.ndarray, wild_rewards: int = 0) -> ScoredRows:
    """The same rounds with these `rows`, and `wild_rewards` in 4,096 rewards near a million."""
    noise = env.noise.at[_QUANTILES // 2 + np.arange(wild_rewards)].set(1e6)
    return dataclasses.replace(env, rows=as_table(rows), noise=noise)


def as_table(rows: np.ndarray) -> DenseRows:
    return DenseRows(jnp.asarray(rows, jnp.float32), finite=True)
