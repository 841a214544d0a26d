"""What results of format 1 did not record, inferred from what they did."""

import json

import numpy as np
import xarray as xr


def with_tuned(results: xr.Dataset) -> xr.Dataset:
    """Add the coordinate `tuned` if it is missing. It is False only where that is known."""
    if "tuned" in results.coords:
        return results
    if (command := results.attrs.get("command")) is not None:
        was_tuned = "--tune" in command.split() or "sketch_percentages" in results.attrs
        tuned = np.full(results.sizes["config"], was_tuned)
    else:
        # The tuning of that release always set ridge and beta, where a policy had them.
        configs = json.loads(results.attrs.get("arguments", "{}")).get("configs") or ()
        at_defaults = [not {"ridge", "beta"} <= config.keys() for config in configs]
        tuned = ~np.isin(results["config"].values, np.flatnonzero(at_defaults))
    return results.assign_coords(tuned=("config", tuned))


def same_rounds(results: xr.Dataset) -> bool:
    """Return the attribute `same_rounds`, or infer it from the environment's class."""
    arguments = json.loads(results.attrs.get("arguments", "{}"))
    return bool(results.attrs.get("same_rounds", arguments.get("environment") == "FromArrays"))


def reward_deviations(squares: np.ndarray, observed: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each run's Σ (reward - mean)², from its sum of squared rewards.

    That sum was kept in float32. The result is NaN where an offset of the rewards has left it
    nothing but rounding error.
    """
    deviations = squares - observed * means**2
    return np.where((squares > 1e3 * observed) & (deviations < 1e-5 * squares), np.nan, deviations)
