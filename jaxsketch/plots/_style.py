"""The colours, labels and axes that all the plots share."""

import collections
import itertools
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from jaxsketch.stats._runs import arguments, mean_and_error, without_failures

# Okabe and Ito's colours for colour-blind readers, less their yellow, and three of Paul Tol's.
PALETTE = (
    "#000000",
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
    "#882255",
    "#332288",
    "#999933",
)
GREY = "#a8a8a8"
MARKERS = "osD^vP<X>*h"
_DASHES = ("-", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_EXACT_DASHES = ("--", (0, (7, 2)), (0, (2, 2)), (0, (7, 2, 2, 2)))
_PALEST = 0.5  # The share of white in the shade of a method's smallest size.

_FIXED = dict(zip(("oful", "soful", "linear_ts", "sketched_ts"), PALETTE, strict=False))
_FIXED["uniform"] = GREY


def colours(policies: Iterable[str]) -> dict[str, str]:
    """A colour for each name. The paper's four policies have the same ones in every plot.

    Args:
        policies: their names. Repeats count once.

    Returns:
        A hex colour for each name, from `PALETTE`.

    Examples:
        >>> js.plots.colours(["soful", "mine"])
        {'soful': '#0072b2', 'mine': '#e69f00'}
    """
    names = list(dict.fromkeys(map(str, policies)))
    taken = {_FIXED[name] for name in names if name in _FIXED}
    spare = itertools.cycle(c for c in PALETTE[4:] + PALETTE[:4] if c not in taken)
    return {name: _FIXED.get(name) or next(spare) for name in names}


class Styles:
    """How each method is drawn, in any plot of a sweep's results or of a selection of them.

    A method has one colour and one marker, and its smaller sizes are paler. Its lines within a plot
    have different dashes, so that they can be told apart in grey too.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._policies, self._exact = results["policy"].values, results["exact"].values
        self._sizes = results["sketch_size"].values
        swept = [config["policy"] for config in arguments(results).get("configs", ())]
        self._colours = colours([*swept, *self._policies])
        self._markers = dict(zip(self._colours, itertools.cycle(MARKERS)))

    def of_lines(self, lines: Iterable[list[int]]) -> list[dict[str, Any]]:
        """A style for each line, which is given by the positions of its configurations."""
        lines = list(lines)
        sizes = [self._sizes[configs].max() for configs in lines]
        drawn: collections.Counter[str] = collections.Counter()
        found = {}
        # A method's largest size gets its first dashes.
        for place in sorted(range(len(lines)), key=lambda place: -sizes[place]):
            policy = self._policies[lines[place][0]]
            dashes = _EXACT_DASHES if self._exact[lines[place]].all() else _DASHES
            lap, turn = divmod(drawn[policy], len(dashes))
            drawn[policy] += 1
            found[place] = {
                "color": self._shade(policy, sizes[place]),
                "marker": self._markers[policy],
                "linestyle": dashes[turn],
                "fillstyle": ("full", "none", "left")[lap % 3],
            }
        return [found[place] for place in range(len(lines))]

    def of_configs(self, configs: Iterable[int]) -> dict[int, dict[str, Any]]:
        ordered = sorted(configs)
        return dict(zip(ordered, self.of_lines([config] for config in ordered), strict=True))

    def _shade(self, policy: str, size: int) -> str:
        sizes = np.unique(self._sizes[self._policies == policy])
        white = _PALEST * np.count_nonzero(sizes > size) / max(len(sizes) - 1, 1)
        red, green, blue = (1 - white) * np.array(to_rgb(self._colours[policy])) + white
        return to_hex((red, green, blue))


def literal(text: str) -> str:
    r"""Make a name show as it is in Matplotlib, which reads $…$ as maths and hides `_name`.

    Args:
        text: any text.

    Returns:
        Text for a label, a title or a legend.

    Examples:
        >>> print(js.plots.literal("$5 or $6"))
        \$5 or \$6
    """
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend_label(name: str) -> str:
    return "\n".join(map(literal, textwrap.wrap(name, 56, max_lines=3, placeholder="…"))) or " "


def sizes_reached(results: xr.Dataset) -> np.ndarray:
    """Return each sketch's size. For one that chooses its size, it is the mean at the horizon."""
    sizes = results["sketch_size"].values
    if "final_size" not in results:
        return sizes
    reached = mean_and_error(without_failures(results, "final_size").values)[0]
    return np.where(np.isnan(reached), sizes, reached)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Add the axes' labels, a grid and the legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="#e8e8e8", linewidth=0.7)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    else:
        ax.text(0.5, 0.5, "No runs to show", transform=ax.transAxes, ha="center")
    return ax
