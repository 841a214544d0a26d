"""Formats numbers for tables and sentences."""

import math
from collections.abc import Callable

from matplotlib.ticker import EngFormatter

from jaxsketch.stats import Estimate

MISSING = "–"


def with_unit(value: float, unit: str) -> str:
    """Format with three digits and an SI prefix, as in 16.4 kB or 2.5 µs."""
    return EngFormatter(unit, usetex=False, useMathText=False)(float(f"{value:.3g}"))


def number(value: float) -> str:
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def with_error(value: float, error: float, places: int = 0) -> str:
    """Format a mean ± its error, to the error's second digit and at least `places` decimals."""
    if not (math.isfinite(value) and 1e-9 < error < 1e9):
        # Two decimals keep the differences between large values visible.
        return f"{value:,.2f}".removesuffix(".00") if 100 <= abs(value) < 1e12 else number(value)
    places = max(places, 1 - math.floor(math.log10(error)))
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def percent(share: float) -> str:
    return f"{share:z.1%}" if math.isfinite(share) else MISSING


def times(ratio: float) -> str:
    """Format a ratio, as in "1.80 times the regret"."""
    if not math.isfinite(ratio):
        return MISSING
    return f"{ratio:z,.2f}" if ratio < 10 else f"{ratio:,.0f}"


def with_interval(estimate: Estimate, show: Callable[[float], str]) -> str:
    """Format as in "1.80 (1.62 to 2.01)". An unknown or empty interval is left out."""
    if not 1e-9 < estimate.high - estimate.low < math.inf:
        return show(estimate.value)
    return f"{show(estimate.value)} ({show(estimate.low)} to {show(estimate.high)})"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Format as in "1 seed" or "2,000 seeds"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
