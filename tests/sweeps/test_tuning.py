import dataclasses
import math
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_sweep
import xarray as xr

import jaxsketch as js
from jaxsketch.sweeps import driver, scores
from jaxsketch.sweeps.search import Search, run_searches

pytestmark = pytest.mark.filterwarnings("ignore:rewards are near")

ENV = js.envs.linear(4, num_arms=3)


def search_on(landscape, policy="oful", noise=0.01, seed=0, most=70, over=None, **axes):
    """A search whose runs are made up: `landscape` of the arguments, plus noise."""
    (base,) = driver.configure([policy], ENV, axes, (), None)
    search = Search(base, driver.configure([base], ENV, over or {}, (), None))
    random = np.random.default_rng(seed)

    def play(configs, seeds):
        runs = [landscape(**c.arguments) + noise * random.normal(size=len(seeds)) for c in configs]
        reward = xr.DataArray(runs, dims=("config", "seed")).expand_dims(round=[1], axis=-1)
        found = {"reward": reward, "regret": -reward, "observed": xr.ones_like(reward[..., 0])}
        return xr.Dataset(
            {name: own.variable for name, own in found.items()}, {"round": [1]}, {"same_rounds": 0}
        )

    run_searches([search], play, range(20), (), most)
    return search.choice().arguments, search


def peak(**top):
    return lambda **at: -sum(abs(math.log10(at[name] / top[name])) for name in top)


@pytest.mark.parametrize(
    ("policy", "top"),
    [
        ("oful", {"ridge": 1.0, "beta": 0.3}),
        ("oful", {"ridge": 1e7, "beta": 300.0}),
        ("linear_ts", {"ridge": 1e-5, "beta": 0.003}),
        ("sketched_ucb", {"ridge": 0.5, "beta": 0.3}),
        ("epsilon_greedy", {"epsilon": 0.001, "learning_rate": 3.0}),
        ("square_cb", {"gamma": 3e5, "learning_rate": 0.1}),
    ],
)
def test_a_search_widens_until_the_best_is_inside(policy, top):
    chosen, search = search_on(peak(**top), policy)
    assert chosen == top
    assert search.edges() == []


def test_a_search_crosses_a_plateau():
    chosen, _ = search_on(lambda ridge, beta: 1.0 * (1e6 <= ridge <= 1e9))
    assert 1e6 <= chosen["ridge"] <= 1e9


def test_a_flat_top_ends_the_search_at_its_near_end():
    chosen, search = search_on(lambda ridge, beta: peak(r=1)(r=ridge) - max(beta, 0.03), noise=0)
    assert chosen == {"ridge": 1.0, "beta": 0.03}
    assert len(search.scores) < 20


def test_a_search_stops_where_the_constructor_refuses_or_the_budget_is_spent():
    chosen, search = search_on(lambda epsilon, **_: epsilon, "epsilon_greedy", learning_rate=0.1)
    assert 0.2 < chosen["epsilon"] <= 1
    assert "is the highest tried" in search.edges()[0]
    _, search = search_on(lambda ridge, beta: math.log(ridge), most=14)
    assert len(search.scores) == 14


def test_noise_seldom_moves_the_defaults():
    moved = [
        search_on(lambda **_: 0, seed=seed)[0] != {"ridge": 1, "beta": 1} for seed in range(60)
    ]
    assert sum(moved) <= 10  # The aim is one in ten, and the best of the points would be 58.


@pytest.mark.parametrize(("seeds", "shared"), [(2, 0), (20, 0), (6, 1.0)])
def test_noise_passes_for_a_gain_about_as_often_as_allowed(seeds, shared):
    random, passed = np.random.default_rng(0), 0
    for _ in range(200):
        runs = random.normal(size=(9, seeds)) + shared * random.normal(size=(9, 1))
        bar, *rivals = (scores.Score(row, shared) for row in runs)
        passed += bool(scores.better_than(bar, dict(enumerate(rivals)), 0.1))
    assert 0 < passed <= 30


def test_a_point_with_a_failed_run_ranks_last():
    chosen, _ = search_on(lambda ridge, beta: np.nan if ridge <= 1 else peak(r=10)(r=ridge))
    assert chosen["ridge"] == 10


def test_given_values_are_searched_as_given_and_fixed_ones_are_not():
    chosen, search = search_on(peak(ridge=100, beta=1), over={"beta": [5, 7]})
    assert chosen == {"beta": 5, "ridge": 100}
    assert {config.arguments["beta"] for config in search.configs.values()} == {5, 7}
    assert search.edges() == ["beta = 5 is the lowest tried"]
    assert search_on(peak(ridge=100, beta=0.1), ridge=2)[0] == {"ridge": 2, "beta": 0.1}
    assert search_on(peak(ridge=10), "greedy")[0] == {"ridge": 10}


@dataclasses.dataclass(frozen=True)
class Steady:
    """Always plays the arm whose number is nearest to log10(knob)."""

    knob: float = 1.0

    def search_space(self):
        return {"knob": (0.1, 10.0), "not_an_argument": (1.0, 2.0)}

    def init(self, dim):
        return jnp.zeros(())

    def select(self, key, state, arms):
        return jnp.clip(jnp.round(jnp.log10(self.knob)), 0, len(arms) - 1).astype(int)

    def update(self, state, arms, action, reward):
        return state


class Fragile:
    """The first arm pays 0.5. The others pay 0.55, but nothing on one seed in eight."""

    def init(self, key):
        return jnp.where(jax.random.uniform(key) < 1 / 8, 0, 0.55)

    def draw(self, key, world, t):
        means = jnp.array([0.5, world, world])
        return js.envs.Round(jnp.ones((3, 1)), means, means)


def test_a_small_gain_that_hides_a_rare_collapse_is_not_taken():
    found = js.tune({"mine": Steady}, Fragile(), 4, 10)
    rewards = found.results.reward[..., -1]
    assert (rewards[found.results["knob"] == 10] > rewards[found.results["knob"] == 1].max()).all()
    assert found.configs[0]["knob"] == 1


def rounds_that_pay(means, offset=0.0, length=300):
    rewards = np.random.default_rng(0).random((length, len(means))) < means
    return js.envs.from_arrays(np.ones((length, len(means), 1)), offset + rewards)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_a_users_own_space_is_searched_at_the_natural_horizon(offset):
    found = js.tune({"mine": Steady}, rounds_that_pay([0.1, 0.3, 0.5, 0.9, 0.2], offset), 2)
    assert [config["knob"] for config in found.configs] == [1000]
    assert found.results["round"].values.tolist() == [300]
    assert 1.0 in found.results["knob"]


@pytest.mark.parametrize("offset", [0, 1e5])
def test_the_luck_of_one_sample_does_not_move_the_defaults(offset):
    found = js.tune({"mine": Steady}, rounds_that_pay([0.5] * 5, offset), 2)
    totals = found.results.reward[:, 0, -1]
    assert totals.max() > totals[found.results["knob"] == 1]
    assert found.configs[0]["knob"] == 1


def test_the_budget_shortens_only_a_horizon_that_was_not_given():
    env = rounds_that_pay([0.1, 0.3, 0.5, 0.9, 0.2])
    short = js.tune({"mine": Steady}, env, 2, budget=1800)
    assert short.edges[0] == "To keep to its budget, tuning played 100 of the 300 rounds."
    assert short.results.sizes["config"] * 2 * 100 <= 1800
    whole = js.tune({"mine": Steady}, env, 2, 300, budget=1800)
    assert (whole.results.attrs["horizon"], whole.results.sizes["config"]) == (300, 3)
    assert "knob = 10 is the highest tried" in whole.edges[0]


def test_a_thin_log_keeps_the_defaults_and_says_why():
    actions = np.arange(400) % 20
    log = js.envs.replay(np.ones((400, 1)), actions, 1.0 * (actions == 1), np.full(400, 0.05))
    with pytest.warns(UserWarning, match="cannot judge"):
        found = js.tune({"mine": Steady}, log, 2)
    assert found.configs[0]["knob"] == 1
    assert "a run observed 20 rounds" in found.edges[0]


def test_a_repeat_runs_nothing_and_a_folder_keeps_its_horizon(tmp_path, slices):
    env = rounds_that_pay([0.1, 0.3, 0.5, 0.9, 0.2])
    first = js.tune({"mine": Steady}, env, 2, 200, out=tmp_path)
    slices.clear()
    assert js.tune({"mine": Steady}, env, 2, out=tmp_path).configs == first.configs
    assert slices == []


def test_a_search_with_a_folder_needs_no_temporary_one(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert js.tune("oful", ENV, 2, 20, out=tmp_path / "tuning").configs
    assert js.search_size(["oful", "soful"], ENV, 10, 20, max_seeds=10, out=tmp_path / "size").sizes


def test_tuning_does_no_harm_and_the_sweep_knows_of_it_and_compiles_nothing():
    env = js.envs.linear(16, rank=6)
    (chosen,) = js.tune("sketched_ucb", env, horizon=300, sketch_size=4).configs
    tuned = js.sweep([chosen], env, horizon=300)
    plain = js.sweep("sketched_ucb", env, horizon=300, sketch_size=4)
    assert tuned.regret[0, :, -1].mean() <= plain.regret[0, :, -1].mean()
    assert (tuned.tuned.item(), plain.tuned.item()) == (True, False)
    assert tuned.compile_seconds.item() == 0


def test_a_given_grid_yields_its_best_point_on_seeds_of_its_own():
    fixed = {"sketch_size": 3, "block": 3, "chunk_size": 4}
    over = {"beta": [1, 1e2, 1e3, 1e4], "ridge": [0.01, 0.1, 1]}
    found = js.tune("soful", small_sweep.env(), 8, 200, over=over, **fixed)
    tried = found.results
    assert tried.sizes["config"] == 12
    best = tried.isel(config=tried.reward[..., -1].mean("seed").values.argmax())
    (chosen,) = found.configs
    assert (chosen["ridge"], chosen["beta"]) == (best.ridge, best.beta)
    assert "beta = 1 is the lowest tried" in found.edges[0]
    reported = small_sweep.run(policies=found.configs, seeds=8, horizon=200)
    assert (reported.reward[0, :, -1] != best.reward[:, -1]).any()

    inside = js.tune("soful", small_sweep.env(), 8, 200, ridge=1, over={"beta": [1]}, **fixed)
    assert inside.results.sizes["config"] == 1
    assert not inside.edges


def test_progress_counts_every_batch_of_every_problem_and_ends_at_its_total():
    env, calls = rounds_that_pay([0.1, 0.3, 0.5, 0.9, 0.2]), []
    found = js.tune(
        {"mine": Steady}, [env, env], 2, 300, budget=1800, progress=lambda *call: calls.append(call)
    )
    played = sum(own.sizes["config"] for own in found.results.values()) * 2 * 300
    assert calls[-1] == (played, played)
    assert all(done < total for done, total in calls[:-1])
    assert sorted(done for done, _ in calls) == [done for done, _ in calls]
