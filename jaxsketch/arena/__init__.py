"""A fixed suite of problems, on which any policy is scored against tuned exact OFUL."""

from jaxsketch.arena._files import write
from jaxsketch.arena._reference import reference
from jaxsketch.arena._run import run
from jaxsketch.arena._scores import scores, table
from jaxsketch.arena.suite import PROBLEMS, VERSION, Problem

__all__ = ["PROBLEMS", "VERSION", "Problem", "reference", "run", "scores", "table", "write"]
