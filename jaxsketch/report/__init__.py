"""From a sweep's results to an answer: a sentence, a table, a picture and a page."""

from jaxsketch.report._files import write
from jaxsketch.report._recommend import Recommendation, recommend

__all__ = ["Recommendation", "recommend", "write"]
