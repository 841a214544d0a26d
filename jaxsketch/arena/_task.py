"""A problem with its environment built: the sweeps that are run on it, and where each is stored."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from jaxsketch.arena.suite import Problem
from jaxsketch.envs.base import Environment
from jaxsketch.sweeps import driver, grid, tuning
from jaxsketch.sweeps.search import Space
from jaxsketch.sweeps.search_rules import LeastRegret

# Every sweep is cut into chunks alike, so that a policy is compiled once for each shape of round.
_BATCH, _BATCH_ON_ACCELERATOR = 4, 48
_FINALIST_FACTOR = 4  # A finalist plays so many times the seeds of the other points.
# The powers of a row's length, and of the rewards' spread, with which an argument scales.
_POWERS = {"ridge": (2, 0), "beta": (0, 1), "gamma": (0, -1), "learning_rate": (-1, 1)}
_USUAL_SPREAD = 0.3


def search_on(problem: Problem, config: grid.Config, space: Space | None = None) -> LeastRegret:
    """A search for a policy's settings, which starts in the problem's units."""
    length, spread = problem.length, problem.spread / _USUAL_SPREAD
    return LeastRegret(config, {n: length**a * spread**b for n, (a, b) in _POWERS.items()}, space)


class Task(NamedTuple):
    problem: Problem
    env: Environment
    options: driver.Options  # Its `out` is the arena's folder.

    @property
    def clean(self) -> "Task":
        """The task of the reference, whose rounds are tidy."""
        if self.problem.untidy is None:
            return self
        problem = dataclasses.replace(self.problem, name=f"{self.problem.name}-clean", untidy=None)
        return Task(problem, self.problem.environment(clean=True), self.options)

    def wrapped(self, config: grid.Config) -> grid.Config:
        """The configuration with this problem's wrappers."""
        return dataclasses.replace(config, wrappers=self.problem.wrap)

    def play(self, configs: Sequence[grid.Config], seeds: int) -> xr.Dataset:
        """The runs that are reported."""
        return self._run(configs, seeds, self._options("runs"))

    def tune(self, searches: Sequence[LeastRegret], seeds: int) -> None:
        """Run searches to their ends. Warnings are left to the runs that are reported."""
        further, options = range(seeds, _FINALIST_FACTOR * seeds), self._options("tuning")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            tuning.play_searches(
                searches, self.env, range(seeds), further, self.problem.horizon, options
            )

    def time(self, configs: Sequence[grid.Config]) -> xr.Dataset:
        """One timed run of each. These are stored apart, so that they can be repeated cheaply."""
        options = dataclasses.replace(self._options("timing"), stream=driver.TUNING, timed=True)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self._run(configs, 1, options)

    def _run(
        self, configs: Sequence[grid.Config], seeds: int, options: driver.Options
    ) -> xr.Dataset:
        return driver.run(list(configs), self.env, seeds, self.problem.horizon, options)

    def _options(self, folder: str) -> driver.Options:
        return dataclasses.replace(
            self.options,
            out=self.options.out and Path(self.options.out, folder, self.problem.name),
            points=1,
            batch_as=_BATCH,
            batch_as_on_accelerator=_BATCH_ON_ACCELERATOR,
            timed=False,
            results_file=False,
        )
