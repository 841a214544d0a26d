"""Regret over the reference's, for each problem and as geometric means."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from jaxsketch.arena._reference import NAME


def ratio(regret: np.ndarray, baseline: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The geometric mean over problems of the ratio of mean regrets, and its 95% interval.

    `regret` is (problems, policies, seeds), and `baseline` broadcasts to it. The interval is
    Student's for the logarithm. It is linearised seed by seed, which keeps the seeds paired.
    """
    seeds = regret.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, baseline_mean = (runs.mean(axis=-1, keepdims=True) for runs in (regret, baseline))
        value = np.exp(np.log(mean / baseline_mean).mean(axis=0))[:, 0]
        linearised = (regret / mean - baseline / baseline_mean).mean(axis=0)
        error = linearised.std(axis=-1, ddof=1) / np.sqrt(seeds)
    margin = np.exp(stdtrit(seeds - 1, 0.975) * error)
    return value, value / margin, value * margin


def overall(results: xr.Dataset) -> pd.DataFrame:
    """A row for each policy, with its scores over all the problems of `results`."""
    regret, reference = results["regret"].values, results.sel(policy=[NAME])
    value, low, high = ratio(regret, reference["regret"].values)
    with np.errstate(divide="ignore", invalid="ignore"):  # A state may have no bytes.
        each = regret.mean(axis=-1) / reference["regret"].values.mean(axis=-1)
        time, memory = (
            np.exp(np.log(results[cost].values / reference[cost].values).mean(axis=0))
            for cost in ("seconds", "state_bytes")
        )
    columns = {
        "policy": results["policy"].values,
        "regret_ratio": value,
        "ratio_low": low,
        "ratio_high": high,
        "worst": each.max(axis=0),
        "worst_problem": results["problem"].values[each.argmax(axis=0)],  # NaN is the largest.
        "time_ratio": time,
        "memory_ratio": memory,
        "problems": results.sizes["problem"],
        "failed": np.isnan(regret).sum(axis=(0, 2)),
        "edges": (results["edges"].values != "").sum(axis=0),
        "suite_version": results.attrs["suite_version"],
    }
    return pd.DataFrame(columns)


def best_first(results: xr.Dataset) -> xr.Dataset:
    return results.isel(policy=np.argsort(overall(results)["regret_ratio"].values, kind="stable"))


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
        one, scored = results.isel(problem=place), overall(results.isel(problem=[place]))
        regret = one["regret"].values
        columns = {
            "problem": one["problem"].item(),
            "policy": one["policy"].values,
            "regret": regret.mean(axis=1),
            "regret_se": regret.std(axis=1, ddof=1) / np.sqrt(regret.shape[1]),
            "regret_ratio": scored["regret_ratio"],
            **{name: one[name].values for name in ("seconds", "state_bytes")},
            **scored[["ratio_low", "ratio_high"]],
            "seeds": regret.shape[1],
            "failed": scored["failed"],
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
    parts = {name: overall(part) for name, part in sets(results).items()}
    return pd.concat(parts, names=["set"]).reset_index("set").reset_index(drop=True)
