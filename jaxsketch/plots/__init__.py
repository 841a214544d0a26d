"""Plots of results. All but `panels` draw on Matplotlib axes; given axes, none uses pyplot."""

from jaxsketch.plots._curves import curves, spectrum
from jaxsketch.plots._horizon import (
    against,
    frontier,
    reward_against_memory,
    reward_against_size,
    reward_against_time,
)
from jaxsketch.plots._panels import panels
from jaxsketch.plots._style import PALETTE, colours, literal

__all__ = [
    "PALETTE",
    "against",
    "colours",
    "curves",
    "frontier",
    "literal",
    "panels",
    "reward_against_memory",
    "reward_against_size",
    "reward_against_time",
    "spectrum",
]
