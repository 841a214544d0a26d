"""The exploration floor, which an agent serves with and an evaluation judges with."""

import numpy as np


def with_floor(probabilities: np.ndarray, uniform: np.ndarray, floor: float) -> np.ndarray:
    """Mix in as little uniform play as gives each of the K actions on offer `floor` / K.

    The last axis is over the actions. `uniform` is 1 / K for those on offer, and otherwise 0.
    """
    ratios = np.divide(probabilities, uniform, out=np.ones_like(probabilities), where=uniform > 0)
    least = ratios.min(axis=-1, keepdims=True)
    share = np.divide(floor - least, 1 - least, out=np.zeros_like(least), where=least < floor)
    return probabilities + share * (uniform - probabilities)
