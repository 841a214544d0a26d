"""The kinds of rows that the synthetic problems are made of."""

import numpy as np
from numpy.random import RandomState
from scipy.fft import dct

COUNT, DIM = 4096, 200


def gaussian(
    random: RandomState, decay: float, rank: int | None = None, dim: int = DIM
) -> np.ndarray:
    """Rows of mean square length 1, whose i-th eigenvalue goes as i^-decay, randomly rotated."""
    scales = np.arange(1, dim + 1) ** (-decay / 2) * (np.arange(dim) < (rank or dim))
    rows = random.standard_normal((COUNT, dim)) * scales / np.linalg.norm(scales)
    for _ in range(2):
        rows = dct(rows * random.choice([-1, 1], dim), norm="ortho")
    return rows


def clustered(random: RandomState, clusters: int, spread: float) -> np.ndarray:
    """Each row is about `spread` away from one of a few centres of length about 1."""
    centres = gaussian(random, 0.0)[:clusters]
    return centres[random.randint(clusters, size=COUNT)] + spread * gaussian(random, 1.0)


def tags(random: RandomState, each: int, dim: int = DIM) -> np.ndarray:
    """Rows of 0 and 1, with up to `each` tags that are drawn by Zipf's law."""
    law = 1 / np.arange(1, dim + 1)
    rows = np.zeros((COUNT, dim))
    np.put_along_axis(rows, random.choice(dim, (COUNT, each), p=law / law.sum()), 1, axis=1)
    return rows


def one_hot(random: RandomState, levels: tuple[int, ...]) -> np.ndarray:
    """Rows of one-hot fields, with these numbers of levels."""
    return np.hstack([np.eye(count)[random.randint(count, size=COUNT)] for count in levels])


def contexts(random: RandomState, decay: float) -> np.ndarray:
    """63 columns and a constant, so that each arm's model has an intercept."""
    return np.hstack([gaussian(random, decay, dim=63), np.full((COUNT, 1), 0.5)])
