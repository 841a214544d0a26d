"""What a search for a size found, as an attribute of its results."""

import json
import math
from typing import NamedTuple

import xarray as xr

from jaxsketch.sizing._keep_test import Outcome

ATTRIBUTE = "size_search"
FORMAT_VERSION = 1


class Step(NamedTuple):
    """One test of one size, at the number of seeds on which it ended."""

    policy: str
    sketch_size: int
    fresh: bool  # Whether it is a confirmation on fresh seeds.
    seeds: int
    outcome: Outcome
    kept: float = math.nan  # The share of the best reference's gain, and its 95% interval.
    low: float = math.nan
    high: float = math.nan

    @property
    def confirms(self) -> bool:
        return self.fresh and self.outcome == "keeps"


class SearchRecord(NamedTuple):
    keep: float
    steps: list[Step]
    confirmed: list[int]  # The `config` numbers of the confirmed sizes.

    def to_json(self, configs: int, seeds: int) -> str:
        """The shape of the results is stored too, so that a later selection can be detected."""
        text = json.dumps([step._asdict() for step in self.steps])
        steps = json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN or infinity.
        record = self._asdict() | {"steps": steps, "shape": [configs, seeds]}
        return json.dumps({"format_version": FORMAT_VERSION, **record})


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
    steps = [Step(**{n: v for n, v in step.items() if v is not None}) for step in record["steps"]]
    return SearchRecord(keep, steps, record["confirmed"])
