"""Results in the format of `sweep`, made by hand."""

import json

import numpy as np
import pytest
import xarray as xr

EXACT = ("oful", "linear_ts")


def make_results(totals, policy, size, *, uniform=100.0, rounds=5, horizon=1000, **overrides):
    """Runs that rise to `totals` (config, seed), where NaN is a failure. Costs rise with size."""
    totals, size = np.asarray(totals, float), np.asarray(size)
    configs, seeds = totals.shape
    exact = np.isin(policy, EXACT)
    steps = np.arange(1, rounds + 1) * horizon // rounds
    reward = totals[..., None] * (steps / horizon) ** 1.2
    along = {
        "policy": list(policy),
        "sketch_size": size,
        "block": size,
        "ridge": np.ones(configs),
        "beta": np.ones(configs),
        "radius": ["constant"] * configs,
        "exact": exact,
        "exploration": ["" if name == "uniform" else "optimism" for name in policy],
        "label": [f"{name} m={m}" if m else name for name, m in zip(policy, size, strict=True)],
        "seconds": np.where(exact, 1e-4, 1e-6 * (size + 1)),
        "compile_seconds": np.ones(configs),
        "state_bytes": np.where(exact, 256, size) * 1024,
    } | overrides
    costs = {name: along.pop(name) for name in ("seconds", "compile_seconds", "state_bytes")}
    return xr.Dataset(
        {
            "reward": (("config", "seed", "round"), reward),
            "regret": (("config", "seed", "round"), steps - reward),
            "failed": (("config", "seed"), np.isnan(totals)),
            "observed": (("config", "seed"), np.full(totals.shape, horizon)),
            "uniform_reward": ("seed", np.broadcast_to(uniform, seeds)),
            **{name: ("config", values) for name, values in costs.items()},
        },
        {
            "config": np.arange(configs),
            "seed": np.arange(seeds),
            "round": steps,
            **{name: ("config", values) for name, values in along.items()},
        },
        {"dim": 256, "num_arms": 10, "horizon": horizon, "arguments": json.dumps({"axes": []})},
    )


@pytest.fixture(scope="session")
def make():
    return make_results


@pytest.fixture(scope="session")
def keeping():
    """oful, then sketches of 4, 8, 16, ... rows that keep the given shares of its gain of 500."""

    def build(shares, seeds=40, noise=5.0, **overrides):
        rng = np.random.default_rng(0)
        totals = 100 + 500 * np.array([1, *shares])[:, None] + rng.normal(0, 60, seeds)
        totals += rng.normal(0, noise, totals.shape)
        sizes = [0, *(4 * 2**i for i in range(len(shares)))]
        return make_results(totals, ["oful"] + ["soful"] * len(shares), sizes, **overrides)

    return build


@pytest.fixture(scope="session")
def replayed():
    """Turn results into a replay with the given sums of 0/1 rewards and numbers of rounds seen."""

    def build(sums, observed, policy, size):
        results = make_results(sums, policy, size, uniform=np.nan, horizon=100_000)
        results["regret"] = results["regret"] * np.nan
        results["observed"] = ("config", "seed"), np.broadcast_to(observed, np.shape(sums))
        results["reward_squares"] = ("config", "seed"), np.asarray(sums, float)
        return results

    return build
