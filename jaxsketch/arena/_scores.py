"""Regret over the reference's, for each problem and as geometric means."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from jaxsketch.arena._reference import NAME

LEVEL = 0.95


class Ratio(NamedTuple):
    value: np.ndarray  # (policies,), each
    low: np.ndarray
    high: np.ndarray


def ratio(regret: np.ndarray, baseline: np.ndarray) -> Ratio:
    """The geometric mean over problems of the ratio of mean regrets, with its interval.

    `regret` is (problems, policies, seeds), and `baseline` broadcasts to it. The interval is
    Student's for the logarithm. It is linearised seed by seed, which keeps the seeds paired.
    """
    seeds = regret.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, baseline_mean = (runs.mean(axis=-1, keepdims=True) for runs in (regret, baseline))
        value = np.exp(np.log(mean / baseline_mean).mean(axis=0))[:, 0]
        linearised = (regret / mean - baseline / baseline_mean).mean(axis=0)
        error = linearised.std(axis=-1, ddof=1) / np.sqrt(seeds)
    margin = np.exp(stdtrit(seeds - 1, (1 + LEVEL) / 2) * error)
    return Ratio(value, value / margin, value * margin)


def over_reference(results: xr.Dataset) -> Ratio:
    regret = results["regret"]
    return ratio(regret.values, regret.sel(policy=[NAME]).values)


def sets(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """The results on each set of problems that has any."""
    test, linear = results["test"].values, results["linear"].values
    masks = {
        "all": test | ~test,
        "training": ~test,
        "test": test,
        "linear training": linear & ~test,
        "linear test": linear & test,
    }
    return {name: results.isel(problem=mask) for name, mask in masks.items() if mask.any()}


def table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each problem and policy, as in arena.csv.

    Args:
        results: what `run` returns.

    Returns:
        The mean `regret` and its standard error; `regret_ratio`, over the reference's, with a 95%
        interval on paired seeds; and costs. If any run failed, the regret and its ratio are NaN.

    Examples:
        >>> js.arena.table(results)  # doctest: +SKIP
    """
    parts = []
    for place in range(results.sizes["problem"]):
        one, scored = results.isel(problem=place), over_reference(results.isel(problem=[place]))
        regret = one["regret"].values
        columns = {
            "problem": one["problem"].item(),
            "policy": one["policy"].values,
            "regret": regret.mean(axis=1),
            "regret_se": regret.std(axis=1, ddof=1) / np.sqrt(regret.shape[1]),
            "regret_ratio": scored.value,
            "seconds": one["seconds"].values,
            "state_bytes": one["state_bytes"].values,
            "ratio_low": scored.low,
            "ratio_high": scored.high,
            "seeds": regret.shape[1],
            "failed": np.isnan(regret).sum(axis=1),
            "set": "test" if one["test"] else "training",
            **{name: one[name].values for name in ("tuned", "settings", "edges")},
            "suite_version": results.attrs["suite_version"],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def scores(results: xr.Dataset) -> pd.DataFrame:
    """A row for each set of problems and policy, as in scores.csv.

    Args:
        results: what `run` returns.

    Returns:
        Geometric means over the set: `regret_ratio`, with a 95% interval on paired seeds, and
        `time_ratio` and `memory_ratio`, all over the reference's. `worst` is the largest regret
        ratio. If any run failed, the policy has no score: its ratio is NaN.

    Examples:
        >>> js.arena.scores(results).query("set == 'test'")  # doctest: +SKIP
    """
    parts = []
    for name, part in sets(results).items():
        scored, means = over_reference(part), part["regret"].mean("seed", skipna=False)
        each = (means / means.sel(policy=NAME)).values
        worst = part["problem"].values[np.argmax(each, axis=0)]  # NaN counts as the largest.
        columns = {
            "set": name,
            "policy": part["policy"].values,
            "regret_ratio": scored.value,
            "ratio_low": scored.low,
            "ratio_high": scored.high,
            "worst": each.max(axis=0),
            "worst_problem": worst,
            "time_ratio": _cost(part["seconds"]),
            "memory_ratio": _cost(part["state_bytes"]),
            "problems": part.sizes["problem"],
            "failed": part["regret"].isnull().sum(("problem", "seed")).values,
            "edges": (part["edges"] != "").sum("problem").values,
            "suite_version": results.attrs["suite_version"],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _cost(cost: xr.DataArray) -> np.ndarray:
    with np.errstate(divide="ignore"):  # A state may have no bytes.
        return np.exp(np.log((cost / cost.sel(policy=NAME)).values).mean(axis=0))
