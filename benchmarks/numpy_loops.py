"""Single-run float32 loops. Each takes arms (T, K, d) and rewards (T, K), and returns its gains.

The plain loops are what a researcher would write. The tuned ones call BLAS and LAPACK in place.
All use ridge = beta = 1, break ties by index, and get their rounds ready-made.
"""

import numpy as np
from scipy.linalg import blas, lapack

FLOAT = np.float32


def oful(arms: np.ndarray, rewards: np.ndarray, tuned: bool) -> np.ndarray:
    """Sherman and Morrison's update of the inverse."""
    dim = arms.shape[-1]
    inverse, total, gains = np.eye(dim, dtype=FLOAT), np.zeros(dim, FLOAT), np.zeros(len(arms))
    for t, offered in enumerate(arms):
        solved = offered @ inverse
        squares = np.einsum("kd,kd->k", solved, offered)
        action = np.argmax(solved @ total + np.sqrt(squares))
        gains[t] = reward = rewards[t, action]
        step = solved[action]
        if tuned:
            blas.sger(-1 / (1 + squares[action]), step, step, a=inverse.T, overwrite_a=True)
            blas.saxpy(offered[action], total, a=reward)
        else:
            inverse -= np.outer(step, step / (1 + squares[action]))
            total += reward * offered[action]
    return gains


def paper_sketch(arms: np.ndarray, rewards: np.ndarray, tuned: bool, size: int) -> np.ndarray:
    """An SVD each round; or, tuned, an eigendecomposition of BB', which is less accurate."""
    dim = arms.shape[-1]
    sketch, total, gains = np.zeros((size, dim), FLOAT), np.zeros(dim, FLOAT), np.zeros(len(arms))
    h = np.ones(size, FLOAT)
    for t, offered in enumerate(arms):
        inside = offered @ sketch.T
        action = _woodbury_choice(offered, inside, inside * h, total, sketch @ total)
        gains[t] = reward = rewards[t, action]
        total += reward * offered[action]
        sketch[-1] = offered[action]
        if tuned:
            sketch, squares = _shrink_by_gram(sketch, size, tuned)
        else:
            _, values, directions = np.linalg.svd(sketch, full_matrices=False)
            squares = np.maximum(values**2 - values[-1] ** 2, 0)
            sketch = np.sqrt(squares)[:, None] * directions
        h = 1 / (squares + 1)
    return gains


def buffered_sketch(arms: np.ndarray, rewards: np.ndarray, tuned: bool, size: int) -> np.ndarray:
    """2m rows, with (BB' + I)⁻¹ bordered by each new one, and a shrink by BB' when full."""
    dim = arms.shape[-1]
    sketch, inverse = np.zeros((2 * size, dim), FLOAT), np.eye(2 * size, dtype=FLOAT)
    total, gains, used = np.zeros(dim, FLOAT), np.zeros(len(arms)), size
    for t, offered in enumerate(arms):
        rows = sketch[:used]
        inside = (rows @ offered.T).T if tuned else offered @ rows.T
        solved = inside @ inverse[:used, :used]
        action = _woodbury_choice(offered, inside, solved, total, rows @ total)
        gains[t] = reward = rewards[t, action]
        sketch[used] = row = offered[action]
        total += reward * row
        border = np.zeros(2 * size, FLOAT)
        border[:used], border[used], inverse[used, used] = solved[action], -1, 0
        weight = 1 / (1 + row @ row - solved[action] @ inside[action])
        if tuned:
            blas.sger(weight, border, border, a=inverse.T, overwrite_a=True)
        else:
            inverse += np.outer(weight * border, border)
        used += 1
        if used == 2 * size:
            sketch[:size], squares = _shrink_by_gram(sketch, size, tuned)
            inverse, used = np.diag(1 / (np.pad(squares, (0, size)) + 1)), size
    return gains


def _woodbury_choice(
    arms: np.ndarray, inside: np.ndarray, solved: np.ndarray, total: np.ndarray, held: np.ndarray
) -> np.intp:
    squares = np.einsum("kd,kd->k", arms, arms) - np.einsum("km,km->k", solved, inside)
    return np.argmax(arms @ total - solved @ held + np.sqrt(np.maximum(squares, 0)))


def _shrink_by_gram(rows: np.ndarray, size: int, tuned: bool) -> tuple[np.ndarray, np.ndarray]:
    if tuned:
        values, vectors, _ = lapack.ssyevd(blas.ssyrk(1, rows.T, trans=1), overwrite_a=True)
    else:
        values, vectors = np.linalg.eigh(rows @ rows.T)
    values, vectors = np.maximum(values[::-1][:size], 1e-12), vectors.T[::-1][:size]
    squares = values - values[-1]
    return (np.sqrt(squares / values)[:, None] * vectors) @ rows, squares
