"""report.html: one page that needs no other file."""

import base64
import math
from collections.abc import Iterator
from typing import NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from jaxsketch import stats
from jaxsketch.report._pictures import Picture
from jaxsketch.report._recommend import Recommendation
from jaxsketch.report._units import MISSING, counted, number, percent, with_error, with_unit
from jaxsketch.stats._runs import Runs

_MOST_SEEDS_LISTED = 20
_FACTS = {
    "device": "Device",
    "dtype": "Precision",
    "jaxsketch_version": "jaxsketch",
    "jax_version": "JAX",
}


class _Row(NamedTuple):
    label: str
    role: str
    cells: list[str]


def page(
    results: xr.Dataset, table: pd.DataFrame, answer: Recommendation, pictures: list[Picture]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsketch.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    replay = "mean_reward" in table
    table = table.sort_values("mean_reward" if replay else "reward", ascending=False, kind="stable")
    columns = dict(_columns(results, table, answer))
    roles: dict[int | None, str] = dict.fromkeys(answer.good_enough, "good enough")
    roles |= {answer.reference: "reference", answer.config: "cheapest"}
    attrs = results.attrs
    return environment.get_template("page.html").render(
        answer=answer,
        data=attrs.get("data", ""),
        shape=_shape(results),
        notes=[line for line in attrs.get("notes", "").splitlines() if line.strip()],
        pictures=pictures,
        headings=list(columns),
        rows=[
            _Row(label, roles.get(config, ""), cells)
            for config, label, *cells in zip(
                table.index, table["label"], *columns.values(), strict=True
            )
        ],
        replay=replay,
        failures=list(_failures(results)),
        description=attrs.get("description", ""),
        command=attrs.get("command", ""),
        arguments=attrs.get("arguments", ""),
        facts={title: attrs[name] for name, title in _FACTS.items() if name in attrs},
    )


def _shape(results: xr.Dataset) -> str:
    counts = {
        "feature": results.attrs.get("dim"),
        "arm": results.attrs.get("num_arms"),
        "round": results["round"].values[-1],
        "seed": results.sizes["seed"],
        "configuration": results.sizes["config"],
    }
    return " · ".join(counted(int(count), noun) for noun, count in counts.items() if count)


def _columns(
    results: xr.Dataset, table: pd.DataFrame, answer: Recommendation
) -> Iterator[tuple[str, list[str]]]:
    def means(name: str) -> list[str]:
        return list(map(with_error, table[name], table[f"{name}_se"]))

    def measures(name: str, unit: str) -> list[str]:
        return [with_unit(x, unit) if math.isfinite(x) else MISSING for x in table[name]]

    if "mean_reward" in table:
        yield "Reward an observed round", means("mean_reward")
        yield "Effective sample size", list(map(number, table["observed"]))
    else:
        yield "Reward", means("reward")
    if answer.reference is not None and answer.verdict != "no_gain":
        of = Runs.of(results).measure
        last = results.isel(round=[-1])
        shares = (stats.kept_share(last, config, answer.reference, of=of) for config in table.index)
        yield f"Share of {of} kept", list(map(_share, shares))
    if table["regret"].notna().any():
        yield "Regret", means("regret")
    yield "Time a round", measures("seconds", "s")
    yield "Memory", measures("state_bytes", "B")
    for name in table.columns:
        if name.startswith("final_") and name in results.data_vars and table[name].notna().any():
            yield name.replace("_", " ").capitalize(), list(map(number, table[name]))
    if table["failed"].any():
        yield "Failed runs", list(map(number, table["failed"]))


def _share(share: stats.Estimate) -> str:
    if not 1e-9 < share.high - share.low < math.inf:
        return percent(share.value)
    return f"{percent(share.value)} ({100 * share.low:z.1f} to {100 * share.high:z.1f})"


def _failures(results: xr.Dataset) -> Iterator[tuple[str, str]]:
    failed = results["failed"].transpose("config", "seed").values
    for label, flags in zip(results["label"].values, failed, strict=True):
        if seeds := results["seed"].values[flags].tolist():
            listed = ", ".join(map(str, seeds[:_MOST_SEEDS_LISTED]))
            listed += ", ..." * (len(seeds) > _MOST_SEEDS_LISTED)
            which = f"seed{'s' * (len(seeds) > 1)} {listed}"
            yield str(label), f"{len(seeds):,} of {counted(len(flags), 'run')} ({which})"
