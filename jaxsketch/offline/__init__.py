"""What a policy would have earned, estimated from a log of another policy's decisions."""

from jaxsketch.offline._estimators import Estimate
from jaxsketch.offline._evaluation import Evaluation, evaluate
from jaxsketch.offline._findings import Finding, check
from jaxsketch.offline._values import doubly_robust, importance_weighted, replay

__all__ = [
    "Estimate",
    "Evaluation",
    "Finding",
    "check",
    "doubly_robust",
    "evaluate",
    "importance_weighted",
    "replay",
]
