"""Numbers as people read them."""

import math

from matplotlib.ticker import EngFormatter

MISSING = "–"


def with_unit(value: float, unit: str) -> str:
    """Three digits and an SI prefix: 16.4 kB, 2.5 µs."""
    return EngFormatter(unit, usetex=False, useMathText=False)(float(f"{value:.3g}"))


def number(value: float) -> str:
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def with_error(value: float, error: float) -> str:
    """A mean ± its error, to the error's second digit."""
    if not (math.isfinite(value) and 1e-9 < error < 1e9):
        return number(value)
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def percent(share: float) -> str:
    return f"{share:z.1%}" if math.isfinite(share) else MISSING


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
