"""Means, intervals and paired comparisons of a sweep's results. Failed runs are left out."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxsketch._storage import _problems
from jaxsketch.stats._runs import (
    Paired,
    Runs,
    argument_names,
    config_index,
    critical,
    is_replay,
    over_seeds,
    ranked_by,
    without_failures,
)

__all__ = [
    "Estimate",
    "by_problem",
    "kept_share",
    "mean_interval",
    "paired_difference",
    "quantiles",
    "regret_ratio",
    "summary",
    "tied_with_best",
]


class Estimate(NamedTuple):
    """An estimate with a two-sided interval.

    Attributes:
        value: the estimate.
        low: the interval's lower end. It is NaN for one seed, or if all met the same rounds.
        high: its upper end.
        seeds: the number of paired seeds behind it.

    Examples:
        >>> value, low, high, seeds = js.stats.paired_difference(results, "oful", "soful m=4")
        >>> low <= value <= high, seeds
        (True, 10)
    """

    value: float
    low: float
    high: float
    seeds: int


def by_problem(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each problem's results, in the shape of a sweep over that environment alone.

    Args:
        results: what `sweep` returns, or a selection of it.

    Returns:
        By label, a Dataset with that problem's own rounds, settings and attributes. A sweep over
        one environment gives one entry.

    Examples:
        >>> found = js.sweep("oful", js.envs.linear, 10, 50, dim=8, num_arms=4, noise=[0.1, 1])
        >>> js.stats.by_problem(found)["noise=1"].regret.dims
        ('config', 'seed', 'round')
    """
    return dict(_problems.split(results))


def summary(results: xr.Dataset) -> pd.DataFrame:
    """A table of each configuration's settings, its totals at the horizon, and its costs.

    Args:
        results: what `sweep` returns.

    Returns:
        The table of summary.csv, indexed by `config`. `reward` and `regret` are means over seeds,
        and `reward_se` and `regret_se` their standard errors. Several problems are indexed by
        `problem` and `config`, and the environment's axes are the first columns.

    Examples:
        >>> js.stats.summary(results)["label"].tolist()
        ['oful', 'soful m=4']
    """
    tables = {label: _summary(own) for label, own in _problems.split(results)}
    if not _problems.is_several(results):
        return next(iter(tables.values()))
    table = pd.concat(tables, names=["problem"])
    for place, name in enumerate(_problems.axes(results)):
        values = np.repeat(results[name].values, results.sizes["config"])
        table.insert(place, f"env_{name}" if name in table else name, values)
    return table


def _summary(results: xr.Dataset) -> pd.DataFrame:
    last = results.isel(round=-1)
    settings = ("policy", "sketch_size", "block", "ridge", "beta")
    columns = {name: results[name].values for name in settings}
    for name in ("reward", "regret"):
        columns[name], columns[f"{name}_se"], _ = over_seeds(last, name)
    for name in ("state_bytes", "seconds", "compile_seconds"):
        columns[name] = results[name].values
    columns["seeds"] = (~results["failed"]).sum("seed").values
    columns["failed"] = results["failed"].sum("seed").values
    if is_replay(results):
        columns["mean_reward"], columns["mean_reward_se"], _ = Runs.of(results).means()
        columns["observed"] = over_seeds(last, "observed")[0]
    for name in map(str, results.data_vars):
        if name.startswith("final_"):
            columns[name] = over_seeds(last, name)[0]
    for name in ("seconds_std", "backend", "label", "radius"):
        if name in results:  # Older results lack the first two.
            columns[name] = results[name].values
    for name in argument_names(results):
        # An argument may share its name with a column, such as `seeds`.
        columns[f"{name}_argument" if name in columns else name] = results[name].values
    return pd.DataFrame(columns, index=pd.Index(results["config"].values, name="config"))


def mean_interval(
    results: xr.Dataset, variable: str = "reward", *, confidence: float = 0.95
) -> xr.Dataset:
    """The mean over seeds, and its Student interval.

    Args:
        results: what `sweep` returns, or a selection of it.
        variable: any that has a value for each seed, such as "regret" or a diagnostic.
        confidence: of the two-sided interval.

    Returns:
        `value`, `se`, `low`, `high` and `seeds`, along the other dimensions of `variable`. The
        interval is NaN for one seed, or for seeds that all met the same rounds.

    Examples:
        >>> js.stats.mean_interval(results, "regret")["high"].dims
        ('config', 'round')
    """
    mean, error, count = over_seeds(results, variable)
    values = results[variable].transpose(..., "seed")
    margin = critical(count, confidence) * error
    low, high = mean - margin, mean + margin
    fields = {"value": mean, "se": error, "low": low, "high": high, "seeds": count}
    coords = {name: coord for name, coord in values.coords.items() if "seed" not in coord.dims}
    return xr.Dataset({name: (values.dims[:-1], x) for name, x in fields.items()}, coords)


def quantiles(
    results: xr.Dataset, variable: str = "reward", q: float | Sequence[float] = (0.05, 0.5, 0.95)
) -> xr.DataArray:
    """Quantiles over seeds.

    Args:
        results: what `sweep` returns, or a selection of it.
        variable: any that has a value for each seed.
        q: one probability, or several.

    Returns:
        The other dimensions of `variable`, after a new one, `quantile`, if `q` is a sequence.

    Examples:
        >>> js.stats.quantiles(results, "regret", q=[0.1, 0.9]).dims
        ('quantile', 'config', 'round')
    """
    values = without_failures(results, variable)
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

    Args:
        results: what `sweep` returns, for one problem.
        a: a configuration's number, or its label.
        b: another.
        variable: what is compared. For replayed logs, the reward is per observed round.
        confidence: of the two-sided interval.

    Returns:
        The difference, with Student's interval on paired seeds.

    Examples:
        >>> js.stats.paired_difference(results, "soful m=4", "oful", "regret").seeds
        10
    """
    results = _problems.one(results)
    runs = Runs.of(results, variable)
    pair = runs.paired([config_index(results, a), config_index(results, b)])
    difference = np.array([1.0, -1.0])
    mean = pair.mean(difference)
    margin = float(critical(pair.seeds, confidence)) * pair.error(difference)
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

    Args:
        results: what `sweep` returns, for one problem.
        config: a configuration's number, or its label.
        reference: what it is measured against.
        of: "gain", which an offset of the rewards does not change, or "reward", which it does.
        confidence: of the two-sided interval.

    Returns:
        The share, with Fieller's interval on paired seeds. The interval is infinite when the
        reference's mean cannot be told from zero. The share is NaN if it is not positive.

    Examples:
        >>> js.stats.kept_share(results, "oful", "oful").value
        1.0
    """
    if of not in ("gain", "reward"):
        raise ValueError(f"of must be 'gain' or 'reward', got {of!r}.")
    results = _problems.one(results)
    runs = Runs.of(results)
    if of == "gain" and runs.uniform is None:
        raise ValueError(
            "These results do not say what uniform play earns. "
            "Add the policy 'uniform' to the sweep, or pass of='reward'."
        )
    rows = [config_index(results, config), config_index(results, reference)]
    return _ratio(runs.paired(rows, over_uniform=of == "gain"), confidence)


def regret_ratio(
    results: xr.Dataset, config: int | str, reference: int | str, *, confidence: float = 0.95
) -> Estimate:
    """The mean regret of `config` over that of `reference`, at the horizon.

    Where both play nearly perfectly, this shows a gap that the share of the gain hides.

    Args:
        results: what `sweep` returns, for one problem.
        config: a configuration's number, or its label.
        reference: what it is measured against.
        confidence: of the two-sided interval.

    Returns:
        The ratio, with Fieller's interval on paired seeds. It is NaN where the reference has no
        regret, or where regret is unknown, as on a log.

    Examples:
        >>> js.stats.regret_ratio(results, "soful m=4", "oful").value > 1
        True
    """
    results = _problems.one(results)
    rows = [config_index(results, config), config_index(results, reference)]
    return _ratio(Runs.of(results, "regret").paired(rows), confidence)


def tied_with_best(
    results: xr.Dataset, variable: str | None = None, *, confidence: float = 0.95
) -> xr.DataArray:
    """On each problem, the best configuration and those that are not shown to be worse.

    The test is Student's, on paired seeds. The best was picked from many, so the risk is shared
    among the comparisons with it, by Bonferroni's rule. A configuration with a failed run is
    left out, unless all have one. Where no error is known, only equal means are tied.

    Args:
        results: what `sweep` returns.
        variable: "regret" or "reward". By default it is regret, wherever that is known.
        confidence: at least this often, the configuration that is truly best is among them.

    Returns:
        True or false along `config`, and along `problem` if there are several.

    Examples:
        >>> js.stats.tied_with_best(results).dims
        ('config',)
    """
    critical(2, confidence)  # This refuses a bad confidence, even with nothing to compare.
    flags = [
        _tied(own, ranked_by(own, variable), confidence) for _, own in _problems.split(results)
    ]
    like = results["failed"].any("seed").transpose(..., "config")
    return like.copy(data=np.reshape(flags, like.shape)).rename("tied_with_best")


def _tied(results: xr.Dataset, variable: str, confidence: float) -> np.ndarray:
    runs, sign = Runs.of(results, variable), 1 if variable == "regret" else -1
    losses = sign * runs.means()[0][: results.sizes["config"]]
    has_mean = ~np.isnan(losses)
    never_failed = has_mean & ~results["failed"].any("seed").values
    candidates = np.flatnonzero(never_failed if never_failed.any() else has_mean).tolist()
    best = min(candidates, key=losses.__getitem__, default=0)
    corrected = 1 - (1 - confidence) / max(len(candidates) - 1, 1)
    tied, excess = np.zeros(len(losses), bool), sign * np.array([1.0, -1.0])
    for candidate in candidates:
        pair = runs.paired([candidate, best])
        margin = np.nan_to_num(critical(pair.seeds, corrected) * pair.error(excess))
        tied[candidate] = pair.mean(excess) <= margin
    return tied


def _ratio(pair: Paired, confidence: float) -> Estimate:
    return Estimate(*pair.ratio(float(critical(pair.seeds, confidence))), pair.seeds)
