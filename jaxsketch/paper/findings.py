"""Measures the share of the reward that each sketch keeps, and tests the paper's claims."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxsketch import stats
from jaxsketch.paper import figures
from jaxsketch.paper.study import DATA_SETS, FAMILIES, config_of
from jaxsketch.report._document import Table
from jaxsketch.report._folder import publish

# The paper says that a sketch loses little and can match PCA. These thresholds are our own.
_SHARE_OF_EXACT = 0.90
_SHARE_OF_PCA = 0.95

_COLUMNS = ["data", "scale", "policy", "percent", "against", "share", "low", "high", "seeds"]

Results = Mapping[tuple[str, str], xr.Dataset]  # By data set and scale.


def write(results: Results, folder: Path) -> tuple[pd.DataFrame, list[str]]:
    """Write the table, the verdicts, and the figures of the first scale."""
    table = kept(results)
    lines = list(verdicts(table))
    first = {name: found for (name, scale), found in results.items() if scale == table["scale"][0]}
    files = {
        "kept.csv": table,
        "verdicts.txt": "\n".join([*lines, ""]),
        **dict(figures.files(first)),
    }
    publish(folder, files)
    return table, lines


def kept(results: Results) -> pd.DataFrame:
    """Return each sketch's reward as a share of the exact policy's and PCA's, on paired seeds."""
    rows = []
    for (name, scale), found in results.items():
        for family in FAMILIES:
            pairs = [(family.exact, p, None) for p in found.attrs["sketch_percentages"]]
            pairs += [(family.pca, p, p) for p in found.attrs["pca_percentages"]]
            for against, percent, own_percent in pairs:
                sketch = config_of(found, family.sketched, percent)
                reference = config_of(found, against, own_percent)
                share = stats.kept_share(found, sketch, reference, of="reward")
                rows.append((name, scale, family.sketched, percent, against, *share))
    return pd.DataFrame(rows, columns=_COLUMNS)


def verdicts(table: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each of the paper's claims, at each scale."""
    for scale, rows in table.groupby("scale", sort=False):
        yield f"With --scale {scale}:"
        for family in FAMILIES:
            large = rows[(rows["against"] == family.exact) & (rows["percent"] >= 60)]
            claim = (
                f"sketches of 80% and 60% keep {_SHARE_OF_EXACT:.0%} of the reward on three sets"
            )
            yield f"  {family.title}, {claim}: {_judge(large, _SHARE_OF_EXACT, needed=3)}"
            of_pca = rows[(rows["against"] == family.pca) & (rows["percent"] == 60)]
            claim = f"a sketch of 60% earns {_SHARE_OF_PCA:.0%} of what PCA does on some set"
            yield f"  {family.title}, {claim}: {_judge(of_pca, _SHARE_OF_PCA, needed=1)}"


def _judge(rows: pd.DataFrame, threshold: float, needed: int) -> str:
    """A set passes if all its intervals lie above the threshold, and fails if one lies below."""
    by_set = dict(iter(rows.groupby("data", sort=False)))
    passed = [name for name, own in by_set.items() if (own["low"] >= threshold).all()]
    failed = [name for name, own in by_set.items() if (own["high"] < threshold).any()]
    verdict = "undecided"
    if len(passed) >= needed:
        verdict = "holds"
    elif len(DATA_SETS) - len(failed) < needed:
        verdict = "fails"
    unclear = [name for name in by_set if name not in (*passed, *failed)]
    groups = {"yes": passed, "no": failed, "unclear": unclear}
    detail = "; ".join(f"{word}: {', '.join(names)}" for word, names in groups.items() if names)
    return f"{verdict} ({detail})."


def as_table(table: pd.DataFrame) -> Table:
    """Lay out the shares that `kept` gives, with a column for each sketch size."""
    percentages = list(table["percent"].unique())
    rows = []
    for (policy, against, name), own in table.groupby(["policy", "against", "data"], sort=False):
        cells = {r.percent: f"{r.share:.0%} ({r.low:.0%}, {r.high:.0%})" for r in own.itertuples()}
        rows.append([f"{name}: {policy} / {against}", *(cells.get(p, "") for p in percentages)])
    return Table(["reward kept (95% interval)", *(f"m = {p}% of d" for p in percentages)], rows)
