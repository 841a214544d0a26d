"""Joining the results of several problems into one Dataset, and splitting them again."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

SEVERAL_VERSION = 2  # The format with the dimension `problem`, which format 1 does not know.
KEPT, ATTRS = "kept_round", "problem_attrs"
SIZES = ("dim", "num_arms", "horizon")
OWN_NAMES = ("problem", KEPT, ATTRS)


def join(parts: Mapping[str, xr.Dataset], axes: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Join results that have the same configurations and seeds, along a new dimension `problem`.

    Args:
        parts: each problem's results, by its label.
        axes: a value for each problem, by the name of the environment's argument.
    """
    found = list(parts.values())
    along: dict[Hashable, Any] = {n: np.array([p.attrs[n] for p in found]) for n in SIZES}
    names = dict.fromkeys(name for part in found for name in part.data_vars)
    for name, values in axes.items():
        differs = name in along and not np.array_equal(values, along[name])
        taken = name in (*names, *found[0].dims, *OWN_NAMES, *_fixed_columns(found[0]))
        if name not in along or differs:
            along[f"env_{name}" if differs or taken else name] = values

    joined = xr.concat(
        map(_alignable, found),
        "problem",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
        fill_value={KEPT: False},
    )
    coords: dict[Hashable, Any] = {"problem": list(parts)}
    for column in dict.fromkeys(name for part in found for name in _columns(part)):
        stored = f"{column}_argument" if column in (*along, *OWN_NAMES) else column
        coords[stored] = _column(found, column)
    attrs = {
        name: value
        for name, value in found[0].attrs.items()
        if all(name in p.attrs and np.array_equal(value, p.attrs[name]) for p in found)
    }
    own = ({n: v for n, v in part.attrs.items() if n not in attrs} for part in found)
    along[ATTRS] = [json.dumps(values, default=lambda x: x.tolist()) for values in own]
    coords |= {name: ("problem", values) for name, values in along.items()}
    joined.attrs = attrs | {"format_version": SEVERAL_VERSION}
    return joined.drop_vars({"component"} & set(joined.dims)).assign_coords(coords)


def _alignable(part: xr.Dataset) -> xr.Dataset:
    """The variables, with an index on each dimension, so that what one problem lacks is NaN."""
    part = part.reset_coords(drop=True).assign({KEPT: xr.ones_like(part["round"], bool)})
    return part.assign_coords({dim: part[dim].values for dim in part.dims})


def _columns(results: xr.Dataset) -> list[Hashable]:
    return [name for name in results.coords if name not in results.dims]


def _fixed_columns(results: xr.Dataset) -> list[Hashable]:
    """The coordinates that every sweep has, whatever its axes."""
    arguments = json.loads(results.attrs.get("arguments", "{}")).get("axes", ())
    return [name for name in _columns(results) if name not in arguments]


def _column(parts: Sequence[xr.Dataset], name: Hashable) -> tuple[Any, Any]:
    """A setting lies along `config` alone, unless it differs from problem to problem."""
    is_text = any(part[name].dtype.kind in "UO" for part in parts if name in part)
    absent = np.full(parts[0].sizes["config"], np.nan)
    rows: list[Any] = [part[name].values if name in part else absent for part in parts]
    if is_text:
        rows = [
            row if row.dtype.kind in "UO" else ["" if np.isnan(x) else f"{x:.12g}" for x in row]
            for row in rows
        ]
    if all(np.array_equal(row, rows[0], equal_nan=not is_text) for row in rows):
        return "config", rows[0]
    return ("problem", "config"), np.array(rows)


def is_several(results: xr.Dataset) -> bool:
    """Whether the results have the dimension `problem`, however long it is."""
    return "problem" in results.dims


def split(results: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield each problem's label and results. A sweep over one environment yields one pair."""
    if not is_several(results):
        label = results["problem"].item() if ATTRS in results.coords else results.attrs.get("data")
        yield str(label or ""), one(results)
        return
    for place, label in enumerate(results["problem"].values):
        yield str(label), one(results.isel(problem=place))


def one(results: xr.Dataset) -> xr.Dataset:
    """Give one problem's results the shape of a sweep over it alone, or refuse several."""
    if is_several(results):
        if results.sizes["problem"] != 1:
            labels = [str(label) for label in results["problem"].values[:1]]
            raise ValueError(
                f"These results hold {results.sizes['problem']} problems, and this takes one. "
                f"Choose it, as in results.sel(problem={next(iter(labels), '...')!r}), or go "
                "through js.stats.by_problem(results)."
            )
        results = results.isel(problem=0)
    if ATTRS not in results.coords:
        return results
    attrs = results.attrs | {"format_version": 1} | json.loads(results[ATTRS].item())
    if KEPT in results and results[KEPT].ndim and not (kept := results[KEPT].values).all():
        results = results.isel(round=kept)
    if "spectrum" in results:
        results = results.isel(component=results["spectrum"].notnull().values)
    # Every scalar coordinate came from `join`, except those that the user's `sel` made.
    picked = [dim for dim in ("config", "seed", "round") if dim not in results.dims]
    unwanted: list[Hashable] = [*OWN_NAMES, *SIZES]
    unwanted += [] if "config" in picked else [n for n in results.coords if not results[n].ndim]
    unwanted += [] if results.sizes.get("component") else ["spectrum"]
    results = results.drop_vars([name for name in unwanted if name not in picked], errors="ignore")
    results.attrs = attrs
    return results


def axes(results: xr.Dataset) -> list[str]:
    """The names of the numbers and texts that describe each problem."""
    names = (name for name, coord in results.coords.items() if coord.dims == ("problem",))
    return [str(name) for name in names if name not in OWN_NAMES]
