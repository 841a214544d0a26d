"""The problems. A change to the rounds of any of them needs a new `VERSION`.

They draw from `RandomState`, because NumPy never changes its streams.
"""

import dataclasses
import functools
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.random import RandomState

from jaxsketch import data, envs
from jaxsketch.arena import _real_data
from jaxsketch.arena._environments import Mushrooms, ScoredRows, as_table, scored_rows, untidy
from jaxsketch.arena._rows import COUNT, DIM, clustered, contexts, gaussian, one_hot, tags
from jaxsketch.envs.base import Environment
from jaxsketch.policies.per_arm import per_arm

VERSION = 2


@dataclasses.dataclass(frozen=True)
class Problem:
    """One problem of the arena. Policies get its rows as they are, with no intercept added.

    Attributes:
        name: its name, which its folders have too.
        about: what it is, in a line.
        make: builds the environment, from a `RandomState` or, if `real`, a folder of data.
        horizon: the rounds of a run.
        untidy: turns what `make` built into the untidy form that every policy but the reference
            meets. It is given a `RandomState` too.
        per_arm: whether every policy is given one model for each arm.
        test: whether it is in the test set, on which no default may be chosen.
        quick: whether it is in the quick suite.
        linear: whether it is stationary, with rewards or logits of clicks that are linear.
        real: whether it needs data.
        length: the typical length of a row. With `spread`, it tells tuning where to start.
        spread: roughly the standard deviation of a reward's noise.
        tuning_seeds: how many seeds tuning gives every point. More are needed where a run may
            stay on a wrong arm.
        reference: the ridge and beta of `arena.reference` here. They were chosen on tuning seeds,
            and `python -m benchmarks reference` searches around them.

    Examples:
        >>> problem = js.arena.PROBLEMS["fixed-arms"]
        >>> js.rounds(jax.random.key(0), problem.environment(), 5).arms.shape, problem.horizon
        ((5, 16, 200), 1000)
    """

    name: str
    about: str
    make: Callable[[Any], Environment] = dataclasses.field(repr=False)
    horizon: int = 1000
    per_arm: bool = False
    test: bool = False
    quick: bool = False
    linear: bool = True
    real: bool = False
    length: float = 1.0
    spread: float = 0.3
    tuning_seeds: int = 2
    untidy: Callable[[RandomState, Any], Environment] | None = dataclasses.field(
        default=None, repr=False
    )
    reference: tuple[float, float] = (1.0, 1.0)

    @property
    def wrap(self) -> tuple[Callable[..., Any], ...]:
        """What to give `sweep` as its `wrap`."""
        return (per_arm,) if self.per_arm else ()

    def environment(
        self, data: str | os.PathLike[str] | None = None, *, clean: bool = False
    ) -> Environment:
        """Build the environment.

        Args:
            data: the folder that holds the real problems' files. With None, OpenML is asked.
            clean: give the rounds as the reference meets them, if the problem is `untidy`.

        Returns:
            An environment, to be played for `horizon` rounds.
        """
        if self.real:
            return self.make(None if data is None else Path(data))
        env = self.make(random := RandomState(zlib.crc32(self.name.encode())))
        return self.untidy(random, env) if self.untidy and not clean else env


PROBLEMS: dict[str, Problem] = {}


def _problem(ridge: float, beta: float, **facts: Any) -> Callable[[Any], Any]:
    """Add a problem with the function's name and docstring, and these settings of the reference."""

    def add(make: Callable[[Any], Environment]) -> Callable[[Any], Environment]:
        name = make.__name__.strip("_").replace("_", "-")
        PROBLEMS[name] = Problem(name, make.__doc__ or "", make, reference=(ridge, beta), **facts)
        return make

    return add


_real_problem = functools.partial(_problem, real=True, linear=False)


@_problem(1.0, 0.2, quick=True)
def _power_law(random: RandomState) -> Environment:
    """the i-th eigenvalue goes as 1 / i"""
    return scored_rows(gaussian(random, 1.0))


@_problem(1.0, 0.2, quick=True)
def _flat(random: RandomState) -> Environment:
    """all 200 eigenvalues are equal"""
    return scored_rows(gaussian(random, 0.0))


@_problem(0.01, 0.05, spread=0.1)
def _low_rank(random: RandomState) -> Environment:
    """the rows span 20 dimensions, and the noise is low"""
    return scored_rows(gaussian(random, 0.0, rank=20), noise=0.1)


@_problem(0.3, 0.5, quick=True, tuning_seeds=4)
def _fixed_arms(random: RandomState) -> Environment:
    """the same 16 arms in every round"""
    return scored_rows(gaussian(random, 0.5), choices=1)


@_problem(0.3, 0.5, quick=True, spread=0.5, tuning_seeds=4)
def _fixed_clicks(random: RandomState) -> Environment:
    """the same 16 arms, of which a typical one is clicked 20% of the time"""
    return scored_rows(gaussian(random, 1.0), choices=1, click_rate=0.2, signal=1.0)


@_problem(30.0, 0.05, horizon=2000, quick=True)
def _rare_clicks(random: RandomState) -> Environment:
    """a typical arm is clicked 2% of the time"""
    return scored_rows(gaussian(random, 1.5), click_rate=0.02, signal=1.0)


@_problem(1000.0, 500.0, quick=True, length=30.0, spread=300.0)
def _large_units(random: RandomState) -> Environment:
    """rows of length 30, and rewards in the hundreds"""
    return scored_rows(30 * gaussian(random, 1.5), signal=200.0, noise=300.0)


@_problem(1.0, 0.5, quick=True)
def _offset(random: RandomState) -> Environment:
    """costs: every reward is near -10, and arms differ by 0.3"""
    return scored_rows(gaussian(random, 1.5), offset=-10.0)


@_problem(3.0, 0.1, quick=True, length=2.0)
def _tags(random: RandomState) -> Environment:
    """sparse rows of up to 6 tags, by Zipf's law"""
    return scored_rows(tags(random, 6))


@_problem(0.03, 0.1, quick=True, spread=0.1, tuning_seeds=4)
def _clusters(random: RandomState) -> Environment:
    """rows lie close to 12 centres, and the noise is low"""
    return scored_rows(clustered(random, 12, 0.05), noise=0.1)


@_problem(3.0, 0.1, quick=True, linear=False)
def _drift(random: RandomState) -> Environment:
    """w* turns by a right angle over the run"""
    return scored_rows(gaussian(random, 1.5), drift=np.pi / 2 / 1000)


@_problem(0.1, 0.01, quick=True, linear=False)
def _non_linear(random: RandomState) -> Environment:
    """the reward is a smooth random function of the row"""
    rows, frequencies = gaussian(random, 2.0), random.standard_normal((DIM, DIM))
    fourier_features = np.cos(rows @ frequencies + random.uniform(0, 2 * np.pi, DIM))
    return scored_rows(rows, fourier_features, noise=0.1)


@_problem(1.0, 0.5, per_arm=True, quick=True, tuning_seeds=4)
def _per_arm(random: RandomState) -> Environment:
    """one context a round, and a model for each of 8 arms; rewards are near 1"""
    return scored_rows(contexts(random, 2.0), num_arms=8, shared_context=True, offset=1.0)


@_problem(0.1, 0.002, horizon=800, length=3.0, spread=0.05, tuning_seeds=1)
def _correlated(random: RandomState) -> Environment:
    """sparse rows: 48 strongly correlated columns, beside 952 rare tags"""
    factors = random.standard_normal((COUNT, 4)) @ random.standard_normal((4, 48)) / 2
    dense = (factors + 0.3 * random.standard_normal((COUNT, 48))) / 2
    return scored_rows(np.hstack([dense, 0.3 * tags(random, 4, 952)]), num_arms=10, noise=0.05)


@_problem(0.3, 0.1, horizon=10_000, tuning_seeds=1)
def _long(random: RandomState) -> Environment:
    """a power law, over 10,000 rounds"""
    return scored_rows(gaussian(random, 1.25))


def _in_own_units(random: RandomState, env: ScoredRows) -> Environment:
    """The first 24 columns get units from 10⁻⁴ to 10⁶, and offsets of up to 100 of those."""
    numbers, fields = np.hsplit(env.rows.on_host(), [24])
    units, offsets = 10 ** random.uniform(-4, 6, 24), random.uniform(0, 100, 24)
    return untidy(env, np.hstack([(numbers + offsets) * units, fields]))


@_problem(1.0, 0.2, untidy=_in_own_units)
def _mixed_units(random: RandomState) -> Environment:
    """24 numbers, each with its own unit and offset, beside one-hot fields"""
    numbers = gaussian(random, 0.5, dim=24)
    return scored_rows(np.hstack([numbers, 0.3 * one_hot(random, (2, 6, 16, 32, 120))]))


def _with_wild_values(random: RandomState, env: ScoredRows) -> Environment:
    rows = env.rows.on_host().copy()
    rows[random.randint(COUNT, size=4), random.randint(DIM, size=4)] = 999_999
    return untidy(env, rows, wild_rewards=4)


@_problem(1.0, 0.2, untidy=_with_wild_values)
def _wild_values(random: RandomState) -> Environment:
    """a power law; one row in 1,000 has a cell of 999,999, and one reward in 1,000 is a million"""
    return scored_rows(gaussian(random, 1.5))


@_real_problem(1.0, 10.0, horizon=2000, per_arm=True, length=5.0, spread=10.0, tuning_seeds=4)
def _mushroom(folder: Path | None) -> Environment:
    """eat or pass, as Riquelme, Tucker and Snoek pose it; one-hot rows"""
    table = _real_data.load(folder, "mushroom.arff", rows=8124, scale="none", openml=24)
    poisonous = table.labels == table.classes.index("p")
    rows = np.asarray(table.features)  # A file may declare categories that no row has.
    return Mushrooms(as_table(rows[:, rows.any(axis=0)]), jnp.asarray(poisonous))


@_problem(0.3, 0.5, test=True, tuning_seeds=4)
def _catalogue(random: RandomState) -> Environment:
    """16 of the same 32 items in each round, which pay about 3"""
    return scored_rows(gaussian(random, 0.75), choices=2, offset=3.0, signal=0.5, noise=0.3)


@_problem(0.003, 0.01, test=True, length=0.03, spread=0.003, tuning_seeds=4)
def _small_units(random: RandomState) -> Environment:
    """fixed arms of length 0.03, and rewards in the thousandths"""
    return scored_rows(0.03 * gaussian(random, 1.0), choices=1, signal=0.004, noise=0.003)


@_problem(30.0, 0.5, test=True, horizon=2000, length=2.0, spread=0.5)
def _one_hot_clicks(random: RandomState) -> Environment:
    """sparse rows of 6 one-hot fields; a typical arm is clicked 10% of the time"""
    return scored_rows(one_hot(random, (2, 4, 8, 16, 50, 120)), click_rate=0.1, signal=1.0)


@_problem(0.3, 0.2, test=True, tuning_seeds=4)
def _heavy_tails(random: RandomState) -> Environment:
    """rows near 6 centres, and noise from Student's law with 3 degrees of freedom"""
    return scored_rows(clustered(random, 6, 0.15), heavy_tails=True)


@_problem(1.0, 0.5, test=True, per_arm=True, spread=0.5, tuning_seeds=4)
def _per_arm_clicks(random: RandomState) -> Environment:
    """one context a round, and a model of clicks for each of 8 arms"""
    rows = contexts(random, 2.5)
    return scored_rows(rows, num_arms=8, shared_context=True, click_rate=0.3, signal=1.5)


@_real_problem(0.3, 0.5, test=True, per_arm=True)
def _satimage(folder: Path | None) -> Environment:
    """name the soil in a satellite's picture, with a model for each of 6 classes"""
    table = _real_data.load(folder, "satimage.arff", rows=6430, scale="unit", openml=182)
    return envs.multiclass(table.features, table.labels)


@_real_problem(1.0, 0.1, test=True, horizon=500, tuning_seeds=1)
def _mnist(folder: Path | None) -> Environment:
    """find one digit among pictures of all ten, as in the paper's protocol"""
    table = _real_data.load(folder, "mnist5k.csv", rows=5000, scale="unit")
    return envs.classification(table.features, table.labels)


@_real_problem(3.0, 0.5, test=True, horizon=200, spread=1.0, tuning_seeds=8)
def _movielens(folder: Path | None) -> Environment:
    """one user's ratings, with no film shown twice; the rows end in a constant"""
    table = data.load_ratings(path := _real_data.find(folder, "movielens/ratings.csv"))
    published = pd.Index(table.users).isin(np.arange(1, 672).astype(str))  # Some copies add users.
    _real_data.check_rows(path, published.sum(), expected=100_004)
    columns = table.users[published], table.items[published], table.ratings[published]
    return envs.ratings(*columns, rank=126, horizon=200)


@_real_problem(0.03, 0.2, test=True, horizon=480, per_arm=True, tuning_seeds=1)
def _intents(folder: Path | None) -> Environment:
    """name the intent of a customer's question from its embedding, with a model for each of 12"""
    table = _real_data.load(folder, "banking77.npz", rows=3080, scale="none")
    kept = table.labels < 12  # Exact models for all 77 would take most of the suite's time.
    return envs.multiclass(np.asarray(table.features)[kept], table.labels[kept])
