"""What a search for a size found, as an attribute of its results."""

import json
import math
from typing import Any, NamedTuple

import xarray as xr

from jaxsketch.sizing._steps import Step

ATTRIBUTE = "size_search"
FORMAT_VERSION = 1


class SearchRecord(NamedTuple):
    keep: float
    steps: list[Step]
    confirmed: list[int]  # The numbers of the configurations.

    def to_json(self, configs: int, seeds: int) -> str:
        """The shape of the results is stored too, so that a selection of them can be told."""
        text = json.dumps([step._asdict() for step in self.steps])
        steps = json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN or infinity.
        record = self._asdict() | {"steps": steps, "shape": [configs, seeds]}
        return json.dumps({"format_version": FORMAT_VERSION, **record})

    @property
    def is_settled(self) -> bool:
        """Whether every size that was not confirmed is shown to be bad."""
        last = {(step.policy, step.sketch_size): step for step in self.steps}
        return all(s.confirms or s.outcome in ("falls_short", "failed") for s in last.values())


def read_record(results: xr.Dataset, keep: float) -> SearchRecord | None:
    """The record, if these are the whole results of a search that asked for the same `keep`."""
    if ATTRIBUTE not in results.attrs:
        return None
    record = json.loads(results.attrs[ATTRIBUTE])
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError("These results were written by a newer jaxsketch. Upgrade to use them.")
    is_whole = [results.sizes["config"], results.sizes["seed"]] == record["shape"]
    if record["keep"] != keep or not is_whole or results["round"][-1] != results.attrs["horizon"]:
        return None
    steps: list[dict[str, Any]] = [
        {name: math.nan if value is None else value for name, value in step.items()}
        for step in record["steps"]
    ]
    return SearchRecord(keep, [Step(**step) for step in steps], record["confirmed"])
