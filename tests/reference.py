"""Dense float64 NumPy references, written from the formulas. They share no code with jaxsketch."""

import numpy as np


class Ridge:
    """Exact ridge regression. A QR factor of the stacked rows keeps raw data well conditioned."""

    def __init__(self, dim, ridge=1.0, discount=1.0):
        self.rows = np.zeros((0, dim))
        self.b = np.zeros(dim)
        self.ridge, self.discount, self.shrinkage = ridge, discount, 0.0

    @property
    def floor(self):
        return self.ridge

    def update(self, x, reward=0.0):
        x = np.asarray(x, np.float64)
        self.rows = np.vstack([np.sqrt(self.discount) * self.rows, x])
        self.b = self.discount * self.b + float(reward) * x
        self.shrinkage *= self.discount
        self.reduce()

    def reduce(self):
        if len(self.rows) > 2 * len(self.b):
            self.rows = np.linalg.qr(self.rows, mode="r")

    def matrix(self):
        return self.rows.T @ self.rows + self.floor * np.eye(len(self.b))

    def predict(self, arms):
        stacked = np.vstack([self.rows, np.sqrt(self.floor) * np.eye(len(self.b))])
        root = np.linalg.qr(stacked, mode="r")
        whitened = np.linalg.solve(root.T, np.asarray(arms, np.float64).T)
        return np.linalg.solve(root.T, self.b) @ whitened, np.linalg.norm(whitened, axis=0)


class Sketched(Ridge):
    """Frequent Directions by an SVD of the sketch."""

    def __init__(self, dim, size, ridge=1.0, block=1, compensate=False, discount=1.0):
        super().__init__(dim, ridge, discount)
        self.size, self.block, self.compensate, self.count = size, block, compensate, 0

    @property
    def floor(self):
        return self.ridge + self.compensate * self.shrinkage

    def reduce(self):
        self.count += 1
        if self.count % self.block == 0:
            _, values, directions = np.linalg.svd(self.rows, full_matrices=False)
            self.rows = np.sqrt(self.shrink(values**2))[:, None] * directions
            self.rows = self.rows[: self.size]

    def shrink(self, eigenvalues):
        cut = eigenvalues[self.size - 1] if len(eigenvalues) >= self.size else 0.0
        self.shrinkage += cut
        return np.maximum(eigenvalues - cut, 0)


def errors(found, expected):
    """The norm-wise error of the means, and the largest relative error of a width."""
    (mean, width), (true_mean, true_width) = map(np.asarray, found), expected
    return (
        np.linalg.norm(mean - true_mean) / max(np.linalg.norm(true_mean), 1e-30),
        np.max(np.abs(width - true_width) / np.maximum(true_width, 1e-30)),
    )
