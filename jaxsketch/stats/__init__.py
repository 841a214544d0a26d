"""Means, intervals and paired comparisons of a sweep's results. Failed runs are left out."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxsketch._storage import _problems
from jaxsketch.stats import _runs
from jaxsketch.stats._runs import Runs, critical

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
        low: the interval's lower end. It is NaN for one seed, or if all seeds had the same rounds.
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
    last, table = results.isel(round=-1), pd.DataFrame(index=results["config"].to_index())
    for name in ("policy", "sketch_size", "block", "ridge", "beta"):
        table[name] = results[name].values
    for name in ("reward", "regret"):
        means = mean_interval(last, name)
        table[name], table[f"{name}_se"] = means["value"].values, means["se"].values
    for name in ("state_bytes", "seconds", "compile_seconds"):
        table[name] = results[name].values
    table["seeds"] = (~results["failed"]).sum("seed").values
    table["failed"] = results["failed"].sum("seed").values
    averaged = [str(name) for name in results.data_vars if str(name).startswith("final_")]
    if _runs.is_replay(results):
        table["mean_reward"], table["mean_reward_se"], _ = Runs.of(results).means()
        averaged.insert(0, "observed")
    for name in averaged:
        table[name] = _runs.without_failures(last, name).mean("seed").values
    for name in ("seconds_std", "backend", "label", "radius", *_runs.argument_names(results)):
        # Older results lack the first two. An argument may have a column's name, such as `seeds`.
        if name in results:
            table[f"{name}_argument" if name in table else name] = results[name].values
    return table


def mean_interval(
    results: xr.Dataset, variable: str = "reward", *, confidence: float = 0.95
) -> xr.Dataset:
    """The mean over seeds, and its Student interval.

    Args:
        results: what `sweep` returns, or a selection of it.
        variable: the name of one that has a value for each seed, such as "regret" or a diagnostic.
        confidence: of the two-sided interval.

    Returns:
        `value`, `se`, `low`, `high` and `seeds`, along the other dimensions of `variable`. The
        interval is NaN for one seed, or for seeds that all met the same rounds.

    Examples:
        >>> js.stats.mean_interval(results, "regret")["high"].dims
        ('config', 'round')
    """
    values = _runs.without_failures(results, variable).compute()  # It may be a Dask array.
    taken = values.coords.keys() & {"value", "se", "low", "high", "seeds"}
    values = values.rename({name: f"{name}_argument" for name in taken})
    mean, error, seeds = xr.apply_ufunc(
        _runs.mean_and_error, values, input_core_dims=[["seed"]], output_core_dims=[[]] * 3
    )
    # All seeds replay the same rows of a log, so zero spread there does not mean zero error.
    agree = _along_problems(results, _runs.is_log) & (error <= 1e-12 * abs(mean))
    error = error.where(~(agree | _along_problems(results, _runs.is_one_sample)))
    margin = critical(seeds, confidence) * error
    ends = {"low": mean - margin, "high": mean + margin}
    return xr.Dataset({"value": mean, "se": error, **ends, "seeds": seeds})


def _along_problems(results: xr.Dataset, function: Callable[[xr.Dataset], Any]) -> xr.DataArray:
    """Stack what a function gives for each problem, if the results have that dimension."""
    found = [xr.DataArray(function(own)) for _, own in _problems.split(results)]
    return xr.concat(found, "problem") if _problems.is_several(results) else found[0]


def quantiles(
    results: xr.Dataset, variable: str = "reward", q: float | Sequence[float] = (0.05, 0.5, 0.95)
) -> xr.DataArray:
    """Quantiles over seeds.

    Args:
        results: what `sweep` returns, or a selection of it.
        variable: the name of one that has a value for each seed.
        q: one probability, or several.

    Returns:
        The other dimensions of `variable`, after a new one, `quantile`, if `q` is a sequence.

    Examples:
        >>> js.stats.quantiles(results, "regret", q=[0.1, 0.9]).dims
        ('quantile', 'config', 'round')
    """
    values = _runs.without_failures(results, variable)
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
        b: the configuration that is subtracted.
        variable: what is compared. For replayed logs, the reward is per observed round.
        confidence: of the two-sided interval.

    Returns:
        The difference, with Student's interval on paired seeds.

    Examples:
        >>> js.stats.paired_difference(results, "soful m=4", "oful", "regret").seeds
        10
    """
    pair = _paired(results, a, b, variable)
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
        reference's mean cannot be told from zero. If that mean is not positive, the share is NaN.

    Examples:
        >>> js.stats.kept_share(results, "oful", "oful").value
        1.0
    """
    if of not in ("gain", "reward"):
        raise ValueError(f"of must be 'gain' or 'reward', got {of!r}.")
    if of == "gain" and Runs.of(_problems.one(results)).uniform is None:
        raise ValueError(
            "These results do not say what uniform play earns. "
            "Add the policy 'uniform' to the sweep, or pass of='reward'."
        )
    return _ratio(_paired(results, config, reference, "reward", of == "gain"), confidence)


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
    return _ratio(_paired(results, config, reference, "regret"), confidence)


def _paired(
    results: xr.Dataset, a: int | str, b: int | str, variable: str, over_uniform: bool = False
) -> _runs.Paired:
    results = _problems.one(results)
    rows = [_runs.config_index(results, config) for config in (a, b)]
    return Runs.of(results, variable).paired(rows, over_uniform=over_uniform)


def _ratio(pair: _runs.Paired, confidence: float) -> Estimate:
    return Estimate(*pair.ratio(float(critical(pair.seeds, confidence))), pair.seeds)


def tied_with_best(
    results: xr.Dataset, variable: str | None = None, *, confidence: float = 0.95
) -> xr.DataArray:
    """On each problem, the best configuration and those that are not shown to be worse.

    The test is Student's, on paired seeds. The best was picked from many, so the comparisons with
    it get Bonferroni's correction. A configuration with a failed run is left out, unless all have
    one. Where the standard error is unknown, only equal means are tied.

    Args:
        results: what `sweep` returns.
        variable: "regret" or "reward". By default it is regret, wherever that is known.
        confidence: the least probability that the truly best configuration is marked.

    Returns:
        True or false along `config`, and along `problem` if there are several.

    Examples:
        >>> js.stats.tied_with_best(results).dims
        ('config',)
    """
    critical(2, confidence)  # This refuses a bad confidence, even with nothing to compare.
    flags = _along_problems(results, lambda own: _tied(own, variable, confidence))
    like = results["failed"].any("seed").transpose(..., "config")
    return like.copy(data=flags.values).rename("tied_with_best")


def _tied(results: xr.Dataset, variable: str | None, confidence: float) -> np.ndarray:
    variable = _runs.ranked_by(results, variable)
    runs, sign = Runs.of(results, variable), 1 if variable == "regret" else -1
    losses = sign * _runs.final_means(results, variable)["value"].dropna()
    never_failed = losses[~results["failed"].any("seed").values[losses.index]]
    candidates = never_failed if len(never_failed) else losses
    corrected = 1 - (1 - confidence) / max(len(candidates) - 1, 1)
    tied, excess = np.zeros(results.sizes["config"], bool), sign * np.array([1.0, -1.0])
    for candidate in candidates.index:
        pair = runs.paired([candidate, candidates.idxmin()])
        margin = np.nan_to_num(critical(pair.seeds, corrected) * pair.error(excess))
        tied[candidate] = pair.mean(excess) <= margin
    return tied
