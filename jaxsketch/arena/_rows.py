"""Tables of synthetic rows. `RandomState` is used because NumPy never changes its streams."""

import numpy as np
from numpy.random import RandomState
from scipy.fft import dct

COUNT, DIM = 4096, 200


def gaussian(
    random: RandomState, decay: float, rank: int | None = None, dim: int = DIM
) -> np.ndarray:
    """Rows of mean square length 1, whose i-th eigenvalue goes as i^-decay, along no axis."""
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


def correlated(random: RandomState) -> np.ndarray:
    """48 columns that follow four factors closely, beside 952 rare tags."""
    factors = random.standard_normal((COUNT, 4)) @ random.standard_normal((4, 48)) / 2
    dense = (factors + 0.3 * random.standard_normal((COUNT, 48))) / 2
    return np.hstack([dense, 0.3 * tags(random, 4, 952)])


def one_hot(random: RandomState, levels: tuple[int, ...]) -> np.ndarray:
    """A field for each number of levels, of which every row has one."""
    return np.hstack([np.eye(count)[random.randint(count, size=COUNT)] for count in levels])


def contexts(random: RandomState, decay: float) -> np.ndarray:
    """63 columns and a constant, so that each arm's model can have a level of its own."""
    return np.hstack([gaussian(random, decay, dim=63), np.full((COUNT, 1), 0.5)])


def records(random: RandomState) -> np.ndarray:
    """24 correlated numbers that are scaled alike, and 176 columns of one-hot fields."""
    numbers = gaussian(random, 0.5, dim=24)
    return np.hstack([numbers, 0.3 * one_hot(random, (2, 6, 16, 32, 120))])


def in_own_units(random: RandomState, rows: np.ndarray) -> np.ndarray:
    """The first 24 columns get units from 10⁻⁴ to 10⁶, and offsets of up to 100 of those."""
    units, offsets = 10 ** random.uniform(-4, 6, 24), random.uniform(0, 100, 24)
    return np.hstack([(rows[:, :24] + offsets) * units, rows[:, 24:]])


def with_wild_cells(random: RandomState, rows: np.ndarray) -> np.ndarray:
    """Four cells hold 999,999."""
    rows = rows.copy()
    rows[random.randint(len(rows), size=4), random.randint(rows.shape[1], size=4)] = 999_999
    return rows


def waves(random: RandomState, rows: np.ndarray) -> np.ndarray:
    """Random Fourier features: a weighted sum of them is a smooth function of the row."""
    dim = rows.shape[1]
    return np.cos(rows @ random.standard_normal((dim, dim)) + random.uniform(0, 2 * np.pi, dim))
