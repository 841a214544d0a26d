"""Each run's final value, and the standard errors of paired comparisons between runs."""

import json
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from jaxsketch._migrations import results as format_1
from jaxsketch._storage import _problems

UNLIKE_TIMES = (
    "The times are not alike: JAX played {}, and compiled kernels played the rest. --backend jax "
    "makes them alike."
)


def config_index(results: xr.Dataset, config: int | str) -> int:
    """Return the position of a configuration that is given by its number or its label."""
    names = results["label" if isinstance(config, str) else "config"].values.tolist()
    if config not in names:
        shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
        raise ValueError(f"There is no configuration {config!r}; the results have {shown}.")
    return names.index(config)


def _ends_at_horizon(results: xr.Dataset) -> bool:
    """Whether the last round is the horizon. Totals such as `observed` are true only there."""
    last = results["round"].values[-1]
    return bool(last == results.attrs.get("horizon", last))


def is_replay(results: xr.Dataset) -> bool:
    """Whether the rounds came from a log, of which each run saw only a part."""
    if "observed" not in results or results["regret"].isel(round=-1).notnull().any():
        return False
    partial = without_failures(results, "observed") < results["round"].values[-1]
    return _ends_at_horizon(results) and bool(partial.any())


def arguments(results: xr.Dataset) -> dict[str, Any]:
    """Return the arguments that the sweep was called with."""
    return json.loads(results.attrs.get("arguments", "{}"))


def argument_names(results: xr.Dataset) -> list[str]:
    """Return the coordinates of the policies' other arguments. A taken name ends in _argument."""
    names = arguments(results).get("axes", ())
    return [f"{name}_argument" if f"{name}_argument" in results.coords else name for name in names]


def is_one_sample(results: xr.Dataset) -> bool:
    """Whether all seeds met the same rounds, so that no error can be estimated from them."""
    return format_1.same_rounds(results) and not is_log(results)


def is_log(results: xr.Dataset) -> bool:
    """Whether the regret is unknown throughout, as it is for logged data."""
    return bool(results["regret"].isnull().all()) if "regret" in results else False


def ranked_by(results: xr.Dataset, variable: str | None) -> str:
    """Return "regret", unless regret is unknown or the caller asks for "reward"."""
    if variable not in (None, "regret", "reward"):
        raise ValueError(f"variable must be 'regret' or 'reward', got {variable!r}.")
    unknown = is_log(results) and not results["failed"].all()
    return variable or ("reward" if unknown else "regret")


def imprecise_labels(results: xr.Dataset) -> list[str]:
    """Return the labels of the configurations in which rounding decided some run's choices."""
    if "imprecise" not in results:
        return []
    marked = (results["imprecise"] > 0).any("seed").values
    return [str(label) for label in results["label"].values[marked]]


def by_kernels(results: xr.Dataset) -> np.ndarray:
    """Mark the configurations that ran as compiled kernels, unless all of them did."""
    native = np.broadcast_to(results.get("backend", ""), results.sizes["config"]) == "native"
    return native & ~native.all()


def unlike_times(results: xr.Dataset) -> str:
    """A warning if some policies ran as compiled kernels and others in JAX, or else nothing."""
    mixed = (own for _, own in _problems.split(results) if by_kernels(own).any())
    names = dict.fromkeys(name for own in mixed for name in own["policy"].values[~by_kernels(own)])
    return UNLIKE_TIMES.format(", ".join(names)) if names else ""


def without_failures(results: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a variable with `seed` as its last dimension, and NaN for the runs that failed."""
    names = [str(name) for name, x in results.data_vars.items() if "seed" in x.dims]
    if variable not in names:
        raise ValueError(f"variable must be one of {', '.join(names)}; got {variable!r}.")
    values = results[variable].astype(float, copy=False)
    return values.where(~results["failed"] & np.isfinite(values)).transpose(..., "seed")


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, standard error and count along the last axis. NaN is skipped."""
    count = np.count_nonzero(~np.isnan(values), axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(values, axis=-1) / count
        squares = np.nansum((values - mean[..., None]) ** 2, axis=-1)
        return mean, np.sqrt(squares / (count * (count - 1))), count


def critical(count: Any, confidence: float) -> Any:
    """Return the critical value of Student's two-sided test, for a mean of `count` seeds."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be above 0 and below 1, got {confidence}.")
    return stdtrit(np.maximum(count - 1, 1), (1 + confidence) / 2)


def _deviations(last: xr.Dataset, observed: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each run's Σ (reward - mean)²."""
    if "reward_deviations" in last:
        return without_failures(last, "reward_deviations").values
    squares = without_failures(last, "reward_squares").values
    return format_1.reward_deviations(squares, observed, means)


class Paired(NamedTuple):
    """A few series of values on the same seeds.

    The methods describe a weighted sum of the series. The weights (1, -1) give their difference.
    """

    values: np.ndarray  # (series, seeds)
    log_covariance: np.ndarray  # (series, series): the sampling error of a log that seeds share

    @property
    def seeds(self) -> int:
        return self.values.shape[1]

    def mean(self, weights: np.ndarray) -> float:
        return float((weights @ self.values).mean()) if self.seeds else math.nan

    def error(self, weights: np.ndarray) -> float:
        if self.seeds < 2:
            return math.nan
        variance = (weights @ self.values).var(ddof=1) / self.seeds
        return math.sqrt(variance + max(weights @ self.log_covariance @ weights, 0))

    def skewness(self, weights: np.ndarray) -> float:
        """The skewness of the mean, which is one run's skewness divided by √seeds."""
        error = self.error(weights)
        centred = weights @ self.values - self.mean(weights)
        return float(((centred / error) ** 3).sum() / self.seeds**3) if error > 0 else 0.0

    def ratio(self, critical: float) -> tuple[float, float, float]:
        """Return the first series' mean over the second's, and the ends of Fieller's interval."""
        top, bottom = map(self.mean, np.eye(2))
        if not bottom > 0:
            return math.nan, math.nan, math.nan
        ratio = top / bottom
        if self.seeds < 2:
            return ratio, math.nan, math.nan
        # Solving for the distance from the ratio avoids cancellation when the series are close.
        basis = np.array([[1.0, -ratio], [0.0, 1.0]])
        covariance = np.cov(basis @ self.values) / self.seeds
        covariance += basis @ self.log_covariance @ basis.T
        (residual, cross), (_, spread) = critical**2 * covariance
        scale = bottom**2 - spread
        if scale <= 0:
            return ratio, -math.inf, math.inf
        root = math.sqrt(max(cross**2 + scale * residual, 0))
        return ratio, float(ratio - (cross + root) / scale), float(ratio - (cross - root) / scale)


class Runs(NamedTuple):
    """One value for each run: its total, or for a replay its reward per observed round."""

    values: np.ndarray  # (rows, seeds): the configurations, then uniform play if it is not one
    log_variance: np.ndarray  # (rows,): a run's squared error from the rounds that all seeds share
    uniform: int | None  # The row of uniform play.

    @classmethod
    def of(cls, results: xr.Dataset, variable: str = "reward") -> "Runs":
        last = results.isel(round=-1)
        values = without_failures(last, variable).values
        log_variance = np.full(len(values), np.nan if is_one_sample(results) else 0.0)
        if variable != "reward":
            return cls(values, log_variance, None)
        if is_replay(results):
            observed = without_failures(last, "observed").values
            values = values / np.where(observed > 0, observed, np.nan)
            if "reward_squares" in last:
                deviations = _deviations(last, observed, values)
                observed = np.where(observed > 1, observed, np.nan)
                variance = np.maximum(deviations, 0) / (observed * (observed - 1))
                log_variance = mean_and_error(variance)[0]
            if results.attrs.get("log_is_short"):  # A few equal rewards would give an error of 0.
                rows = mean_and_error(without_failures(last, "observed").values)[0].clip(min=1)
                log_variance = np.fmax(log_variance, results.attrs["logger_variance"] / rows)
            if results.attrs.get("log_fault"):  # A faulty log has a bias of unknown size.
                log_variance = np.full(len(values), np.nan)
        elif _ends_at_horizon(results) and np.isfinite(last.get("uniform_reward", np.nan)).any():
            rows = np.vstack([values, last["uniform_reward"].values])
            return cls(rows, np.concatenate([log_variance, [0]]), len(values))
        played = (results["policy"].values == "uniform") & ~np.isnan(values).all(axis=1)
        return cls(values, log_variance, int(played.argmax()) if played.any() else None)

    @property
    def measure(self) -> Literal["gain", "reward"]:
        """What a sketch should keep: the gain over uniform play, where that is known."""
        return "reward" if self.uniform is None else "gain"

    def means(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's mean, standard error and number of seeds."""
        mean, error, count = mean_and_error(self.values)
        error = np.where((count == 1) & (self.log_variance > 0), 0, error)
        return mean, np.sqrt(error**2 + self.log_variance), count

    def paired(self, rows: Sequence[int], *, over_uniform: bool = False) -> Paired:
        """Return some rows, on the seeds on which none of them failed.

        With `over_uniform`, the value of uniform play is subtracted from each, if it is known.
        """
        base = [self.uniform] if over_uniform and self.uniform is not None else []
        used = np.unique([*rows, *base])
        weights = np.equal.outer(rows, used) - np.isin(used, base).astype(float)
        values = self.values[used]
        values = values[:, ~np.isnan(values).any(axis=0)]
        # Two policies' errors on one log are taken as independent. Where they accept the same rows
        # they err together, so this overstates the error of their difference.
        return Paired(weights @ values, weights * self.log_variance[used] @ weights.T)


def final_means(results: xr.Dataset, variable: str = "reward") -> pd.DataFrame:
    """Each configuration's `value`, `error` and `seeds` at the horizon, indexed by its position."""
    columns = zip(("value", "error", "seeds"), Runs.of(results, variable).means(), strict=True)
    return pd.DataFrame(dict(columns)).head(results.sizes["config"])


def sizes_reached(results: xr.Dataset) -> pd.Series:
    """Each sketch's size, or else NaN. For one that chooses its size, it is the final mean."""
    sizes = pd.Series(results["sketch_size"].values)
    if "final_size" in results:
        sizes = final_means(results, "final_size")["value"].fillna(sizes)
    return sizes.replace(0, np.nan)
