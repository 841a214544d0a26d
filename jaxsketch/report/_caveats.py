"""The sentences that say how far to trust a recommendation."""

import math
from collections.abc import Iterator, Sequence

import xarray as xr

from jaxsketch.report._units import counted, number, with_error
from jaxsketch.stats._runs import by_kernels, imprecise_labels, is_one_sample, unlike_times


def unfit_log(results: xr.Dataset) -> str:
    """Why nothing can be concluded from a replay of this log, or "" if it passed its checks."""
    if fault := results.attrs.get("log_fault"):
        return f"These figures cannot be trusted. {fault}"
    if not results.attrs.get("log_is_short"):
        return ""
    kept = number(round(float(results["observed"].mean()), 1))
    return (
        f"A replay of this log cannot compare policies: a run kept {kept} of its rows on average, "
        "which show too few rewards. jaxsketch evaluate uses every row."
    )


def caveats(results: xr.Dataset, compared: Sequence[int]) -> Iterator[str]:
    """The caveats on one problem's results. `compared` indexes the compared policies."""
    if "logger_reward" in (attrs := results.attrs):
        error = math.sqrt(attrs["logger_variance"] / attrs["log_rows"])
        yield f"The logger itself earned {with_error(attrs['logger_reward'], error)} a round."
    if is_one_sample(results):
        yield (
            "Every seed met the same rounds, so they are one sample: these figures describe "
            "those rounds, and not the problem behind them."
        )
    if not all(tuned := [results["tuned"].values[place] for place in compared]):
        yield (
            f"{'Some' if any(tuned) else 'The'} policies are untuned, so a gap may come "
            "from their settings and not from a sketch: see --tune, or js.tune in Python."
        )
    if len(set(by_kernels(results)[list(compared)])) > 1:
        yield unlike_times(results)
    if (rerun := results.get("rerun_in_float64")) is not None and rerun.any():
        who = ", ".join(results["label"].values[rerun.any("seed").values])
        yield (
            f"{counted(int(rerun.sum()), 'run')} of {who} needed more precision than float32 "
            "has, so the results of those come from float64. All times and sizes are float32's."
        )
    if labels := imprecise_labels(results):
        yield (
            f"Rounding decided the choices of {', '.join(labels)}, so a gap may come from the "
            "precision and not from a sketch: scale the features."
        )
    if failed := int(results["failed"].sum()):
        yield f"Failed, and left out: {failed:,} of {counted(results['failed'].size, 'run')}."
