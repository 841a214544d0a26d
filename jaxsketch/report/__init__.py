"""Turns a sweep's results into a recommendation, tables, plots and a page."""

from jaxsketch.report._latex import booktabs
from jaxsketch.report._recommend import Recommendation, recommend
from jaxsketch.report._table import table
from jaxsketch.report._write import write

__all__ = ["Recommendation", "booktabs", "recommend", "table", "write"]
