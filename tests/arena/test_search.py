"""The arena's search, on regrets that are made up, so that the best point is known."""

import dataclasses
import itertools

import numpy as np
import pytest
import xarray as xr

import jaxsketch as js
from jaxsketch.arena._run import search_for
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.search import run_searches

PROBLEM = js.arena.PROBLEMS["flat"]


def searched(regret, policy=js.oful, problem=PROBLEM, **fixed):
    """The choice, and the settings that were played, in order."""
    search, played = search_for(Config("it", policy, (), fixed), problem), []

    def play(configs, seeds):
        points = [(config.get("ridge"), config.get("beta")) for config in configs]
        played.extend(points)
        runs = [[[regret(*point, seed)] for seed in seeds] for point in points]
        runs = xr.DataArray(runs, {"round": [1]}, ("config", "seed", "round"))
        found = {"regret": runs, "reward": -runs, "observed": xr.ones_like(runs)}
        return xr.Dataset(found, attrs={"same_rounds": 0})

    run_searches([search], play, range(2), range(2, 8), limit=60)
    return (search.choice(), search.edges()), played


def bowl(ridge, beta):
    return lambda r, b, seed: 1 + np.log(r / ridge) ** 2 + np.log(b / beta) ** 2


@pytest.mark.parametrize("best", [(1.0, 0.3), (1.0, 1.0), (1e4, 0.001), (0.001, 30.0)])
def test_the_best_point_is_found_and_surrounded(best):
    (config, edges), played = searched(bowl(*best))
    assert (config.get("ridge"), config.get("beta"), edges) == (*best, [])
    assert (np.min(played, axis=0) < best).all()
    assert (np.max(played, axis=0) > best).all()


def test_it_starts_in_the_problems_units():
    problem = dataclasses.replace(PROBLEM, length=30.0, spread=300.0)
    _, played = searched(bowl(1e3, 300.0), problem=problem)
    first_grid = itertools.product((1.0, 1e2, 1e3, 1e4), (1.0, 100.0, 300.0, 1000.0))
    assert set(played) == set(first_grid)  # The policy's own values, moved, and the defaults.


def test_defaults_off_the_grid_can_win():
    (config, edges), _ = searched(bowl(0.5, 0.3), js.sketched_ucb)
    assert (config.get("ridge"), config.get("beta"), edges) == (0.5, 0.3, [])


def test_what_is_set_is_not_tuned():
    (config, _), played = searched(bowl(100.0, 0.3), ridge=2.0)
    assert config.arguments == {"ridge": 2.0, "beta": 0.3}
    assert {ridge for ridge, _ in played} == {2.0}


def test_a_slope_without_end_is_reported():
    (_, edges), played = searched(lambda r, b, seed: 100 + np.log(r) ** 2 - np.log(b))
    assert edges == [f"beta = {max(beta for _, beta in played):g} is the highest tried"]


@pytest.mark.parametrize("ruin", [500.0, np.nan])
def test_a_point_that_is_only_lucky_at_first_is_not_chosen(ruin):
    def regret(ridge, beta, seed):
        return ruin if beta < 1 and seed == 5 else bowl(1.0, 0.3)(ridge, beta, seed)

    (config, _), _ = searched(regret)
    assert (config.get("ridge"), config.get("beta")) == (1.0, 1.0)
