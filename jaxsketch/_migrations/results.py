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
