"""What is remembered of X'X. Each sketch works alone, and under every way to explore."""

from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.exact import exact
from jaxsketch.sketches.frequent_directions import frequent_directions

__all__ = ["Sketch", "exact", "frequent_directions"]
