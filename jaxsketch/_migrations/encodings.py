"""Upgrade a stored `data.Encoding` to the present format."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def upgrade(
    settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the settings and the arrays in format 2. Later formats pass through unchanged."""
    settings, arrays = {"unplayed": (), **settings}, dict(arrays)
    if settings.get("format_version") == 1:
        # Format 1 only divided each hashed number by a size, with no clipping and no centring.
        # A row of scales is (low, high, centre, size), and the last row serves unlisted columns.
        for name in [name for name in arrays if name.startswith("unit_sizes_")]:
            rows = [(-np.inf, np.inf, 0, size) for size in (*arrays.pop(name), 1)]
            arrays[name.replace("sizes", "scales")] = np.array(rows)
        settings["format_version"] = 2
    return settings, arrays
