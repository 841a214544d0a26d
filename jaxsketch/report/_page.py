"""report.html: one page that needs no other file."""

import base64
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.report._pictures import Picture
from jaxsketch.report._recommend import Recommendation, Recommendations
from jaxsketch.report._table import standings
from jaxsketch.report._units import (
    MISSING,
    counted,
    number,
    percent,
    settings,
    times,
    with_error,
    with_interval,
    with_unit,
)
from jaxsketch.stats._runs import Runs, is_one_sample

_MOST_SEEDS_LISTED = 20
FACTS = {
    "device": "Device",
    "dtype": "Precision",
    "jaxsketch_version": "jaxsketch",
    "jax_version": "JAX",
}


class _Row(NamedTuple):
    label: str
    role: str
    cells: list[str]


def template(name: str, *packages: str) -> jinja2.Template:
    """A template of one of these packages may extend page.html."""
    loaders = [jinja2.PackageLoader(package, ".") for package in ("jaxsketch.report", *packages)]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(name)


def page(results: xr.Dataset, answer: Recommendation, pictures: list[Picture]) -> str:
    return _render("page.html", results, pictures=pictures, problem=_problem(results, answer))


def page_of_each(results: xr.Dataset, answers: Recommendations, pictures: list[Picture]) -> str:
    """The page of several problems: each one's verdict and table, and nothing averaged."""
    problems = {label: _problem(own, answers[label]) for label, own in _problems.split(results)}
    counts = {name: results.sizes[name] for name in ("problem", "seed")}
    counts["configuration"] = results.sizes["config"]
    return _render(
        "problems.html",
        results,
        pictures=pictures,
        problems=problems,
        standings=standings(results),
        shape=" · ".join(counted(count, noun) for noun, count in counts.items()),
    )


def _render(name: str, results: xr.Dataset, **values: Any) -> str:
    attrs = results.attrs
    return template(name).render(
        data=attrs.get("data", ""),
        notes=_notes(results),
        description=attrs.get("description", ""),
        command=attrs.get("command", ""),
        arguments=attrs.get("arguments", ""),
        facts={title: attrs[name] for name, title in FACTS.items() if name in attrs},
        **values,
    )


def _notes(results: xr.Dataset) -> list[str]:
    return [line for line in results.attrs.get("notes", "").splitlines() if line.strip()]


def _problem(results: xr.Dataset, answer: Recommendation) -> dict[str, Any]:
    """What a page says of one problem."""
    table = stats.summary(results)
    replay = "mean_reward" in table
    table = table.sort_values("mean_reward" if replay else "reward", ascending=False, kind="stable")
    columns = dict(_columns(results, table, answer))
    roles: dict[int | None, str] = dict.fromkeys(answer.good_enough, "good enough")
    roles |= {answer.reference: "reference", answer.config: "cheapest"}
    rows = zip(table.index, table["label"], *columns.values(), strict=True)
    return {
        "answer": answer,
        "shape": _shape(results),
        "headings": list(columns),
        "rows": [_Row(label, roles.get(config, ""), cells) for config, label, *cells in rows],
        "replay": replay,
        "one_sample": is_one_sample(results),
        "failures": list(_failures(results)),
        "notes": _notes(results),
        "description": results.attrs.get("description", ""),
    }


def _shape(results: xr.Dataset) -> str:
    counts = {
        "feature": results.attrs.get("dim"),
        "arm": results.attrs.get("num_arms"),
        "round": results["round"].values[-1],
        "seed": results.sizes["seed"],
        "configuration": results.sizes["config"],
    }
    facts = [counted(int(count), noun) for noun, count in counts.items() if count]
    if "scale" in results.attrs:
        intercept = "with an intercept" if results.attrs.get("intercept") else "no intercept"
        facts += [f"scale: {results.attrs['scale']}", intercept]
    return " · ".join(facts)


def _columns(
    results: xr.Dataset, table: pd.DataFrame, answer: Recommendation
) -> Iterator[tuple[str, list[str]]]:
    def means(name: str) -> list[str]:
        return list(map(with_error, table[name], table[f"{name}_se"]))

    def measures(name: str, unit: str) -> list[str]:
        return [with_unit(x, unit) if math.isfinite(x) else MISSING for x in table[name]]

    yield from settings(table).items()
    if "mean_reward" in table:
        yield "Reward an observed round", means("mean_reward")
        yield "Effective sample size", list(map(number, table["observed"]))
    else:
        yield "Reward", means("reward")
    last, reference = results.isel(round=[-1]), answer.reference
    if reference is not None and answer.verdict != "no_gain":
        of = Runs.of(results).measure
        shares = (stats.kept_share(last, config, reference, of=of) for config in table.index)
        yield f"Share of {of} kept", [with_interval(share, percent) for share in shares]
    if table["regret"].notna().any():
        yield "Regret", means("regret")
        if reference is not None:
            ratios = (stats.regret_ratio(last, config, reference) for config in table.index)
            yield "Ratio of regrets", [with_interval(ratio, times) for ratio in ratios]
    yield "Time a round", measures("seconds", "s")
    yield "Memory", measures("state_bytes", "B")
    for name in table.columns:
        if name.startswith("final_") and name in results.data_vars and table[name].notna().any():
            yield name.replace("_", " ").capitalize(), list(map(number, table[name]))
    if table["failed"].any():
        yield "Failed runs", list(map(number, table["failed"]))


def _failures(results: xr.Dataset) -> Iterator[tuple[str, str]]:
    failed = results["failed"].transpose("config", "seed").values
    for label, flags in zip(results["label"].values, failed, strict=True):
        if seeds := results["seed"].values[flags].tolist():
            listed = ", ".join(map(str, seeds[:_MOST_SEEDS_LISTED]))
            listed += ", ..." * (len(seeds) > _MOST_SEEDS_LISTED)
            which = f"seed{'s' * (len(seeds) > 1)} {listed}"
            yield str(label), f"{len(seeds):,} of {counted(len(flags), 'run')} ({which})"
