"""Means, intervals and paired comparisons of a sweep's results. Failed runs are left out."""

import json
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from jaxsketch.stats._runs import Runs, config_index, is_replay, mean_and_error, standing

__all__ = ["Estimate", "kept_share", "mean_interval", "paired_difference", "quantiles", "summary"]


class Estimate(NamedTuple):
    """A figure with a two-sided interval, and the number of paired seeds behind it."""

    value: float
    low: float
    high: float
    seeds: int


def summary(results: xr.Dataset) -> pd.DataFrame:
    """A row a configuration: its settings, its totals at the horizon, and its costs."""
    last = results.isel(round=-1)
    settings = ("policy", "sketch_size", "block", "ridge", "beta")
    columns = {name: results[name].values for name in settings}
    for name in ("reward", "regret"):
        columns[name], columns[f"{name}_se"], _ = mean_and_error(standing(last, name).values)
    for name in ("state_bytes", "seconds", "compile_seconds"):
        columns[name] = results[name].values
    columns["seeds"] = (~results["failed"]).sum("seed").values
    columns["failed"] = results["failed"].sum("seed").values
    if is_replay(results):
        columns["mean_reward"], columns["mean_reward_se"], _ = Runs.of(results).means()
        columns["observed"] = mean_and_error(standing(results, "observed").values)[0]
    for name in map(str, results.data_vars):
        if name.startswith("final_"):
            columns[name] = mean_and_error(standing(results, name).values)[0]
    for name in ("label", "radius"):
        columns[name] = results[name].values
    for name in json.loads(results.attrs.get("arguments", "{}")).get("axes", ()):
        # An argument may share its name with a result, such as `label` or `seeds`.
        renamed = f"{name}_argument"
        stored = renamed if renamed in results.coords else name
        columns[renamed if stored in columns else stored] = results[stored].values
    return pd.DataFrame(columns, index=pd.Index(results["config"].values, name="config"))


def mean_interval(
    results: xr.Dataset, variable: str = "reward", *, confidence: float = 0.95
) -> xr.Dataset:
    """The mean over seeds and its Student interval, as `value`, `se`, `low`, `high` and `seeds`.

    The other dimensions of `variable` are kept. With one seed, the interval is NaN.
    """
    values = standing(results, variable)
    mean, error, count = mean_and_error(values.values)
    margin = _critical(count, confidence) * error
    low, high = mean - margin, mean + margin
    fields = {"value": mean, "se": error, "low": low, "high": high, "seeds": count}
    coords = {name: coord for name, coord in values.coords.items() if "seed" not in coord.dims}
    return xr.Dataset({name: (values.dims[:-1], x) for name, x in fields.items()}, coords)


def quantiles(
    results: xr.Dataset, variable: str = "reward", q: float | Sequence[float] = (0.05, 0.5, 0.95)
) -> xr.DataArray:
    """Quantiles over seeds, along a new dimension `quantile` if `q` is a sequence."""
    values = standing(results, variable)
    known = values.notnull().any("seed")
    # NumPy warns of a slice that is all NaN, so fill those and blank them afterwards.
    return values.where(known, 0).quantile(q, "seed").where(known)


def paired_difference(
    results: xr.Dataset,
    a: int | str,
    b: int | str,
    variable: str = "reward",
    *,
    confidence: float = 0.95,
) -> Estimate:
    """The mean of `a` minus `b` at the horizon, over the seeds on which neither failed.

    Configurations are given by index or label. For replayed logs, the reward is per observed round.
    """
    runs = Runs.of(results, variable)
    pair = runs.paired([config_index(results, a), config_index(results, b)])
    difference = np.array([1.0, -1.0])
    mean = pair.mean(difference)
    margin = float(_critical(pair.seeds, confidence)) * pair.error(difference)
    return Estimate(mean, mean - margin, mean + margin, pair.seeds)


def kept_share(
    results: xr.Dataset,
    config: int | str,
    reference: int | str,
    *,
    of: Literal["gain", "reward"] = "gain",
    confidence: float = 0.95,
) -> Estimate:
    """The share that `config` keeps of the mean gain over uniform play, or reward, of `reference`.

    The interval is Fieller's, on paired seeds. It is infinite when the reference's own figure
    cannot be told from zero. The share is NaN when that figure is not positive.
    """
    if of not in ("gain", "reward"):
        raise ValueError(f"of must be 'gain' or 'reward', got {of!r}.")
    runs = Runs.of(results)
    if of == "gain" and runs.uniform is None:
        raise ValueError(
            "These results do not say what uniform play earns. "
            "Add the policy 'uniform' to the sweep, or pass of='reward'."
        )
    rows = [config_index(results, config), config_index(results, reference)]
    pair = runs.paired(rows, over_uniform=of == "gain")
    share, low, high = pair.ratio(float(_critical(pair.seeds, confidence)))
    return Estimate(share, low, high, pair.seeds)


def _critical(count: np.ndarray | int, confidence: float) -> np.ndarray:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be above 0 and below 1, got {confidence}.")
    return stdtrit(np.maximum(count - 1, 1), (1 + confidence) / 2)
