"""The problems. A change to the rounds of any of them needs a new `VERSION`."""

import dataclasses
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import RandomState

from jaxsketch.arena import _real_data, _rows
from jaxsketch.arena._environments import ScoredRows, scored_rows, untidy
from jaxsketch.arena._rows import clustered, contexts, gaussian, one_hot, tags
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


def _non_linear(random: RandomState) -> ScoredRows:
    rows = gaussian(random, 2.0)
    return scored_rows(rows, _rows.waves(random, rows), noise=0.1)


def _per_arm(rows: np.ndarray, **settings: Any) -> ScoredRows:
    return scored_rows(rows, num_arms=8, shared_context=True, **settings)


_TRAINING = (
    Problem(
        "power-law",
        "the i-th eigenvalue goes as 1 / i",
        lambda r: scored_rows(gaussian(r, 1.0)),
        quick=True,
    ),
    Problem(
        "flat",
        "all 200 eigenvalues are equal",
        lambda r: scored_rows(gaussian(r, 0.0)),
        quick=True,
    ),
    Problem(
        "low-rank",
        "the rows span 20 dimensions, and the noise is low",
        lambda r: scored_rows(gaussian(r, 0.0, rank=20), noise=0.1),
        spread=0.1,
    ),
    Problem(
        "fixed-arms",
        "the same 16 arms in every round",
        lambda r: scored_rows(gaussian(r, 0.5), choices=1),
        quick=True,
        tuning_seeds=4,
    ),
    Problem(
        "fixed-clicks",
        "the same 16 arms, of which a typical one is clicked 20% of the time",
        lambda r: scored_rows(gaussian(r, 1.0), choices=1, click_rate=0.2, signal=1.0),
        quick=True,
        spread=0.5,
        tuning_seeds=4,
    ),
    Problem(
        "rare-clicks",
        "a typical arm is clicked 2% of the time",
        lambda r: scored_rows(gaussian(r, 1.5), click_rate=0.02, signal=1.0),
        horizon=2000,
        quick=True,
    ),
    Problem(
        "large-units",
        "rows of length 30, and rewards in the hundreds",
        lambda r: scored_rows(30 * gaussian(r, 1.5), signal=200.0, noise=300.0),
        quick=True,
        length=30.0,
        spread=300.0,
    ),
    Problem(
        "offset",
        "costs: every reward is near -10, and arms differ by 0.3",
        lambda r: scored_rows(gaussian(r, 1.5), offset=-10.0),
        quick=True,
    ),
    Problem(
        "tags",
        "sparse rows of up to 6 tags, by Zipf's law",
        lambda r: scored_rows(tags(r, 6)),
        quick=True,
        length=2.0,
    ),
    Problem(
        "clusters",
        "rows lie close to 12 centres, and the noise is low",
        lambda r: scored_rows(clustered(r, 12, 0.05), noise=0.1),
        quick=True,
        spread=0.1,
        tuning_seeds=4,
    ),
    Problem(
        "drift",
        "w* turns by a right angle over the run",
        lambda r: scored_rows(gaussian(r, 1.5), drift=np.pi / 2 / 1000),
        quick=True,
        linear=False,
    ),
    Problem(
        "non-linear",
        "the reward is a smooth random function of the row",
        _non_linear,
        quick=True,
        linear=False,
    ),
    Problem(
        "per-arm",
        "one context a round, and a model for each of 8 arms; rewards are near 1",
        lambda r: _per_arm(contexts(r, 2.0), offset=1.0),
        per_arm=True,
        quick=True,
        tuning_seeds=4,
    ),
    Problem(
        "correlated",
        "sparse rows: 48 strongly correlated columns, beside 952 rare tags",
        lambda r: scored_rows(_rows.correlated(r), num_arms=10, noise=0.05),
        horizon=800,
        length=3.0,
        spread=0.05,
        tuning_seeds=1,
    ),
    Problem(
        "long",
        "a power law, over 10,000 rounds",
        lambda r: scored_rows(gaussian(r, 1.25)),
        horizon=10_000,
        tuning_seeds=1,
    ),
    Problem(
        "mixed-units",
        "24 numbers, each with its own unit and offset, beside one-hot fields",
        lambda r: scored_rows(_rows.records(r)),
        untidy=lambda r, env: untidy(env, _rows.in_own_units(r, env.rows.on_host())),
    ),
    Problem(
        "wild-values",
        "a power law; one row in 1,000 has a cell of 999,999, and one reward in 1,000 is a million",
        lambda r: scored_rows(gaussian(r, 1.5)),
        untidy=lambda r, env: untidy(env, _rows.with_wild_cells(r, env.rows.on_host()), 4),
    ),
    Problem(
        "mushroom",
        "eat or pass, as Riquelme, Tucker and Snoek pose it; one-hot rows",
        _real_data.mushroom,
        horizon=2000,
        per_arm=True,
        linear=False,
        real=True,
        length=5.0,
        spread=10.0,
        tuning_seeds=4,
    ),
)

_TEST = (
    Problem(
        "catalogue",
        "16 of the same 32 items in each round, which pay about 3",
        lambda r: scored_rows(gaussian(r, 0.75), choices=2, offset=3.0, signal=0.5, noise=0.3),
        tuning_seeds=4,
    ),
    Problem(
        "small-units",
        "fixed arms of length 0.03, and rewards in the thousandths",
        lambda r: scored_rows(0.03 * gaussian(r, 1.0), choices=1, signal=0.004, noise=0.003),
        length=0.03,
        spread=0.003,
        tuning_seeds=4,
    ),
    Problem(
        "one-hot-clicks",
        "sparse rows of 6 one-hot fields; a typical arm is clicked 10% of the time",
        lambda r: scored_rows(one_hot(r, (2, 4, 8, 16, 50, 120)), click_rate=0.1, signal=1.0),
        horizon=2000,
        length=2.0,
        spread=0.5,
    ),
    Problem(
        "heavy-tails",
        "rows near 6 centres, and noise from Student's law with 3 degrees of freedom",
        lambda r: scored_rows(clustered(r, 6, 0.15), heavy_tails=True),
        tuning_seeds=4,
    ),
    Problem(
        "per-arm-clicks",
        "one context a round, and a model of clicks for each of 8 arms",
        lambda r: _per_arm(contexts(r, 2.5), click_rate=0.3, signal=1.5),
        per_arm=True,
        spread=0.5,
        tuning_seeds=4,
    ),
    Problem(
        "satimage",
        "name the soil in a satellite's picture, with a model for each of 6 classes",
        _real_data.satimage,
        per_arm=True,
        linear=False,
        real=True,
    ),
    Problem(
        "mnist",
        "find one digit among pictures of all ten, as in the paper's protocol",
        _real_data.mnist,
        horizon=500,
        linear=False,
        real=True,
        tuning_seeds=1,
    ),
    Problem(
        "movielens",
        "one user's ratings, with no film shown twice; the rows end in a constant",
        _real_data.movielens,
        horizon=200,
        linear=False,
        real=True,
        spread=1.0,
        tuning_seeds=8,
    ),
    Problem(
        "intents",
        "name the intent of a customer's question from its embedding, with a model for each of 12",
        _real_data.intents,
        horizon=480,
        per_arm=True,
        linear=False,
        real=True,
        tuning_seeds=1,
    ),
)

PROBLEMS: dict[str, Problem] = {
    problem.name: problem
    for problem in (*_TRAINING, *(dataclasses.replace(p, test=True) for p in _TEST))
}
