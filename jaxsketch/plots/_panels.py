"""A whole figure, with a panel for each problem, at the size at which it will be printed."""

import contextlib
import io
import math
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from jaxsketch import stats
from jaxsketch._storage import _problems
from jaxsketch.plots import _curves, _horizon
from jaxsketch.plots._style import COSTS, literal
from jaxsketch.stats._runs import ranked_by

# The widths of a column and of the whole text in two-column proceedings, in inches.
_WIDTHS = {"column": 3.25, "page": 6.75}
_NARROWEST, _TALLEST, _MARGIN = 1.6, 2.6, 0.5  # Of a panel, in inches. Labels use the margin.
_SMALL = 7  # The font size of ticks and legends.
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.labelsize": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "axes.formatter.limits": (-4, 5),
    "xtick.labelsize": _SMALL,
    "ytick.labelsize": _SMALL,
    "text.usetex": False,
    "pdf.fonttype": 42,  # TrueType. Publishers refuse the default, Type 3.
    "ps.fonttype": 42,
    "pdf.use14corefonts": False,
    "savefig.bbox": "standard",  # A tight box would change the width.
    "savefig.dpi": 200,
}


class _PaperFigure(Figure):
    """A figure that applies `_STYLE` when it is saved, which is when fonts are embedded."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with mpl.rc_context(_STYLE):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(
    results: xr.Dataset,
    against: str = "round",
    variable: str | None = None,
    *,
    width: float | str | None = None,
    columns: int | None = None,
    confidence: float = 0.95,
) -> Figure:
    """A figure for a paper: a panel for each problem, and one legend below them.

    Against an environment's axis, the problems that differ in nothing else share a panel.

    Args:
        results: what `sweep` returns, or a selection of it.
        against: "round" for curves; any axis of the sweep, as in `plots.against`; or "seconds" or
            "state_bytes", as in `plots.frontier`.
        variable: "regret", "reward" or a diagnostic, or against an axis "seconds" or
            "state_bytes". By default it is regret, wherever that is known.
        width: in inches; or "column", which is 3.25; or "page", which is 6.75. By default a column
            for up to four panels, and a page for more.
        columns: how many panels stand side by side; by default, as many as fit.
        confidence: of the bands and intervals.

    Returns:
        A figure that is not managed by pyplot. Its `savefig` keeps the width, and embeds TrueType
        fonts of 7 and 8 points in a PDF.

    Examples:
        >>> figure = js.plots.panels(results, "sketch_size")
        >>> figure.savefig("regret.pdf")
        >>> float(figure.get_figwidth())
        3.25
    """
    problems, plans = stats.by_problem(results), dict[str, Callable[..., Axes]]()
    if against == "round":
        lines = _curves.best_first(list(problems.values()), variable or "reward")
        for label, own in problems.items():
            shown = variable or ranked_by(own, None)
            plans[label] = partial(_curves.draw, own, shown, lines, confidence)
    elif against in COSTS:
        for label, own in problems.items():
            plans[label] = partial(_horizon.frontier, own, against, variable, confidence=confidence)
    else:
        plans = _horizon.plan(results, against, variable, confidence)
    if not _problems.is_several(results):
        plans = {"": plans.popitem()[1]}
    return lay_out(plans, width, columns)


def lay_out(
    plans: Mapping[str, Callable[..., Axes]], width: float | str | None, columns: int | None = None
) -> Figure:
    """Return a figure with a panel for each title in `plans`, drawn by calling `draw(ax=...)`."""
    count = len(plans)
    inches = _inches(width if width is not None else "column" if count <= 4 else "page")
    if columns is None:
        columns = _even_columns(count, inches / _NARROWEST)
    elif not (isinstance(columns, int) and 1 <= columns <= inches):
        raise ValueError(f"columns must be from 1 to {int(inches)} at this width, got {columns!r}.")
    columns = min(columns, count)
    rows, panel_width = math.ceil(count / columns), inches / columns

    with mpl.rc_context(_STYLE):
        figure = _PaperFigure((inches, 1), layout="constrained")
        for place, (title, draw) in enumerate(plans.items()):
            ax = draw(ax=figure.add_subplot(rows, columns, place + 1))
            ax.tick_params(length=2, width=0.6, pad=2, labelsize=_SMALL)
            ax.set_title(_wrapped(literal(title), panel_width - _MARGIN), pad=3)
        # The axes are named only along the figure's edges, unless they show different things.
        are_alike = len({ax.get_ylabel() for ax in figure.axes}) == 1
        for place, ax in enumerate(figure.axes):
            is_lowest, is_named = place + columns >= count, not (are_alike and place % columns)
            ax.set_xlabel(_wrapped(ax.get_xlabel(), panel_width - _MARGIN) if is_lowest else "")
            ax.set_ylabel(_wrapped(ax.get_ylabel(), 0.65 * panel_width) if is_named else "")
        height = min(0.65 * panel_width, _TALLEST) + 0.15 + max(map(_height_of_text, figure.axes))
        figure.set_size_inches(inches, rows * height + 0.15 + _legend(figure))
    return figure


def _inches(width: float | str) -> float:
    with contextlib.suppress(ValueError):
        if 1.5 <= (inches := float(_WIDTHS.get(str(width), width))) <= 40:
            return inches
    raise ValueError(f"width must be 'column', 'page', or 1.5 to 40 inches; got {width!r}.")


def _even_columns(count: int, room: float) -> int:
    """The number of columns that spreads `count` items evenly over the fewest rows of `room`."""
    return math.ceil(count / math.ceil(count / max(int(room), 1)))


def _height_of_text(ax: Axes) -> float:
    """Return the inches that the title and any vertical tick labels take from a panel."""
    upright = [tick.get_text() for tick in ax.get_xticklabels() if tick.get_rotation()]
    return 0.14 * len(ax.get_title().splitlines()) + _length("\n".join(upright), _SMALL)


def _legend(figure: Figure) -> float:
    """Put one legend below the panels, in as many columns as fit, and return its height."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        lines, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, lines, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    if not entries:
        return 0
    width = figure.get_figwidth()
    labels = [_wrapped(label, width - _MARGIN, _SMALL) for label in entries]
    room = (width - 0.05) / (_length("\n".join(labels), _SMALL) + 0.45)
    legend = figure.legend(
        entries.values(),
        labels,
        loc="outside lower center",
        ncols=_even_columns(len(labels), room),
        frameon=False,
        fontsize=_SMALL,
        columnspacing=1.2,
        handlelength=2.7,
        handletextpad=0.5,
        borderpad=0,
    )
    return legend.get_window_extent().height / figure.dpi + 0.1


def _length(text: str, points: float) -> float:
    """Return the length of the longest line, in inches."""
    font = FontProperties(size=points)
    measure = partial(text_to_path.get_text_width_height_descent, prop=font, ismath=False)
    return max((measure(line)[0] for line in text.splitlines()), default=0) / 72


def _wrapped(text: str, inches: float, points: float = 8) -> str:
    """Break text that `literal` has made safe into lines that fit, and cut it after four."""
    plain, lines = text.replace(r"\$", "$"), text
    characters = max(map(len, plain.splitlines()), default=0)
    while characters > 4 and ((length := _length(lines, points)) > inches or lines.count("\n") > 3):
        characters = max(min(characters - 1, int(characters * inches / (length or inches))), 4)
        lines = literal(textwrap.fill(plain, characters, max_lines=4, placeholder="…"))
    return lines
